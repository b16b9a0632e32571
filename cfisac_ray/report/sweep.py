"""A figure for each swept key, and one for sweep points that lie along no key."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cfisac_ray.report import words
from cfisac_ray.report.blocks import Block, Chart, Note, Table, attempt
from cfisac_ray.report.curves import Curves, curve_figure, curves_along, lines_along
from cfisac_ray.report.names import key_name
from cfisac_ray.report.quantities import main_scores
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import MAX_LINES, Study, Variant, by_label, varying_keys

_MOST_KEYS = 8
_LEAST_CHANGE = 0.05  # relative
_NUMBERED = "sweep point"


def sweep_curves(study: Study, styles: Styles) -> Iterator[Block]:
    on_a_line: set[Variant] = set()
    keys = []
    for key in study.sweep_keys:
        if lines := lines_along(study.distinct, key):
            on_a_line.update(*lines)
            if not _is_of_sensing(study, key):
                keys.append(key)
    for key in keys[:_MOST_KEYS]:
        curves = curves_along(study.distinct, key)
        yield attempt(f"the curves of {key}", _chart, f"sweep-{key}", curves, styles)
    if keys[_MOST_KEYS:]:
        yield Note(f"Not drawn, for lack of room: the curves of {', '.join(keys[_MOST_KEYS:])}.")
    if any(variant not in on_a_line for variant in study.scored):
        yield from _numbered_points(study, styles)


def _is_of_sensing(study: Study, key: str) -> bool:
    """Such a key changes no precoder, and the section on sensing draws it."""
    return key.startswith("sensing.") and all(each.label != "sensing" for each in study.variants)


def _chart(name: str, curves: Curves, styles: Styles) -> Chart:
    has_cost = _cost_changes(curves)
    columns = main_scores(curves.variants) + ["wire_bytes"] * has_cost
    figure = curve_figure(curves, styles, columns, str(key_name(curves.key)))
    caption = curves.caption(columns)
    if not has_cost:
        caption += " The wire bytes change little along each line; the summary has them."
    return Chart(name.replace("*", "all"), f"Against {curves.key}", caption, figure)


def _cost_changes(curves: Curves) -> bool:
    """Whether some line would rise or fall visibly, in a logarithmic panel that holds them all."""
    costs = [[v.mean("wire_bytes") for v in line if v.is_scored] for line in curves.lines]
    if any(0 in line and any(line) for line in costs):
        return True
    logs = [np.log(line) for line in costs if any(line)]
    if not logs:
        return False
    # A line at 0 takes about a decade of the panel.
    height = np.ptp(np.concatenate(logs)) + np.log(10) * (len(logs) < len(costs))
    return any(np.ptp(line) > max(_LEAST_CHANGE, height / 6) for line in logs)


def _numbered_points(study: Study, styles: Styles) -> Iterator[Block]:
    """A `[[sweep]]` list may change several keys at once, so that no key has a curve."""
    numbers: dict[str, int] = {}
    lines = []
    for variants in by_label(study.distinct):
        keys, line = varying_keys(variants), []
        for variant in variants if keys else ():
            point = words.settings({key: variant.point[key] for key in keys})
            line.append(
                replace(variant, point={_NUMBERED: numbers.setdefault(point, len(numbers) + 1)})
            )
        lines.append(line or [replace(variants[0], point={})])
    if numbers:
        curves = Curves(_NUMBERED, lines[:MAX_LINES], len(lines) - MAX_LINES)
        yield attempt("the sweep points", _chart, "sweep-points", curves, styles)
        rows = [(str(number), point) for point, number in numbers.items()]
        yield Table("Sweep points", "", ("Point", "Settings"), rows, text_columns=(1,))
