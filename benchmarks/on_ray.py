"""What Ray costs, and what it buys."""

import io
import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from time import thread_time

import numpy as np
import ray

from benchmarks.harness import (
    Study,
    benchmark,
    jointopt,
    repeated,
    seconds,
    show,
    show_ratio,
    warm_ray,
    with_own_ray,
)
from cfisac_ray import JointOpt
from cfisac_ray.results.layout import FORMAT_1_COLUMNS
from cfisac_ray.results.shards import CELLS, read_shard
from cfisac_ray.study.scenario.plan import make_plan
from cfisac_ray.study.unit import Unit

EMPTY_ACTORS = """
import ray

@ray.remote(num_cpus=0)
class Empty:
    def call(self):
        pass

actors = [Empty.remote() for _ in range(4)]
ray.get([actor.call.remote() for actor in actors])
"""


class Rebuilding(JointOpt.access_point):
    def local_solver(self, problem):
        from cfisac_ray.algorithms.jointopt.local_cvxpy import CvxpyLocalSolver

        return CvxpyLocalSolver(problem, rebuild=True)


class AsInAScript(JointOpt):
    access_point = Rebuilding


@ray.remote(num_cpus=0, enable_task_events=False)
class Empty:
    def call(self):
        pass


@benchmark
def thousand_drops():
    """1,000 drops of JointOpt on a Ray that is already running.

    They are compared with the inline back end, and with a CVXPY problem that is rebuilt for each
    solve, as in a typical script.
    """
    rebuilt = {"drops": 4, "protocols": [AsInAScript]}
    Study(jointopt(1)), Study({**rebuilt, "drops": 1})
    with warm_ray(jointopt(5)) as backend:
        on_ray, inline, script = repeated(
            lambda: Study(jointopt(1000), backend).per_drop,
            lambda: Study(jointopt(1000)).per_drop,
            lambda: Study(rebuilt).per_drop,
        )
    show("Ray", on_ray, "ms a drop", 1e3)
    show("inline", inline, "ms a drop", 1e3)
    show("CVXPY rebuilt, inline", script, "ms a drop", 1e3)
    show_ratio("speed-up over rebuilt CVXPY", script, on_ray, at_least=500)
    show_ratio("time on Ray over the time inline", on_ray, inline, at_most=1.5)


@benchmark
def one_round():
    """The cost of one JointOpt round on Ray, for one drop with no batching.

    It is compared with a bare call to three actors that do nothing.
    """
    with_own_ray("from benchmarks import on_ray; on_ray.time_one_round()")


def time_one_round():
    """The empty actors and the product's share the Ray that this process is connected to."""
    # With no target JointOpt mostly runs to its cap. The shorter run is all start and end.
    sweep = {"jointopt.max_iterations": [25, 1]}
    scenario = {**jointopt(30), "sample_drops": 0, "network": {"targets": 0}, "sweep": sweep}
    long, short = make_plan(scenario).variants
    with warm_ray(scenario) as backend:
        empty = [Empty.remote() for _ in range(3)]

        def bare(calls):
            for _ in range(calls):
                ray.get([actor.call.remote() for actor in empty])

        def alone(variant, drop):
            unit = Unit(variant.sweep_point, range(drop, drop + 1), [variant.runnable], [])
            (done,) = backend.run(iter([unit]))
            tables = read_shard(io.BytesIO(done.shard), unit.drops).tables
            timing = tables["timings.csv"][CELLS][0].as_py().split(",")
            protocol_s = dict(zip(FORMAT_1_COLUMNS["timings.csv"], timing, strict=True))[
                "protocol_s"
            ]
            return float(protocol_s), int(tables["messages.parquet"]["round"].to_numpy().max())

        def seconds_per_round():
            """Each drop alone, and then as many bare calls as it had rounds."""
            totals = np.zeros(5)
            for drop in range(30):
                took, rounds = alone(long, drop)
                totals += (took, rounds, *alone(short, drop), seconds(partial(bare, rounds)))
            long_s, rounds, short_s, short_rounds, bare_s = totals
            return (long_s - short_s) / (rounds - short_rounds), long_s / rounds, bare_s / rounds

        def caller_seconds():
            started = thread_time()
            bare(200)
            return (thread_time() - started) / (200 * len(empty))

        bare(100)
        show("the caller's processor time for each actor", *repeated(caller_seconds), "ms", 1e3)
        further, whole, calls = zip(*repeated(seconds_per_round)[0], strict=True)
    show("a round", further, "ms", 1e3)
    show("a bare call", calls, "ms", 1e3)
    show("with its share of the run's start and end", np.divide(whole, calls), "bare calls")
    show_ratio("time of a round over that of a bare call", further, calls, at_most=1.5)


def _cvxpy_study(drops):
    return Study(jointopt(drops, solver="cvxpy")).rounds


@benchmark
def parallel_solves():
    """How much Ray speeds up JointOpt with CVXPY, compared with a plain pool of two processes."""
    # Ray and inline solve the same 12 drops twice over; each process of the pool solves them once.
    twice = {**jointopt(12, solver="cvxpy"), "sweep": {"max_rounds": [100, 101]}}
    _cvxpy_study(1)
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
        warm_ray(jointopt(1, solver="cvxpy")) as backend,
    ):
        list(pool.map(_cvxpy_study, [2, 2]))
        inline, pooled, on_ray = repeated(
            lambda: Study(twice).seconds,
            lambda: seconds(lambda: list(pool.map(_cvxpy_study, [12, 12]))),
            lambda: Study(twice, backend).seconds,
        )
    for name, times in (("the pool", pooled), ("Ray", on_ray)):
        show(
            f"speed-up of {name}", [one / two for one, two in zip(inline, times, strict=True)], "×"
        )
    show_ratio("Ray's share of the pool's speed-up", pooled, on_ray, at_least=0.85)


def _command_seconds(*arguments):
    command = [sys.executable, *arguments]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True))


@benchmark
def start_up():
    """The time of `cfisac run demo`, compared with only starting Ray and four empty actors."""

    def demo_and_report():
        with tempfile.TemporaryDirectory() as out:
            demo = _command_seconds("-m", "cfisac_ray", "run", "demo", "--out", out)
            return demo, _command_seconds("-m", "cfisac_ray", "report", out)

    demo_and_report()
    pairs, bare = repeated(
        demo_and_report, lambda: seconds(lambda: with_own_ray(EMPTY_ACTORS)), repeats=3
    )
    demo, report = zip(*pairs, strict=True)
    show("the demo", demo, "s")
    show("its report alone", report, "s")
    show("Ray with empty actors", bare, "s")
    show("cfisac --help", [_command_seconds("-m", "cfisac_ray", "--help")], "s")
    show_ratio(
        "the demo without its report, over Ray with empty actors",
        [a - b for a, b in pairs],
        bare,
        at_most=2,
    )
