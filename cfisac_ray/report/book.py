"""Figs. 6.3(b) and 6.5(b) of the cell-free monograph, and what each scheme costs in bytes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow.compute as pc

from cfisac_ray.arrays import Real
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Table, Unsuited
from cfisac_ray.report.plots import chart
from cfisac_ray.report.presets import panels_of
from cfisac_ray.report.style import Entry, Styles
from cfisac_ray.report.variants import MAX_LINES, Study, Variant, held_settings

_CLUSTERS = "network.clusters"
#: The monograph draws these with every AP serving every user, too.
_ALSO_WITHOUT_CLUSTERS = ("mmse", "l_mmse")


def book_fig6(study: Study, styles: Styles) -> Iterator[Block]:
    clustered = [each for each in study.scored if each.point.get(_CLUSTERS) != "all"]
    unclustered = [
        each
        for each in study.scored
        if each not in clustered and each.algorithm in _ALSO_WITHOUT_CLUSTERS
    ]
    samples = {
        variant: values
        for variant in clustered + unclustered
        if len(values := _efficiencies(study, variant))
    }
    if not samples:
        raise Unsuited("it needs spectral efficiencies, and so several realizations")
    variants = list(samples)[:MAX_LINES]
    entries = dict(zip(variants, styles.lines(variants, along=[_CLUSTERS]), strict=True))
    for variant, (name, style) in entries.items():
        if variant in unclustered:
            entries[variant] = (f"{name} (all APs)", style)
    rest = words.left_out(len(samples) - MAX_LINES)
    by_number = {variant.number: entry for variant, entry in entries.items()}
    plot: dict[str, Any] = {
        "y": "se_bps_hz",
        "kind": "cdf",
        "table": "users",
        "where": {"realization": 0},
    }
    plot["x_limits"] = (0, 1.02 * max(each.max() for each in samples.values()) or 1)
    for name, title, sends in (
        ("book-fig6-centralized", "Centralized precoding, as in Fig. 6.3(b)", True),
        ("book-fig6-distributed", "Distributed precoding, as in Fig. 6.5(b)", False),
    ):
        own = [each for each in variants if (each.mean("bytes") > 0) == sends]
        if panels := panels_of(study, own, [plot]):
            caption = f"Over every user of every drop.{rest}"
            yield chart(
                name, title, caption, panels, lambda lines: [by_number[x.number] for x in lines]
            )

    notes = held_settings(variants) + rest
    costs = {variant: _bytes_per_ap(variant) for variant in variants}
    yield _bytes_chart([entries[each] for each in variants], list(costs.values()), notes)
    header = ["Scheme", "10% point", "Median", "Mean", "Bytes per realization", "Bytes per drop"]
    rows = [
        [
            entries[variant][0],
            *map(words.fixed, np.quantile(samples[variant], [0.1, 0.5])),
            words.fixed(samples[variant].mean()),
            *map(words.amount, costs[variant]),
        ]
        for variant in variants
    ]
    caption = (
        "Spectral efficiencies are in bit/s/Hz. Bytes are per AP, up and down together: those of "
        "each realization, and those of the statistics, which travel once a drop."
    )
    yield Table("Fig. 6 in numbers", caption, header, rows)


def _efficiencies(study: Study, variant: Variant) -> Real:
    """One for each user of each drop: a drop's realizations all have the same."""
    rows = study.rows("users.parquet", variant, ["se_bps_hz"], pc.field("realization") == 0)
    values = rows["se_bps_hz"].to_numpy()
    return values[~np.isnan(values)]


def _bytes_per_ap(variant: Variant) -> tuple[float, float]:
    """In each realization, and once a drop."""
    statistics, aps = variant.mean("statistics_bytes"), variant.mean("tx_aps")
    each_time = variant.mean("bytes") - statistics
    return each_time / aps, statistics * variant.facts["realizations"] / aps


def _bytes_chart(entries: list[Entry], costs: list[tuple[float, float]], notes: str) -> Chart:
    figure, panels = canvas.panels(1, 2, height_in=0.7 + 0.2 * len(entries), sharey=True)
    colours = [style["color"] for _, style in entries]
    titles = ("Each realization", "Once a drop")
    for axes, title, sizes in zip(panels, titles, np.transpose(costs) / 1e3, strict=True):
        bars = axes.barh(range(len(entries)), sizes, color=colours)
        axes.bar_label(bars, [words.amount(each) for each in sizes], padding=2)
        axes.set(title=title, xlabel="Payload (kB per AP)", xlim=(0, 1.45 * (sizes.max() or 1)))
        axes.grid(False, axis="y")
    panels[0].set_yticks(range(len(entries)), [name for name, _ in entries])
    panels[0].invert_yaxis()
    caption = f"Up and down together, without framing or the users' data.{notes}"
    return Chart("book-fig6-bytes", "Fronthaul bytes", caption, figure)
