"""Figs. 6.3(b) and 6.5(b) of the cell-free monograph, and what each scheme costs in bytes."""

from collections.abc import Iterator

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Table, Unsuited
from cfisac_ray.report.canvas import Bars
from cfisac_ray.report.plots import chart
from cfisac_ray.report.presets import panels_of
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import MAX_LINES, Study, Variant, held_settings

_CLUSTERS = "network.clusters"
#: The monograph draws these with every AP serving every user, too.
_ALSO_WITHOUT_CLUSTERS = ("mmse", "l_mmse")
_WHEN = ("Each realization", "Once a drop")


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
    plot = {"y": "se_bps_hz", "kind": "cdf", "table": "users", "where": {"realization": 0}}
    limits = {"x_limits": (0, 1.02 * max(each.max() for each in samples.values()) or 1)}
    for name, title, sends in (
        ("book-fig6-centralized", "Centralized precoding, as in Fig. 6.3(b)", True),
        ("book-fig6-distributed", "Distributed precoding, as in Fig. 6.5(b)", False),
    ):
        own = [each for each in variants if (each.mean("bytes") > 0) == sends]
        if panels := panels_of(study, own, [{**plot, **limits}]):
            caption = f"Over every user of every drop.{rest}"
            yield chart(
                name, title, caption, panels, lambda lines: [by_number[x.number] for x in lines]
            )

    notes = held_settings(variants) + rest
    costs = {variant: _bytes_per_ap(variant) for variant in variants}
    bars = {
        f"{when}\n(kB per AP)": [Bars("", "#0072B2", sizes, list(map(words.amount, sizes)))]
        for when, sizes in zip(_WHEN, np.transpose(list(costs.values())) / 1e3, strict=True)
    }
    figure = canvas.bar_figure([name for name, _ in entries.values()], bars)
    caption = f"Payload, up and down together, without framing or the users' data.{notes}"
    yield Chart("book-fig6-bytes", "Fronthaul bytes", caption, figure)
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
    rows = study.tables.of("users", variant.facts, ["realization", "se_bps_hz"])
    return rows.se_bps_hz[rows.realization == 0].dropna().to_numpy()


def _bytes_per_ap(variant: Variant) -> tuple[float, float]:
    """In each realization, and once a drop."""
    statistics, aps = variant.mean("statistics_bytes"), variant.mean("tx_aps")
    each_time = variant.mean("bytes") - statistics
    return each_time / aps, statistics * variant.facts["realizations"] / aps
