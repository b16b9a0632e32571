"""How a drop's channel changes in time: direct rays turn, and scatter follows Clarke's model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from math import pi, sqrt

import numpy as np

from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.errors import InputError
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.fading import Fading, complex_normal, pieces
from cfisac_ray.radio.geometry import heading_cosines
from cfisac_ray.seeding import generator

#: Over drops, the autocorrelation is J₀ at every lag. Within one drop it is so up to a lag of about
#: 15 Doppler periods, and is off by about 0.1 beyond. An odd count gives every ray its own shift.
_RAYS = 127
#: Ask for about this much at once. The rays' weights are too many to keep, so each call draws them.
EVOLVED_ENTRIES = 4_000_000
#: Supplied realizations that are less correlated than this are draws, and not consecutive slots.
_LEAST_CORRELATION = 0.3
#: Of the square of each link's own correlation, whose estimate has a wider spread.
_STEADY_LINKS = 0.5
#: So many products of consecutive entries give that correlation within about 0.03.
_ENOUGH_PRODUCTS = 2000


@dataclass
class Evolution:
    """Of the drop numbered `index`. Every protocol meets the same channel at the same time."""

    drop: Drop
    doppler_hz: float
    seed: int
    index: int

    def after(self, realizations: Integers, seconds: Real) -> Complex:
        """(n, N, K, M): the channels of n realizations, each that long after its own start."""
        drop = self.drop
        if drop.later:
            return drop.later(realizations, seconds)
        if drop.whole:  # so that a link changes in the same way, whoever else was selected
            whole = replace(self, drop=drop.whole.drop)
            return drop.whole.part_of(whole.after(realizations, seconds))
        if drop.slot_ends is not None:
            return drop.slot_ends[realizations]
        if drop.slot_s is not None:
            return self.at(realizations * drop.slot_s + seconds)
        if not seconds.any():
            return drop.channel[realizations]
        return self._aged(realizations, seconds)

    def at(self, seconds: Real) -> Complex:
        """(times, N, K, M): the one channel that runs through all slots."""
        if self.drop.later:
            return self.drop.later(np.zeros(len(seconds), int), seconds)
        if whole := self.drop.whole:
            return whole.part_of(replace(self, drop=whole.drop).at(seconds))
        rng = generator(self.seed, self.index, "evolution", 0, *self.drop.piece)
        white = _clarke_process(rng, self._phase(seconds), self._fading.mean.shape)
        return self._fading.from_white(white, self.ray_turn(seconds))

    def ray_turn(self, seconds: Real) -> Complex:
        """(times, N, K): each direct ray's phasor."""
        return np.exp(1j * self._phase(seconds)[:, None, None] * self._ray_cosines)

    def _aged(self, realizations: Integers, seconds: Real) -> Complex:
        """What `at` would give at one instant, had it begun with the realization's channel."""
        from scipy.special import j0

        fading, start = self._fading, self.drop.channel[realizations]
        key, piece = (self.seed, self.index, "ageing"), self.drop.piece
        rngs = [generator(*key, each, *piece) for each in realizations.tolist()]

        def new_scatter() -> Complex:
            white = [complex_normal(rng, fading.mean.shape) for rng in rngs]
            return fading.scattered(np.array(white))

        renewed = new_scatter()
        if fading.row_norm is not None:
            # It is the unscaled row that evolves. Its norm is gone, so another row lends one.
            unscaled = fading.mean + new_scatter()
            start *= np.linalg.norm(unscaled, axis=-1, keepdims=True) / fading.row_norm
        kept = j0(self._phase(seconds))[:, None, None, None]
        scatter = kept * (start - fading.mean) + np.sqrt(np.maximum(1 - kept**2, 0)) * renewed
        return fading.with_ray(scatter, self.ray_turn(seconds))

    def _phase(self, seconds: Real) -> Real:
        """At the largest Doppler shift."""
        return 2 * pi * self.doppler_hz * seconds

    @cached_property
    def _fading(self) -> Fading:
        """A channel of unknown distribution is taken to be white scatter."""
        drop = self.drop
        return drop.fading or Fading.white(drop.large_scale_gain, drop.channel.shape[-1])

    @cached_property
    def _ray_cosines(self) -> Real:
        """(N, K): of the angle between each user's random heading and its direction to each AP."""
        drop, (aps, rows) = self.drop, self.drop.large_scale_gain.shape
        rng = generator(self.seed, self.index, "headings")
        cosines = heading_cosines(drop.positions, aps, rows // drop.user_antennas, rng)
        return cosines.repeat(drop.user_antennas, axis=1)


def in_slots(
    drop: Drop, slots: int, doppler_hz: float, slot_s: float, seed: int, index: int
) -> Drop:
    """The drop with its channel at the start of each slot.

    A channel that a file or a plug-in supplies has one more realization than there are slots.
    """
    if drop.is_supplied:
        one = drop.subcarriers
        estimate = None if drop.estimate is None else drop.estimate[:-one]
        starts, ends = drop.channel[:-one], drop.channel[one:]
        return replace(drop, channel=starts, estimate=estimate, slot_s=slot_s, slot_ends=ends)
    evolution, seconds = Evolution(drop, doppler_hz, seed, index), slot_s * np.arange(slots)
    channel, ray_turn = evolution.at(seconds), evolution.ray_turn(seconds)
    return replace(drop, channel=channel, slot_s=slot_s, ray_turn=ray_turn)


def require_evolving(drops: Iterable[Drop]) -> None:
    """Refuse supplied realizations as slots if they are independent. It reads few of the drops."""
    correlations, squares, count = [], [], 0
    for drop in drops:
        # A known direct ray is the same in independent draws, and says nothing of their order.
        scatter = drop.channel - (0 if drop.fading is None else drop.fading.mean)
        scatter = scatter.reshape(-1, drop.subcarriers, *scatter.shape[1:])
        before, after = scatter[:-1], scatter[1:]
        power = np.sum(np.abs(before) ** 2 + np.abs(after) ** 2, axis=(0, 1, 4)) / 2
        by_slot = np.sum(after * before.conj(), axis=(1, 4))[:, power > 0] / power[power > 0]
        correlations += [*by_slot.sum(axis=0)]
        # Links that each turn at a pace of their own, as direct rays do, cancel in the mean. The
        # products of different slots give a link's |correlation|², with no bias from its noise.
        if (slots := len(by_slot)) > 1:
            pairs = np.abs(by_slot.sum(axis=0)) ** 2 - np.sum(np.abs(by_slot) ** 2, axis=0)
            squares += [*pairs * slots / (slots - 1)]
        count += before.size
        if count >= _ENOUGH_PRODUCTS:
            break
    correlation = abs(np.mean(correlations)) if correlations else 1
    if correlation < _LEAST_CORRELATION and sum(squares) <= _STEADY_LINKS * len(squares):
        raise InputError(
            "time.slot_us: the realizations that the channel supplies would be the slots, but "
            f"consecutive ones have a correlation of only {correlation:.2f}, like "
            "independent draws. Supply a channel that evolves, or only its statistics together "
            "with channel.doppler_hz, or leave time.slot_us out"
        )


def _clarke_process(rng: np.random.Generator, phase: Real, shape: tuple[int, ...]) -> Complex:
    """(times, N, K, M): independent Gaussian processes of unit power.

    Each is a sum of rays with Gaussian weights, from evenly spaced directions at a random offset.
    """
    directions = 2 * pi * (np.arange(_RAYS) + rng.random()) / _RAYS
    rays = np.exp(1j * np.outer(phase, np.cos(directions))) / sqrt(_RAYS)
    aps, users, antennas = shape
    white = np.empty((len(phase), aps * users, antennas), complex)
    for links in pieces(aps * users, _RAYS * antennas):
        weights = complex_normal(rng, (links.stop - links.start, _RAYS, antennas))
        white[:, links] = np.tensordot(rays, weights, (1, 1))
    return white.reshape(len(phase), *shape)
