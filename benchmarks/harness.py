"""Repeats a measurement, and prints its median and range beside its target."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from statistics import median
from time import perf_counter, process_time
from typing import Any

import cfisac_ray
from benchmarks import record
from cfisac_ray.api import start_backend
from cfisac_ray.engine.environment import rare_collections
from cfisac_ray.runtime.inline import InlineBackend
from cfisac_ray.runtime.options import RuntimeOptions
from cfisac_ray.runtime.ray import child, session
from cfisac_ray.study.provenance import manifest_of
from cfisac_ray.study.resume import complete
from cfisac_ray.study.scenario.plan import make_plan
from cfisac_ray.study.unit import Backend

REPEATS = 5
INLINE = InlineBackend()
BENCHMARKS: dict[str, Callable[[], None]] = {}


def benchmark(function: Callable[[], None]) -> Callable[[], None]:
    """Lists a function of any module here. What it gives `show` and `show_ratio` is recorded."""
    BENCHMARKS[function.__name__] = function
    return function


def repeated(*measures: Callable[[], Any], repeats: int = REPEATS) -> list[list[Any]]:
    """The measures take turns, so that a change in the machine's load meets all of them."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return [list(column) for column in zip(*rounds, strict=True)]


def seconds(work: Callable[[], object]) -> float:
    started = perf_counter()
    work()
    return perf_counter() - started


def show(name: str, values: Sequence[float], unit: str, scale: float = 1) -> None:
    low, middle, high = (scale * each for each in (min(values), median(values), max(values)))
    spread = f"  ({low:.4g} to {high:.4g})" if len(values) > 1 else ""
    print(f"    {name}: {middle:.4g} {unit}{spread}", flush=True)
    record.note(name=name, unit=unit, **_rounded(low, middle, high))


def show_left_out(name: str, time_s: float) -> None:
    """The time of a warm-up. It is no result, so it is not recorded."""
    print(f"    {name}, left out: {time_s:.4g} s", flush=True)


def show_ratio(
    name: str,
    over: Sequence[float],
    under: Sequence[float],
    at_least: float | None = None,
    at_most: float | None = None,
) -> None:
    ratios = [one / other for one, other in zip(over, under, strict=True)]
    middle = median(ratios)
    # Some times are differences, which noise can make negative. A negative ratio meets any upper
    # limit and pulls the median down, so such a run shows nothing.
    is_measured = min(*over, *under) > 0
    holds = is_measured and (middle >= at_least if at_least else middle <= at_most)
    target = f"at least {at_least:g}" if at_least else f"at most {at_most:g}"
    print(
        f"  {'holds ' if holds else 'MISSED'} {name}: {middle:.4g} "
        f"({min(ratios):.4g} to {max(ratios):.4g}); target {target}",
        flush=True,
    )
    figure = _rounded(min(ratios), middle, max(ratios))
    record.note(name=name, unit="", **figure, target=target, holds=bool(holds))


def _rounded(low: float, middle: float, high: float) -> dict[str, float]:
    values = {"median": middle, "low": low, "high": high}
    return {key: float(f"{value:.4g}") for key, value in values.items()}


def jointopt(drops: int, **parameters: Any) -> dict[str, Any]:
    return {"drops": drops, "protocols": [{"name": "jointopt", **parameters}]}


class Study:
    """One whole study on a back end that is already up: drawing, running, scoring and writing."""

    def __init__(self, scenario: Mapping[str, Any], backend: Backend = INLINE) -> None:
        with tempfile.TemporaryDirectory() as folder:
            started, own_started = perf_counter(), process_time()
            plan = make_plan(scenario)
            with rare_collections():
                complete(
                    plan,
                    manifest_of(plan),
                    Path(folder),
                    lambda _: nullcontext(backend),
                    lambda *_: None,
                )
            self.seconds = perf_counter() - started
            self.driver_seconds = process_time() - own_started  # of processor time
            results = cfisac_ray.load(folder)
            if results.summary.failed.any():
                raise RuntimeError(
                    f"a run failed, so its time means nothing: {results.runs.reason}"
                )
            self.summary = results.summary
            self.per_drop = self.seconds / len(results.runs)
            self.protocol_seconds = results.timings.protocol_s.sum()
            self.protocol_per_drop = self.protocol_seconds / len(results.runs)
            self.rounds = results.runs.rounds.sum()


@contextmanager
def warm_ray(
    scenario: Mapping[str, Any], max_actors: int = 4, groups: int = 1
) -> Iterator[Backend]:
    """Actors that have run the scenario once, so that their imports and kernels are loaded."""
    started = perf_counter()
    options = RuntimeOptions(max_actors=max_actors, groups=groups)
    with start_backend(make_plan(scenario), options, groups) as backend:
        Study(scenario, backend)
        show_left_out("start-up of Ray and the actors", perf_counter() - started)
        yield backend


def with_own_ray(code: str) -> None:
    """Runs code in a process that is connected to a Ray, started as the product starts its own."""
    scratch = session.scratch_folder()
    start = f"import {child.__name__} as child; child.start_ray({str(scratch)!r}, cpus=2)"
    end = "import os; os._exit(0)"
    command = [sys.executable, "-c", "\n".join([start, code, end])]
    process = subprocess.Popen(
        command, env=session.child_environment(scratch), start_new_session=True
    )
    try:
        if process.wait():
            raise RuntimeError(f"the benchmark ended with status {process.returncode}")
    finally:
        child.end_ray(process.pid, scratch)
