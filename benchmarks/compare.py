"""What a comparison on every track costs, beside the largest built-in study."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import benchmark, repeated, seconds, show, show_ratio

PLUG_IN = f"{Path(__file__).parents[1] / 'examples' / 'phase_only.py'}:PhaseOnly"


def _command_seconds(*arguments: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "cfisac_ray", *arguments, "--out", folder]
        return seconds(lambda: subprocess.run(command, check=True, capture_output=True))


@benchmark
def comparison() -> None:
    """`cfisac compare` on all six tracks against `cfisac run urban`, both on Ray with a report."""
    _command_seconds(
        "compare", "--backend", "inline", "--no-report", "--set", "drops=1"
    )  # compiles
    compared, urban = repeated(
        partial(_command_seconds, "compare", PLUG_IN),
        partial(_command_seconds, "run", "urban"),
        repeats=1,
    )
    show("cfisac compare", compared, "s")
    show("cfisac run urban", urban, "s")
    show_ratio("compare over run urban", compared, urban, at_most=3)
