"""A figure for each swept key, and one for sweep points that lie along no key."""

from collections.abc import Iterator
from dataclasses import replace

from cfisac_ray.report import words
from cfisac_ray.report.blocks import Block, Chart, Note, Table, attempt
from cfisac_ray.report.curves import Curves, curve_figure, curves_along, lines_along
from cfisac_ray.report.quantities import main_scores
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import MAX_LINES, Study, Variant, by_label, varying_keys

_MOST_KEYS = 8
_NUMBERED = "sweep point"


def sweep_curves(study: Study, styles: Styles) -> Iterator[Block]:
    on_a_line: set[Variant] = set()
    keys = []
    for key in study.sweep_keys:
        if lines := lines_along(study.distinct, key):
            on_a_line.update(*lines)
            keys.append(key)
    for key in keys[:_MOST_KEYS]:
        curves = curves_along(study.distinct, key)
        yield attempt(f"the curves of {key}", _chart, f"sweep-{key}", curves, styles)
    if keys[_MOST_KEYS:]:
        yield Note(f"Not drawn, for lack of room: the curves of {', '.join(keys[_MOST_KEYS:])}.")
    if any(variant not in on_a_line for variant in study.scored):
        yield from _numbered_points(study, styles)


def _chart(name: str, curves: Curves, styles: Styles) -> Chart:
    columns = [*main_scores(curves.variants), "bytes"]
    figure = curve_figure(curves, styles, columns, curves.key)
    return Chart(name, f"Against {curves.key}", curves.caption(columns), figure)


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
