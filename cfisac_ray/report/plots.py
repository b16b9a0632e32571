"""Users' own plots: `Results.plot`, and the entries of `[[report.plots]]`."""

import logging
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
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
from cfisac_ray.report.curves import number_axis, text_axis
from cfisac_ray.report.distributions import plot_cdfs
from cfisac_ray.report.names import Name, column_name, key_name
from cfisac_ray.report.plot_lines import COUNTERS, MOST_SCATTERED, Line, PlotData
from cfisac_ray.report.quantities import missed_floors
from cfisac_ray.report.style import GREY, WIDTH_IN, StyledFigure, Styles, report_style, styles_for
from cfisac_ray.report.variants import Study, held_settings, identity, varying_keys
from cfisac_ray.results.columns import BY_ROUND
from cfisac_ray.results.paired import labelled
from cfisac_ray.results.plot_settings import PlotSettings
from cfisac_ray.results.reader import Results

_HEIGHT_IN = 2.1
_log = logging.getLogger("cfisac_ray")


def plot_results(results: Results, keys: Mapping[str, Any], axes: Axes | None) -> Axes:
    """`Results.plot`. A new figure belongs to pyplot, so that `show` and notebooks find it."""
    plot, study = _settings(keys), Study(results)
    data, styles = PlotData(study, plot), styles_for(study, plot.texts)
    _check_labels(data)
    with report_style(styles.fonts):
        own_figure = None
        if axes is None:
            from matplotlib import pyplot

            size = (WIDTH_IN, _HEIGHT_IN)
            own_figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=StyledFigure)
            axes = own_figure.subplots()
        _draw(axes, own_figure, data, styles)
        if plot.title:
            axes.set_title(_text(plot.title, styles), parse_math=plot.math)
    for warning in _warnings(data):
        _log.warning("%s", warning)
    return axes


def asked_plots(study: Study, styles: Styles) -> Iterator[Block]:
    for number, keys in enumerate(study.results.scenario.get("report", {}).get("plots", ())):
        try:
            yield attempt(f"report.plots[{number}]", _chart, study, styles, keys, number)
        except InputError as error:
            _log.warning("report.plots[%d] is not drawn: %s", number, error)
            yield Note(f"Not drawn: report.plots[{number}]: {error}")


def _chart(study: Study, styles: Styles, keys: Mapping[str, Any], number: int) -> Chart:
    plot = _settings(keys)
    data = PlotData(study, plot)
    _check_labels(data)
    figure, (axes,) = canvas.panels(height_in=_HEIGHT_IN)
    _draw(axes, figure, data, styles)
    y = _y_name(data).title
    title = (
        f"CDF: {y}" if plot.kind == "cdf" else f"{y} against {words.lowered(_x_name(data).title)}"
    )
    caption = _caption(data) + held_settings(data.variants)
    caption = " ".join([caption, *_warnings(data)])
    return Chart(plot.name or f"plot-{number + 1}", plot.title or title, caption, figure)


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


def _check_labels(data: PlotData) -> None:
    for label in data.plot.labels.keys() - {*data.study.sweep_keys, data.plot.by}:
        labelled(data.study.tables.variants, label, "labels")
    for text in data.plot.texts if data.plot.math else ():
        try:
            for line in text.splitlines():
                MathTextParser("path").parse(line)
        except ValueError as error:
            cause = str(error).strip().splitlines()[-1]
            raise InputError(f"math: Matplotlib cannot set {text!r}: {cause}") from None


def _draw(axes: Axes, own_figure: Figure | None, data: PlotData, styles: Styles) -> None:
    plot, entries = data.plot, _entries(data, styles)
    looks = [style | {"label": name} for name, style in entries]
    if plot.kind == "cdf":
        cdfs = [line.cdf for line in data.lines if line.cdf]
        if plot.log_x:
            _log_axis(axes, "x", np.concatenate([cdf.values for cdf in cdfs]))
        plot_cdfs(axes, list(zip(cdfs, looks, strict=True)), plot.y.endswith("_db"))
        if plot.log_y:
            shares = np.concatenate([cdf.share for cdf in cdfs])
            _log_axis(axes, "y", shares[shares > 0])
        titles = str(_y_name(data)), "Cumulative probability"
    else:
        _draw_points(axes, data, styles, looks)
        titles = str(_x_name(data)), textwrap.fill(str(_y_name(data)), 32)
    for axis, given, title in zip(
        (axes.xaxis, axes.yaxis), (plot.x_label, plot.y_label), titles, strict=True
    ):
        text = _text(title if given is None else given, styles)
        axis.set_label_text(text, parse_math=plot.math and given is not None)
    if plot.x_limits:
        axes.set_xlim(plot.x_limits)
    if plot.y_limits:
        axes.set_ylim(plot.y_limits)
    for which, limits, is_log in (
        ("x", plot.x_limits, plot.log_x),
        ("y", plot.y_limits, plot.log_y),
    ):
        if limits and is_log:
            canvas.log_ticks(axes.xaxis if which == "x" else axes.yaxis, unit=None)
    if own_figure:
        label_in = axes.yaxis.label.get_window_extent().height / own_figure.dpi
        own_figure.set_figheight(max(own_figure.get_figheight(), label_in + 0.55))
        canvas.legend(own_figure, entries, plot.math)
    else:
        for entry in axes.legend().get_texts():
            entry.set_parse_math(plot.math)


