"""What the protocols that reach the optimum share: their parameters, AP and server."""

from math import sqrt
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from cfisac_ray.algorithms.shared.local_beams import all_columns, precoder_alone, served_columns
from cfisac_ray.algorithms.units import scaled_channel, scaled_sensing_gain
from cfisac_ray.arrays import Complex
from cfisac_ray.nodes import AccessPoint, CentralServer, Inapplicable, Message, Network, Protocol
from cfisac_ray.objective import TRADE_OFF, Objective
from cfisac_ray.settings import Settings

Decibels = Annotated[float, Field(ge=-100, le=100)]
# A bad value is judged as the one form that it has. Error messages leave out tags in brackets.
Floors = Annotated[
    Annotated[Decibels, Tag("[one]")]
    | Annotated[list[Decibels], Field(min_length=1), Tag("[each]")],
    Discriminator(lambda value: "[each]" if isinstance(value, list) else "[one]"),
]
Weight = Annotated[float, Field(ge=0, le=1e12)]


class Precoder(Message):
    """CS → AP, at P = 1: a column per served user and per target, in the report's coordinates."""

    matrix: Complex


class OptimumAccessPoint(AccessPoint):
    """Reports its channel once, and transmits what the CS answers."""

    def report(self, channel: Complex, weighted_steering: Complex) -> Message:
        """The uplink for H (K, M) and ζ·a (Q, M)."""
        raise NotImplementedError

    def start(self) -> Message:
        local, channel = self.local, scaled_channel(self.local)
        # What this AP sends if no answer comes.
        self._keep_within_power(precoder_alone(local, channel, 0.5))
        return self.report(channel, np.sqrt(scaled_sensing_gain(local))[:, None] * local.steering)

    def transmit(self, columns: Complex) -> None:
        """Take the CS's columns, in this AP's antennas."""
        self._keep_within_power(all_columns(self.local, columns))

    def _keep_within_power(self, precoder: Complex) -> None:
        """Take a precoder at P = 1, which rounding may have pushed over its power."""
        norm = sqrt(np.vdot(precoder, precoder).real)
        self.precoder = precoder * (sqrt(self.local.max_power) / max(norm, 1))


class OptimumServer(CentralServer):
    """Solves over the APs that it heard, and answers those."""

    def read(self, report: Any) -> tuple[Complex, Complex]:
        """H (K, ·) and ζ·a (Q, ·) from one uplink."""
        raise NotImplementedError

    def errors(self, aps: list[int]) -> Complex | None:
        """Of these APs' estimates, as `Conditions` has them. None takes them for the truth."""
        return None

    def receive(self, reports: dict[int, Any]) -> dict[int, Any] | None:
        if not reports:
            self.finish("not_converged", "no AP's channel reached the CS")
            return None
        channels, steerings = zip(*map(self.read, reports.values()), strict=True)
        precoders, converged = self.solve(list(reports), np.array(channels), np.array(steerings))
        if not converged:
            self.finish("not_converged", "the solver could not prove that this is the optimum")
        elif len(reports) < self.network.aps:
            self.finish("ok", f"solved over {len(reports)} of the {self.network.aps} APs")
        else:
            self.finish()
        return {
            ap: Precoder(served_columns(precoder, self.network.serving[ap]))
            for ap, precoder in zip(reports, precoders, strict=True)
        }

    def solve(
        self, aps: list[int], channel: Complex, weighted_steering: Complex
    ) -> tuple[Complex, bool]:
        from cfisac_ray.algorithms.optimum.solver import modes
        from cfisac_ray.algorithms.optimum.solver.problem import Conditions

        solver, objective = self.parameters.solver, self.parameters.objective
        conditions = Conditions(
            self.errors(aps), self.network.serving[aps], objective.target_weights
        )
        if reason := modes.refusal(channel, weighted_steering, solver, conditions):
            raise Inapplicable(reason)
        solution = modes.solve(
            channel,
            weighted_steering,
            floor=objective.linear_floor,
            tradeoff=objective.tradeoff,
            solver=solver,
            conditions=conditions,
        )
        return solution.precoders, solution.converged


class OptimumParameters(Settings):
    """With neither a floor nor a trade-off, the weakest user's SINR is maximised."""

    sinr_floor_db: Floors | None = Field(
        None, description="maximise sensing with every SINR at least this; a list sets it by user"
    )
    tradeoff: float | None = Field(
        None, ge=0, le=1, description="λ: maximise λ·SINR + (1 − λ)·echo power"
    )
    sensing: Literal["weakest", "sum"] = Field(
        "weakest", description="the weakest target's SNR, or a weighted sum over the targets"
    )
    target_weights: list[Weight] | None = Field(
        None, description="the weights of that sum, scaled to add up to 1; equal if unset"
    )
    solver: Literal["dual", "cvxpy"] = Field(
        "dual", description="a fast Lagrangian dual method, or cone programs for Clarabel"
    )

    @model_validator(mode="after")
    def _one_mode(self) -> Self:
        if self.sinr_floor_db is not None and self.tradeoff is not None:
            raise ValueError("give sinr_floor_db or tradeoff, not both; neither means max-min")
        if self.sensing == "sum" and self.sinr_floor_db is None and self.tradeoff is None:
            raise ValueError(
                'sensing = "sum" needs sinr_floor_db or tradeoff: max-min does not sense'
            )
        if self.target_weights is not None and self.sensing != "sum":
            raise ValueError('target_weights needs sensing = "sum"')
        if self.target_weights is not None and not any(self.target_weights):
            raise ValueError("target_weights needs a weight above 0")
        return self

    @property
    def objective(self) -> Objective:
        return self._objective(error_aware=False)

    def _objective(self, error_aware: bool) -> Objective:
        floor_db, weights = self.sinr_floor_db, self.target_weights
        if self.tradeoff is not None:
            score = TRADE_OFF
        elif floor_db is not None:
            score = "sensing_snr_db" if weights is None else "weighted_sensing_snr_db"
        else:
            score = "expected_min_sinr_db" if error_aware else "min_sinr_db"
        return Objective(
            maximises=score,
            sinr_floor_db=None if isinstance(floor_db, list) else floor_db,
            user_floors_db=floor_db if isinstance(floor_db, list) else None,
            tradeoff=self.tradeoff,
            error_aware=error_aware,
            target_weights=None if weights is None else [each / sum(weights) for each in weights],
        )


class Optimum(Protocol):
    """A protocol whose CS solves the whole problem. Its results carry the certified bounds."""

    Parameters = OptimumParameters

    @classmethod
    def choose(cls, parameters: OptimumParameters, network: Network) -> dict[str, Any]:
        if parameters.sensing == "sum" and parameters.target_weights is None and network.targets:
            return {"target_weights": [1.0] * network.targets}
        return {}
