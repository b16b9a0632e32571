"""What the sensing schemes achieved, against what they cost and against the swept keys."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cfisac_ray.report import words
from cfisac_ray.report.blocks import Block, Chart, Unsuited, attempt
from cfisac_ray.report.plot_lines import PlotData
from cfisac_ray.report.plots import chart
from cfisac_ray.report.presets import held_along, panels_of
from cfisac_ray.report.sensing_map import sensing_map
from cfisac_ray.report.sensing_motion import motion
from cfisac_ray.report.sensing_roc import roc_curves
from cfisac_ray.report.style import GUIDE, Styles
from cfisac_ray.report.summary import sensing_table, sensing_variants
from cfisac_ray.report.variants import MAX_LINES, Study, Variant
from cfisac_ray.results.column_names import FIRST_LOOK, RMSE, VELOCITY_RMSE

_MOST_KEYS = 4
_DETECTION, _FALSE_ALARM = "measured_detection", "measured_false_alarm"
_COSTS = {
    "sensing_look_wire_bytes": "Wire bytes,\none look",
    FIRST_LOOK: "Wire bytes, set-up\nand one look",
}
_MEANS = (
    "Pooled over the looks of all runs that sensed, with 95% intervals over drops. The error "
    "covers every look with a target, detected or not; of a list, only the targets that it detects."
)


def sensing(study: Study, styles: Styles) -> Iterator[Block]:
    if not (variants := sensing_variants(study)):
        return
    yield sensing_table(study)
    if not (variants := [each for each in variants if each.summary.sensed_runs]):
        return
    yield attempt("sensing against bytes", _against_bytes, study, variants, styles)
    curves = {
        key: held_along(
            [each for each in variants if type(each.point.get(key)) in (int, float)], key
        )
        for key in study.sweep_keys
    }
    for key in [key for key, (shown, _) in curves.items() if shown][:_MOST_KEYS]:
        yield attempt(f"sensing against {key}", _against_key, study, styles, key, *curves[key])
    yield attempt("the ROC curves", roc_curves, study, variants, styles)
    yield attempt("the map of sensing", sensing_map, study, variants)
    yield from motion(study, variants)


def _against_bytes(study: Study, variants: Sequence[Variant], styles: Styles) -> Chart:
    shown = variants[:MAX_LINES]
    plots = [
        keys | {"x": x, "x_label": label, "log_x": True, "kind": "scatter", "statistic": "mean"}
        for keys in _plots(shown)
        for x, label in _COSTS.items()
    ]
    caption = (
        f"{_MEANS} The set-up is paid once for each set of precoders. A report of a few bytes "
        "still takes a whole Ethernet frame, unless fronthaul.framing is none."
    ) + words.left_out(len(variants) - MAX_LINES, "more point")
    title = "Detection and position error against bytes"
    panels = panels_of(study, shown, plots, along=())
    return _chart("sensing-bytes", title, caption, panels, styles, across=2)


def _against_key(study: Study, styles: Styles, key: str, shown: list[Variant], rest: str) -> Chart:
    panels = panels_of(study, shown, [keys | {"x": key} for keys in _plots(shown)])
    return _chart(f"sensing-{key}", f"Sensing against {key}", _MEANS + rest, panels, styles)


def _plots(variants: Sequence[Variant]) -> list[dict[str, Any]]:
    """Each axis starts at 0, and that of a rate ends at 1 at most."""

    def limits(column: str, most: float) -> tuple[float, float]:
        ends = np.array([each.statistics(column).estimate for each in variants])
        top = min(1.15 * ends[np.isfinite(ends)].max(initial=0), most) or 1.04
        return -0.04 * top, top

    has_velocities = any(np.isfinite(each.mean(VELOCITY_RMSE)) for each in variants)
    errors = [RMSE, VELOCITY_RMSE] if has_velocities else [RMSE]
    return [
        {"y": _DETECTION, "y_limits": (-0.04, 1.04)},
        {"y": _FALSE_ALARM, "y_limits": limits(_FALSE_ALARM, 1.04)},
        *({"y": each, "y_limits": limits(each, np.inf)} for each in errors),
    ]


def _chart(
    name: str, title: str, caption: str, panels: list[PlotData], styles: Styles, across: int = 1
) -> Chart:
    if not panels:
        raise Unsuited("no look was finished")
    rates = {variant.facts["sensing"]["false_alarm"] for variant in panels[0].variants}
    caption += " The dashed grey line is the false-alarm rate that was set." * (len(rates) == 1)
    drawn = chart(name, title, caption, panels, styles.schemes, across)
    for axes, data in zip(drawn.figure.axes, panels, strict=True):
        if data.plot.y == _FALSE_ALARM and len(rates) == 1:
            axes.axhline(*rates, zorder=1, **GUIDE)
    return drawn
