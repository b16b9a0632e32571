"""Urban channels in physical units: powers in watts, gains as ratios, lengths in metres."""

from math import log10
from typing import Literal

import numpy as np
from pydantic import Field

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.errors import InputError
from cfisac_ray.radio import geometry, path_loss
from cfisac_ray.radio.antenna_arrays import ArrayKind
from cfisac_ray.radio.drop import Drop, DropSource, Fading, Positions
from cfisac_ray.radio.placement import Placement, PlacementSettings
from cfisac_ray.radio.settings import ChannelSettings, NetworkSettings
from cfisac_ray.seeding import generator

THERMAL_NOISE_DBM_PER_HZ = -174.0


class UmiChannel(PlacementSettings, ChannelSettings):
    """3GPP TR 38.901 urban micro street canyon, with echoes by the radar equation."""

    model: Literal["umi"] = "umi"
    power_dbm: float = Field(30.0, ge=-100, le=100, description="limit of each AP")
    bandwidth_mhz: float = Field(20.0, ge=1e-3, le=1e4, description="sets the thermal noise")
    noise_figure_db: float = Field(7.0, ge=0, le=100, description="of users and receive APs")
    carrier_ghz: float = Field(3.5, ge=0.5, le=100, description="within the standard's range")
    radar_cross_section_m2: float = Field(1.0, ge=1e-9, le=1e9, description="mean, of each target")
    snapshots: int = Field(20, ge=1, le=10**9, description="samples of an echo added coherently")
    array: ArrayKind = Field("circular", description="of every AP")
    shadowing: bool = Field(True, description="log-normal, independent between links")
    line_of_sight: Literal["random", "always", "never"] = Field(
        "random", description="of AP–user links; random follows the standard's probability"
    )

    @property
    def max_power(self) -> float:
        """P in watts."""
        return _watts(self.power_dbm)

    @property
    def noise_power(self) -> float:
        """σ² in watts."""
        bandwidth_db_hz = 10 * log10(self.bandwidth_mhz * 1e6)
        return _watts(THERMAL_NOISE_DBM_PER_HZ + bandwidth_db_hz + self.noise_figure_db)

    def source(self, network: NetworkSettings, realizations: int) -> DropSource:
        return UmiDrops(self, network, realizations)


class UmiDrops:
    available_drops: int | None = None
    equal_channel_gains = False
    equal_sensing_gains = False

    def __init__(self, settings: UmiChannel, network: NetworkSettings, realizations: int) -> None:
        self.sizes = network.sizes(realizations)
        self._settings = settings
        self._network = network
        self._placement = Placement(settings, network)
        longest = self._placement.longest_link_m()
        if round(longest) > path_loss.MAX_DISTANCE_M:
            raise InputError(
                f"channel: a user can be {longest:.0f} m from an AP, and the UMi path loss holds "
                f"only up to {path_loss.MAX_DISTANCE_M:.0f} m. Check the listed positions, "
                "ring_radius_m and area_radius_m; whatever is not listed lies around (0, 0)"
            )

    def drop(self, seed: int, index: int) -> Drop:
        sizes, settings = self.sizes, self._settings
        aps, users, targets = self._placement.place(seed, index)
        transmitters, receivers = geometry.split_roles(aps, targets, self._network.receive_aps)
        positions = Positions(aps[transmitters], aps[receivers], users, targets[: sizes.targets])
        gain, k_factor = self._large_scale(seed, index, positions, transmitters)
        fading = self._fading(positions, gain, k_factor)
        outward, steering = geometry.sight_lines(
            settings.array, sizes.antennas, positions.aps, positions.targets
        )
        return Drop(
            channel=fading.draw(generator(seed, index, "fading"), sizes.realizations),
            steering=steering,
            echo_gain=self._echo_gain(positions, outward),
            large_scale_gain=gain,
            noise_power=settings.noise_power,
            max_power=settings.max_power,
            fading=fading,
            positions=positions,
        )

    def _large_scale(
        self, seed: int, index: int, positions: Positions, transmitters: Integers
    ) -> tuple[Real, Real]:
        """Each link's mean gain and Rician K-factor, both (N, K) and linear."""
        settings = self._settings
        # Drawn user by user and for every AP, so that a link keeps its state when users are
        # added or another AP becomes a receiver.
        links = (self.sizes.users, self._network.aps)
        chance = generator(seed, index, "line of sight").random(links).T[transmitters]
        normals = generator(seed, index, "shadowing").standard_normal((*links, 2))
        shadow, k_spread = np.ascontiguousarray(normals.T[:, transmitters])

        ground = geometry.distances(positions.aps[:, :2], positions.users[:, :2])
        if settings.line_of_sight == "random":
            in_sight = chance < path_loss.los_probability(ground)
        else:
            in_sight = np.full(ground.shape, settings.line_of_sight == "always")
        los_db, nlos_db = path_loss.path_loss_db(
            ground, positions.aps[:, 2:], positions.users[:, 2], settings.carrier_ghz
        )
        if settings.shadowing:
            los_db += path_loss.LOS_SHADOWING_DB * shadow
            nlos_db += path_loss.NLOS_SHADOWING_DB * shadow
        gain = 10 ** (np.where(in_sight, los_db, nlos_db) / -10)
        k_factor_db = path_loss.K_FACTOR_MEAN_DB + path_loss.K_FACTOR_DEVIATION_DB * k_spread
        return gain, np.where(in_sight, 10 ** (k_factor_db / 10), 0.0)

    def _fading(self, positions: Positions, gain: Real, k_factor: Real) -> Fading:
        settings, antennas = self._settings, self.sizes.antennas
        distance, steering = geometry.sight_lines(
            settings.array, antennas, positions.aps, positions.users
        )
        variance = gain / (1 + k_factor)
        delay = np.exp(-2j * np.pi * distance / path_loss.wavelength_m(settings.carrier_ghz))
        direct = (np.sqrt(antennas * k_factor * variance) * delay)[..., None] * steering
        # Users receive h·w and targets aᴴw, so a line of sight is the conjugate steering vector.
        return Fading(direct.conj(), variance)

    def _echo_gain(self, positions: Positions, outward: Real) -> Real:
        """(N, Q, receivers), from the distances (N, Q) to the targets."""
        sizes, settings = self.sizes, self._settings
        if not self._network.receive_aps:
            return np.zeros((sizes.aps, 0, 1))
        back = geometry.distances(positions.targets, positions.receivers)
        # Steering vectors have unit norm, so the gains of both arrays belong here.
        processing_gain = sizes.antennas**2 * settings.snapshots
        return processing_gain * path_loss.radar_gain(
            outward[..., None], back, settings.radar_cross_section_m2, settings.carrier_ghz
        )


def _watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)
