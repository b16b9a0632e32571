"""The plotter. It draws `Results.plot`, `[[report.plots]]` and the presets of every report."""

import logging
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from pydantic import ValidationError

from cfisac_ray.errors import InputError, nearest
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Note, attempt
from cfisac_ray.report.canvas import Curve, Panel, Scale
from cfisac_ray.report.names import Name, column_name, key_name
from cfisac_ray.report.plot_lines import Line, PlotData
from cfisac_ray.report.style import WIDTH_IN, Entry, StyledFigure, Styles, report_style
from cfisac_ray.report.variants import Study, Variant, held_settings, varying_keys
from cfisac_ray.results.columns import BY_ROUND
from cfisac_ray.results.paired import labelled
from cfisac_ray.results.plot_settings import PlotSettings
from cfisac_ray.results.reader import Stored

_log = logging.getLogger("cfisac_ray")

#: Gives a name and a look to the variant of each line, as `Styles.lines` does.
Naming = Callable[[Sequence[Variant]], list[Entry]]


def plot_results(results: Stored, keys: Mapping[str, Any], axes: Axes | None) -> Axes:
    """`Results.plot`. A new figure belongs to pyplot, so that `show` and notebooks find it."""
    study = Study(results)
    data = _checked(study, keys)
    plot, panels = data.plot, to_panels([data], Styles(study.variants).lines)
    with report_style():
        if axes is None:
            from matplotlib import pyplot

            size = (WIDTH_IN, 2.1)
            figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=StyledFigure)
            canvas.draw([axes := figure.subplots()], panels)
            canvas.legend(figure, canvas.entries_of(panels), plot.math)
        else:
            canvas.draw([axes], panels)
            for text in axes.legend().get_texts():
                text.set_parse_math(plot.math)
        if plot.title:
            axes.set_title(_text(plot.title), parse_math=plot.math)
    for warning in data.warnings():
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
    name: str, title: str, caption: str, plots: Sequence[PlotData], naming: Naming, across: int = 1
) -> Chart:
    """The caption gains the settings that are held, and whatever the figure cannot show."""
    warnings = dict.fromkeys(each for data in plots for each in data.warnings())
    caption = " ".join([caption + held_settings(plots[0].variants), *warnings])
    panels = to_panels(plots, naming)
    return canvas.chart(name, title, caption, panels, across=across, math=plots[0].plot.math)


def to_panels(plots: Sequence[PlotData], naming: Naming) -> list[Panel]:
    """A line that lacks runs says so, since a figure travels without its caption."""
    every = [line for data in plots for line in data.lines]
    variants = {line.key: line.variant for line in every}
    named = _relabelled(plots[0], list(variants.values()), naming)
    entries = {}
    for key, (name, look) in zip(variants, named, strict=True):
        missing = max(line.missing for line in every if line.key == key)
        entries[key] = name + f" (up to {words.share(missing)} missing)" * bool(missing), look
    panels = []
    for data in plots:
        curves = [_curve(data, line, *entries[line.key]) for line in data.lines]
        panels.append(Panel(*_scales(data, 20 if len(plots) > 1 else 26), curves))
    return panels


def swept_scale(label: str, values: Sequence[Any]) -> Scale:
    """Logarithmic if the values are numbers that grow by factors."""
    if any(isinstance(each, str) or each < 0 for each in values):
        return Scale(label)
    positive = np.unique([each for each in values if each > 0])
    is_wide = len(positive) > 2 and positive[-1] >= 30 * positive[0]
    return Scale(label, is_log=bool(is_wide and np.median(positive) < 0.3 * positive[-1]))


def _asked(study: Study, styles: Styles, keys: Mapping[str, Any], number: int) -> Chart:
    data = _checked(study, keys)
    plot, y = data.plot, _y_name(data).title
    title = (
        f"CDF: {y}" if plot.kind == "cdf" else f"{y} against {words.lowered(_x_name(data).title)}"
    )
    name = plot.name or f"plot-{number + 1}"
    return chart(name, plot.title or title, _caption(data), [data], styles.lines)


