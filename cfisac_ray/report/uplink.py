"""The uplink's rate against the bits that one block puts on a link."""

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Note, Unsuited
from cfisac_ray.report.names import column_name
from cfisac_ray.report.style import GREY, Styles
from cfisac_ray.report.variants import MAX_LINES, UPLINK_SE, Study, Variant, by_label, varying_keys

#: One line overtakes another only if it ends at least so far above it, in bit/s/Hz.
_LEAST_LEAD = 0.01


def uplink_bits(study: Study, styles: Styles) -> Iterator[Block]:
    # Points from different networks would not be comparable.
    radios = [variant.radio for variant in study.middle_sweep_point[:1]]
    variants = [each for each in study.scored if each.is_uplink and each.radio in radios]
    variants = [each for each in variants if kbit_per_block(each) > 0]
    if not variants:
        raise Unsuited("it needs scored runs of an uplink scheme that sends something")
    lines = [sorted(each, key=kbit_per_block) for each in by_label(variants)[:MAX_LINES]]

    figure, (axes,) = canvas.panels()
    entries, numbers = [], [["protocol", "point", "kbit_per_block_and_link", UPLINK_SE]]
    for line in lines:
        style: dict[str, Any] = {"markersize": 3.5} | styles.of(line[0])
        if len(varying_keys(line)) > 1:
            style["linestyle"] = "none"
        axes.plot(*_points(line), **style)
        entries.append((styles.name(line[0]), style))
        points = zip(line, *_points(line), strict=True)
        numbers += [[each.label, words.settings(each.point), x, y] for each, x, y in points]
    canvas.log_axis(axes, "x", list(map(kbit_per_block, variants)))
    axes.set(xlabel="Payload per block and link (kbit)", ylabel=str(column_name(UPLINK_SE)))
    canvas.legend(figure, entries)

    sentences = []
    for one, other in permutations(lines, 2):
        if point := overtaking(one, other):
            axes.axvline(point[0], color=GREY, linewidth=0.6, linestyle=(0, (3, 2)))
            sentences.append(
                f"{one[0].label} overtakes {other[0].label} at about {point[0]:.3g} kbit a block "
                f"and link, and {point[1]:.2f} bit/s/Hz."
            )
    caption = (
        "Means over users and drops. The bits are a mean over the APs' links, without the set-up. "
        "A dashed line marks where one scheme overtakes another."
    )
    yield Chart("uplink-bits", "Rate against fronthaul bits", caption, figure, numbers=numbers)
    yield from map(Note, sentences)


def kbit_per_block(variant: Variant) -> float:
    payload = variant.mean("bytes") - variant.mean("statistics_bytes")
    blocks = variant.facts["fronthaul"]["resource_blocks"]
    return 8 * payload / blocks / variant.facts["tx_aps"] / 1e3


def overtaking(one: Sequence[Variant], other: Sequence[Variant]) -> tuple[float, float] | None:
    """The bits and the rate from which `one` stays above the best that `other` gets of as many
    bits or fewer. Both are in the order of their bits, and are interpolated as they are drawn."""
    (bits, rates), (other_bits, other_rates) = _points(one), _points(other)
    best = np.maximum.accumulate(other_rates)
    lead = rates - np.interp(np.log(bits), np.log(other_bits), best, left=-np.inf)
    if lead[-1] < _LEAST_LEAD or not (lead < 0).any():
        return None
    last = np.flatnonzero(lead < 0)[-1]
    share, pair = -lead[last] / (lead[last + 1] - lead[last]), slice(last, last + 2)
    log_bits, rate = (np.interp(share, (0, 1), each[pair]) for each in (np.log(bits), rates))
    return float(np.exp(log_bits)), float(rate)


def _points(line: Sequence[Variant]) -> tuple[Real, Real]:
    return np.array([*map(kbit_per_block, line)]), np.array([x.mean(UPLINK_SE) for x in line])
