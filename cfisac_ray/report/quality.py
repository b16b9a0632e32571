"""What the fronthaul bytes buy."""

from collections.abc import Iterator

from cfisac_ray.report import canvas
from cfisac_ray.report.blocks import Block, Chart, Unsuited
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import (
    Study,
    along_their_key,
    by_label,
    held_settings,
    omitted_runs,
    varying_keys,
)


def quality_against_bytes(study: Study, styles: Styles) -> Iterator[Block]:
    # Points from different networks would not be comparable.
    radios = [variant.radio for variant in study.middle_world[:1]]
    variants = [variant for variant in study.scored if variant.radio in radios]
    if not (columns := canvas.measured(variants)):
        raise Unsuited("no run has a finite score")
    figure, panels = canvas.panels(len(columns), sharex=True)
    entries = []
    for own in map(along_their_key, by_label(variants)):
        style = {"markersize": 5, "linewidth": 0.6} | styles.of(own[0])
        if len(varying_keys(own)) != 1:
            style["linestyle"] = "none"
        for axes, column in zip(panels, columns, strict=True):
            canvas.plot_means(axes, [each.means["bytes"] for each in own], own, column, style)
        entries.append((styles.name(own[0]), style))
    for axes, column in zip(panels, columns, strict=True):
        axes.set_ylabel(canvas.TITLES[column])
        axes.margins(y=0.1)
        canvas.at_least_span(axes)
    canvas.log_axis(panels[-1], "x", [variant.means["bytes"] for variant in variants])
    panels[-1].set_xlabel("Fronthaul bytes per run, on all links")
    canvas.legend(figure, entries)
    caption = "Means with 95% intervals. Higher and further left is better."
    if varying_keys(variants):
        caption += f" A point for each value of {', '.join(varying_keys(variants))}."
    caption += omitted_runs(variants)
    yield Chart("quality", "Quality against bytes", caption + held_settings(variants), figure)
