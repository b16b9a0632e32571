"""The channels of the paper's own simulator: Rician rows of one norm, with no path loss."""

from collections.abc import Sequence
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
    noise_power: float = Field(0.01, ge=1e-60, le=1e60, description="σ², the linear noise power")
    max_power: float = Field(
        1.0, ge=1e-60, le=1e60, description="P, the linear power limit of each AP"
    )
    sensing_gain: float = Field(
        0.5,
        ge=1e-60,
        le=1e60,
        description="ζ², the linear gain of every echo path, so each receiver adds as much again",
    )
    channel_scale: float = Field(
        1.0, ge=1e-30, le=1e30, description="a factor on H, and on nothing else"
    )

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
        return self.drops(seed, [index])[0]

    def drops(self, seed: int, indices: Sequence[int]) -> list[Drop]:
        """Several at once: on arrays as small as one drop's, NumPy's calls are most of the cost."""
        sizes, settings, users = self.sizes, self._settings, self.sizes.users
        places = self._places(seed, indices)
        points = np.concatenate([places.users, places.targets], axis=1)
        offsets = geometry.offsets(places.aps, points)
        distance, steering = geometry.along("circular", sizes.antennas, offsets)

        k_factor = UNIT_K_FACTOR_DISTANCE_M / distance[..., :users]
        scattered_power = settings.channel_scale**2 / (1 + k_factor)
        # Physics would conjugate the line of sight, since users receive h·w and targets aᴴw. The
        # authors do not, and with three antennas it moves the SINR by tenths of a dB.
        mean = np.sqrt(k_factor * scattered_power)[..., None] * steering[:, :, :users]
        variance = scattered_power / sizes.antennas
        toward_targets = steering[:, :, users:].copy()
        receivers = max(sizes.receivers, 1)
        echo_gain = np.full((*toward_targets.shape[:-1], receivers), settings.sensing_gain)
        gain = np.full(k_factor.shape, settings.channel_scale**2 / sizes.antennas)

        drops = []
        for at, index in enumerate(indices):
            fading = Fading(mean[at], variance[at], row_norm=settings.channel_scale)
            drop = Drop(
                channel=fading.draw(generator(seed, index, "fading"), sizes.realizations),
                steering=toward_targets[at],
                echo_gain=echo_gain[at],
                large_scale_gain=gain[at],
                noise_power=settings.noise_power,
                max_power=settings.max_power,
                fading=fading,
                positions=Positions(
                    places.aps[at], places.receivers[at], places.users[at], places.targets[at]
                ),
            )
            drops.append(drop)
        return drops

    def _places(self, seed: int, indices: Sequence[int]) -> Positions:
        """Its arrays have a first axis of drops."""
        sizes = self.sizes
        rngs = (generator(seed, index, "geometry") for index in indices)
        targets, users = layouts.targets_and_users(rngs, sizes.targets, sizes.users, AREA_RADIUS_M)
        targets = geometry.at_height(targets, TARGET_HEIGHT_M)
        transmitters, receivers = geometry.split_roles(self._aps, targets, self._receive_aps)
        return Positions(
            aps=self._aps[transmitters],
            receivers=self._aps[receivers],
            users=geometry.at_height(users, USER_HEIGHT_M),
            targets=targets[:, : sizes.targets],
        )
