"""A batch of drops: the truth, which only the scorer sees, and what the APs know of it."""

import operator
from collections.abc import Sequence

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio import knowledge
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.settings import ChannelSettings, NetworkSettings
from cfisac_ray.seeding import generator


class Batch:
    """Arrays have the B drops on their first axis. `indices` are the drops' numbers."""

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
        self.channel = _stacked([drop.channel for drop in drops])  # (B, R, N, K, M)
        self.steering = np.stack([drop.steering for drop in drops])
        self.echo_gain = np.stack([drop.echo_gain for drop in drops])
        self.large_scale_gain = np.stack([drop.large_scale_gain for drop in drops])

        self.knowledge = [
            knowledge.know(drop, network, channel, seed, index)
            for drop, index in zip(drops, indices, strict=True)
        ]
        self.serving = np.array([known.serving for known in self.knowledge])
        self.pilots = np.array([known.pilots for known in self.knowledge])
        self.error_variance = np.array([known.estimator.error_variance for known in self.knowledge])
        estimates = [known.estimate for known in self.knowledge]
        is_perfect = all(map(operator.is_, estimates, (drop.channel for drop in drops)))
        #: `channel` itself, if that is known perfectly.
        self.estimate = self.channel if is_perfect else _stacked(estimates)

    @property
    def has_slots(self) -> bool:
        return self.drops[0].slot_ends is not None

    @property
    def is_ageing(self) -> bool:
        """Whether runs may be scored on another channel than the one that they began with."""
        return bool(self.channel_settings.doppler_hz) or self.has_slots

    def subset(self, drop_offsets: Sequence[int]) -> "Batch":
        drops = [self.drops[offset] for offset in drop_offsets]
        indices = [self.indices[offset] for offset in drop_offsets]
        return Batch(drops, indices, self.seed, self.network_settings, self.channel_settings)

    def channel_after(self, drop_offset: int, realization: int, seconds: float) -> Complex:
        """(N, K, M). Every protocol's channel drifts toward the same new one, each by its time.

        In a slot, it is the channel at the slot's end, however long the protocol took.
        """
        drop, doppler_hz = self.drops[drop_offset], self.channel_settings.doppler_hz
        if drop.slot_ends is not None:
            return drop.slot_ends[realization]
        if not doppler_hz:
            return drop.channel[realization]
        rng = generator(self.seed, self.indices[drop_offset], "ageing", realization)
        channel, gain = drop.channel[realization], drop.large_scale_gain
        return knowledge.aged(channel, gain, doppler_hz, seconds, rng, drop.fading)

    def channels_after(self, seconds: Real) -> Complex:
        """(B, R, N, K, M), from (B, R) times."""
        if not self.is_ageing:
            return self.channel
        aged = [self.channel_after(at[0], at[1], time) for at, time in np.ndenumerate(seconds)]
        return np.reshape(aged, self.channel.shape)


def _stacked(arrays: Sequence[Complex]) -> Complex:
    """The largest drops come one to a batch, and are not copied."""
    return np.ascontiguousarray(arrays[0][None]) if len(arrays) == 1 else np.stack(arrays)
