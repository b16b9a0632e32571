"""What the fronthaul bytes buy."""

from collections.abc import Iterator
from math import ceil

from matplotlib.figure import Figure

from cfisac_ray.report import canvas, quantities
from cfisac_ray.report.blocks import Block, Chart, Unsuited
from cfisac_ray.report.style import WIDE_IN, Styles
from cfisac_ray.report.variants import (
    Study,
    Variant,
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
    caption = "A higher score, further left, is better."
    if varying_keys(variants):
        caption += f" A point for each value of {', '.join(varying_keys(variants))}."
    caption += " " + quantities.caption(variants, columns) + held_settings(variants)
    figure, wide = (_figure(variants, drawn, styles, is_wide) for is_wide in (False, True))
    yield Chart("quality", "Quality against wire bytes", caption, figure, wide)


def _figure(
    variants: list[Variant], drawn: list[quantities.Quantity], styles: Styles, is_wide: bool
) -> Figure:
    if is_wide:
        across = 2 if len(drawn) == 4 else min(len(drawn), 3)
        rows = ceil(len(drawn) / across)
        figure, panels = canvas.panels(rows, across, 0.4 + 1.8 * rows, WIDE_IN)
        for unused in panels[len(drawn) :]:
            unused.remove()
        panels = panels[: len(drawn)]
    else:
        figure, panels = canvas.panels(len(drawn), sharex=True)
    entries = []
    for own in map(along_their_key, by_label(variants)):
        style = {"markersize": 5, "linewidth": 0.6} | styles.of(own[0])
        if len(varying_keys(own)) != 1:
            style["linestyle"] = "none"
        for axes, quantity in zip(panels, drawn, strict=True):
            canvas.plot(axes, [each.mean("wire_bytes") for each in own], own, quantity, style)
        entries.append((styles.name(own[0]), style))
    for axes, quantity in zip(panels, drawn, strict=True):
        axes.margins(y=0.1)
        canvas.score_axis(axes, quantity)
    for axes in panels if is_wide else panels[-1:]:
        canvas.log_axis(axes, "x", [variant.mean("wire_bytes") for variant in variants])
        axes.set_xlabel("Wire bytes per run, on all links")
    figure.align_ylabels()
    canvas.legend(figure, entries)
    return figure
