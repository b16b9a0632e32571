"""Growth with the APs and with the drops."""

import subprocess
import sys
import tempfile
import tracemalloc
from collections import Counter
from contextlib import suppress
from time import perf_counter, sleep

import psutil

from benchmarks import memory, optimum
from benchmarks.harness import Study, benchmark, repeated, show, show_ratio

PROTOCOLS = {
    "JointOpt": {"name": "jointopt"},
    "max-min": {"name": "centralized"},
    "floor": {"name": "centralized", "sinr_floor_db": 15},
}


def _large(aps, protocol):
    network = {"aps": aps + 1, "users": 16, "antennas": 8}
    return {"drops": 1, "sample_drops": 0, "network": network, "protocols": [protocol]}


def _traced_bytes(scenario):
    tracemalloc.start()
    try:
        Study(scenario)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _iteration_seconds(name, aps):
    if name != "JointOpt":
        return optimum.seconds_per_iteration(name, aps)
    study = Study(_large(aps, PROTOCOLS[name]))
    return study.protocol_seconds / study.rounds


@benchmark
def aps():
    """How time and memory grow from 100 to 1,000 APs, with 16 users and 8 antennas, inline.

    The rows cover JointOpt, the max-min optimum and the optimum at a floor.
    """
    for name, protocol in PROTOCOLS.items():
        Study(_large(100, protocol))
        few, many = repeated(
            lambda name=name: _iteration_seconds(name, 100),
            lambda name=name: _iteration_seconds(name, 1000),
        )
        show(f"{name}, an iteration at 1,000 APs", many, "ms", 1e3)
        show_ratio(f"{name}, growth of an iteration", many, few, at_most=13)
        few, many = ([_traced_bytes(_large(count, protocol))] for count in (100, 1000))
        show(f"{name}, allocated at 1,000 APs", many, "MB", 1e-6)
        show_ratio(f"{name}, growth of memory", many, few, at_most=13)


def watched(scenario, *flags):
    """The seconds of a `cfisac run`, and its peak resident bytes: in all, and of each process."""
    peaks = Counter()
    with tempfile.TemporaryDirectory() as out:
        started = perf_counter()
        command = [sys.executable, "-m", "cfisac_ray", "run", scenario, "--out", out, *flags]
        run = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while run.poll() is None:
            with suppress(psutil.Error):
                family = {"driver": [run], "Ray's own": []}
                for child in run.children(recursive=True):
                    title = "".join(child.cmdline()[:1]).partition(".")[0]
                    family.setdefault(title if "Actor" in title else "Ray's own", []).append(child)
                sizes = {key: [p.memory_info().rss for p in each] for key, each in family.items()}
                now = {key: max(each, default=0) for key, each in sizes.items()}
                now |= {"Ray's own": sum(sizes["Ray's own"]), "all": sum(map(sum, sizes.values()))}
                peaks |= Counter(now)
            sleep(0.1)
        if run.returncode:
            raise RuntimeError(f"{command} ended with status {run.returncode}")
        return perf_counter() - started, peaks


_PROCESS_NAMES = {
    "driver": "driver",
    "ray::WorkerActor": "worker",
    "ray::ServerActor": "CS actor",
    "ray::AccessPointActor": "each AP actor",
    "Ray's own": "Ray's own",
}


@benchmark
def thousand_aps():
    """The peak memory of each process, for JointOpt and both optima on 1,000 APs in four actors."""
    floor = '{name = "centralized", label = "floor", sinr_floor_db = 15}'
    settings = ["network={aps = 1001, users = 16, antennas = 8}", "drops=20"]
    settings += [f'protocols=["jointopt", "centralized", {floor}]']
    flags = [word for setting in settings for word in ("--set", setting)]
    (runs,) = repeated(lambda: watched("demo", *flags, "--max-actors", "4"), repeats=3)
    show("20 drops, with start-up and report", [took for took, _ in runs], "s")
    for key, name in _PROCESS_NAMES.items():
        show(name, [peaks[key] for _, peaks in runs], "MB", 1e-6)
    show_ratio("all together, GB", [peaks["all"] for _, peaks in runs], [1e9] * 3, at_most=4)


@benchmark
def drops():
    """How time and memory grow from 1,000 to 10,000 drops of the demo, inline, with its report."""
    counts = (10, 1000, 10_000)
    start, few, many = repeated(
        *(
            lambda n=n: watched("demo", "--backend", "inline", "--set", f"drops={n}")
            for n in counts
        ),
        repeats=3,
    )
    show("10 drops, taken as the start-up", [took for took, _ in start], "s")
    times = [
        [run[0] - base[0] for run, base in zip(each, start, strict=True)] for each in (few, many)
    ]
    sizes = [[peaks["all"] for _, peaks in each] for each in (few, many)]
    for count, took, size in zip(counts[1:], times, sizes, strict=True):
        show(f"{count:,} drops, less start-up", took, "s")
        show(f"{count:,} drops, peak", size, "MB", 1e-6)
    show_ratio("growth of time", times[1], times[0], at_most=12)
    show_ratio("growth of memory", sizes[1], sizes[0], at_most=1.25)


@benchmark
def near_the_limits():
    """The peak memory of two very large studies of the `book` model with pilots, inline."""
    memory.main(["1000-aps-pilots", "1000-realizations-pilots"])
