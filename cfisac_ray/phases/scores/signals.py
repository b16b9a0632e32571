"""What users and receivers get in some runs, from the true channels and the APs' last precoders."""

from functools import cached_property

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.objective import FLOOR_TOLERANCE_DB, Objective
from cfisac_ray.radio import scores
from cfisac_ray.radio.detection import detection_probability
from cfisac_ray.radio.evolution import EVOLVED_ENTRIES, Evolution
from cfisac_ray.radio.fading import pieces
from cfisac_ray.radio.world import World
from cfisac_ray.results.registry import LEAST_HARDENING_REALIZATIONS


class Signals:
    """What the metrics share, each computed once. Every array starts with the axes (B, R)."""

    def __init__(
        self,
        world: World,
        precoders: Complex,
        ready_s: Real,
        is_scored: Booleans,
        objective: Objective,
        aims: tuple[Complex, Real] | None = None,
    ) -> None:
        self._aims = aims or (world.steering[:, None], world.echo_gain[:, None])
        self.world, self.objective, self.is_scored = world, objective, is_scored
        self.precoders = precoders  # (N, M, S)
        self.ready_s = ready_s  # when they come into use

    @cached_property
    def reception(self) -> scores.Received:
        """At one instant."""
        return self._reception_of(self.world.channels_after(self.ready_s))

    @cached_property
    def sinr(self) -> Real:
        """(K,)"""
        world = self.world
        if not world.changes_in_use:
            return scores.sinr(self.reception, world.noise_power)
        assert world.slot_s is not None
        start_s = self.ready_s + world.slot_s * np.arange(self.ready_s.shape[1])
        by_drop = zip(world.evolutions, self.precoders, start_s, strict=True)
        return np.array([sinr_over_a_slot(*each, world.streams) for each in by_drop])

    @cached_property
    def sinr_db(self) -> Real:
        return scores.to_db(self.sinr)

    @cached_property
    def rate(self) -> Real:
        """(K,), in bit/s/Hz."""
        return self.world.streams * np.log2(1 + self.sinr)

    @cached_property
    def net_rate(self) -> Real:
        """(K,): the rate over the share of samples that are not pilots."""
        return self.rate * self._data_share

    @property
    def hardening_sinr(self) -> Real:
        """(B, K), with no axis of realizations."""
        return scores.hardening_sinr(self.reception, self.world.noise_power)

    @cached_property
    def hardening_rate(self) -> Real:
        """(K,), in bit/s/Hz. NaN unless the drop has enough realizations, all of them scored.

        Slots give none: they are correlated, so they would hide most of each gain's variance.
        """
        rate = np.full_like(self.sinr, np.nan)
        if rate.shape[1] >= LEAST_HARDENING_REALIZATIONS and self.world.slot_s is None:
            is_whole = self.is_scored.all(axis=1)
            bound = self.hardening_sinr[is_whole]
            rate[is_whole] = self.world.streams * np.log2(1 + bound)[:, None]
        return rate

    @cached_property
    def spectral_efficiency(self) -> Real:
        """(K,): the hardening rate over the share of samples that are not pilots."""
        return self.hardening_rate * self._data_share

    @cached_property
    def expected_sinr_db(self) -> Real:
        """(K,): given the estimates, with their errors as noise."""
        world = self.world
        if world.estimate is world.channel and not world.is_ageing:
            return self.sinr_db
        leakage = [
            scores.error_leakage(known.estimator.compact_error, precoders)
            for known, precoders in zip(world.antenna_knowledge, self.precoders, strict=True)
        ]
        believed = self._reception_of(world.antenna_estimate)
        return scores.to_db(scores.expected_sinr(believed, np.array(leakage), world.noise_power))

    @cached_property
    def floor_met(self) -> Real:
        """1 or 0, and NaN where the protocol has no floor."""
        floor_db = self.objective.user_floors_db or self.objective.sinr_floor_db
        if floor_db is None:
            return np.full(self.is_scored.shape, np.nan)
        sinr_db = self.expected_sinr_db if self.objective.error_aware else self.sinr_db
        return (sinr_db >= np.subtract(floor_db, FLOOR_TOLERANCE_DB)).all(axis=-1).astype(float)

    @cached_property
    def echo(self) -> Real:
        """(Q, receivers): the SNR of each echo."""
        return self._echo_of(self.precoders)

    @cached_property
    def sensing_snr_db(self) -> Real:
        """(Q,)"""
        return scores.to_db(self.echo.sum(axis=-1))

    @cached_property
    def weighted_sensing_snr_db(self) -> Real:
        """NaN where the protocol has no weights for the targets."""
        if not (weights := self.objective.target_weights):
            return np.full(self.is_scored.shape, np.nan)
        return scores.to_db((self.echo.sum(axis=-1) * weights).sum(axis=-1))

    @cached_property
    def sensing_beam_snr_db(self) -> Real:
        """(Q,): from the sensing columns alone."""
        users = self.world.channel.shape[-2] * (self.world.channel_settings.subbands or 1)
        return scores.to_db(self._echo_of(self.precoders[..., users:]).sum(axis=-1))

    @cached_property
    def detection_probability(self) -> Real:
        """(Q,)"""
        return detection_probability(self.echo, self.world.network_settings.false_alarm)

    @property
    def _data_share(self) -> float:
        pilots = self.world.channel_settings.pilots
        return pilots.data_share if pilots else 1.0

    def _reception_of(self, channel: Complex) -> scores.Received:
        world = self.world
        return scores.reception_of_users(
            channel, self.precoders, world.user_antennas, world.streams
        )

    def _echo_of(self, beams: Complex) -> Real:
        steering, gain = self._aims
        noise_power = self.world.noise_power
        echo = scores.echo_snr(steering, gain, beams, noise_power)
        for offset, drop in enumerate(self.world.drops):
            if (shares := drop.self_interference) is not None:
                echo[offset] /= scores.noise_rise(shares, self.precoders[offset], noise_power)
        return echo


def sinr_over_a_slot(evolution: Evolution, precoders: Complex, start_s: Real, streams: int) -> Real:
    """(n, K), for precoders (n, N, M, S) that are each in use for one slot, from `start_s` (n,)."""
    drop, points = evolution.drop, len(scores.MIDPOINTS)
    assert drop.slot_s is not None
    seconds = start_s[:, None] + scores.MIDPOINTS * drop.slot_s
    sinr = []
    for piece in pieces(len(precoders), points * drop.channel[0].size, EVOLVED_ENTRIES):
        channel = evolution.at(seconds[piece].ravel()).reshape(-1, points, *drop.channel.shape[1:])
        heard = scores.reception_of_users(
            channel, precoders[piece, None], drop.user_antennas, streams
        )
        sinr.append(scores.sinr(heard, drop.noise_power))
    return scores.effective_sinr(np.concatenate(sinr))
