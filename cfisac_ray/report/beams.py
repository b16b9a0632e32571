"""Beam patterns of one AP, for the channel models whose arrays are known."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio import geometry
from cfisac_ray.radio.antenna_arrays import ArrayKind, steering_vector
from cfisac_ray.radio.roles import TRANSMIT
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Unsuited
from cfisac_ray.report.canvas import Curve, Panel, Scale
from cfisac_ray.report.one_run import first_roles, places
from cfisac_ray.report.style import GUIDE, Styles
from cfisac_ray.report.variants import Study, Variant, held_settings

_MOST_PATTERNS = 4
_RANGE_DB = 35
_AZIMUTH = Scale("Azimuth (degrees)", limits=(-180, 180))


def beam_patterns(study: Study, styles: Styles) -> Iterator[Block]:
    if all(variant.is_uplink for variant in study.variants):
        return
    # One network, so that the targets stand in the same directions for every line.
    if not (candidates := [each for each in study.shown if each in study.comparable]):
        raise Unsuited("no run was scored")
    first = candidates[0]
    if (array := _array_of(first)) is None:
        raise Unsuited("the arrays behind a channel file or plug-in are not known")
    ap = int(next(iter(np.flatnonzero(first_roles(study, first) & TRANSMIT)), 0))
    precoders = {v: beams for v in candidates if (beams := _precoder(study, v, ap)) is not None}
    variants = list(precoders)[:_MOST_PATTERNS]
    if not variants:
        raise Unsuited("the first drop was not scored, or sample_drops is 0")

    found = places(study, variants[0])
    channel, targets = first.facts["channel"], found.get("target", np.empty((0, 3)))
    (offsets,) = geometry.offsets(found["ap"][ap : ap + 1], targets, channel.get("area_side_m"))
    bearings = np.arctan2(offsets[:, 1], offsets[:, 0])
    zenith = np.arctan2(np.hypot(*offsets[0, :2]), offsets[0, 2]) if len(offsets) else np.pi / 2
    azimuth = np.linspace(-np.pi, np.pi, min(max(721, 8 * first.facts["antennas"]), 2001))
    # The monograph's arrays point along −y.
    seen_at = -azimuth if channel["model"] == "book" else azimuth
    steering = steering_vector(array, first.facts["antennas"], seen_at, zenith)
    users, power = first.facts["users"] * first.facts.get("streams", 1), first.facts["max_power"]
    streams = {"Users' beams (dB)": slice(users), "Sensing beams (dB)": slice(users, None)}
    panels, entries, degrees = [], styles.lines(variants), np.degrees(azimuth)
    for label, part in streams.items():
        gains = [_gain_db(steering, precoders[variant][:, part], power) for variant in variants]
        if (peak := np.max(gains)) > 2 - _RANGE_DB:
            top = max(peak, 0) + 2
            curves = [Curve(*each, degrees, y) for each, y in zip(entries, gains, strict=True)]
            panels.append(Panel(_AZIMUTH, Scale(label, limits=(top - _RANGE_DB, top)), curves))
    if not panels:
        raise Unsuited(f"ap{ap} sends next to nothing in the first drop")
    for panel, bearing in product(panels, np.degrees(bearings)):
        panel.curves.append(Curve("target", GUIDE, [bearing, bearing], panel.y.limits))
    caption = (
        f"Power that ap{ap}'s {array} array sends toward each azimuth in drop 0, "
        f"{'at the elevation of the first target' if len(offsets) else 'on the horizon'}. "
        "0 dB is its whole power in one matched beam. A line that is missing is below the panel."
    )
    caption += held_settings(variants) + words.left_out(len(precoders) - _MOST_PATTERNS)
    yield canvas.chart("beams", "Beam patterns", caption, panels)


def _array_of(variant: Variant) -> ArrayKind | None:
    channel = variant.facts["channel"]
    return {"paper": "circular", "umi": channel.get("array"), "book": "linear"}.get(
        channel["model"]
    )


def _precoder(study: Study, variant: Variant, ap: int) -> Complex | None:
    """(M, streams), of that AP in the first drop."""
    rows = study.first_drop("samples/precoders.parquet", variant, ap=ap)
    if rows.empty:
        return None
    precoder = np.zeros((variant.facts["antennas"], rows.stream.max() + 1), complex)
    precoder[rows.antenna, rows.stream] = rows["real"] + 1j * rows["imag"]
    return precoder


def _gain_db(steering: Complex, beams: Complex, max_power: float) -> Real:
    gain = np.square(np.abs(steering.conj() @ beams)).sum(axis=-1) / max_power
    return 10 * np.log10(np.maximum(gain, 1e-30))
