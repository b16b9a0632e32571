"""The running example of "Foundations of User-Centric Cell-Free Massive MIMO".

That is the monograph by Demir, Björnson and Sanguinetti (2021). Powers are in watts, gains are
ratios, and lengths are in metres.
"""

from math import log10
from typing import Literal

import numpy as np
from pydantic import Field

from cfisac_ray.arrays import Real
from cfisac_ray.radio import geometry
from cfisac_ray.radio.drop import Drop, DropSource, Positions
from cfisac_ray.radio.fading import Fading
from cfisac_ray.radio.physical import AngularSpread, PhysicalChannel
from cfisac_ray.radio.placement import AP_HEIGHTS_M, PositionSettings, fixed_or_drawn, height_field
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.seeding import generator

GAIN_AT_ONE_METRE_DB = -30.5
LOSS_PER_DECADE_DB = 36.7
SHADOWING_DB = 4.0
SHADOWING_HALVES_OVER_M = 9.0


class BookChannel(PositionSettings, PhysicalChannel):
    """The cell-free monograph's wrap-around square, with correlated Rayleigh fading."""

    model: Literal["book"] = "book"
    power_dbm: float = Field(
        10 * log10(200),
        ge=-100,
        le=100,
        description="the power limit of each AP; the default is 200 mW",
    )
    carrier_ghz: float = Field(
        2.0, ge=0.5, le=100, description="the carrier frequency, for echoes only"
    )
    angular_spread_deg: AngularSpread = Field(
        15.0,
        description="the standard deviation of local scattering: one angle, or [azimuth, "
        "elevation]",
    )
    ap_height_m: float = height_field(11.5, AP_HEIGHTS_M)
    area_side_m: float = Field(1000.0, ge=1, le=1e5, description="the side of the square")
    shadowing: bool = Field(
        True, description="whether links have log-normal shadowing, correlated between nearby users"
    )

    def source(self, network: NetworkSettings, realizations: int) -> DropSource:
        return BookDrops(self, network, realizations)

    def offsets(self, aps: Real, points: Real) -> Real:
        """(APs, points, 3): the shortest way across the joined edges, as the arrays see it.

        The monograph's arrays point along −y, which is our linear array in a mirror.
        """
        return geometry.offsets(aps, points, self.area_side_m) * (1, -1, 1)

    def fading(self, antennas: int, aps: Real, users: Real, gain: Real) -> Fading:
        """Of the links between the positions `aps` and `users`, with the mean gains (N, K)."""
        scatter = self.scatter("linear", antennas, self.offsets(aps, users), gain)
        return Fading(np.zeros((*gain.shape, antennas), complex), gain, scatter=scatter)


class BookDrops:
    available_drops: int | None = None
    equal_channel_gains = False
    equal_sensing_gains = False

    def __init__(self, settings: BookChannel, network: NetworkSettings, realizations: int) -> None:
        self.sizes = network.sizes(realizations)
        self._settings = settings
        self._all_aps, self._receive_aps = network.aps, network.receive_aps
        self._listed = settings.listed(network)

    def drop(self, seed: int, index: int) -> Drop:
        sizes, settings, side = self.sizes, self._settings, self._settings.area_side_m
        aps, users, targets = self._place(seed, index)
        transmitters, receivers = geometry.split_roles(aps, targets, self._receive_aps, side)
        positions = Positions(aps[transmitters], aps[receivers], users, targets[: sizes.targets])
        gain = self._gain(aps, users, generator(seed, index, "shadowing"))[transmitters]
        fading = settings.fading(sizes.antennas, positions.aps, users, gain)
        toward_targets = settings.offsets(positions.aps, positions.targets)
        outward, steering = geometry.along("linear", sizes.antennas, toward_targets)
        return Drop(
            channel=fading.draw(generator(seed, index, "fading"), sizes.realizations),
            steering=steering,
            echo_gain=settings.echo_gain(sizes.antennas, positions, outward, side),
            large_scale_gain=gain,
            noise_power=settings.noise_power,
            max_power=settings.max_power,
            fading=fading,
            positions=positions,
        )

    def _place(self, seed: int, index: int) -> tuple[Real, Real, Real]:
        """All APs, the users and at least one target. Changing a count moves nobody."""
        settings, sizes = self._settings, self.sizes

        def placed(kind: str, listed: Real | None, count: int, height: float) -> Real:
            ground = (generator(seed, index, kind).random((count, 2)) - 0.5) * settings.area_side_m
            return fixed_or_drawn(listed, ground, height)

        aps, users, targets = self._listed
        return (
            placed("layout", aps, self._all_aps, settings.ap_height_m),
            placed("users", users, sizes.users, settings.user_height_m),
            placed("targets", targets, max(sizes.targets, 1), settings.target_height_m),
        )

    def _gain(self, aps: Real, users: Real, rng: np.random.Generator) -> Real:
        """(APs, K), linear."""
        side = self._settings.area_side_m
        distance = np.maximum(geometry.distances(aps, users, side), 1.0)
        gain_db = GAIN_AT_ONE_METRE_DB - LOSS_PER_DECADE_DB * np.log10(distance)
        if self._settings.shadowing:
            # A triangular factor keeps the first users' shadowing when more users are added.
            factor = np.linalg.cholesky(_shadowing_correlation(users, side))
            gain_db += SHADOWING_DB * (factor @ rng.standard_normal((len(users), len(aps)))).T
        return 10 ** (gain_db / 10)


def _shadowing_correlation(users: Real, side: float) -> Real:
    """(K, K), positive definite even where users stand on one spot."""
    # Wrapped distances need not give a valid covariance. Chords of the two circles that the joined
    # edges form always do, and are the same where it matters: 0.15% shorter at 30 m of 1 km.
    ground = users[:, :2]
    chords = np.sin(geometry.offsets(ground, ground) * (np.pi / side)) * (side / np.pi)
    apart = np.linalg.norm(chords, axis=-1)
    return 2 ** (-apart / SHADOWING_HALVES_OVER_M) + 1e-10 * np.eye(len(users))
