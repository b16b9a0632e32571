"""record.json: the figures of each benchmark's last run."""

import json
import os
import platform
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

RECORD = Path(__file__).with_name("record.json")
# Figures pass through a file, because some benchmarks measure in a child process.
_NOTES_VARIABLE = "CFISAC_BENCHMARK_NOTES"


def machine() -> str:
    return f"{os.cpu_count()} cores, {_processor()}, Python {platform.python_version()}"


def _processor() -> str:
    """Its model where Linux names it, and otherwise its architecture."""
    details = Path("/proc/cpuinfo")
    text = details.read_text("utf-8") if details.exists() else ""
    model = re.search(r"^model name\s*: (.+)", text, re.MULTILINE)
    return model[1] if model else platform.machine()


def note(**figure: Any) -> None:
    """Adds a figure to those of the benchmark that is running, if one is."""
    if path := os.environ.get(_NOTES_VARIABLE):
        with open(path, "a", encoding="utf-8") as notes:
            print(json.dumps(figure), file=notes)


def figures_of(benchmark: Callable[[], None]) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        notes = Path(folder, "notes")
        notes.touch()
        os.environ[_NOTES_VARIABLE] = str(notes)
        try:
            benchmark()
        finally:
            del os.environ[_NOTES_VARIABLE]
        return [json.loads(line) for line in notes.read_text("utf-8").splitlines()]


def read() -> dict[str, Any]:
    return json.loads(RECORD.read_text("utf-8"))


def store(benchmark: Callable[[], None], figures: list[dict[str, Any]]) -> None:
    entry = {
        "module": benchmark.__module__.rpartition(".")[2],
        "description": " ".join((benchmark.__doc__ or "").split()),
        "machine": machine(),
        "figures": figures,
    }
    text = json.dumps(read() | {benchmark.__name__: entry}, indent=1, ensure_ascii=False)
    RECORD.write_text(text + "\n", "utf-8")
