"""Each protocol's curve of SINR against sensing SNR, under the optimum's."""

from collections.abc import Iterator

import numpy as np

from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Unsuited
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import (
    MAX_LINES,
    Study,
    along_their_key,
    by_label,
    held_settings,
    omitted_runs,
    varying_keys,
)


def tradeoff(study: Study, styles: Styles) -> Iterator[Block]:
    variants = [each for each in study.middle_world if len(canvas.measured([each])) == 2]
    if not variants:
        raise Unsuited("it needs runs with both a SINR and a sensing SNR")
    figure, (axes,) = canvas.panels(height_in=2.7)
    lines, entries, frontier = by_label(variants), [], None
    for line in map(along_their_key, lines[:MAX_LINES]):
        keys, style = varying_keys(line), styles.of(line[0])
        if len(keys) != 1:
            style["linestyle"] = "none"
        sinr = np.array([variant.means[canvas.SINR] for variant in line])
        sensing = np.array([variant.means[canvas.SENSING] for variant in line])
        half_width = np.nan_to_num([variant.means[f"{canvas.SINR}_ci"] for variant in line])
        axes.hlines(sensing, sinr - half_width, sinr + half_width, style["color"], linewidth=0.7)
        canvas.plot_means(axes, sinr, line, canvas.SENSING, style)
        name = styles.name(line[0])
        if len(keys) == 1 and all(v.facts["optimum"] in ("floor", "trade-off") for v in line):
            frontier = sinr, sensing
            name += " (optimum)" * ("optim" not in name)
        entries.append((name, style))
    caption = "Means with 95% intervals; a point for each value of the protocol's swept parameter."
    if frontier:
        (left, _), (bottom, _) = axes.get_xlim(), axes.get_ylim()
        order = np.argsort(frontier[0])
        x, y = np.r_[left, frontier[0][order]], frontier[1][np.r_[order[0], order]]
        axes.fill_between(x, y, bottom, color="#000000", alpha=0.06, linewidth=0)
        axes.set(xlim=(left, None), ylim=(bottom, None))
        caption += " The shading lies under the optimum's curve."
    else:
        caption += " For the optimal frontier, add centralized and sweep its sinr_floor_db."
    axes.set(xlabel=canvas.TITLES[canvas.SINR], ylabel=canvas.TITLES[canvas.SENSING])
    canvas.legend(figure, entries)
    caption += omitted_runs(variants)
    caption += held_settings(variants) + words.left_out(len(lines) - MAX_LINES)
    yield Chart("tradeoff", "SINR against sensing SNR", caption, figure)
