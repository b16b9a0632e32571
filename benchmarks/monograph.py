"""The monograph's six schemes, against a plain NumPy script."""

import json
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import book_numpy
from benchmarks.harness import Figure, Figures, Settings, command, flags, warm_study, watched

#: APs, antennas, users and clusters. The first two are the halves of `book-fig6`.
HALVES = {"clusters": (100, 4, 40, "pilots"), "all APs serve": (100, 4, 40, "all")}
OTHER_SIZES = {
    "36 × 8, 20 users, clusters": (36, 8, 20, "pilots"),
    "64 × 2, 16 users, all APs serve": (64, 2, 16, "all"),
}


def one_drop(settings: Settings, case: tuple[int, int, int, str]) -> dict[str, Any]:
    """The overrides of `book-fig6`."""
    aps, antennas, users, clusters = case
    return {
        "drops": 1,
        "realizations": settings.size(1000, 20),
        "network.aps": settings.size(aps, 9),
        "network.antennas": antennas,
        "network.users": settings.size(users, 12),
        "network.clusters": clusters,
    }


def book(settings: Settings) -> Figures:
    """One drop of `book-fig6` with 1,000 realizations, inline, against book_numpy.py on the same
    drop. Each half has 100 APs of 4 antennas and 40 users. Each is timed once, in CPU time."""
    for name, case in (HALVES | OTHER_SIZES).items():
        overrides = one_drop(settings, case)
        study, script = warm_study("book-fig6", overrides), _script(overrides)
        differences = [abs(study["se_bps_hz"][key] - se) for key, se in script["se_bps_hz"].items()]
        yield Figure(f"{name}: largest difference of a mean", [max(differences)], "bit/s/Hz")
        yield Figure(f"{name}: the study", [study["cpu_s"]], "s")
        yield Figure(f"{name}: the script", [script["cpu_s"]], "s")
        yield Figure(f"{name}: study over script", [study["cpu_s"] / script["cpu_s"]], at_most=3)
        yield Figure(f"{name}: peak of the study", [study["peak_gb"]], "GB", at_most=2)
        yield Figure(f"{name}: peak of the script", [script["peak_gb"]], "GB")


def _script(overrides: dict[str, Any]) -> dict[str, Any]:
    """It draws its own realizations, so the exported drop needs only one."""
    keys = overrides | {"realizations": 1}
    with tempfile.TemporaryDirectory() as folder:
        drop = Path(folder, "drop.npz")
        command("export", "book-fig6", drop, *flags(*(f"{k}={v}" for k, v in keys.items())))
        arguments = drop, overrides["realizations"], overrides["network.clusters"]
        done = watched(book_numpy.__file__, *arguments)
    return json.loads(done.output) | {"peak_gb": done.peak_gb}
