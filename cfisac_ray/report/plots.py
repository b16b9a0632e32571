"""The plotter. It draws `Results.plot`, `[[report.plots]]` and the presets of every report."""

import logging
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from math import ceil
from numbers import Real as Number
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from pydantic import ValidationError

from cfisac_ray.errors import InputError, nearest
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Note, attempt
from cfisac_ray.report.names import Name, column_name, key_name
from cfisac_ray.report.plot_lines import COUNTERS, MOST_SCATTERED, Line, PlotData
from cfisac_ray.report.style import GREY, WIDTH_IN, Entry, StyledFigure, Styles, report_style
from cfisac_ray.report.variants import (
    Study,
    Variant,
    held_settings,
    identity,
    missed_floors,
    varying_keys,
)
from cfisac_ray.results.columns import BY_ROUND
from cfisac_ray.results.paired import labelled
from cfisac_ray.results.plot_settings import PlotSettings
from cfisac_ray.results.reader import Stored
from cfisac_ray.results.statistics import Estimate

_HEIGHT_IN = 2.1
_log = logging.getLogger("cfisac_ray")

#: Gives a name and a look to the variant of each line, as `Styles.lines` does.
Naming = Callable[[Sequence[Variant]], list[Entry]]


def plot_results(results: Stored, keys: Mapping[str, Any], axes: Axes | None) -> Axes:
    """`Results.plot`. A new figure belongs to pyplot, so that `show` and notebooks find it."""
    study = Study(results)
    data = _checked(study, keys)
    plot, entries = data.plot, _entries([data], Styles(study.variants).lines)
    with report_style():
        if axes is None:
            from matplotlib import pyplot

            size = (WIDTH_IN, _HEIGHT_IN)
            figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=StyledFigure)
            axes = figure.subplots()
            _draw_column([(axes, data)], entries)
            _finish(figure, entries, plot.math)
        else:
            _draw_column([(axes, data)], entries)
            for text in axes.legend().get_texts():
                text.set_parse_math(plot.math)
        if plot.title:
            axes.set_title(_text(plot.title), parse_math=plot.math)
    for warning in _warnings(data):
        _log.warning("%s", warning)
    return axes


def asked_plots(study: Study, styles: Styles) -> Iterator[Block]:
    for number, keys in enumerate(study.results.scenario.get("report", {}).get("plots", ())):
        try:
            yield attempt(f"report.plots[{number}]", _asked, study, styles, keys, number)
        except InputError as error:
            _log.warning("report.plots[%d] is not drawn: %s", number, error)
            yield Note(f"Not drawn: report.plots[{number}]: {error}")


def chart(
    name: str, title: str, caption: str, panels: Sequence[PlotData], naming: Naming, across: int = 1
) -> Chart:
    """The caption gains the settings that are held, and whatever the figure cannot show."""
    warnings = dict.fromkeys(each for data in panels for each in _warnings(data))
    caption = " ".join([caption + held_settings(panels[0].variants), *warnings])
    numbers = _numbers(panels, _entries(panels, naming))
    return Chart(name, title, caption, figure_of(panels, naming, across), numbers=numbers)


def figure_of(
    panels: Sequence[PlotData], naming: Naming, across: int = 1, width_in: float = WIDTH_IN
) -> Figure:
    """The panels in rows of `across`, over one legend. Those in a column have the same x."""
    rows, entries = ceil(len(panels) / across), _entries(panels, naming)
    shares_y = across > 1 and _y_name(panels[0]) == _y_name(panels[1])
    height_in = 0.9 + 1.2 * rows if width_in == WIDTH_IN else 0.4 + 1.8 * rows
    figure, grid = canvas.panels(
        rows, across, height_in, width_in, sharex="col", sharey="row" if shares_y else "none"
    )
    placed = list(zip(grid, panels, strict=False))
    for column in range(across):
        _draw_column(placed[column::across], entries, 20 if rows > 1 else 32)
    for index, axes in enumerate(grid):
        if index >= len(panels):
            axes.remove()
        elif shares_y and index % across:
            axes.set_ylabel("")
    figure.align_ylabels()
    _finish(figure, entries, panels[0].plot.math)
    return figure


