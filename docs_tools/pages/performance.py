"""The figures that `make bench` last recorded: all of them beside the benchmarks, and two in the
README."""

import json
from typing import Any

from docs_tools.registry import part
from docs_tools.text import ROOT, fill, sentence, table


@part
def benchmarks() -> None:
    entries = json.loads((ROOT / "benchmarks/record.json").read_text("utf-8"))
    figures = {
        (name, each["name"]): each for name, entry in entries.items() for each in entry["figures"]
    }
    sections = [_section(name, entry) for name, entry in entries.items()]
    fill("benchmarks/README.md", "benchmarks", "\n\n".join(sections))

    speed_up = figures["jointopt", "speed-up, the whole study"]["median"]
    peak_gb = figures["thousand_aps", "peak of all processes"]["median"]
    fill("README.md", "speed-up", f"{speed_up:.0f}")
    fill("README.md", "thousand-aps-gb", f"{peak_gb:.1f}")


def _section(name: str, entry: dict[str, Any]) -> str:
    lines = [
        [each["name"], _median(each) + _range(each), _target(each)] for each in entry["figures"]
    ]
    figures = table(["Figure", "Median (range)", "Target"], lines)
    description = f"{sentence(entry['description'])} The machine: {entry['machine']}."
    return f"### `{name}`\n\n{description}\n\n{figures}"


def _median(figure: dict[str, Any]) -> str:
    return f"{_digits(figure['median'])} {figure['unit']}".strip()


def _range(figure: dict[str, Any]) -> str:
    low, high = _digits(figure["low"]), _digits(figure["high"])
    return f" ({low} to {high})" if low != high else ""


def _target(figure: dict[str, Any]) -> str:
    return figure.get("target", "") + (": **missed**" if figure.get("holds") is False else "")


def _digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
