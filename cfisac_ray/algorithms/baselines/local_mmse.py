"""Local MMSE precoding with white estimation errors. It is not the monograph's LP-MMSE.

User k's beam is (Σ_i p·(ĥ_iᴴĥ_i + e_i·I) + σ²I)⁻¹ĥ_kᴴ, over the users i that the AP serves, with
e_i the variance of the estimation error and p an equal share of the AP's power. A target's
beam is the same inverse applied to its steering vector, which spares the served users even where
they leave no null space.
"""

from pydantic import Field

from cfisac_ray.algorithms.baselines.local import RegularisedAccessPoint, RegularisedParameters
from cfisac_ray.arrays import Complex
from cfisac_ray.nodes import Protocol
from cfisac_ray.objective import Objective


class LocalMmseAccessPoint(RegularisedAccessPoint):
    def loading(self) -> float:
        return super().loading() + float(self.local.error_variance[self.local.served_users].sum())

    def sensing_beams(self) -> Complex:
        return self._factors.sensing_beams(self.local.steering, self.loading())


class LocalMmse(Protocol, stacked=True):
    """Local MMSE at each AP, aware of its estimation error's power, with no messages."""

    access_point = LocalMmseAccessPoint
    objective = Objective(maximises="min_sinr_db")

    class Parameters(RegularisedParameters):
        gain_exponent: float | None = Field(
            0.5, ge=-2, le=2, description="a user's power is proportional to its gain to this power"
        )
