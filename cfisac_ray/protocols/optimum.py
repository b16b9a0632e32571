"""What the protocols that reach the optimum share: their parameters, AP and server."""

from math import sqrt
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cfisac_ray.arrays import Complex
from cfisac_ray.nodes import AccessPoint, CentralServer, Inapplicable, Message, Protocol
from cfisac_ray.protocols.clusters import require_all_users
from cfisac_ray.protocols.units import scaled_channel, scaled_sensing_gain
from cfisac_ray.radio.beams import ChannelFactors, split_power
from cfisac_ray.settings import Settings


class Precoder(Message):
    """CS → AP, at P = 1: a column per user and per target, in the coordinates of the report."""

    matrix: Complex


class OptimumAccessPoint(AccessPoint):
    """Reports its channel once, and transmits what the CS answers."""

    def report(self, channel: Complex, weighted_steering: Complex) -> Message:
        """The uplink for H (K, M) and ζ·a (Q, M)."""
        raise NotImplementedError

    def start(self) -> Message:
        require_all_users(self.local)
        channel, steering = scaled_channel(self.local), self.local.steering
        # What this AP sends if no answer comes.
        factors = ChannelFactors(channel)
        self.transmit(split_power(factors.zero_forcing(), factors.sensing_beams(steering), 0.5))
        return self.report(channel, np.sqrt(scaled_sensing_gain(self.local))[:, None] * steering)

    def transmit(self, precoder: Complex) -> None:
        """Take a precoder at P = 1, which rounding may have pushed over its power."""
        norm = sqrt(np.vdot(precoder, precoder).real)
        self.precoder = precoder * (sqrt(self.local.max_power) / max(norm, 1))


class OptimumServer(CentralServer):
    """Solves over the APs that it heard, and answers those."""

    def read(self, report: Any) -> tuple[Complex, Complex]:
        """H (K, ·) and ζ·a (Q, ·) from one uplink."""
        raise NotImplementedError

    def receive(self, reports: dict[int, Any]) -> dict[int, Precoder] | None:
        if not reports:
            self.finish("not_converged", "no AP's channel reached the CS")
            return None
        channels, steerings = zip(*map(self.read, reports.values()), strict=True)
        precoders, converged = self.solve(np.array(channels), np.array(steerings))
        if not converged:
            self.finish("not_converged", "the solver could not prove that this is the optimum")
        elif len(reports) < self.network.aps:
            self.finish("ok", f"solved over {len(reports)} of the {self.network.aps} APs")
        else:
            self.finish()
        return dict(zip(reports, map(Precoder, precoders), strict=True))

    def solve(self, channel: Complex, weighted_steering: Complex) -> tuple[Complex, bool]:
        from cfisac_ray.solvers.optimum import modes

        solver, floor_db = self.parameters.solver, self.parameters.sinr_floor_db
        if reason := modes.refusal(channel, weighted_steering, solver):
            raise Inapplicable(reason)
        solution = modes.solve(
            channel,
            weighted_steering,
            floor=None if floor_db is None else 10 ** (floor_db / 10),
            tradeoff=self.parameters.tradeoff,
            solver=solver,
        )
        return solution.precoders, solution.converged


class Optimum(Protocol):
    """A protocol whose CS solves the whole problem. Its results carry the certified bounds."""

    class Parameters(Settings):
        """With neither a floor nor a trade-off, the weakest user's SINR is maximised."""

        sinr_floor_db: float | None = Field(
            None, ge=-100, le=100, description="maximise sensing, with every SINR at least this"
        )
        tradeoff: float | None = Field(
            None, ge=0, le=1, description="λ: maximise λ·SINR + (1 − λ)·echo power"
        )
        solver: Literal["dual", "cvxpy"] = Field(
            "dual", description="prices on the APs' power, or cone programs for Clarabel"
        )

        @model_validator(mode="after")
        def _one_mode(self) -> Self:
            if self.sinr_floor_db is not None and self.tradeoff is not None:
                raise ValueError("give sinr_floor_db or tradeoff, not both; neither means max-min")
            return self
