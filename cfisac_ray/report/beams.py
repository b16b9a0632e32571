"""Beam patterns of one AP, for the channel models whose arrays are known."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow.compute as pc

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import TRANSMIT
from cfisac_ray.radio import geometry
from cfisac_ray.radio.antenna_arrays import ArrayKind, steering_vector
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Unsuited
from cfisac_ray.report.one_run import first_roles, places
from cfisac_ray.report.style import GREY, Styles
from cfisac_ray.report.variants import Study, Variant, held_settings

_MOST_PATTERNS = 4
_RANGE_DB = 35
_TARGET: dict[str, Any] = {"color": GREY, "linestyle": (0, (3, 2)), "linewidth": 0.8}


def beam_patterns(study: Study, styles: Styles) -> Iterator[Block]:
    if all(variant.is_uplink for variant in study.variants):
        return
    # One network, so that the targets stand in the same directions for every line.
    first = study.middle_sweep_point[0] if study.middle_sweep_point else None
    candidates = [variant for variant in study.shown if first and variant.radio == first.radio]
    if first is None:
        raise Unsuited("no run was scored")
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
    gains = {
        title: [_gain_db(steering, precoders[variant][:, part], power) for variant in variants]
        for title, part in streams.items()
    }
    blocks = {title: each for title, each in gains.items() if np.max(each) > 2 - _RANGE_DB}
    if not blocks:
        raise Unsuited(f"ap{ap} sends next to nothing in the first drop")

    figure, panels = canvas.panels(len(blocks), sharex=True)
    entries = styles.lines(variants)
    for axes, (title, patterns) in zip(panels, blocks.items(), strict=True):
        for index, (pattern, (_, style)) in enumerate(zip(patterns, entries, strict=True)):
            step = len(azimuth) // 6
            marks = (step * (2 * index + 1) // (2 * len(variants)), step)
            axes.plot(np.degrees(azimuth), pattern, markevery=marks, **style)
        for bearing in bearings:
            axes.axvline(np.degrees(bearing), **_TARGET)
        top = max(2, max(pattern.max() for pattern in patterns) + 2)
        axes.set(ylabel=title, ylim=(top - _RANGE_DB, top))
    panels[-1].set(xlabel="Azimuth (degrees)", xlim=(-180, 180), xticks=range(-180, 181, 90))
    canvas.legend(figure, entries + [("target", _TARGET)] * bool(len(offsets)))
    caption = (
        f"Power that ap{ap}'s {array} array sends toward each azimuth in drop 0, "
        f"{'at the elevation of the first target' if len(offsets) else 'on the horizon'}. "
        "0 dB is its whole power in one matched beam. A line that is missing is below the panel."
    )
    caption += held_settings(variants) + words.left_out(len(precoders) - _MOST_PATTERNS)
    yield Chart("beams", "Beam patterns", caption, figure)


def _array_of(variant: Variant) -> ArrayKind | None:
    channel = variant.facts["channel"]
    return {"paper": "circular", "umi": channel.get("array"), "book": "linear"}.get(
        channel["model"]
    )


def _precoder(study: Study, variant: Variant, ap: int) -> Complex | None:
    """(M, streams), of that AP in the first drop."""
    is_wanted = (pc.field("drop") == 0) & (pc.field("ap") == ap)
    columns = ["antenna", "stream", "real", "imag"]
    rows = study.rows("samples/precoders.parquet", variant, columns, is_wanted)
    antenna, stream, real, imaginary = (rows[name].to_numpy() for name in columns)
    if not len(rows):
        return None
    precoder = np.zeros((variant.facts["antennas"], stream.max() + 1), complex)
    precoder[antenna, stream] = real + 1j * imaginary
    return precoder


def _gain_db(steering: Complex, beams: Complex, max_power: float) -> Real:
    gain = np.square(np.abs(steering.conj() @ beams)).sum(axis=-1) / max_power
    return 10 * np.log10(np.maximum(gain, 1e-30))
