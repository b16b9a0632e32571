"""Quality round by round, and the values that nodes recorded."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Note, Unsuited, attempt
from cfisac_ray.report.one_run import first_drop
from cfisac_ray.report.quantities import SENSING, SINR, Quantity
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import MAX_LINES, Study, Variant, held_settings

_MOST_TRACED_VARIANTS = 4
_MOST_TRACES = 6
_MOST_NODES = 12
_BYTES = Quantity("wire_bytes")
#: An axis overflows near the largest float.
_LARGEST_DRAWN = 1e150


def quality_by_round(study: Study, styles: Styles) -> Iterator[Block]:
    iterative = [variant for variant in study.shown if variant.mean("rounds") > 1]
    if not iterative:
        return
    courses = {v: course for v in iterative[:MAX_LINES] if len(course := course_of(study, v))}
    drawn = []
    for column in (SINR, SENSING):
        outages = Quantity(column, "outages")
        has_outages = any((course[outages] > 0).any() for course in courses.values())
        wanted = [Quantity(column, "median"), outages] if has_outages else [Quantity(column)]
        drawn += [q for q in wanted if any(np.isfinite(c[q]).any() for c in courses.values())]
    if not drawn:
        raise Unsuited("no sampled drop has a score, or sample_drops is 0")
    figure, panels = canvas.panels(len(drawn), 2, sharex="col", sharey="row")
    entries = styles.lines(list(courses))
    for quantity, by_round, by_bytes in zip(drawn, panels[::2], panels[1::2], strict=True):
        for course, (_, style) in zip(courses.values(), entries, strict=True):
            marked: dict[str, Any] = style | {"markevery": 1 + len(course) // 12, "markersize": 3.5}
            by_round.plot(course.index, course[quantity], **marked)
            by_bytes.plot(course[_BYTES], course[quantity], **marked)
        canvas.score_axis(by_round, quantity)
    panels[-2].set_xlabel("Round")
    panels[-2].locator_params("x", integer=True, nbins=4)
    panels[-1].set_xlabel("Wire bytes so far")
    canvas.log_axis(panels[-1], "x", np.concatenate([c[_BYTES] for c in courses.values()]), 3)
    figure.align_ylabels()
    canvas.legend(figure, entries)
    caption = (
        "The scores had the protocol stopped after each round; round 0 is its start. Means over "
        "the sampled drops only, in which a run that has ended keeps its last score."
    )
    if any(quantity.statistic == "outages" for quantity in drawn):
        caption += " A score with outages (−∞ dB) is shown as the median, over their share."
    caption += held_settings(list(courses)) + words.left_out(len(iterative) - MAX_LINES)
    yield Chart("rounds", "Quality by round and by wire bytes", caption, figure)


def course_of(study: Study, variant: Variant) -> pd.DataFrame:
    """A column by `Quantity`, from the first round in which every sampled drop has a score."""
    columns = [_BYTES.column, SINR, SENSING]
    rows = study.rows("samples/rounds.parquet", variant, ["drop", "round", *columns]).to_pandas()
    by_round = {}
    for column in columns:
        by_drop = rows.pivot(index="round", columns="drop", values=column).ffill()
        by_round[Quantity(column)] = by_drop.mean(axis=1, skipna=False)
        by_round[Quantity(column, "median")] = by_drop.median(axis=1, skipna=False)
        by_round[Quantity(column, "outages")] = 100 * (by_drop == -np.inf).mean(axis=1)
    course = pd.DataFrame(by_round)
    return course[course[_BYTES].notna()]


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
        axes.set_title(f"{styles.text(name, 26)}, at {who}", loc="left")
        if (beyond := own["round"][is_huge]).size:
            text = f"beyond ±{_LARGEST_DRAWN:g}, first in round {beyond.min()}"
            axes.text(0.98, 0.95, text, ha="right", va="top", transform=axes.transAxes)
    panels[-1].set_xlabel("Round")
    panels[-1].locator_params("x", integer=True, min_n_ticks=1)
    caption = f"{variant}, drop 0." + words.left_out(len(names) - _MOST_TRACES, "more trace")
    return Chart(f"traces-{variant.number}", f"Recorded by {variant.label}", caption, figure)