def _asked(study: Study, styles: Styles, keys: Mapping[str, Any], number: int) -> Chart:
    data = _checked(study, keys)
    plot, y = data.plot, _y_name(data).title
    title = (
        f"CDF: {y}" if plot.kind == "cdf" else f"{y} against {words.lowered(_x_name(data).title)}"
    )
    name = plot.name or f"plot-{number + 1}"
    return chart(name, plot.title or title, _caption(data), [data], styles.lines)


def _checked(study: Study, keys: Mapping[str, Any]) -> PlotData:
    data = PlotData(study, _settings(keys))
    for label in data.plot.labels.keys() - {*data.study.sweep_keys, data.plot.by}:
        labelled(data.study.tables.variants, label, "labels")
    for text in data.plot.texts if data.plot.math else ():
        try:
            for line in text.splitlines():
                MathTextParser("path").parse(line)
        except ValueError as error:
            cause = str(error).strip().splitlines()[-1]
            raise InputError(f"math: Matplotlib cannot set {text!r}: {cause}") from None
    return data


def _settings(keys: Mapping[str, Any]) -> PlotSettings:
    try:
        return PlotSettings.model_validate(keys)
    except ValidationError as error:
        finding = error.errors()[0]
        key = f"{finding['loc'][0]}: " if finding["loc"] else ""
        cause = finding["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if finding["type"] == "extra_forbidden":
            cause = "unknown key" + nearest(str(finding["loc"][0]), PlotSettings.model_fields)
        raise InputError(key + cause) from None


def _entries(panels: Sequence[PlotData], naming: Naming) -> dict[str, Entry]:
    """By `Line.key`. A line that lacks runs says so, since a figure travels without its caption."""
    data = panels[0]
    every = [line for each in panels for line in each.lines]
    variants = {line.key: line.variant for line in every}
    texts = {name: _text(text) for name, text in data.plot.labels.items()}
    of_keys = {key: texts.pop(key) for key in [*data.keys, data.plot.by] if key in texts}
    records = data.study.tables.variants
    given = {labelled(records, label, "labels")[0]["label"]: text for label, text in texts.items()}
    named, entries = list(variants.values()), {}
    for (key, variant), (name, style) in zip(variants.items(), naming(named), strict=True):
        if data.plot.labels:
            own_name = words.short(variant.label)
            parts = [given.get(variant.label, own_name), name.removeprefix(own_name)[2:]]
            if of_keys.keys() & variant.point.keys():
                parts[1:] = [
                    of_keys[each].replace("{}", words.short(words.setting(variant.point[each])))
                    if each in of_keys
                    else words.short(words.brief_settings({each: variant.point[each]}), 200)
                    for each in varying_keys(named)
                    if each in variant.point
                ]
            name = ", ".join(filter(None, parts))
        if missing := max(line.missing for line in every if line.key == key):
            name += f" (up to {words.share(missing)} missing)"
        if data.plot.kind == "scatter" or data.x == "protocol":
            style["linestyle"] = "none"
        entries[key] = name, style
    return entries


def _draw_column(
    column: Sequence[tuple[Axes, PlotData]], entries: Mapping[str, Entry], label_width: int = 32
) -> None:
    """Panels that share the x axis, which is named under the last."""
    values = [x for _, data in column for line in data.lines for x in line.x]
    is_numeric = all(isinstance(x, Number) and not isinstance(x, bool) for x in values)
    categories = {} if is_numeric else {identity(x): x for x in values}
    for axes, data in column:
        plot = data.plot
        looks = [entries[line.key][1] | {"label": entries[line.key][0]} for line in data.lines]
        if plot.kind == "cdf":
            _draw_cdfs(axes, data, looks)
            titles = str(_y_name(data)), "Cumulative probability"
        else:
            _draw_points(axes, data, looks, list(categories))
            titles = str(_x_name(data)), _wrapped(str(_y_name(data)), label_width)
        _name_axis(axes, "y", titles[1], plot.y_label, plot.y_limits, plot)
    if plot.kind != "cdf":
        _scale_x(axes, data, values, list(categories.values()))
    _name_axis(axes, "x", titles[0], plot.x_label, plot.x_limits, plot)
    axes.xaxis.label.set_visible(True)
    axes.tick_params(labelbottom=True)


def _name_axis(
    axes: Axes,
    which: Literal["x", "y"],
    title: str,
    given: str | None,
    limits: tuple[float, float] | None,
    plot: PlotSettings,
) -> None:
    axis, is_log = (axes.xaxis, plot.log_x) if which == "x" else (axes.yaxis, plot.log_y)
    text = _text(title if given is None else given)
    axis.set_label_text(text, parse_math=plot.math and given is not None)
    if limits:
        axes.set(**{f"{which}lim": limits})
    if limits and is_log:
        canvas.log_ticks(axis, unit=None)


def _finish(figure: Figure, entries: Mapping[str, Entry], math: bool) -> None:
    label_in = figure.axes[0].yaxis.label.get_window_extent().height / figure.dpi
    figure.set_figheight(max(figure.get_figheight(), label_in + 0.55))
    canvas.legend(figure, list(entries.values()), math)


def _draw_cdfs(axes: Axes, data: PlotData, looks: Sequence[dict[str, Any]]) -> None:
    """An infinite end runs to the edge of the panel."""
    cdfs = [line.cdf for line in data.lines if line.cdf]
    corners = np.concatenate([cdf.values for cdf in cdfs])
    if data.plot.log_x:
        _log_axis(axes, "x", corners)
    axes.update_datalim([(value, 0) for value in corners[np.isfinite(corners)]])
    axes.autoscale_view()
    if data.plot.y.endswith(("_db", "_bps_hz")) and not data.plot.log_x:
        canvas.at_least_span(axes, "x")
    edges = axes.get_xlim()
    for index, ((values, share), look) in enumerate(zip(cdfs, looks, strict=True)):
        # Staggered, so that lines that coincide still show both markers.
        heights = (np.arange(4) + (index + 0.5) / len(cdfs)) / 4
        marks = np.minimum(np.searchsorted(share, heights), len(share) - 1).tolist()
        axes.plot(np.clip(values, *edges), share, drawstyle="steps-post", markevery=marks, **look)
    axes.set(xlim=edges, ylim=(-0.02, 1.02))
    if data.plot.log_y:
        shares = np.concatenate([cdf.share for cdf in cdfs])
        _log_axis(axes, "y", shares[shares > 0])


def _draw_points(
    axes: Axes, data: PlotData, looks: Sequence[dict[str, Any]], categories: Sequence[str]
) -> None:
    plot, bars, heights = data.plot, [], []
    places = {key: index for index, key in enumerate(categories)}
    for line, look in zip(data.lines, looks, strict=True):
        x = np.array([places[identity(each)] for each in line.x] if places else line.x, float)
        order = np.argsort(x, kind="stable") if data.x in data.keys or places else slice(None)
        x, (y, low, high) = x[order], np.array(line.y, float)[order].T
        if data.statistic is None:
            look = look | {"markersize": 2.5, "alpha": 0.6}
        elif look["linestyle"] != "none":
            look = look | {"markevery": 1 + len(x) // 16}
        axes.plot(x, y, **look)
        heights.append(y)
        if data.x == "round" and data.table in BY_ROUND and plot.kind == "line":
            # The protocol has ended, and keeps its last value.
            last = max(max(each.x) for each in data.lines)
            axes.hlines(y[-1:], x[-1], last, look["color"], linewidth=0.6, linestyle=":")
        if plot.error_bars and data.statistic:
            marked = slice(None, None, look.get("markevery", 1))
            bars.append((x[marked], low[marked], high[marked], look["color"]))
    ends = [each for _, low, high, _ in bars for each in (low, high)]
    _scale_y(axes, data, np.concatenate(heights), np.concatenate([np.empty(0), *ends]))
    bottom, top = axes.get_ylim()
    for x, low, high, colour in bars:
        axes.vlines(x, low.clip(bottom, top), high.clip(bottom, top), colour, linewidth=0.7)
    axes.set_ylim(bottom, top)


def _scale_x(axes: Axes, data: PlotData, values: Sequence[Any], categories: Sequence[Any]) -> None:
    plot = data.plot
    most_ticks = 9 if axes.bbox.width / axes.figure.dpi > WIDTH_IN / 2 else 4
    if categories:
        is_protocol = data.x == "protocol"
        names = [plot.labels.get(x, x) if is_protocol else x for x in categories]
        canvas.text_axis(axes, [words.short(words.setting(each), 20) for each in names])
        axes.set_xlim(-0.4, len(names) - 0.6)
        for tick in axes.get_xticklabels():
            tick.set_parse_math(plot.math and is_protocol)
    elif plot.log_x:
        _log_axis(axes, "x", np.array(values, float), min(most_ticks, 6))
    elif data.x in data.keys and not plot.x_limits:
        canvas.number_axis(axes, values, most_ticks)
    elif data.x in COUNTERS:
        axes.locator_params("x", integer=True, min_n_ticks=1, nbins=most_ticks)


def _scale_y(axes: Axes, data: PlotData, heights: Any, ends_of_bars: Any) -> None:
    if data.plot.log_y:
        _log_axis(axes, "y", np.r_[heights, ends_of_bars[ends_of_bars > heights.max()]])
        return
    if data.plot.baseline is not None:
        axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    finite = ends_of_bars[np.isfinite(ends_of_bars)]
    axes.update_datalim(np.column_stack([finite, finite]), updatex=False)
    axes.autoscale(axis="y")
    if data.plot.y.endswith("_db") and data.statistic != "share_under":
        canvas.at_least_span(axes)


def _log_axis(axes: Axes, which: Literal["x", "y"], values: Any, most_ticks: int = 6) -> None:
    finite = values[np.isfinite(values) & (values >= 0)]
    is_count = finite.size and finite.max() >= 1000 and not ((finite > 0) & (finite < 1)).any()
    canvas.log_axis(axes, which, finite, most_ticks, unit="" if is_count else None)


def _x_name(data: PlotData) -> Name:
    if data.x in data.keys:
        return key_name(data.x)
    name = column_name(data.x, data.is_users_own(data.x))
    is_total = data.table == "rounds" and data.x.endswith("bytes")
    return Name(f"{name.title} sent so far") if is_total else name


def _y_name(data: PlotData) -> Name:
    plot = data.plot
    title, unit = column_name(plot.y, data.is_users_own(plot.y))
    if data.table == "timings" and plot.y.endswith("_compute_s"):
        title += " time per batch"
    if plot.baseline is not None:
        title += f" minus that of {plot.baseline}"
    if data.statistic == "share_under":
        if isinstance(plot.threshold, str):
            limit = f"the {words.lowered(key_name(plot.threshold).title)}"
        else:
            limit = f"{words.tick(plot.threshold or 0)} {unit}".strip()
        return Name(f"Share with {words.lowered(title)} under {limit}")
    endings = {
        "linear_mean": ", linear mean",
        "median": ", median",
        "percentile": f", {plot.percentile or 0:g}% point",
    }
    return Name(title + endings.get(data.statistic or "", ""), unit)


def _wrapped(title: str, width: int) -> str:
    """At its last comma, if that is enough."""
    parts = title.rsplit(", ", 1) if len(title) > width else [title]
    return ",\n".join(textwrap.fill(part, width) for part in parts)


def _text(text: str) -> str:
    return "\n".join(words.short(line, 400) for line in text.splitlines())


def _numbers(panels: Sequence[PlotData], entries: Mapping[str, Entry]) -> list[Sequence[Any]]:
    rows: list[Sequence[Any]] = [("line", "x_name", "x", "y_name", "y", "y_low", "y_high")]
    for data in panels:
        names = (
            (_y_name(data), "Cumulative probability")
            if data.plot.kind == "cdf"
            else (_x_name(data), _y_name(data))
        )
        x_name, y_name = data.plot.x_label or str(names[0]), data.plot.y_label or str(names[1])
        for line in data.lines:
            x, y = line.x, line.y
            if line.cdf:
                x, y = line.cdf.values.tolist(), list(map(Estimate, line.cdf.share.tolist()))
            label = entries[line.key][0]
            rows += [(label, x_name, at, y_name, *each) for at, each in zip(x, y, strict=True)]
    return rows


def _caption(data: PlotData) -> str:
    plot = data.plot
    rows = "the sampled drops" if data.table in BY_ROUND else f"all rows of {data.table}"
    if data.statistic is None:
        text = f"The values of {plot.y} over {rows}."
    else:
        statistic = data.statistic.replace("_", " ").replace("under", "under the threshold")
        bars = ", with 95% intervals over drops" * plot.error_bars
        text = f"The {statistic} of {plot.y} over {rows}{bars}."
    if data.table in BY_ROUND:
        text += " A run that has ended keeps its last value."
    if plot.baseline is not None:
        text += f" Each value is less that of {plot.baseline} on the same drop."
    if chosen := {
        key: each for key, each in plot.where.items() if key not in data.study.sweep_keys
    }:
        text += f" Only {words.settings(chosen)}."
    return text


def _warnings(data: PlotData) -> list[str]:
    """What the figure cannot show."""

    def labels(lines: Sequence[Line]) -> str:
        return ", ".join(dict.fromkeys(line.variant.label for line in lines))

    plot, found = data.plot, []
    if data.absent and data.table != "traces":
        found.append(f"With no value of {plot.y}, these have no line: {', '.join(data.absent)}.")
    if partial_lines := [line for line in data.lines if line.missing]:
        found.append(f"Runs with no value are left out of {labels(partial_lines)}.")
    drawn = {line.variant.label for line in data.lines}
    if lacking := {each: share for each, share in data.uncertified.items() if each.label in drawn}:
        worst = max(lacking, key=lacking.__getitem__)
        found.append(
            "Runs with no certified bound have no gap and are left out: as many as "
            f"{words.share(lacking[worst])}, for {worst}."
        )
    # Missing a floor buys sensing SNR. A plot of the SINR shows the miss by itself.
    if "sensing" in plot.y or data.table in ("targets", "sensing_targets"):
        missed = missed_floors([each for each in data.variants if each.label in drawn])
        found += [missed.strip()] * bool(missed)
    if undrawn := [line for line in data.lines if not np.isfinite(_coordinates(line)).all()]:
        advice = " One outage makes a mean in dB infinite; try the median."
        found.append(
            f"Points that are not finite are left out of {labels(undrawn)}."
            + advice * (data.statistic == "mean")
        )
    if any(line.cdf and line.cdf.share[0] > 0 for line in data.lines):
        found.append("A line that starts above 0 has that share at −∞.")
    if any(line.cdf and line.cdf.share[-1] < 1 for line in data.lines):
        found.append("A line that ends under 1 has the rest at ∞.")
    if negative := [line for line in data.lines if _is_off_a_log_axis(line, plot)]:
        found.append(f"Negative values of {labels(negative)} are off the logarithmic axis.")
    if thinned := [line for line in data.lines if line.is_thinned]:
        found.append(f"Of {labels(thinned)}, {MOST_SCATTERED:,} random rows are drawn.")
    return found


def _numbers_across(line: Line) -> list[float]:
    return line.cdf.values.tolist() if line.cdf else [x for x in line.x if isinstance(x, float)]


def _coordinates(line: Line) -> list[float]:
    return [] if line.cdf else _numbers_across(line) + [each.value for each in line.y]


def _is_off_a_log_axis(line: Line, plot: PlotSettings) -> bool:
    is_left = plot.log_x and any(x < 0 for x in _numbers_across(line))
    return is_left or (plot.log_y and any(each.value < 0 for each in line.y))
