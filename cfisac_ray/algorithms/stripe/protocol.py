"""The best SINR, or the best sensing at an SINR floor, from sums that are added up along the way.

No link's load grows with the number of APs. Messages are in the units of `units.py`.
"""

from typing import Self

from pydantic import Field, model_validator

from cfisac_ray.algorithms.shared.local_beams import lone_precoder, require_all_users
from cfisac_ray.algorithms.shared.max_min import max_min_at_ap, max_min_at_server
from cfisac_ray.algorithms.stripe.floor import floor_at_ap, floor_at_server
from cfisac_ray.arrays import Complex
from cfisac_ray.nodes import AccessPoint, CentralServer, Protocol, Script
from cfisac_ray.objective import Objective
from cfisac_ray.settings import Settings


class StripeAccessPoint(AccessPoint):
    wake_on_missed = True

    def run(self) -> Script:
        local, parameters = self.local, self.parameters
        require_all_users(local)
        self.precoder = lone_precoder(local, 1.0)[:, : len(local.channel)]
        if parameters.sinr_floor_db is None or not len(local.steering):
            yield from max_min_at_ap(local, parameters.passes, self._transmit)
        else:
            yield from floor_at_ap(local, parameters, self._transmit)

    def _transmit(self, precoder: Complex) -> None:
        self.precoder = precoder


class StripeServer(CentralServer):
    """Answers every round with a broadcast, which is what the APs count."""

    def run(self) -> Script:
        network, parameters = self.network, self.parameters
        if parameters.sinr_floor_db is None or not network.targets:
            last, ending = yield from max_min_at_server(network, parameters.passes)
        else:
            last, ending = yield from floor_at_server(network, parameters)
        self.finish(*ending)
        return last


class Stripe(Protocol):
    """Near the best SINR, or the best sensing at a floor, from sums added along a chain."""

    access_point = StripeAccessPoint
    server = StripeServer

    class Parameters(Settings):
        passes: int = Field(
            3, ge=1, le=500, description="updates of the dual variables; each takes one round"
        )
        sinr_floor_db: float | None = Field(
            None, ge=-100, le=100, description="maximise sensing, with every SINR at least this"
        )
        error_aware: bool = Field(
            False, description="hold the floor for the expected SINR under estimation error"
        )

        @property
        def objective(self) -> Objective:
            return Objective(
                maximises="min_sinr_db" if self.sinr_floor_db is None else "sensing_snr_db",
                sinr_floor_db=self.sinr_floor_db,
                error_aware=self.error_aware,
            )

        @model_validator(mode="after")
        def _error_aware_needs_a_floor(self) -> Self:
            if self.error_aware and self.sinr_floor_db is None:
                raise ValueError("error_aware needs sinr_floor_db")
            return self
