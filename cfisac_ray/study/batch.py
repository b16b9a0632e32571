"""A batch of drops: the truth, which only the scorer sees, and the deal, which the APs get."""

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.engine.job import ApInputs
from cfisac_ray.radio import knowledge
from cfisac_ray.scenario.sweep_point import SweepPoint
from cfisac_ray.seeding import generator


class Batch:
    """Arrays have the B drops on their first axis."""

    def __init__(self, sweep_point: SweepPoint, indices: range) -> None:
        scenario = sweep_point.scenario
        self.sweep_point, self.indices = sweep_point, indices
        self.drops = [sweep_point.source.drop(scenario.seed, index) for index in indices]
        self.channel = np.stack([drop.channel for drop in self.drops])  # (B, R, N, K, M)
        self.steering = np.stack([drop.steering for drop in self.drops])
        self.echo_gain = np.stack([drop.echo_gain for drop in self.drops])
        gain = np.stack([drop.large_scale_gain for drop in self.drops])
        self.serving = np.stack(
            [knowledge.serving_mask(each, scenario.network.serving_aps) for each in gain]
        )
        self.ap_inputs = ApInputs(
            aps=range(sweep_point.network.aps),
            estimate=self._estimates().swapaxes(1, 2),
            steering=self.steering,
            sensing_gain=self.echo_gain.sum(axis=-1),
            large_scale_gain=gain,
            error_variance=knowledge.error_variance(gain, scenario.channel.csi_nmse_db),
            serving=self.serving,
            positions=[drop.positions.aps if drop.positions else None for drop in self.drops],
            fading=[drop.fading for drop in self.drops],
        )
        #: Certificates of the channels as drawn, by (run, floor), for the protocols to share.
        self.bounds: dict[tuple[int, float | None], float] = {}

    def channel_after(self, slot: int, realization: int, seconds: float) -> Complex:
        """(N, K, M). Every protocol's channel drifts toward the same new one, each by its time."""
        scenario, drop = self.sweep_point.scenario, self.drops[slot]
        if not scenario.channel.doppler_hz:
            return drop.channel[realization]
        rng = generator(scenario.seed, self.indices[slot], "ageing", realization)
        doppler_hz, gain = scenario.channel.doppler_hz, drop.large_scale_gain
        return knowledge.aged(drop.channel[realization], gain, doppler_hz, seconds, rng)

    def channels_after(self, seconds: Real) -> Complex:
        """(B, R, N, K, M), from (B, R) times."""
        if not self.sweep_point.scenario.channel.doppler_hz:
            return self.channel
        aged = [self.channel_after(at[0], at[1], time) for at, time in np.ndenumerate(seconds)]
        return np.reshape(aged, self.channel.shape)

    def _estimates(self) -> Complex:
        seed, nmse_db = (
            self.sweep_point.scenario.seed,
            self.sweep_point.scenario.channel.csi_nmse_db,
        )
        if nmse_db is None:
            return self.channel
        return np.stack(
            [
                knowledge.estimate(
                    drop.channel, drop.large_scale_gain, nmse_db, generator(seed, index, "estimate")
                )
                for index, drop in zip(self.indices, self.drops, strict=True)
            ]
        )
