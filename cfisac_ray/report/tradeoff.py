"""Each protocol's curve of SINR against sensing SNR, under the optimum's."""

from collections.abc import Iterator

import numpy as np

from cfisac_ray.report import canvas, quantities, words
from cfisac_ray.report.blocks import Block, Chart, Unsuited
from cfisac_ray.report.quantities import SENSING, SINR
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import (
    MAX_LINES,
    Study,
    Variant,
    along_their_key,
    by_label,
    held_settings,
    varying_keys,
)
from cfisac_ray.results.manifest import objective_of


def tradeoff(study: Study, styles: Styles) -> Iterator[Block]:
    variants = [each for each in study.middle_sweep_point if each.facts["targets"]]
    across, up = (quantities.typical(variants, column) for column in (SINR, SENSING))
    if not any(np.isfinite([across.of(each), up.of(each)]).all() for each in variants):
        raise Unsuited("it needs runs with both a SINR and a sensing SNR")
    figure, (axes,) = canvas.panels(height_in=2.7)
    lines, entries, frontier = by_label(variants), [], None
    for line in map(along_their_key, lines[:MAX_LINES]):
        style = styles.of(line[0])
        if len(varying_keys(line)) != 1:
            style["linestyle"] = "none"
        sinr, sensing = (np.array([axis.of(each) for each in line]) for axis in (across, up))
        half_width = np.nan_to_num([across.half_width(each) for each in line])
        axes.hlines(sensing, sinr - half_width, sinr + half_width, style["color"], linewidth=0.7)
        canvas.plot(axes, sinr, line, up, style)
        canvas.label_outages(axes, sinr, sensing, line, (SINR, SENSING))
        name, is_drawn = styles.name(line[0]), np.isfinite(sinr) & np.isfinite(sensing)
        if is_drawn.any() and _is_frontier(line):
            frontier = sinr[is_drawn], sensing[is_drawn]
            name += " (optimum)" * ("optim" not in name)
        if undrawn := int((~is_drawn).sum()):
            name += f", {words.counted(undrawn, 'point')} in outage"
        entries.append((name, style))
    caption = "A point for each value of the protocol's swept parameter."
    if axes.texts:
        caption += " A label gives the share of a point's runs that are outages."
    if frontier:
        (left, _), (bottom, _) = axes.get_xlim(), axes.get_ylim()
        order = np.argsort(frontier[0])
        x, y = np.r_[left, frontier[0][order]], frontier[1][np.r_[order[0], order]]
        axes.fill_between(x, y, bottom, color="#000000", alpha=0.06, linewidth=0)
        axes.set(xlim=(left, None), ylim=(bottom, None))
        caption += " The shading lies under the optimum's curve."
    else:
        caption += " For the optimal frontier, add centralized and sweep its sinr_floor_db."
    axes.set(xlabel=across.title.replace("\n", " "), ylabel=up.title.replace("\n", " "))
    canvas.legend(figure, entries)
    caption += " " + quantities.caption(variants, (SINR, SENSING))
    caption += held_settings(variants) + words.left_out(len(lines) - MAX_LINES)
    yield Chart("tradeoff", "SINR against sensing SNR", caption, figure)


def _is_frontier(line: list[Variant]) -> bool:
    """An optimum whose one swept key moves its objective between SINR and sensing."""
    objectives = {objective_of(variant.facts) for variant in line}
    floors_and_weights = {(each.sinr_floor_db, each.tradeoff) for each in objectives}
    is_optimum = all(variant.facts["optimum"] for variant in line)
    return is_optimum and len(varying_keys(line)) == 1 and len(floors_and_weights) > 1
