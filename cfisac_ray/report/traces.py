"""The values that nodes recorded in the first drop."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Note, attempt
from cfisac_ray.report.one_run import first_drop
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import Study, Variant

_MOST_TRACED_VARIANTS = 4
_MOST_TRACES = 6
_MOST_NODES = 12
#: An axis overflows near the largest float.
_LARGEST_DRAWN = 1e150


def recorded_traces(study: Study, styles: Styles) -> Iterator[Block]:
    columns = ["round", "node", "name", "value"]
    traced = {v: rows for v in study.shown if len(rows := first_drop(study, v, "traces", columns))}
    for variant, rows in list(traced.items())[:_MOST_TRACED_VARIANTS]:
        yield attempt(f"the traces of {variant}", _traces_chart, variant, rows, styles)
    if rest := list(traced)[_MOST_TRACED_VARIANTS:]:
        yield Note(f"samples/traces.parquet also has the traces of {', '.join(map(str, rest))}.")


def _needs_log_axis(name: str, values: pd.Series) -> bool:
    """A residual often starts or ends at exactly 0, which gets a place of its own on the axis."""
    positive = values[values > 0]
    if positive.empty or values.min() < 0:
        return False
    is_residual = any(word in name.lower() for word in ("resid", "error", "change"))
    return bool(positive.max() > (1 if is_residual else 30) * positive.min())


def _traces_chart(variant: Variant, rows: pd.DataFrame, styles: Styles) -> Chart:
    names = rows["name"].unique()
    shown = names[:_MOST_TRACES]
    figure, panels = canvas.panels(len(shown), height_in=0.6 + 1.1 * len(shown), sharex=True)
    is_huge = rows.value.abs() > _LARGEST_DRAWN
    rows = rows.assign(value=rows.value.mask(is_huge))
    for axes, name in zip(panels, shown, strict=True):
        own = rows[rows["name"] == name]
        nodes = own.node.unique()
        for node in nodes[:_MOST_NODES]:
            trace = own[own.node == node]
            marks: dict[str, Any] = {"markevery": 1 + len(trace) // 25, "markersize": 3}
            axes.plot(trace["round"], trace.value, **styles.of(variant) | marks)
        values = own.value.dropna()
        if _needs_log_axis(name, values):
            canvas.log_axis(axes, "y", values, 4, unit=None)
        who = nodes[0] if len(nodes) == 1 else f"{len(nodes[:_MOST_NODES])} of {len(nodes)} nodes"
        axes.set_title(f"{words.short(name, 26)}, at {who}", loc="left")
        if (beyond := own["round"][is_huge]).size:
            text = f"beyond ±{_LARGEST_DRAWN:g}, first in round {beyond.min()}"
            axes.text(0.98, 0.95, text, ha="right", va="top", transform=axes.transAxes)
    panels[-1].set_xlabel("Round")
    panels[-1].locator_params("x", integer=True, min_n_ticks=1)
    caption = f"{variant}, drop 0." + words.left_out(len(names) - _MOST_TRACES, "more trace")
    return Chart(f"traces-{variant.number}", f"Recorded by {variant.label}", caption, figure)
