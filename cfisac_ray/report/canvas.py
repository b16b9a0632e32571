"""Draws every figure of lines, points or bars. It knows nothing of studies."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, floor, log10, nan
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cfisac_ray.arrays import Real
from cfisac_ray.report import words
from cfisac_ray.report.blocks import Chart
from cfisac_ray.report.style import DPI, GUIDE, WIDTH_IN, Entry

#: An axis overflows near the largest float, which a diverging protocol may reach.
LARGEST_DRAWN = 1e150


class Curve(NamedTuple):
    """Its x and y are sequences of numbers, or of texts."""

    name: str  # in the legend
    look: dict[str, Any]  # keywords for `plot`
    x: Any
    y: Any
    low: Any = nan  # the ends of each point's interval
    high: Any = nan
    tags: Sequence[str] = ()  # a text beside each point


class Scale(NamedTuple):
    label: str
    is_log: bool = False
    limits: tuple[float, float] | None = None
    guide: float | None = None  # the place of a dashed line
    is_math: bool = False


@dataclass
class Panel:
    x: Scale
    y: Scale
    curves: list[Curve]


class Bars(NamedTuple):
    name: str
    colour: str
    lengths: Sequence[float]
    tags: Sequence[str]
    half_widths: Sequence[float] | None = None


def new_figure(height_in: float, width_in: float = WIDTH_IN) -> Figure:
    # At the resolution of its PNG, so that its texts are measured once.
    figure = Figure((width_in, height_in), DPI, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def chart(name: str, title: str, caption: str, panels: Sequence[Panel], **layout: Any) -> Chart:
    """With the table of its points. `layout` has the options of `figure_of`."""
    return Chart(name, title, caption, figure_of(panels, **layout), numbers=list(_points(panels)))


def figure_of(
    panels: Sequence[Panel],
    across: int = 1,
    height_in: float | None = None,
    width_in: float = WIDTH_IN,
    math: bool = False,
    **options: Any,
) -> Figure:
    """The panels in rows of `across`, over one legend. Those in a column have the same x."""
    shares_y = across > 1 and panels[0].y == panels[1].y
    options |= {"sharex": "col", "sharey": "row" if shares_y else "none"}
    rows = ceil(len(panels) / across)
    figure = new_figure(height_in or 0.9 + 1.2 * rows, width_in)
    grid = list(figure.subplots(rows, across, squeeze=False, **options).flat)
    for column in range(across):
        draw(grid[column : len(panels) : across], panels[column::across])
    for index, axes in enumerate(grid):
        if index >= len(panels):
            axes.remove()
        elif shares_y and index % across:
            axes.set_ylabel("")
    figure.align_ylabels()
    legend(figure, entries_of(panels), math)
    return figure


def draw(column: Sequence[Axes], panels: Sequence[Panel]) -> None:
    """Panels that share the x axis, which is named under the last."""
    all_x = []
    for axes, panel in zip(column, panels, strict=True):
        x, y = _draw_curves(axes, panel)
        _set_scale(axes, axes.yaxis, panel.y, y)
        all_x.append(x)
    _set_scale(axes, axes.xaxis, panel.x, np.concatenate(all_x))
    axes.tick_params(labelbottom=True)


def entries_of(panels: Sequence[Panel]) -> list[Entry]:
    """Curves of one name, colour and dashes have one entry, with the look of the last."""
    entries = {
        (each.name, each.look["color"], each.look.get("linestyle")): (each.name, each.look)
        for panel in panels
        for each in panel.curves
    }
    return list(entries.values())


def legend(figure: Figure, entries: Sequence[Entry], math: bool = False) -> None:
    """Under the panels, where it hides nothing, as wide as fits. The figure grows to hold it."""
    handles = [Line2D([], [], **look) for _, look in entries]
    blanks = ["x"] * len(entries)
    for columns in range(int(figure.get_figwidth()), 0, -1):
        box = figure.legend(handles, blanks, loc="outside lower center", ncols=columns)
        # Set afterwards, since Matplotlib before 3.10 leaves out a name that starts with "_".
        for text, (name, _) in zip(box.get_texts(), entries, strict=True):
            text.set(text=name if math else textwrap.fill(name, 48), parse_math=math)
        extent = box.get_window_extent()
        if extent.width < 0.97 * figure.bbox.width or columns == 1:
            break
        box.remove()
    figure.set_figheight(figure.get_figheight() + extent.height / figure.dpi)


def bar_figure(rows: Sequence[str], panels: dict[str, list[Bars]]) -> Figure:
    """Panels side by side, by the text of their axes. Each has the same bars in each named row."""
    first = next(iter(panels.values()))
    figure = new_figure(0.7 + 0.2 * len(rows) * len(first))
    (grid,) = figure.subplots(1, len(panels), sharey=True, squeeze=False)
    for axes, (label, series) in zip(grid, panels.items(), strict=True):
        thickness = 0.8 / len(series)
        for index, each in enumerate(series):
            places = np.arange(len(rows)) + (index + 0.5) * thickness - 0.4
            lengths = np.nan_to_num(each.lengths, neginf=0)
            drawn = axes.barh(places, lengths, thickness, xerr=each.half_widths, color=each.colour)
            axes.bar_label(drawn, list(each.tags), padding=2, fontsize=7)
        axes.set(xlabel=label, xmargin=0.2 * len(panels))
        axes.grid(False, axis="y")
    grid[0].set_yticks(range(len(rows)), [words.short(each, 24) for each in rows])
    grid[0].invert_yaxis()
    if len(first) > 1:
        square = {"linestyle": "none", "marker": "s", "markersize": 7}
        legend(figure, [(each.name, square | {"color": each.colour}) for each in first])
    return figure


def _draw_curves(axes: Axes, panel: Panel) -> tuple[Real, Real]:
    """Returns the finite x and y of all points. An infinite step or interval ends at the last."""
    points = [(_places(axes.xaxis, each.x), _places(axes.yaxis, each.y)) for each in panel.curves]
    all_x, all_y = (_finite(*values) for values in zip(*points, strict=True))
    reach = _finite(all_y, *(end for each in panel.curves for end in (each.low, each.high)))
    for index, (curve, (x, y)) in enumerate(zip(panel.curves, points, strict=True)):
        is_steps, is_joined = "drawstyle" in curve.look, curve.look.get("linestyle") != "none"
        if is_steps and all_x.size:
            x = x.clip(all_x.min(), all_x.max())
        # A few markers, staggered so that lines that coincide still show both.
        step = 1 + len(x) // (5 if is_steps or len(x) > 100 else 16) if is_joined else 1
        first = index * step // len(points)
        axes.plot(x, y, label=curve.name, markevery=(first, step), **curve.look)
        if reach.size and not np.isnan(curve.low).all():
            low, high = np.clip([curve.low, curve.high], reach.min(), reach.max())[:, first::step]
            axes.vlines(x[first::step], low, high, curve.look["color"], linewidth=0.7)
        for tag, *point in zip(curve.tags, x, y, strict=False):
            if tag and np.isfinite(point).all():
                offset: dict[str, Any] = {"xytext": (0, 4), "textcoords": "offset points"}
                axes.annotate(tag, (point[0], point[1]), fontsize=6, ha="center", **offset)
    if panel.y.guide is not None:
        axes.axhline(panel.y.guide, zorder=1, **GUIDE)
    return all_x, all_y


def _places(axis: Axis, values: Any) -> Real:
    """Matplotlib gives each text a place of its own."""
    axis.update_units(values)
    places = np.asarray(axis.convert_units(values), float)
    return np.where(np.isinf(places) | (np.abs(places) <= LARGEST_DRAWN), places, nan)


def _finite(*arrays: Any) -> Real:
    values = np.hstack(arrays)
    return values[np.isfinite(values)]


def _set_scale(axes: Axes, axis: Axis, scale: Scale, values: Real) -> None:
    which = "x" if axis is axes.xaxis else "y"
    axis.set_label_text(scale.label, parse_math=scale.is_math, visible=True)
    if axis.have_units():
        _name_places(axes, axis, scale.is_math)
    elif scale.is_log:
        _set_log_scale(axes, axis, which, np.array(scale.limits) if scale.limits else values)
    elif values.size and np.ptp(values) < 1 and scale.label.endswith(("(dB)", "(bit/s/Hz)")):
        # Rounding errors in a constant score must not fill the panel.
        corners = [(values.mean() + step,) * 2 for step in (-0.5, 0.5)]
        axes.update_datalim(corners, updatex=which == "x", updatey=which == "y")
        axes.autoscale_view()
    elif which == "x" and not (values % 1).any():
        axes.locator_params("x", integer=True, min_n_ticks=1)
    if scale.limits:
        axes.set(**{f"{which}lim": scale.limits})


def _name_places(axes: Axes, axis: Axis, is_math: bool) -> None:
    names = [words.short(each.get_text(), 24) for each in axis.get_ticklabels()]
    is_crowded = axis is axes.xaxis and len(names) * (max(map(len, names)) + 1) > 42
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(range(len(names)), names, parse_math=is_math, **(slant if is_crowded else {}))
    ends = (-0.5, len(names) - 0.5)
    axes.set(**{"xlim": ends} if axis is axes.xaxis else {"ylim": ends[::-1]})


def _set_log_scale(axes: Axes, axis: Axis, which: str, values: Real) -> None:
    """Where a value is 0 or less, the axis is linear up to the first decade."""
    positive = values[values > 1 / LARGEST_DRAWN]
    least, most = (positive.min(), positive.max()) if positive.size else (1, 1)
    most_ticks = 4 if which == "x" and axes.bbox.width < 2 * axes.figure.dpi else 6
    set_scale, decades = getattr(axes, f"set_{which}scale"), log10(most) - log10(least)
    if values.size and positive.size == values.size:
        set_scale("log")
        subs = (1,) if decades > 2 else (1, 3) if decades > 1 else (1, 2, 5)
        axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=most_ticks + 1))
    else:
        # At exactly 1000, Matplotlib rounds down and puts a tick at 100, on top of the 0.
        set_scale(
            "symlog", linthresh=1.001 * 10.0 ** floor(log10(least)), linscale=0.7 + decades / 5
        )
        axes.locator_params("x" if which == "x" else "y", numticks=most_ticks)
    axis.set_minor_locator(ticker.NullLocator())
    is_count = least >= 1 and most >= 1000
    axis.set_major_formatter(ticker.EngFormatter(sep="") if is_count else words.tick)


def _points(panels: Sequence[Panel]) -> Iterator[Sequence[Any]]:
    yield "line", "x_name", "x", "y_name", "y", "y_low", "y_high"
    for panel in panels:
        x_name, y_name = (" ".join(each.label.split()) for each in (panel.x, panel.y))
        for each in panel.curves:
            columns = np.broadcast_arrays(each.x, each.y, each.low, each.high)
            for x, *y in zip(*(column.tolist() for column in columns), strict=True):
                yield each.name, x_name, x, y_name, *y
