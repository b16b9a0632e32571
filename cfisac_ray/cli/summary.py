"""The table that `cfisac run` ends with."""

from math import isfinite
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from cfisac_ray.results.layout import FAILURES_FILE
from cfisac_ray.results.reader import Results, first_failure
from cfisac_ray.statuses import STATUSES, UNSCORED

_REASONS_SHOWN = 8
_TRACEBACK_LINES = 30


def print_summary(results: Results) -> None:
    # Wide enough never to cut a number; users' text is never read as markup.
    console = Console(width=1000, markup=False, emoji=False, highlight=False)
    summary = results.summary
    columns = _columns(summary, results.scenario["provenance"]["sweep_keys"])
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading in columns:
        table.add_column(heading, justify="left" if heading in ("protocol", "runs") else "right")
    for row in zip(*columns.values(), strict=True):
        table.add_row(*row)
    with console.capture() as capture:
        console.print(table)
    lines = [line.rstrip() for line in capture.get().splitlines()]
    print("\n".join([*lines, "", *_notes(results)]))


def _columns(summary: pd.DataFrame, sweep_keys: list[str]) -> dict[str, list[str]]:
    rows = summary.to_dict("records")
    columns = {"protocol": [row["protocol"] for row in rows]}
    for key in sweep_keys:
        columns[key.replace(".", ".\n", 1)] = [_setting(row[key]) for row in rows]
    for heading, name in (("min SINR\ndB", "min_sinr_db"), ("sensing SNR\ndB", "sensing_snr_db")):
        columns[heading] = [
            _number(row[name], ".2f") + _interval(row[f"{name}_ci"]) for row in rows
        ]
    for heading, name in (("SINR gap\ndB", "sinr_gap_db"), ("sensing gap\ndB", "sensing_gap_db")):
        if summary[name].notna().any():
            columns[heading] = [_number(row[name], "z.2f") for row in rows]
    for name in ("rounds", "scalars", "bytes", "wire_bytes"):
        columns[name.replace("_", "\n")] = [
            _number(row[name], ",.1f").removesuffix(".0") for row in rows
        ]
    columns["runs"] = [
        ", ".join(f"{row[each]} {each}" for each in STATUSES if row[each]) for row in rows
    ]
    return columns


def _setting(value: Any) -> str:
    return "" if pd.isna(value) else str(value).removesuffix(".0")


def _number(value: float, style: str) -> str:
    return format(value, style) if isfinite(value) else "-"


def _interval(half_width: float) -> str:
    return f" ±{half_width:.2f}" if isfinite(half_width) else ""


def _notes(results: Results) -> list[str]:
    summary, runs = results.summary, results.runs
    notes = ["Means per run, ± a 95% interval over drops. Counts are totals over all links."]
    for gap, score in (("sinr_gap_to", "SINR"), ("sensing_gap_to", "Sensing")):
        if optima := sorted(set(summary[gap]) - {""}):
            notes.append(
                f"{score} gap: how far below the optimum ({' or '.join(optima)}), drop by drop."
            )
    for label, rows in summary.groupby("protocol", sort=False):
        if choices := sorted(set(rows.choices) - {""}):
            notes.append(f"{label} chose {'; '.join(choices)}.")
        for column, score in (
            ("zero_sinr", "a user's SINR"),
            ("zero_sensing_snr", "the sensing SNR"),
        ):
            if count := rows[column].sum():
                notes.append(f"{label}: {score} was zero in {count} runs.")
        if (rows.saturated > 0).any():
            notes.append(f"{label}: values too large for the number format were saturated.")
        if (rows.power_scale < 1).any():
            least = runs.power_scale[runs.protocol == label].min()
            notes.append(
                f"{label}: power was scaled down to meet the rule, to {least:.3g} at least."
            )

    unscored = runs[runs.status.isin(UNSCORED)]
    for run in unscored.drop_duplicates(["protocol", "status"]).head(_REASONS_SHOWN).itertuples():
        notes.append(f"{run.protocol} {run.status}: {run.reason}")
    if failure := first_failure(results):
        traceback = failure.splitlines()[1:][-_TRACEBACK_LINES:]
        notes += ["", *traceback, f"More tracebacks: {results.path / FAILURES_FILE}", ""]
    return notes
