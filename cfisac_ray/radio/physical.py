"""What the models in physical units share: powers in watts, noise, scatter and echoes."""

from math import log10, radians
from typing import Annotated

import numpy as np
from pydantic import Field

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio import geometry, path_loss
from cfisac_ray.radio.antenna_arrays import ArrayKind
from cfisac_ray.radio.correlation import local_scattering
from cfisac_ray.radio.drop import Positions
from cfisac_ray.radio.settings import ChannelSettings, watts
from cfisac_ray.settings import refused_with

THERMAL_NOISE_DBM_PER_HZ = -174.0
USUAL_PILOT_POWER_DBM = 20.0
MAX_SPREAD_DEG = 180

Degrees = Annotated[float, Field(strict=True, ge=0, le=MAX_SPREAD_DEG)]
AngularSpread = Degrees | tuple[Degrees, Degrees] | None


class PhysicalChannel(ChannelSettings):
    power_dbm: float = Field(30.0, ge=-100, le=100, description="the power limit of each AP")
    bandwidth_mhz: float = Field(
        20.0,
        ge=1e-3,
        le=1e4,
        description="the noise is −174 dBm/Hz over this band, plus the noise figure",
    )
    noise_figure_db: float = Field(
        7.0, ge=0, le=100, description="the noise figure of users and receive APs"
    )
    carrier_ghz: float = Field(3.5, ge=0.5, le=100, description="the carrier frequency")
    radar_cross_section_m2: float = Field(
        1.0, ge=1e-9, le=1e9, description="the mean cross-section of each target"
    )
    snapshots: int = Field(
        20, ge=1, le=10**9, description="how many samples of an echo are added coherently"
    )
    delay_spread_ns: float = Field(
        100.0, ge=0, le=1e6, description="the RMS delay spread of the scatter, under `subbands`"
    )
    angular_spread_deg: AngularSpread = Field(
        None,
        description="the standard deviation of local scattering: one angle, or [azimuth, "
        "elevation]; by default the scatter is white",
    )

    _one_message = refused_with(
        "angular_spread_deg",
        f"give one angle from 0 to {MAX_SPREAD_DEG} degrees, or [azimuth, elevation]",
    )

    @property
    def max_power(self) -> float:
        """P in watts."""
        return watts(self.power_dbm)

    @property
    def noise_power(self) -> float:
        """σ² in watts."""
        bandwidth_db_hz = 10 * log10(self.bandwidth_mhz * 1e6)
        return watts(THERMAL_NOISE_DBM_PER_HZ + bandwidth_db_hz + self.noise_figure_db)

    def scatter(self, array: ArrayKind, antennas: int, offset: Real, power: Real) -> Complex | None:
        """(N, K, M, M): the covariance of scatter around the links `offset` (N, K, 3).

        `power` (N, K) is per antenna. With no angular spread the scatter is white, which is None.
        """
        spread = self.angular_spread_deg
        if spread is None:
            return None
        azimuth, elevation = map(radians, spread if isinstance(spread, tuple) else (spread, spread))
        correlation = local_scattering(array, antennas, offset, azimuth, elevation)
        return power[..., None, None] * correlation

    def echo_gain(
        self, antennas: int, positions: Positions, outward: Real, period: float | None = None
    ) -> Real:
        """(N, Q, receivers), from the distances (N, Q) to the targets."""
        if not len(positions.receivers):
            return np.zeros((len(positions.aps), 0, 1))
        back = geometry.distances(positions.targets, positions.receivers, period)
        # Steering vectors have unit norm, so the gains of both arrays belong here.
        processing_gain = antennas**2 * self.snapshots
        return processing_gain * path_loss.radar_gain(
            outward[..., None], back, self.radar_cross_section_m2, self.carrier_ghz
        )

    def _usual_pilot_power(self, max_power: float) -> float:
        return watts(USUAL_PILOT_POWER_DBM)
