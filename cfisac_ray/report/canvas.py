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
from cfisac_ray.report.quantities import Quantity
from cfisac_ray.report.style import WIDTH_IN
from cfisac_ray.report.variants import Variant

#: Columns, and characters in a line. The first that fits is taken.
_LEGEND_SHAPES = ((3, 60), (2, 60), (1, 60), (1, 44), (1, 24))

#: The ticks within a decade of a logarithmic axis. The first that gives three is taken.
_TICK_FACTORS = ((1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7))

Entry = tuple[str, dict[str, Any]]


def panels(
    rows: int = 1,
    columns: int = 1,
    height_in: float | None = None,
    width_in: float = WIDTH_IN,
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    figure = Figure((width_in, height_in or 0.9 + 1.2 * rows), layout="constrained")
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


def plot(
    axes: Axes, x: ArrayLike, variants: Sequence[Variant], quantity: Quantity, style: dict[str, Any]
) -> None:
    """A point for each variant, with a bar for the 95% interval of a mean."""
    y = np.array([quantity.of(variant) for variant in variants], float)
    half_width = np.array([quantity.half_width(variant) for variant in variants], float)
    has_interval = np.isfinite(half_width)
    low, high = (y - half_width)[has_interval], (y + half_width)[has_interval]
    axes.vlines(np.asarray(x)[has_interval], low, high, color=style["color"], linewidth=0.7)
    axes.plot(x, y, **style)


def score_axis(axes: Axes, quantity: Quantity) -> None:
    """Names the y axis and gives it its range, once all lines are drawn."""
    axes.set_ylabel(quantity.title)
    if quantity.statistic == "outages":
        highest = axes.dataLim.y1
        axes.set_ylim(-0.08 * highest, 1.08 * highest)
    else:
        at_least_span(axes)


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
