"""The channels of the paper's own simulator: Rician rows of one norm, with no path loss."""

from typing import Literal

import numpy as np
from pydantic import Field

from cfisac_ray.radio import geometry, layouts
from cfisac_ray.radio.drop import Drop, DropSource, Positions
from cfisac_ray.radio.fading import Fading
from cfisac_ray.radio.settings import ChannelSettings, NetworkSettings
from cfisac_ray.seeding import generator

RING_RADIUS_M = 650.0
AREA_RADIUS_M = 1000.0
AP_HEIGHT_M = 10.0
USER_HEIGHT_M = 1.5
TARGET_HEIGHT_M = 0.5
UNIT_K_FACTOR_DISTANCE_M = 10.0


class PaperChannel(ChannelSettings):
    """The paper's channels: APs on a ring, Rician fading, no path loss."""

    model: Literal["paper"] = "paper"
    noise_power: float = Field(0.01, ge=1e-60, le=1e60, description="σ², linear")
    max_power: float = Field(1.0, ge=1e-60, le=1e60, description="P of each AP, linear")
    sensing_gain: float = Field(0.5, ge=1e-60, le=1e60, description="ζ² per receiver, linear")
    channel_scale: float = Field(1.0, ge=1e-30, le=1e30, description="multiplies H")

    def source(self, network: NetworkSettings, realizations: int) -> DropSource:
        return PaperDrops(self, network, realizations)


class PaperDrops:
    available_drops: int | None = None
    equal_channel_gains = True
    equal_sensing_gains = True

    def __init__(self, settings: PaperChannel, network: NetworkSettings, realizations: int) -> None:
        self.sizes = network.sizes(realizations)
        self._settings = settings
        self._receive_aps = network.receive_aps
        self._aps = geometry.at_height(layouts.on_ring(network.aps, RING_RADIUS_M), AP_HEIGHT_M)

    def drop(self, seed: int, index: int) -> Drop:
        sizes, settings = self.sizes, self._settings
        positions = self._place(generator(seed, index, "geometry"))
        points = np.concatenate([positions.users, positions.targets])
        distance, steering = geometry.sight_lines("circular", sizes.antennas, positions.aps, points)

        k_factor = UNIT_K_FACTOR_DISTANCE_M / distance[:, : sizes.users]
        scattered_power = settings.channel_scale**2 / (1 + k_factor)
        # Physics would conjugate the line of sight, since users receive h·w and targets aᴴw. The
        # authors do not, and with three antennas it moves the SINR by tenths of a dB.
        mean = np.sqrt(k_factor * scattered_power)[..., None] * steering[:, : sizes.users]
        fading = Fading(mean, scattered_power / sizes.antennas, row_norm=settings.channel_scale)
        return Drop(
            channel=fading.draw(generator(seed, index, "fading"), sizes.realizations),
            steering=steering[:, sizes.users :].copy(),
            echo_gain=np.full(
                (sizes.aps, sizes.targets, max(self._receive_aps, 1)), settings.sensing_gain
            ),
            large_scale_gain=np.full(k_factor.shape, settings.channel_scale**2 / sizes.antennas),
            noise_power=settings.noise_power,
            max_power=settings.max_power,
            fading=fading,
            positions=positions,
        )

    def _place(self, rng: np.random.Generator) -> Positions:
        sizes = self.sizes
        targets, users = layouts.targets_and_users(rng, sizes.targets, sizes.users, AREA_RADIUS_M)
        targets = geometry.at_height(targets, TARGET_HEIGHT_M)
        transmitters, receivers = geometry.split_roles(self._aps, targets, self._receive_aps)
        return Positions(
            aps=self._aps[transmitters],
            receivers=self._aps[receivers],
            users=geometry.at_height(users, USER_HEIGHT_M),
            targets=targets[: sizes.targets],
        )
