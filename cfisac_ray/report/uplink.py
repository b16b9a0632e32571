"""The uplink's rate against the bits that one block puts on a link."""

from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.report import canvas
from cfisac_ray.report.blocks import Block, Note, Unsuited
from cfisac_ray.report.canvas import Curve, Panel, Scale
from cfisac_ray.report.names import column_name
from cfisac_ray.report.presets import protocol_entries
from cfisac_ray.report.style import GUIDE, Styles
from cfisac_ray.report.variants import MAX_LINES, UPLINK_SE, Study, Variant, by_label

#: One line overtakes another only if it ends at least so far above it, in bit/s/Hz.
_LEAST_LEAD = 0.01


def uplink_bits(study: Study, styles: Styles) -> Iterator[Block]:
    variants = [each for each in study.comparable if each.is_uplink and kbit_per_block(each) > 0]
    if not variants:
        raise Unsuited("it needs scored runs of an uplink scheme that sends something")
    lines = [sorted(each, key=kbit_per_block) for each in by_label(variants)[:MAX_LINES]]
    entries = protocol_entries([line[0] for line in lines], styles, variants)
    curves = [Curve(*entry, *_points(line)) for entry, line in zip(entries, lines, strict=True)]
    x = Scale("Payload per block and link (kbit)", is_log=True)
    panel = Panel(x, Scale(str(column_name(UPLINK_SE))), curves)
    caption = (
        "Means over users and drops. The bits are a mean over the APs' links, without the set-up. "
        "A dashed line marks where one scheme overtakes another."
    )
    drawn, notes = canvas.chart("uplink-bits", "Rate against fronthaul bits", caption, [panel]), []
    for one, other in permutations(lines, 2):
        if point := overtaking(one, other):
            drawn.figure.axes[0].axvline(point[0], **GUIDE)
            notes.append(
                f"{one[0].label} overtakes {other[0].label} at about {point[0]:.3g} kbit a block "
                f"and link, and {point[1]:.2f} bit/s/Hz."
            )
    yield drawn
    yield from map(Note, notes)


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