def _checked(study: Study, keys: Mapping[str, Any]) -> PlotData:
    try:
        plot = PlotSettings.model_validate(keys)
    except ValidationError as error:
        finding = error.errors()[0]
        key = f"{finding['loc'][0]}: " if finding["loc"] else ""
        cause = finding["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if finding["type"] == "extra_forbidden":
            cause = "unknown key" + nearest(str(finding["loc"][0]), PlotSettings.model_fields)
        raise InputError(key + cause) from None
    texts = [plot.x_label, plot.y_label, plot.title, *plot.labels.values()] if plot.math else []
    for line in (line for text in texts if text for line in text.splitlines()):
        try:
            MathTextParser("path").parse(line)
        except ValueError as error:
            cause = str(error).strip().splitlines()[-1]
            raise InputError(f"math: Matplotlib cannot set {line!r}: {cause}") from None
    return PlotData(study, plot)


def _relabelled(data: PlotData, variants: Sequence[Variant], naming: Naming) -> list[Entry]:
    """With the user's `labels` in place of the names of protocols and of swept keys."""
    if not (texts := {name: _text(text) for name, text in data.plot.labels.items()}):
        return naming(variants)
    of_keys = {key: texts.pop(key) for key in {*data.keys, data.plot.by} if key in texts}
    records = data.study.tables.variants
    given = {labelled(records, label, "labels")[0]["label"]: text for label, text in texts.items()}
    entries, keys = [], varying_keys(variants)
    for variant, (_, look) in zip(variants, naming(variants), strict=True):
        parts = [given.get(variant.label, words.short(variant.label))]
        point = {key: variant.point[key] for key in keys if key in variant.point}
        for key in [key for key in point if key in of_keys]:
            parts.append(of_keys[key].replace("{}", words.short(words.setting(point.pop(key)))))
        entries.append((", ".join(filter(None, [*parts, words.brief_settings(point)])), look))
    return entries


def _curve(data: PlotData, line: Line, name: str, look: dict[str, Any]) -> Curve:
    plot, x, (y, low, high) = data.plot, line.x, np.transpose(line.y)
    if plot.kind == "cdf":
        return Curve(name, look | {"drawstyle": "steps-post"}, x, y)
    if plot.kind == "scatter" or data.x == "protocol":
        look = look | {"linestyle": "none"}
    if data.statistic is None:
        look = look | {"markersize": 2.5, "alpha": 0.6}
    if data.x == "protocol":
        x = [plot.labels.get(each, each) for each in x]
    return Curve(name, look, x, y, low, high) if plot.error_bars else Curve(name, look, x, y)


def _scales(data: PlotData, y_width: int) -> tuple[Scale, Scale]:
    """The text of the y axis is wrapped at `y_width` characters."""
    plot = data.plot
    if plot.kind == "cdf":
        x, y = Scale(str(_y_name(data))), Scale("Cumulative probability")
    else:
        swept = [x for line in data.lines for x in line.x] if data.x in data.keys else []
        x = swept_scale(str(_x_name(data)), [] if plot.x_limits else swept)
        label = textwrap.fill(str(_y_name(data)), y_width)
        y = Scale(label, guide=None if plot.baseline is None else 0)
    x = x._replace(is_log=x.is_log or plot.log_x, limits=plot.x_limits, is_math=plot.math)
    y = y._replace(is_log=plot.log_y, limits=plot.y_limits, is_math=plot.math)
    return (
        x if plot.x_label is None else x._replace(label=_text(plot.x_label)),
        y if plot.y_label is None else y._replace(label=_text(plot.y_label)),
    )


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


def _text(text: str) -> str:
    return "\n".join(words.short(line, 400) for line in text.splitlines())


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
