"""L-MMSE and LP-MMSE, the distributed precoders of the cell-free monograph.

User k's beam at an AP is (Σ_i (ĥ_iᴴĥ_i + C_i) + σ²/p·I)⁻¹ĥ_kᴴ, with C_i the covariance of the
estimation error and p the uplink power. The sum is over every user for L-MMSE, and over those that
the AP serves for LP-MMSE.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.baselines.local import LocalAccessPoint, SplitParameters
from cfisac_ray.algorithms.monograph.loaded_gram import solve_loaded_gram
from cfisac_ray.algorithms.shared.local_beams import served_rows
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Inapplicable, Local, Network, Protocol
from cfisac_ray.objective import Objective
from cfisac_ray.radio.beams import sensing_beams
from cfisac_ray.radio.matrices import adjoint

#: Of N × K × M × M. The CS holds a few arrays of that size, 16 bytes an entry.
MAX_COVARIANCE_ENTRIES = 20_000_000


class MmseParameters(SplitParameters):
    uplink_power: float | None = Field(
        None,
        ge=1e-60,
        le=1e60,
        description="p of the loading σ²/p, linear; if unset, the pilots' power or else max_power",
    )
    draws: int = Field(
        200,
        ge=1,
        le=10_000,
        description="channel draws for the mean beam norms, under an average or total power limit",
    )

    def noise_loading(self, known: Local | Network) -> float:
        """σ²/p, in the scenario's own units."""
        return known.noise_power / (self.uplink_power or known.pilot_power or known.max_power)


def require_room_for_covariances(local: Local) -> None:
    users, antennas = local.channel.shape[-2:]
    if (entries := local.aps * users * antennas**2) > MAX_COVARIANCE_ENTRIES:
        raise Inapplicable(
            f"APs × users × antennas² is {entries:,}, and this protocol takes covariances of "
            f"at most {MAX_COVARIANCE_ENTRIES:,} entries; local_mmse and central_rzf need none"
        )


class LpMmseAccessPoint(LocalAccessPoint):
    def spared_rows(self, channel: Complex) -> Complex:
        """Of (..., K, M), those of the users whose channels are in the sum."""
        return served_rows(self.local, channel)

    def user_beams(self) -> Complex:
        return self._beams(self.local.channel)

    def sensing_beams(self) -> Complex:
        loading = float(self._loading.trace().real) / len(self._loading)
        return sensing_beams(self.spared_rows(self.local.channel), self.local.steering, loading)

    def mean_beam_powers(self) -> Real | None:
        with suppress(Inapplicable):
            beams = self._beams(self.local.draw(self.parameters.draws))
            return np.square(np.abs(beams)).sum(axis=1).mean(axis=0)
        return None

    def _beams(self, channel: Complex) -> Complex:
        served = adjoint(served_rows(self.local, channel))
        return solve_loaded_gram(self.spared_rows(channel), self._loading, served)

    @cached_property
    def _loading(self) -> Complex:
        """(M, M). A node lives for one drop, and so do its statistics."""
        require_room_for_covariances(self.local)
        errors = self.spared_rows(self.local.error_covariance.swapaxes(0, 1)).sum(axis=1)
        return errors + self.parameters.noise_loading(self.local) * np.eye(len(errors))


class LMmseAccessPoint(LpMmseAccessPoint):
    def spared_rows(self, channel: Complex) -> Complex:
        return channel


class LpMmse(Protocol, stacked=True):
    """The monograph's LP-MMSE: each AP spares the users that it serves, with no messages."""

    access_point = LpMmseAccessPoint
    objective = Objective(maximises="min_sinr_db")

    class Parameters(MmseParameters):
        gain_exponent: float = Field(
            0.5, ge=-2, le=2, description="a user's power is proportional to its gain to this power"
        )


class LMmse(LpMmse, stacked=True):
    """The monograph's L-MMSE: each AP spares every user, with no messages."""

    access_point = LMmseAccessPoint
