"""Urban channels in physical units: powers in watts, gains as ratios, lengths in metres."""

from typing import Literal

import numpy as np
from pydantic import Field

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.errors import InputError
from cfisac_ray.radio import geometry, path_loss
from cfisac_ray.radio.antenna_arrays import ArrayKind
from cfisac_ray.radio.drop import Drop, DropSource, Positions
from cfisac_ray.radio.fading import Fading
from cfisac_ray.radio.physical import PhysicalChannel
from cfisac_ray.radio.placement import Placement, PlacementSettings
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.seeding import generator


class UmiChannel(PlacementSettings, PhysicalChannel):
    """3GPP TR 38.901 urban micro street canyon, with echoes by the radar equation."""

    model: Literal["umi"] = "umi"
    array: ArrayKind = Field("circular", description="the shape of every AP's array")
    shadowing: bool = Field(True, description="whether links have independent log-normal shadowing")
    line_of_sight: Literal["random", "always", "never"] = Field(
        "random",
        description="whether AP–user links have a direct ray: `always`, `never`, or `random` with "
        "the standard's probability",
    )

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
                "ring_radius_m and area_radius_m; the rest lies around area_centre_m"
            )
        too_short = self._placement.share_of_links_under(path_loss.MIN_DISTANCE_M)
        if too_short > 0.5:
            raise InputError(
                f"channel: {too_short:.0%} of the links between APs and users are under "
                f"{path_loss.MIN_DISTANCE_M:g} m along the ground, where the UMi path loss does "
                "not hold and gives them all one gain. Positions and area_radius_m are in metres, "
                "not degrees. For a room, use a channel function or a channel file"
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
            echo_gain=settings.echo_gain(sizes.antennas, positions, outward),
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
        offset = geometry.offsets(positions.aps, positions.users)
        distance, steering = geometry.along(settings.array, antennas, offset)
        variance = gain / (1 + k_factor)
        delay = np.exp(-2j * np.pi * distance / path_loss.wavelength_m(settings.carrier_ghz))
        direct = (np.sqrt(antennas * k_factor * variance) * delay)[..., None] * steering
        # Users receive h·w and targets aᴴw, so a line of sight is the conjugate steering vector.
        return Fading(
            direct.conj(),
            variance,
            scatter=settings.scatter(settings.array, antennas, offset, variance),
        )
