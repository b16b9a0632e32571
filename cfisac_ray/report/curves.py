"""Means against a swept key: which variants form a line, and the figure of those lines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cfisac_ray.report import canvas, quantities, words
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import (
    MAX_LINES,
    Variant,
    grouped,
    held_settings,
    identity,
    middle,
    values_of,
    varying_keys,
)

_MOST_TICKS = 9
_LOGARITHMIC_FROM = 30  # the ratio of the largest value to the smallest


@dataclass(frozen=True)
class Curves:
    """Each line's variants differ only in `key`. A line of one is a protocol that ignores it."""

    key: str
    lines: list[list[Variant]]
    left_out: int  # lines past the limit

    @property
    def variants(self) -> list[Variant]:
        return [variant for line in self.lines for variant in line]

    def caption(self, columns: Sequence[str]) -> str:
        text = quantities.caption(self.variants, columns)
        if any(len(line) == 1 for line in self.lines):
            text += " A flat line with no bars is a protocol that this key does not concern."
        if not all(variant.is_scored for variant in self.variants):
            text += " A point with no scored run is missing."
        return text + held_settings(self.variants) + words.left_out(self.left_out)


def lines_along(variants: Sequence[Variant], key: str) -> list[list[Variant]]:
    def rest(variant: Variant) -> Any:
        return variant.label, {name: each for name, each in variant.point.items() if name != key}

    groups = [each for each in grouped(variants, rest) if any(v.is_scored for v in each)]
    points = {variant.facts["world"] for line in groups if len(line) > 1 for variant in line}
    return [
        line
        for line in groups
        if len(line) > 1 or (key not in line[0].point and line[0].facts["world"] in points)
    ]


def curves_along(variants: Sequence[Variant], key: str) -> Curves:
    """Other keys are held at their middle value where they would give too many lines."""
    lines = lines_along(variants, key)
    own_keys = {name for line in lines if len(line) > 1 for name in line[0].point}
    while True:
        firsts = [line[0] for line in lines]
        others = [name for name in varying_keys(firsts) if name != key]
        if len(lines) <= MAX_LINES:
            others = [name for name in others if name not in own_keys]
        if not others:
            return Curves(key, lines[:MAX_LINES], max(len(lines) - MAX_LINES, 0))
        held = max(others, key=lambda name: len(values_of(firsts, name)))
        value = middle(values_of(firsts, held))
        lines = [
            line for line in lines if identity(line[0].point.get(held, value)) == identity(value)
        ]


def curve_figure(
    curves: Curves, styles: Styles, columns: Sequence[str], x_title: str, paired: bool = False
) -> Figure:
    """Panels for the summary's `columns`. If `paired`, an even number of them stand in pairs."""
    drawn = quantities.to_draw(curves.variants, columns)
    across = 2 if paired and len(drawn) % 2 == 0 else 1
    rows = len(drawn) // across
    figure, panels = canvas.panels(rows, across, 0.6 + 1.4 * rows, sharex=True)
    values = values_of(curves.variants, curves.key)
    is_numeric = all(type(value) in (int, float) for value in values)
    places = {identity(value): value if is_numeric else index for index, value in enumerate(values)}
    entries = styles.lines([line[0] for line in curves.lines], along=[curves.key])
    for axes, quantity in zip(panels, drawn, strict=True):
        for line, (_, style) in zip(curves.lines, entries, strict=True):
            if len(line) == 1:
                ends = [min(places.values()), max(places.values())]
                axes.plot(ends, [quantity.of(line[0])] * 2, **style)
                continue
            ordered = sorted(line, key=lambda variant: places[identity(variant.point[curves.key])])
            x = [places[identity(variant.point[curves.key])] for variant in ordered]
            canvas.plot(axes, x, ordered, quantity, style | {"markevery": 1 + len(x) // 20})
        if quantity.is_cost:
            axes.set_ylabel(quantity.title)
            unit = "s" if quantity.column.endswith("_s") else ""
            canvas.log_axis(axes, "y", list(map(quantity.of, curves.variants)), unit=unit)
        else:
            canvas.score_axis(axes, quantity)
    for axes in panels[-across:]:
        if is_numeric:
            number_axis(axes, values, _MOST_TICKS // across)
        else:
            text_axis(axes, [styles.text(words.setting(value), 20) for value in values])
        axes.set_xlabel(styles.text(x_title, 48))
    figure.align_ylabels()
    canvas.legend(figure, entries)
    return figure


def number_axis(axes: Axes, values: Sequence[float], most_ticks: int = _MOST_TICKS) -> None:
    """Logarithmic if the values grow by factors. Ticks are at the values if they fall evenly."""
    ordered = np.unique(values)
    positive = ordered[ordered > 0]
    spread = ordered
    is_wide = len(positive) > 2 and positive[-1] >= _LOGARITHMIC_FROM * positive[0]
    if is_wide and ordered[0] >= 0 and np.median(positive) < 0.3 * positive[-1]:
        if ordered[0] > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
            axes.set_xlim(-0.2 * positive[0], 1.3 * positive[-1])
        spread = axes.xaxis.get_transform().transform(ordered)
        axes.minorticks_off()
    elif len(ordered) > most_ticks or (np.diff(ordered) < np.ptp(ordered) / 12).any():
        axes.locator_params("x", nbins=most_ticks - 1, integer=ordered.dtype.kind == "i")
        return
    width = max(len(words.tick(value)) for value in ordered)
    least_gap = np.ptp(spread) * max(width, 4) / (5 * most_ticks)
    ticks = [len(ordered) - 1]
    for index in reversed(range(len(ordered))):
        if spread[ticks[-1]] - spread[index] >= least_gap:
            ticks.append(index)
    axes.set_xticks(ordered[ticks], [words.tick(value) for value in ordered[ticks]])


def text_axis(axes: Axes, names: Sequence[str]) -> None:
    step = 1 + len(names) // 16
    is_crowded = len(names) * (max(map(len, names)) + 1) > 42
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(0, len(names), step), names[::step], **(slant if is_crowded else {}))
    if is_crowded and isinstance(figure := axes.figure, Figure):
        figure.set_figheight(figure.get_figheight() + 0.04 * max(map(len, names)))
