"""The rate that a receiver's estimates achieve, and the bounds that it is held against.

    rate = log₂ mean|s|² − mean log₂ e − log₂ min over c of mean(|s − c·ŝ|²/e)

for the symbols s, their estimates ŝ and the declared variances e, over a user's samples in a drop.
Fitting c to n samples adds 1/(n − 1) nats on average, which is taken off again.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes.uplink import Estimates
from cfisac_ray.phases.uplink.nature import Air
from cfisac_ray.radio import combining
from cfisac_ray.radio.fading import pieces
from cfisac_ray.radio.scores import to_db
from cfisac_ray.radio.uplink import Draws
from cfisac_ray.radio.world import World

#: Under this share of the symbols' weighted power, what is left of them is lost in rounding.
_LEAST_RESIDUE = 1e-13
_TINY = np.finfo(float).tiny
_PIECE_ENTRIES = 1_000_000


class Sums(NamedTuple):
    """All that is kept of some blocks, each (S, K). The means are of e over its least value in the
    block and of ŝ over its largest, so that no scale of either can overflow."""

    least_variance: Real
    largest_estimate: Real
    power: Real  # mean |s|²
    log_variance: Real  # mean log₂ e, of e as it was declared
    weighted: Real  # mean |s|²/e
    estimated: Real  # mean |ŝ|²/e
    cross: Complex  # mean s·ŝ*/e


def block_sums(sent: Complex, declared: Estimates) -> Sums:
    """`sent` is (S, K, T)."""
    sent, (symbols, variance) = sent.astype(complex), declared
    least = variance.min(axis=-1)
    largest = np.maximum(abs(symbols.view(float)).max(axis=-1), _TINY)
    root_weight = np.sqrt(least[..., None] / variance)
    weighted = sent * root_weight
    estimated = symbols * (root_weight / largest[..., None])
    pairs = ((sent, sent), (weighted, weighted), (estimated, estimated), (estimated, weighted))
    power, of_sent, of_estimates, cross = (np.vecdot(*pair) / sent.shape[-1] for pair in pairs)
    logs = np.log2(variance).mean(axis=-1)
    return Sums(least, largest, power.real, logs, of_sent.real, of_estimates.real, cross)


def achieved_rate(declared: Sequence[Sums], blocks: int, samples: int) -> Real | float:
    """(K,) in bits a data sample. The drop has `blocks` of so many data `samples`, and those that
    were not declared carry 0."""
    count = samples * sum(len(each.power) for each in declared)
    if count < 2:
        return 0.0
    sums = Sums(*map(np.concatenate, zip(*declared, strict=True)))
    least = sums.least_variance.min(axis=0)
    weight = least / sums.least_variance
    scale = sums.largest_estimate / sums.largest_estimate.max(axis=0)
    weighted = (weight * sums.weighted).mean(axis=0)
    estimated = (weight * scale**2 * sums.estimated).mean(axis=0)
    cross = (weight * scale * sums.cross).mean(axis=0)
    residue = weighted - abs(cross) ** 2 / np.maximum(estimated, _TINY)
    residue = np.maximum(residue, _LEAST_RESIDUE * weighted)
    rate = np.log2(sums.power.mean(axis=0) / residue) + np.log2(least) - sums.log_variance.mean(0)
    rate -= np.log2(np.e) / (count - 1)
    return np.maximum(rate, 0) * len(weight) / blocks


class Yardsticks(NamedTuple):
    """Of one drop at some powers, each (K,) in bits a data sample."""

    bound: Real  # level 4 by formula
    perfect_csi_bound: Real
    level_4: Real  # its score on the same samples, with no fronthaul


def yardsticks(world: World, offset: int, air: Air, shares: Real) -> Yardsticks:
    """Schemes that meet one drop at the same powers share them."""
    key = ("uplink", offset, shares.tobytes())
    if key not in world.bounds:
        world.bounds[key] = _yardsticks(world, offset, air, shares)
    return world.bounds[key]


def _yardsticks(world: World, offset: int, air: Air, shares: Real) -> Yardsticks:
    realizations, aps, users, antennas = world.channel[offset].shape
    key, serving = (world.seed, world.indices[offset]), world.serving[offset]
    amplitude = np.sqrt(shares * air.max_power / world.noise_power)[:, None]
    errors = world.knowledge[offset].estimator.error_covariance * amplitude[..., None] ** 2
    noise, identity = combining.noise_with_errors(errors), np.eye(antennas)
    symbols = Draws.of_symbols(*key, users, air.block)
    noises = [Draws.of_noise(*key, ap, antennas, air.block) for ap in range(aps)]

    bound, perfect, sums = [], [], []
    for piece in pieces(realizations, aps * antennas * (air.block.data + users), _PIECE_ENTRIES):
        taken, channel = range(piece.start, piece.stop), world.channel[offset, piece] * amplitude
        sent = symbols.take(taken)
        estimate = world.estimate[offset, piece] * amplitude
        beams, variance = combining.central_mmse(estimate, noise, serving)
        gains = channel.swapaxes(1, 2).reshape(len(taken), users, -1) @ beams
        heard_noise = np.concatenate([each.take(taken) for each in noises], axis=1)
        estimated = gains.mT @ sent + beams.mT.astype(heard_noise.dtype) @ heard_noise
        sums.append(block_sums(sent, Estimates(estimated, variance[..., None])))
        bound.append(-np.log2(variance))
        perfect.append(combining.central_rate(channel, identity, np.ones_like(serving)))
    mean_bound, mean_perfect = (np.concatenate(each).mean(axis=0) for each in (bound, perfect))
    level_4 = np.asarray(achieved_rate(sums, realizations, air.block.data))
    return Yardsticks(mean_bound, mean_perfect, level_4)


class UplinkRates:
    """What the uplink's metrics share. Each is (B, R, K), and the same in all of a drop's runs."""

    def __init__(
        self, world: World, air: Air, shares: Real, declared: Sequence[Sequence[Sums] | None]
    ) -> None:
        """`declared` is by drop, with None for one that has no score."""
        self._world, self._air, self._shares, self._declared = world, air, shares, declared

    @cached_property
    def spectral_efficiency(self) -> Real:
        sizes = self._world.channel.shape[1], self._air.block.data
        return self._in_all_runs([achieved_rate(each or (), *sizes) for each in self._declared])

    @cached_property
    def bound(self) -> Real:
        return self._of_yardsticks("bound")

    @cached_property
    def perfect_csi_bound(self) -> Real:
        return self._of_yardsticks("perfect_csi_bound")

    @cached_property
    def gap(self) -> Real:
        return self._of_yardsticks("level_4") - self.spectral_efficiency

    @cached_property
    def power_dbm(self) -> Real:
        by_drop = to_db(self._by_user(self._shares) * self._air.max_power) + 30
        return by_drop[:, None].repeat(self._world.channel.shape[1], axis=1)

    def _of_yardsticks(self, name: str) -> Real:
        by_drop = [
            np.nan
            if sums is None
            else getattr(yardsticks(self._world, at, self._air, shares), name)
            for at, (sums, shares) in enumerate(zip(self._declared, self._shares, strict=True))
        ]
        return self._in_all_runs(by_drop)

    def _in_all_runs(self, by_drop: Sequence[Real | float]) -> Real:
        """It also pays for the pilots."""
        drops, realizations, _, users, _ = self._world.channel.shape
        rates, block = np.empty((drops, realizations, users)), self._air.block
        for offset, rate in enumerate(by_drop):
            rates[offset] = rate * block.data / block.length
        return self._by_user(rates)

    def _by_user(self, by_stream: Real) -> Real:
        return by_stream.reshape(*by_stream.shape[:-1], -1, self._world.streams).sum(axis=-1)
