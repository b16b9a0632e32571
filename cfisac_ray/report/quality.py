"""What the fronthaul bytes buy."""

from collections.abc import Iterator

from cfisac_ray.report import canvas, quantities
from cfisac_ray.report.blocks import Block, Chart, Unsuited
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import (
    Study,
    along_their_key,
    by_label,
    held_settings,
    varying_keys,
)


def quality_against_bytes(study: Study, styles: Styles) -> Iterator[Block]:
    # Points from different networks would not be comparable.
    radios = [variant.radio for variant in study.middle_sweep_point[:1]]
    variants = [variant for variant in study.scored if variant.radio in radios]
    columns = quantities.main_scores(variants)
    if not (drawn := quantities.to_draw(variants, columns)):
        raise Unsuited("no run has a score")
    figure, panels = canvas.panels(len(drawn), sharex=True)
    entries = []
    for own in map(along_their_key, by_label(variants)):
        style = {"markersize": 5, "linewidth": 0.6} | styles.of(own[0])
        if len(varying_keys(own)) != 1:
            style["linestyle"] = "none"
        for axes, quantity in zip(panels, drawn, strict=True):
            canvas.plot(axes, [each.mean("bytes") for each in own], own, quantity, style)
        entries.append((styles.name(own[0]), style))
    for axes, quantity in zip(panels, drawn, strict=True):
        axes.margins(y=0.1)
        canvas.score_axis(axes, quantity)
    figure.align_ylabels()
    canvas.log_axis(panels[-1], "x", [variant.mean("bytes") for variant in variants])
    panels[-1].set_xlabel("Fronthaul bytes per run, on all links")
    canvas.legend(figure, entries)
    caption = "A higher score, further left, is better."
    if varying_keys(variants):
        caption += f" A point for each value of {', '.join(varying_keys(variants))}."
    caption += " " + quantities.caption(variants, columns)
    yield Chart("quality", "Quality against bytes", caption + held_settings(variants), figure)
