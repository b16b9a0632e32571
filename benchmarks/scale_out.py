"""What a second core buys, and how much of the work stays with the driver."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil

from benchmarks.harness import Study, benchmark, repeated, show, show_ratio, warm_ray

DROPS = 16_000


def _demo(drops):
    return {"drops": drops, "protocols": ["splitopt", "jointopt"]}


def _inline_seconds(drops):
    return Study(_demo(drops)).seconds


def _ray_seconds(max_actors, groups):
    """Ray is started for each repeat, so that its idle processes slow no other measure."""
    with warm_ray(_demo(100), max_actors, groups) as backend:
        return Study(_demo(DROPS), backend).seconds


@benchmark
def two_cores():
    """16,000 drops of the demo, from drawing the channels to the finished tables.

    Ray runs them with one actor per node, which is the default, and with two packed groups. In the
    plain pool, each process makes a study of half the drops.
    """
    _inline_seconds(100)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_inline_seconds, [500, 500]))
        apart, inline, together, pooled = repeated(
            lambda: _ray_seconds(max_actors=4, groups=1),
            lambda: _inline_seconds(DROPS),
            lambda: _ray_seconds(max_actors=2, groups=2),
            # Each process makes a study of its own, of half the drops.
            lambda: max(pool.map(_inline_seconds, [DROPS // 2] * 2)),
            repeats=3,
        )
    show("inline", inline, "s")
    show("a pool of two processes", pooled, "s")
    show("an actor per node", apart, "s")
    show("packed", together, "s")
    show_ratio("speed-up over inline, with an actor per node", inline, apart, at_least=1.4)
    show_ratio("speed-up over inline, packed", inline, together, at_least=1.75)
    show_ratio("speed of packed over that of the pool", pooled, together, at_least=0.9)


def _processor_seconds():
    """So far: of the child process that is Ray's driver, and of the actors. Ray's own daemons are
    left out, which counts against the driver."""
    relay = actors = 0.0
    for each in psutil.Process().children(recursive=True):
        command = each.cmdline()
        if "Actor" in "".join(command[:1]):
            actors += sum(each.cpu_times()[:2])
        elif "child.main" in "".join(command):
            relay += sum(each.cpu_times()[:2])
    return np.array([relay, actors])


@benchmark
def driver_share():
    """The driver's share of all processor time in a study of 8,000 drops, with the final merge."""
    for layout, actors, groups in (("an actor per node", 4, 1), ("packed", 2, 2)):
        with warm_ray({"drops": 100, "protocols": ["mr", "jointopt"]}, actors, groups) as backend:
            for protocol in ("mr", "jointopt"):

                def measure(protocol=protocol, backend=backend):
                    before = _processor_seconds()
                    study = Study({"drops": 8000, "protocols": [protocol]}, backend)
                    relay, actors = _processor_seconds() - before
                    return study.driver_seconds + relay, study.driver_seconds + relay + actors

                driver, whole = zip(*repeated(measure, repeats=3)[0], strict=True)
                show(f"{protocol}, {layout}: the driver", driver, "µs a drop", 1e6 / 8000)
                show_ratio(f"{protocol}, {layout}: its share", driver, whole, at_most=0.05)
