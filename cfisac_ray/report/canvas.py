"""Panels, axes and legends that all figures share."""

import textwrap
from collections.abc import Sequence
from math import ceil, floor, log10
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FixedLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from cfisac_ray.report import words
from cfisac_ray.report.style import DPI, WIDTH_IN, Entry
from cfisac_ray.report.variants import Variant

#: Columns, and characters in a line. The first that fits is taken.
_LEGEND_SHAPES = ((3, 60), (2, 60), (1, 60), (1, 44), (1, 24))

#: The ticks within a decade of a logarithmic axis. The first that gives three is taken.
_TICK_FACTORS = ((1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7))

_MOST_TICKS = 9
_LOGARITHMIC_FROM = 30  # the ratio of the largest value to the smallest


def panels(
    rows: int = 1,
    columns: int = 1,
    height_in: float | None = None,
    width_in: float = WIDTH_IN,
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    # At the resolution of its PNG, so that its texts are measured once.
    figure = Figure((width_in, height_in or 0.9 + 1.2 * rows), DPI, layout="constrained")
    FigureCanvasAgg(figure)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def legend(figure: Figure, entries: Sequence[Entry], math: bool = False, title: str = "") -> None:
    """Under the panels, where it hides nothing, as wide as fits. The figure grows to hold it."""
    handles = [Line2D([], [], **style) for _, style in entries]
    names = [name for name, _ in entries]
    wider = [(6, 60), (5, 60), (4, 60)] if figure.get_figwidth() > WIDTH_IN else []
    for columns, characters in [*wider, *_LEGEND_SHAPES]:
        box = figure.legend(
            handles, ["x"] * len(names), loc="outside lower center", ncols=columns, title=title
        )
        # Set afterwards, since Matplotlib before 3.10 leaves out a name that starts with "_".
        for text, name in zip(box.get_texts(), names, strict=True):
            if math and "$" in name:
                text.set(text=name, parse_math=True)
            else:
                unbroken = name.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
                text.set_text(textwrap.fill(unbroken, characters))
        extent = box.get_window_extent()
        if extent.width < 0.97 * figure.bbox.width or (columns, characters) == _LEGEND_SHAPES[-1]:
            break
        box.remove()
    figure.set_figheight(figure.get_figheight() + extent.height / figure.dpi)


def log_axis(
    axes: Axes,
    which: Literal["x", "y"],
    values: ArrayLike,
    most_ticks: int = 6,
    unit: str | None = "",
) -> None:
    """Logarithmic, for amounts. If one of them is 0, that gets a place before the first decade.

    Ticks have a prefix such as k before the `unit`, or are plain numbers if that is None.
    """
    values = np.asarray(values, float)
    positive = values[np.isfinite(values) & (values > 0)]
    if not positive.size:
        axes.set(**{f"{which}lim": (-1, 1), f"{which}ticks": [0]})
        return
    least, most = positive.min(), positive.max()
    room = max(most**0.06 / least**0.06, 1.5)
    set_scale = axes.set_xscale if which == "x" else axes.set_yscale
    if (values == 0).any():
        low = floor(log10(least))
        step = ceil((floor(log10(most * room)) - low + 1) / most_ticks)
        set_scale("symlog", linthresh=10.0**low, linscale=0.7 * step)
        limits = (-0.3 * 10.0**low, most * room)
    else:
        set_scale("log")
        limits = (max(least / room, np.finfo(float).tiny), most * room)
    axes.set(**{f"{which}lim": limits})
    log_ticks(axes.xaxis if which == "x" else axes.yaxis, most_ticks, unit)


def log_ticks(axis: Axis, most_ticks: int = 6, unit: str | None = "") -> None:
    """At least two, however narrow the axis is."""
    start, stop = sorted(axis.get_view_interval())
    zero = [0.0] if start <= 0 else []
    start = max(start, getattr(axis.get_transform(), "linthresh", 0))
    powers = range(floor(log10(start)), floor(log10(stop)) + 1)
    places: list[float] = []
    for factors in _TICK_FACTORS:
        every = [factor * 10.0**power for power in powers for factor in factors]
        finer = [place for place in every if start <= place <= stop]
        if len(zero + places) >= (2 if len(finer) > most_ticks else 3):
            break
        places = finer
    if len(zero + places) < 2:
        places = list(MaxNLocator(3, min_n_ticks=2).tick_values(start, stop))
    places = places[:: ceil(len(places) / most_ticks)]
    axis.set_major_locator(FixedLocator(zero + places))
    axis.set_minor_locator(NullLocator())
    if unit is not None:
        axis.set_major_formatter(EngFormatter(unit, sep=" " if unit else ""))
    else:
        write = words.tick if places[0] >= 1e-3 and places[-1] < 1e5 else words.power_of_ten
        axis.set_major_formatter(lambda value, _: write(value))


def at_least_span(axes: Axes, which: Literal["x", "y"] = "y") -> None:
    """One unit, which keeps rounding errors in a constant score from filling the panel."""
    low, high = axes.get_xlim() if which == "x" else axes.get_ylim()
    if high - low < 1:
        axes.set(**{f"{which}lim": ((low + high - 1) / 2, (low + high + 1) / 2)})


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


def label_outages(
    axes: Axes, x: ArrayLike, y: ArrayLike, variants: Sequence[Variant], columns: Sequence[str]
) -> None:
    """For a figure with no panel of outages: their share beside each point that has some."""
    for point, variant in zip(np.column_stack([x, y]), variants, strict=True):
        share = max(variant.statistics(column).infinite_share for column in columns)
        if share > 0 and np.isfinite(point).all():
            place: dict[str, Any] = {
                "xytext": (0, 4),
                "textcoords": "offset points",
                "ha": "center",
            }
            axes.annotate(f"{words.share(share)} out", tuple(point), fontsize=6, **place)
