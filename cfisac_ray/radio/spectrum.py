"""How a drop's channel changes over a band: through flight times, and scatter that comes late."""

from dataclasses import replace
from functools import partial
from math import pi, sqrt
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.radio import geometry
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.evolution import Evolution
from cfisac_ray.radio.path_loss import SPEED_OF_LIGHT_M_S
from cfisac_ray.radio.physical import PhysicalChannel
from cfisac_ray.radio.scores import MIDPOINTS
from cfisac_ray.radio.settings import ChannelSettings
from cfisac_ray.seeding import generator

TAPS = 24
_QUANTILES = -np.log(1 - (np.arange(TAPS) + 0.5) / TAPS)
#: Of the taps, in delay spreads: an exponential profile.
_DELAYS = _QUANTILES / _QUANTILES.std()


def channel_at(hz: Real, ray: Complex, taps: Complex, length_m: Real, spread_s: float) -> Complex:
    """(F, n, N, K, M) at F frequencies from the carrier.

    The direct `ray` (n, N, K, M) flies `length_m` (N, K), and the `taps` (24, n, N, K, M) follow.
    """
    weights = np.exp(-2j * pi * np.outer(hz, _DELAYS * spread_s)) / sqrt(TAPS)
    return (ray + np.tensordot(weights, taps, 1)) * _flight(hz, length_m)[:, None]


def _flight(hz: Real, length_m: Real) -> Complex:
    """(F, N, K, 1)"""
    return np.exp(-2j * pi * np.multiply.outer(hz, length_m) / SPEED_OF_LIGHT_M_S)[..., None]


class DrawnSpectrum:
    """Of a model's drop. Each tap is drawn, and changes in time, as a flat drop's scatter does."""

    def __init__(
        self, drop: Drop, channel: PhysicalChannel, band_hz: float, seed: int, index: int
    ) -> None:
        assert channel.subbands and drop.positions
        self._drop, self._spread_s = drop, channel.delay_spread_ns * 1e-9
        self._width_hz, self._lowest_hz = band_hz / channel.subbands, -band_hz / 2
        period = getattr(channel, "area_side_m", None)
        by_user = geometry.distances(drop.positions.aps, drop.positions.users, period)
        self._length_m = by_user.repeat(drop.user_antennas, axis=1)
        self._realizations = np.arange(len(drop.channel))

        # So that a link has the same taps, whoever else was selected.
        whole = drop.whole.drop if drop.whole else drop
        assert whole.fading is not None
        self._ray, self._flat = whole.fading.mean, Evolution(whole, channel.doppler_hz, seed, index)
        scatter, self._taps = replace(whole.fading, mean=np.zeros_like(self._ray)), []
        for tap in range(TAPS):
            drawn = scatter.draw(generator(seed, index, "taps", 0, tap), len(drop.channel))
            own = replace(whole, channel=drawn, fading=scatter, piece=(tap,))
            self._taps.append(replace(self._flat, drop=own))
        self._last: tuple[Any, Complex, Complex] | None = None

    def centre(self, subband: int) -> Drop:
        """The flat drop at the middle of a subband."""
        fading, hz = self._drop.fading, self._hz(subband, np.array([0.5]))
        assert fading is not None
        later = partial(self._at_one, hz)
        return replace(
            self._drop,
            channel=later(self._realizations, np.zeros(len(self._realizations))),
            fading=replace(fading, mean=fading.mean * _flight(hz, self._length_m)[0]),
            piece=(subband,),
            later=later,
        )

    def across(self, subband: int, seconds: Real) -> Complex:
        """(F, R, N, K, M): where a subband is scored, (R,) `seconds` after each run's start."""
        return self._at(self._hz(subband, MIDPOINTS), self._realizations, seconds)

    def _hz(self, subband: int, shares: Real) -> Real:
        return self._lowest_hz + (subband + shares) * self._width_hz

    def _at_one(self, hz: Real, realizations: Integers, seconds: Real) -> Complex:
        return self._at(hz, realizations, seconds)[0]

    def _at(self, hz: Real, realizations: Integers, seconds: Real) -> Complex:
        if not self._flat.doppler_hz:
            seconds = np.zeros_like(seconds)
        # One subband after another asks for the same instants, and the taps are dear.
        asked = realizations.tobytes(), seconds.tobytes()
        if self._last is None or self._last[0] != asked:
            self._last = asked, *self._ray_and_taps(realizations, seconds)
        return channel_at(hz, *self._last[1:], self._length_m, self._spread_s)

    def _ray_and_taps(self, realizations: Integers, seconds: Real) -> tuple[Complex, Complex]:
        turn = self._flat.ray_turn(realizations * (self._drop.slot_s or 0) + seconds)
        ray = self._ray * turn[..., None]
        taps = [tap.after(realizations, seconds) for tap in self._taps]
        if whole := self._drop.whole:
            ray, taps = whole.part_of(ray), list(map(whole.part_of, taps))
        return ray, np.array(taps)


class SuppliedSpectrum:
    """Of a drop that has its own subcarriers. The methods are those of `DrawnSpectrum`."""

    def __init__(self, drop: Drop, subbands: int) -> None:
        self._drop, self._width = drop, drop.subcarriers // subbands

    def centre(self, subband: int) -> Drop:
        middle = subband * self._width + self._width // 2
        return replace(_on_subcarrier(self._drop, middle), piece=(subband,))

    def across(self, subband: int, seconds: Real) -> Complex:
        """At all its subcarriers. A slot is scored at its end, as a flat one is."""
        drop = self._drop
        channel = drop.channel if drop.slot_ends is None else drop.slot_ends
        by_subcarrier = channel.reshape(-1, drop.subcarriers, *channel.shape[1:]).swapaxes(0, 1)
        return by_subcarrier[subband * self._width : (subband + 1) * self._width]


def _on_subcarrier(drop: Drop, subcarrier: int) -> Drop:
    def own(channel: Any) -> Any:
        return None if channel is None else channel[subcarrier :: drop.subcarriers].copy()

    return replace(
        drop,
        channel=own(drop.channel),
        estimate=own(drop.estimate),
        slot_ends=own(drop.slot_ends),
        whole=drop.whole and drop.whole._replace(drop=_on_subcarrier(drop.whole.drop, subcarrier)),
        subcarriers=1,
    )


def spectrum_of(
    drop: Drop, channel: ChannelSettings, band_hz: float | None, seed: int, index: int
) -> DrawnSpectrum | SuppliedSpectrum:
    assert channel.subbands
    if band_hz and isinstance(channel, PhysicalChannel):
        return DrawnSpectrum(drop, channel, band_hz, seed, index)
    return SuppliedSpectrum(drop, channel.subbands)
