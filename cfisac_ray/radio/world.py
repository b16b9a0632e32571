"""A batch of drops: the truth, which only the scorer sees, and what the APs know of it."""

import operator
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio import knowledge
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.evolution import EVOLVED_ENTRIES, Evolution
from cfisac_ray.radio.fading import pieces
from cfisac_ray.radio.settings import ChannelSettings, NetworkSettings
from cfisac_ray.radio.spectrum import DrawnSpectrum, SuppliedSpectrum
from cfisac_ray.radio.user_antennas import rows_of


class World:
    """Arrays have the B drops on their first axis. `indices` are the drops' numbers.

    A channel is (B, R, N, K, M). Where users have U antennas and d streams, K stands for the K·d
    rows that nodes see. The drops, and what is named `antenna_...`, have all K·U.
    """

    def __init__(
        self,
        drops: Sequence[Drop],
        indices: Sequence[int],
        seed: int,
        network: NetworkSettings,
        channel: ChannelSettings,
    ) -> None:
        self.drops, self.indices, self.seed = drops, indices, seed
        self.network_settings, self.channel_settings = network, channel
        self.noise_power, self.max_power = float(drops[0].noise_power), float(drops[0].max_power)
        self.user_antennas, self.streams = drops[0].user_antennas, network.streams
        self.channel = self.antenna_channel = _stacked([drop.channel for drop in drops])
        self.steering = np.stack([drop.steering for drop in drops])
        self.echo_gain = np.stack([drop.echo_gain for drop in drops])
        self.large_scale_gain = np.stack([drop.large_scale_gain for drop in drops])

        self.knowledge = self.antenna_knowledge = [
            knowledge.know(drop, network, channel, seed, index)
            for drop, index in zip(drops, indices, strict=True)
        ]
        estimates = [known.estimate for known in self.knowledge]
        is_perfect = all(map(operator.is_, estimates, (drop.channel for drop in drops)))
        #: `channel` itself, if that is known perfectly.
        self.estimate = self.antenna_estimate = self.channel if is_perfect else _stacked(estimates)
        if self.streams < self.user_antennas:
            users = np.arange(self.channel.shape[-2] // self.user_antennas)
            rows = rows_of(users, self.user_antennas, self.streams)
            self.knowledge = [known.of_rows(rows) for known in self.knowledge]
            self.large_scale_gain = self.large_scale_gain.take(rows, axis=-1)
            self.channel = self.channel.take(rows, axis=-2)
            self.estimate = self.channel if is_perfect else self.estimate.take(rows, axis=-2)
        self.serving = np.array([known.serving for known in self.knowledge])
        self.pilots = np.array([known.pilots for known in self.knowledge])
        self.error_variance = np.array([known.estimator.error_variance for known in self.knowledge])

        self.slot_s = drops[0].slot_s  # None unless the realizations are slots
        #: Whether runs may be scored on another channel than the one that they began with.
        self.is_ageing = bool(channel.doppler_hz) or drops[0].slot_ends is not None
        #: Whether the channel is known to change while a precoder is in use.
        self.changes_in_use = bool(channel.doppler_hz) and self.slot_s is not None
        self.evolutions = [
            Evolution(drop, channel.doppler_hz, seed, index)
            for drop, index in zip(drops, indices, strict=True)
        ]
        #: The scorer's certificates, which the protocols that meet these drops share.
        self.bounds: dict[Hashable, Any] = {}

    def subset(self, drop_offsets: Sequence[int]) -> "World":
        drops = [self.drops[offset] for offset in drop_offsets]
        indices = [self.indices[offset] for offset in drop_offsets]
        return World(drops, indices, self.seed, self.network_settings, self.channel_settings)

    def channels_after(self, seconds: Real) -> Complex:
        """(B, R, N, K·U, M): each run's channel, (B, R) `seconds` after its start.

        A supplied channel is known only at the edges of its slots, and gives the slot's end.
        """
        if not self.is_ageing:
            return self.antenna_channel
        aged, realizations = np.empty_like(self.antenna_channel), np.arange(seconds.shape[1])
        for offset, evolution in enumerate(self.evolutions):
            for piece in pieces(len(realizations), aged[0, 0].size, EVOLVED_ENTRIES):
                aged[offset, piece] = evolution.after(realizations[piece], seconds[offset, piece])
        return aged


class BandWorld(World):
    """A flat world at the centre of each subband. Its own arrays are those of the first."""

    def __init__(
        self,
        spectra: Sequence[DrawnSpectrum | SuppliedSpectrum],
        indices: Sequence[int],
        seed: int,
        network: NetworkSettings,
        channel: ChannelSettings,
    ) -> None:
        assert channel.subbands
        self.spectra, given = spectra, (indices, seed, network, channel)
        self.centres = [
            World([each.centre(subband) for each in spectra], *given)
            for subband in range(channel.subbands)
        ]
        super().__init__(self.centres[0].drops, *given)

    def subset(self, drop_offsets: Sequence[int]) -> "BandWorld":
        spectra = [self.spectra[offset] for offset in drop_offsets]
        indices = [self.indices[offset] for offset in drop_offsets]
        return BandWorld(spectra, indices, self.seed, self.network_settings, self.channel_settings)


def _stacked(arrays: Sequence[Complex]) -> Complex:
    """The largest drops come one to a batch, and are not copied."""
    return np.ascontiguousarray(arrays[0][None]) if len(arrays) == 1 else np.stack(arrays)
