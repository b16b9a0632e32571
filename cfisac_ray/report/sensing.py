"""What the sensing schemes achieved, against what they cost and against the swept keys."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Note, Table, attempt
from cfisac_ray.report.curves import lines_along
from cfisac_ray.report.names import key_name
from cfisac_ray.report.sensing_lines import (
    COLUMNS,
    lines_of,
    scheme_name,
    sensing_statuses,
    sensing_troubles,
    sensing_variants,
)
from cfisac_ray.report.sensing_map import sensing_map
from cfisac_ray.report.sensing_roc import roc_curves
from cfisac_ray.report.style import GREY, Styles
from cfisac_ray.report.variants import MAX_LINES, Study, Variant

_MOST_ROWS, _MOST_KEYS = 200, 4
_DETECTION, _FALSE_ALARM, _ERROR = COLUMNS
_SETUP, _LOOK = "sensing_setup_wire_bytes", "sensing_look_wire_bytes"
_MEANS = (
    "Pooled over the looks of all runs that sensed, with 95% intervals over drops. The error "
    "covers every look with a target, detected or not."
)


def sensing(study: Study, styles: Styles) -> Iterator[Block]:
    if not (variants := sensing_variants(study)):
        return
    yield _table(variants)
    yield from map(Note, sensing_troubles(study, variants))
    if not (variants := [each for each in variants if each.summary.sensed_runs]):
        return
    yield attempt("sensing against bytes", _against_bytes, variants, styles)
    numeric = [key for key in study.sweep_keys if _curves(variants, key)]
    for key in numeric[:_MOST_KEYS]:
        yield attempt(f"sensing against {key}", _against_key, variants, key, styles)
    yield attempt("the ROC curves", roc_curves, study, variants, styles)
    yield attempt("the map of sensing", sensing_map, study, variants)


def _table(variants: Sequence[Variant]) -> Table:
    def row(variant: Variant) -> list[str]:
        others = {key: each for key, each in variant.point.items() if key != "sensing.scheme"}
        return [
            variant.label + (f" ({words.settings(others)})" if others else ""),
            scheme_name(variant),
            words.fixed(variant.mean("scnr_db"), 1),
            words.fixed(variant.mean(_DETECTION), 3),
            words.amount(variant.mean(_FALSE_ALARM)),
            words.amount(variant.mean(_ERROR)),
            words.amount(variant.statistics("position_bound_m").median),
            *(words.amount(variant.mean(f"sensing_{each}_bytes")) for each in ("setup", "look")),
            *(words.amount(variant.mean(each)) for each in (_SETUP, _LOOK)),
            sensing_statuses(variant),
        ]

    header = ["Protocol", "Scheme", "SCNR (dB)", "Detection", "False alarms", "RMSE (m)"]
    header += ["Bound (m)", "Set-up bytes", "Look bytes", "Set-up, wire", "Look, wire", "Runs"]
    caption = (
        "Of the runs that sensed. Rates and errors are pooled over looks, the bound on the "
        "position error is a median, and the rest are means. Bytes are totals over all links, and "
        "leave out those of the protocol."
    )
    caption += words.left_out(len(variants) - _MOST_ROWS, "more row")
    rows = list(map(row, variants[:_MOST_ROWS]))
    return Table("Sensing in numbers", caption, header, rows, text_columns=(0, 1, len(header) - 1))


def _against_bytes(variants: Sequence[Variant], styles: Styles) -> Chart:
    shown = variants[:MAX_LINES]
    figure, axes = canvas.panels(3, 2, height_in=4.3, sharex="col", sharey="row")
    entries = [(name, {**style, "linestyle": "none"}) for name, style in lines_of(shown, styles)]
    look = np.array([variant.mean(_LOOK) for variant in shown])
    total = look + [variant.mean(_SETUP) for variant in shown]
    for side, (costs, title) in enumerate([(look, "One look"), (total, "Set-up and one look")]):
        for variant, cost, (_, style) in zip(shown, costs, entries, strict=True):
            _draw(axes[side::2], [cost], [variant], style)
        canvas.log_axis(axes[side - 2], "x", costs, most_ticks=4)
        axes[side].set_title(title)
        axes[side - 2].set_xlabel("Wire bytes")
    for side in (1, 0):
        references = _finish(axes[side::2], shown)
    for each in axes[1::2]:
        each.set_ylabel("")
    canvas.legend(figure, entries + references)
    caption = (
        f"{_MEANS} The set-up is paid once for each set of precoders. A report of a few bytes "
        "still takes a whole Ethernet frame, unless fronthaul.framing is none."
    )
    caption += words.left_out(len(variants) - MAX_LINES, "more point")
    return Chart("sensing-bytes", "Detection and position error against bytes", caption, figure)


def _curves(variants: Sequence[Variant], key: str) -> list[list[Variant]]:
    """Along a key that takes numbers."""
    numbered = [each for each in variants if type(each.point.get(key)) in (int, float)]
    return [sorted(line, key=lambda each: each.point[key]) for line in lines_along(numbered, key)]


def _against_key(variants: Sequence[Variant], key: str, styles: Styles) -> Chart:
    curves = _curves(variants, key)
    shown = curves[:MAX_LINES]
    figure, axes = canvas.panels(3, height_in=4.3, sharex=True)
    entries = lines_of([line[0] for line in shown], styles, along=key)
    for line, (_, style) in zip(shown, entries, strict=True):
        _draw(axes, [variant.point[key] for variant in line], line, style)
    values = [variant.point[key] for line in shown for variant in line]
    if max(values) >= 100 * min(values) > 0:
        canvas.log_axis(axes[-1], "x", values, unit=None)
    axes[-1].set_xlabel(styles.text(str(key_name(key)), 60))
    canvas.legend(figure, entries + _finish(axes, [each for line in shown for each in line]))
    caption = _MEANS + words.left_out(len(curves) - MAX_LINES)
    return Chart(f"sensing-{key}", f"Sensing against {key}", caption, figure)


def _draw(
    panels: Sequence[Axes], x: Sequence[float], line: Sequence[Variant], style: dict[str, Any]
) -> None:
    for axes, column in zip(panels, COLUMNS, strict=True):
        found = [variant.statistics(column) for variant in line]
        y, reach = np.array([(each.mean, each.half_width) for each in found]).T
        reach, most = np.nan_to_num(reach), np.inf if column == _ERROR else 1
        axes.vlines(
            x, *np.clip([y - reach, y + reach], 0, most), color=style["color"], linewidth=0.7
        )
        axes.plot(x, y, **style)


def _finish(panels: Sequence[Axes], variants: Sequence[Variant]) -> list[canvas.Entry]:
    """Names and limits the y axes. Returns the legend's entry for the rate that was set, if any."""
    detection, false_alarm, error = panels
    entries: list[canvas.Entry] = []
    if len(rates := {variant.facts["sensing"]["false_alarm"] for variant in variants}) == 1:
        look: dict[str, Any] = {"color": GREY, "linewidth": 0.7, "linestyle": (0, (3, 2))}
        false_alarm.axhline(*rates, zorder=1, **look)
        entries.append(("the rate that was set", look))
    detection.set(ylabel="Detection rate", ylim=(-0.04, 1.04))
    for axes, title in ((false_alarm, "False-alarm rate"), (error, "Position RMSE (m)")):
        highest = max(each.dataLim.y1 for each in axes.get_shared_y_axes().get_siblings(axes))
        highest = highest if 0 < highest < np.inf else 1.0
        axes.set(ylabel=title, ylim=(-0.04 * highest, 1.15 * highest))
    if false_alarm.get_ylim()[1] > 1:
        false_alarm.set_ylim(detection.get_ylim())
    return entries
