"""The tables of docs/performance.md, from the figures that `make bench` last recorded."""

from typing import Any

from benchmarks import record
from docs_tools.registry import part
from docs_tools.text import fill, sentence, table

PAGE = "docs/performance.md"


@part
def benchmarks() -> None:
    entries = record.read()
    fill(PAGE, "benchmarks", "\n\n".join(_section(*each) for each in entries.items()))
    fill(PAGE, "machine", "; ".join(sorted({entry["machine"] for entry in entries.values()})))
    missed = [
        f"[`{name}`](#{name}) ({figure['name']})"
        for name, entry in entries.items()
        for figure in entry["figures"]
        if figure.get("holds") is False
    ]
    fill(PAGE, "missed", "; ".join(missed) or "none")

    def median(benchmark: str, name: str) -> float:
        [figure] = [each for each in entries[benchmark]["figures"] if each["name"] == name]
        return figure["median"]

    speed_up = median("jointopt_inline", "speed-up, with drawing, scoring and files")
    fill("README.md", "speed-up", f"{speed_up:.0f}")
    fill("README.md", "thousand-aps-gb", f"{median('thousand_aps', 'all together, GB'):.1f}")


def _section(name: str, entry: dict[str, Any]) -> str:
    lines = [[each["name"], _result(each), _target(each)] for each in entry["figures"]]
    figures = table(["Figure", "Median (range)", "Target"], lines)
    return f"### `{name}`\n\n{sentence(entry['description'])}\n\n{figures}"


def _result(figure: dict[str, Any]) -> str:
    low, middle, high = (_digits(figure[key]) for key in ("low", "median", "high"))
    return f"{middle} {figure['unit']}".strip() + (f" ({low} to {high})" if low != high else "")


def _target(figure: dict[str, Any]) -> str:
    return figure.get("target", "") + (": **missed**" if figure.get("holds") is False else "")


def _digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