def _entries(data: PlotData, styles: Styles) -> list[canvas.Entry]:
    """A line that lacks some runs says so itself, since a figure travels without its caption."""
    records = data.study.tables.variants
    texts = {name: _text(text, styles) for name, text in data.plot.labels.items()}
    of_keys = {
        key: texts.pop(key) for key in [*data.study.sweep_keys, data.plot.by] if key in texts
    }
    given = {labelled(records, label, "labels")[0]["label"]: text for label, text in texts.items()}
    entries = []
    for line, (name, style) in zip(
        data.lines, styles.lines([line.variant for line in data.lines]), strict=True
    ):
        point, own_name = line.variant.point, styles.name(line.variant)
        parts = [given.get(line.variant.label, own_name), name.removeprefix(own_name)[2:]]
        if of_keys.keys() & point.keys():
            parts[1:] = [
                of_keys[key].replace("{}", styles.text(words.setting(point[key])))
                if key in of_keys
                else styles.text(words.brief_settings({key: point[key]}), 200)
                for key in varying_keys([each.variant for each in data.lines])
                if key in point
            ]
        name = ", ".join(filter(None, parts))
        if line.missing:
            name += f" (up to {words.share(line.missing)} missing)"
        if data.plot.kind == "scatter" or data.x == "protocol":
            style["linestyle"] = "none"
        entries.append((name, style))
    return entries


def _draw_points(
    axes: Axes, data: PlotData, styles: Styles, looks: Sequence[dict[str, Any]]
) -> None:
    plot, values = data.plot, [x for line in data.lines for x in line.x]
    is_numeric = all(isinstance(x, Number) and not isinstance(x, bool) for x in values)
    categories = {} if is_numeric else {identity(x): x for x in values}
    places = {key: index for index, key in enumerate(categories)}
    bars, heights = [], []
    for line, look in zip(data.lines, looks, strict=True):
        x = np.array(line.x if is_numeric else [places[identity(each)] for each in line.x], float)
        is_ordered = data.x in data.study.sweep_keys or not is_numeric
        order = np.argsort(x, kind="stable") if is_ordered else np.arange(len(x))
        x, (y, low, high) = x[order], np.array(line.y, float)[order].T
        if data.statistic is None:
            look = look | {"markersize": 2.5, "alpha": 0.6}
        elif plot.kind == "line":
            look = look | {"markevery": 1 + len(x) // 16}
        axes.plot(x, y, **look)
        heights.append(y)
        if data.x == "round" and data.table in BY_ROUND and plot.kind == "line":
            # The protocol has ended, and keeps its last value.
            axes.hlines(y[-1:], x[-1], max(values), look["color"], linewidth=0.6, linestyle=":")
        if plot.error_bars and data.statistic:
            marked = slice(None, None, look.get("markevery", 1))
            bars.append((x[marked], low[marked], high[marked], look["color"]))
    ends = [each for _, low, high, _ in bars for each in (low, high)]
    _scale_y(axes, data, np.concatenate(heights), np.concatenate([np.empty(0), *ends]))
    bottom, top = axes.get_ylim()
    for x, low, high, colour in bars:
        axes.vlines(x, low.clip(bottom, top), high.clip(bottom, top), colour, linewidth=0.7)
    axes.set_ylim(bottom, top)

    if not is_numeric:
        is_protocol = data.x == "protocol"
        names = [plot.labels.get(x, x) if is_protocol else x for x in categories.values()]
        text_axis(axes, [styles.text(words.setting(each), 20) for each in names])
        axes.set_xlim(-0.4, len(names) - 0.6)
        for tick in axes.get_xticklabels():
            tick.set_parse_math(plot.math and is_protocol)
    elif plot.log_x:
        _log_axis(axes, "x", np.array(values, float))
    elif data.x in data.study.sweep_keys and not plot.x_limits:
        number_axis(axes, values)
    elif data.x in COUNTERS:
        axes.locator_params("x", integer=True, min_n_ticks=1)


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


def _log_axis(axes: Axes, which: Literal["x", "y"], values: Any) -> None:
    finite = values[np.isfinite(values) & (values >= 0)]
    is_count = finite.size and finite.max() >= 1000 and not ((finite > 0) & (finite < 1)).any()
    canvas.log_axis(axes, which, finite, unit="" if is_count else None)


def _x_name(data: PlotData) -> Name:
    if data.x in data.study.sweep_keys:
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


def _text(text: str, styles: Styles) -> str:
    return "\n".join(map(partial(styles.text, longest=400), text.splitlines()))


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
