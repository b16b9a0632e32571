"""Whether a change has slowed any kind of study."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import ROOT, Figure, Figures, Settings, command, flags, warm_study
from benchmarks.monograph import HALVES, one_drop

CORDIS = {"name": "cordis_admm", "variant": "repaired", "sinr_floor_db": 15}
#: Timed whole, in wall time, with the repeats of each.
COMMANDS = {
    "the demo, inline": ("run demo --backend inline --no-report", 3),
    "the demo, inline, with its report": ("run demo --backend inline", 3),
    "the demo on Ray": ("run demo --no-report", 3),
    "compare --track urban": ("compare --track urban", 1),
}
#: Timed inline in CPU time, with no start-up.
STUDIES: dict[str, tuple[str, dict[str, Any]]] = {
    "2,000 drops of the demo": ("demo", {"drops": 2000}),
    "slots": ("slot-length", {"drops": 5}),
    "events": ("stragglers", {"drops": 10}),
    "sensing": ("sensing-vs-bytes", {"drops": 3}),
    "cordis_admm on urban": ("urban", {"drops": 20, "protocols": [CORDIS]}),
}


def other_checkout(settings: Settings) -> Figures:
    """The time of each study over its time in the checkout that `--against` names. Commands are
    timed whole, in wall time, and the other studies in CPU time with no start-up."""
    if settings.other is None:
        print("  skipped: give --against DIR")
        return

    def compared(name: str, seconds: Callable[[Path], float], repeats: int) -> Figures:
        measures = (partial(seconds, each) for each in (ROOT, settings.other))
        here, there = np.array(settings.in_turn(*measures, repeats=repeats))
        yield Figure(f"{name}: here", here, "s")
        yield Figure(f"{name}: over the other", here / there, at_most=1.1)

    for checkout in (ROOT, settings.other):  # compiles its kernels
        command(
            "run",
            "urban",
            "--backend",
            "inline",
            "--no-report",
            *flags("drops=1"),
            checkout=checkout,
        )
    for name, (words, repeats) in COMMANDS.items():
        arguments = [*words.split(), *settings.size([], flags("drops=3"))]
        yield from compared(name, partial(_command_seconds, arguments), repeats)
    for name, (scenario, overrides) in STUDIES.items():
        overrides = overrides | settings.size({}, {"drops": 1})
        yield from compared(name, partial(_study_seconds, scenario, overrides), repeats=3)
    for half, case in HALVES.items():
        seconds = partial(_study_seconds, "book-fig6", one_drop(settings, case))
        yield from compared(f"a drop of book-fig6, {half}", seconds, repeats=1)


def _command_seconds(arguments: list[str], checkout: Path) -> float:
    return command(*arguments, checkout=checkout).seconds


def _study_seconds(scenario: str, overrides: dict[str, Any], checkout: Path) -> float:
    return warm_study(scenario, overrides, checkout)["cpu_s"]
