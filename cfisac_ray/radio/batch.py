"""A batch of drops: the truth, which only the scorer sees, and what the APs know of it."""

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
        self.channel = np.stack([drop.channel for drop in drops])  # (B, R, N, K, M)
        self.steering = np.stack([drop.steering for drop in drops])
        self.echo_gain = np.stack([drop.echo_gain for drop in drops])
        self.large_scale_gain = gain = np.stack([drop.large_scale_gain for drop in drops])
        self.serving = np.stack([knowledge.serving_mask(g, network.serving_aps) for g in gain])
        self.estimate = self._estimates()
        self.error_variance = knowledge.error_variance(gain, channel.csi_nmse_db)

    def subset(self, drop_offsets: Sequence[int]) -> "Batch":
        drops = [self.drops[offset] for offset in drop_offsets]
        indices = [self.indices[offset] for offset in drop_offsets]
        return Batch(drops, indices, self.seed, self.network_settings, self.channel_settings)

    def channel_after(self, drop_offset: int, realization: int, seconds: float) -> Complex:
        """(N, K, M). Every protocol's channel drifts toward the same new one, each by its time."""
        drop, doppler_hz = self.drops[drop_offset], self.channel_settings.doppler_hz
        if not doppler_hz:
            return drop.channel[realization]
        rng = generator(self.seed, self.indices[drop_offset], "ageing", realization)
        gain = drop.large_scale_gain
        return knowledge.aged(drop.channel[realization], gain, doppler_hz, seconds, rng)

    def channels_after(self, seconds: Real) -> Complex:
        """(B, R, N, K, M), from (B, R) times."""
        if not self.channel_settings.doppler_hz:
            return self.channel
        aged = [self.channel_after(at[0], at[1], time) for at, time in np.ndenumerate(seconds)]
        return np.reshape(aged, self.channel.shape)

    def _estimates(self) -> Complex:
        nmse_db = self.channel_settings.csi_nmse_db
        if nmse_db is None:
            return self.channel
        estimates = []
        for index, drop in zip(self.indices, self.drops, strict=True):
            rng = generator(self.seed, index, "estimate")
            estimates.append(knowledge.estimate(drop.channel, drop.large_scale_gain, nmse_db, rng))
        return np.stack(estimates)
