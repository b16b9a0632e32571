"""What every benchmark uses: its settings, ways to measure a study, and the figures it yields."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import numpy as np
import psutil

ROOT = Path(__file__).resolve().parents[1]
RECORD = ROOT / "benchmarks" / "record.json"

T = TypeVar("T")


class Settings(NamedTuple):
    other: Path | None  # another checkout of the project
    is_tiny: bool

    def size(self, full: T, tiny: T) -> T:
        return tiny if self.is_tiny else full

    def in_turn(self, *measures: Callable[[], T], repeats: int = 3) -> list[list[T]]:
        """Each measure's results. They take turns, so that a change in load meets all of them."""
        rounds = [[measure() for measure in measures] for _ in range(self.size(repeats, 1))]
        return [list(results) for results in zip(*rounds, strict=True)]


class Figure(NamedTuple):
    name: str
    values: Sequence[float]  # one for each repeat
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def holds(self) -> bool:
        """The median decides. A difference of times that noise made negative shows nothing."""
        middle = median(self.values)
        is_within = (self.at_least or 0) <= middle <= (self.at_most or np.inf)
        return bool(is_within and min(self.values) > 0)

    def entry(self) -> dict[str, Any]:
        """As it is recorded."""
        spread = {"median": median(self.values), "low": min(self.values), "high": max(self.values)}
        entry = {"name": self.name, "unit": self.unit}
        entry |= {key: float(f"{value:.4g}") for key, value in spread.items()}
        if self.at_least or self.at_most:
            target = f"at least {self.at_least}" if self.at_least else f"at most {self.at_most}"
            entry |= {"target": target, "holds": self.holds}
        return entry


Figures = Iterator[Figure]


def reference_model(name: str, file: str = "model.py") -> Any:
    """A module that is no part of this project, or None if it is not there."""
    path = ROOT.parent / "shared" / "reference" / name / file
    if not path.exists():
        print(f"  skipped: there is no {path}")
        return None
    spec = importlib.util.spec_from_file_location(f"{name}_model", path)
    assert spec and spec.loader
    model = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(model)
    return model


class Watched(NamedTuple):
    seconds: float  # of wall time
    peak_gb: float  # resident in all its processes together, with shared pages counted in each
    output: str


def watched(*arguments: object, checkout: Path = ROOT) -> Watched:
    """Runs Python with these arguments, in an empty folder and with the package of `checkout`."""
    argv = [sys.executable, "-P", *map(str, arguments)]
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with tempfile.TemporaryDirectory() as folder:
        started, peak = perf_counter(), 0
        process = psutil.Popen(argv, cwd=folder, env=environment, **pipes)
        while True:
            with suppress(subprocess.TimeoutExpired):
                output, errors = process.communicate(timeout=0.1)
                break
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
        seconds = perf_counter() - started
    if process.returncode:
        raise RuntimeError(f"{argv} ended with status {process.returncode}:\n{output}{errors}")
    return Watched(seconds, peak / 1e9, output)


def command(*arguments: object, checkout: Path = ROOT) -> Watched:
    return watched("-m", "cfisac_ray", *arguments, checkout=checkout)


def flags(*assignments: str) -> list[str]:
    return [word for each in assignments for word in ("--set", each)]


def warm_study(name: str, overrides: Mapping[str, Any], checkout: Path = ROOT) -> dict[str, Any]:
    """A built-in scenario in a new process: `peak_gb`, and what warm_study.py prints."""
    script = ROOT / "benchmarks" / "warm_study.py"
    done = watched(script, name, json.dumps(overrides), checkout=checkout)
    return json.loads(done.output) | {"peak_gb": done.peak_gb}
