"""JointOpt: consensus ADMM on the common SINR target γ.

The two scripts are Algorithm 2 of the paper, with its step numbers. `local_problem.py` states what
an AP solves.
"""

from itertools import count
from math import sqrt
from typing import Any, Literal

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.jointopt.local_problem import LocalProblem, LocalSolver
from cfisac_ray.algorithms.jointopt.messages import (
    Consensus,
    ConsensusWithGains,
    LastReports,
    MeanGains,
    OwnGains,
    Repeat,
    Report,
    Stop,
    await_consensus,
)
from cfisac_ray.algorithms.shared.local_beams import require_all_users
from cfisac_ray.algorithms.units import NOISE_POWER, scaled_channel
from cfisac_ray.arrays import Real
from cfisac_ray.nodes import AccessPoint, CentralServer, Local, Network, Protocol, Script
from cfisac_ray.objective import TRADE_OFF, Objective
from cfisac_ray.settings import Settings

FIRST_TARGET = 0.001
PENALTY_STEP = 2.0  # Ψ, and also the first ξ
MAX_PENALTY = 100.0
DAMPING = 0.3  # the share of the old ψ in the new one
TOLERANCE = 0.01  # relative to γ


class JointOptAccessPoint(AccessPoint):
    def local_solver(self, problem: LocalProblem) -> LocalSolver:
        """The solver of this run. It is imported here so that the CS never loads it."""
        if self.parameters.solver == "cvxpy":
            from cfisac_ray.algorithms.jointopt.local_cvxpy import CvxpyLocalSolver

            return CvxpyLocalSolver(problem)
        from cfisac_ray.algorithms.jointopt.local_exact import ExactLocalSolver

        return ExactLocalSolver(problem)

    def run(self) -> Script:
        require_all_users(self.local)
        solver = self.local_solver(_local_problem(self.local, self.parameters))
        gains = OwnGains(self.local, self.parameters)

        # Step 2: the first W_a, ν_a and ξ. The CS needs every ψ_a for step 3.
        interference, self.precoder = solver.start()
        dual, penalty = 0.0, PENALTY_STEP
        opening = gains.opening(interference)
        consensus = yield from await_consensus(opening, opening)
        if consensus is None:
            return

        for iteration in count(1):
            if isinstance(consensus, ConsensusWithGains):
                solver.reweigh(*gains.weights(consensus))
            # Steps 5 and 6: from γ, ψ, ν_a and ξ, solve for γ_a and W_a.
            target, interference, self.precoder = solver.step(
                consensus.interference, consensus.target - dual, penalty
            )
            # Step 7: share ψ_a, and γ_a + ν_a for step 9.
            consensus = yield from await_consensus(Report(target + dual, interference), opening)
            if consensus is None:
                return  # step 16, which the CS has decided
            dual += target - consensus.target  # step 13
            penalty = min(MAX_PENALTY, penalty + PENALTY_STEP * iteration)  # step 14


class JointOptServer(CentralServer):
    def run(self) -> Script:
        is_printed = self.parameters.variant == "printed"
        heard, gains = LastReports(self.network), MeanGains(self.network.aps)
        target, interference = FIRST_TARGET, None

        reports = yield
        for iteration in count():  # iteration 0 takes the openings
            if reports:
                heard.note(reports, target)
                gains.note(reports)
                # Step 10, which in iteration 0 gives the ψ of step 3.
                interference = _total_interference(heard, interference, is_printed)

            if reports and heard.proposals:
                # Step 9.
                previous, target = target, sum(heard.proposals.values()) / len(heard.proposals)
                # Step 16. Unless as printed, γ must also have settled.
                residual = heard.residual(target)
                self.record(gamma=target, residual=residual)
                change = 0.0 if is_printed else abs(target - previous)
                tolerance = TOLERANCE * max(abs(target), FIRST_TARGET)
                if heard.confirm(max(residual, change) < tolerance, reports):
                    self.finish()
                    return Stop()

            if iteration >= self.parameters.max_iterations:
                self.finish("not_converged", f"no consensus within max_iterations = {iteration}")
                return Stop()
            if interference is None:
                reports = yield Repeat()
            else:
                reports = yield gains.added_to(Consensus(target, interference))  # steps 3 and 11


class JointOpt(Protocol):
    """Each AP optimises its own beams and power; ADMM brings the APs to one SINR target."""

    access_point = JointOptAccessPoint
    server = JointOptServer

    class Parameters(Settings):
        tradeoff: float = Field(0.6, ge=0, le=1, description="λ: 0 is all sensing, 1 is all SINR")
        solver: Literal["exact", "cvxpy"] = Field(
            "exact", description="how each AP solves its own problem"
        )
        variant: Literal["repaired", "printed"] = Field(
            "repaired", description="printed follows the paper's text, and serves users poorly"
        )
        max_iterations: int = Field(
            25,
            ge=1,
            le=10_000,
            description="the cap on iterations",
        )
        share: Literal["auto", "equal", "gain"] = Field(
            "auto", description="η, an AP's part of a user's SINR; auto is gain with path loss"
        )
        target_weights: Literal["auto", "equal", "gain"] = Field(
            "auto", description="κ, an AP's weight on a target; auto is gain where echoes differ"
        )

        @property
        def objective(self) -> Objective:
            return Objective(maximises=TRADE_OFF, tradeoff=self.tradeoff)

    @classmethod
    def choose(cls, parameters: Any, network: Network) -> dict[str, Any]:
        is_equal = {
            "share": network.equal_channel_gains,
            "target_weights": network.equal_sensing_gains or not network.targets,
        }
        return {
            name: "equal" if equal else "gain"
            for name, equal in is_equal.items()
            if getattr(parameters, name) == "auto"
        }


def _local_problem(local: Local, parameters: Any) -> LocalProblem:
    return LocalProblem(
        channel=scaled_channel(local),
        steering=local.steering,
        noise_power=NOISE_POWER,
        tradeoff=parameters.tradeoff,
        share=1 / local.aps,
        printed=parameters.variant == "printed",
        precoder_scale=sqrt(local.max_power),
    )


def _total_interference(heard: LastReports, previous: Real | None, is_printed: bool) -> Real:
    """(K,): ψ. As printed the APs' amplitudes add; otherwise their powers do, and ψ is damped."""
    if is_printed:
        return heard.unheard_factor * heard.interference.sum(axis=0)
    root_of_powers = np.hypot.reduce(heard.interference)
    if previous is None:
        return sqrt(heard.unheard_factor) * root_of_powers
    return (1 - DAMPING) * sqrt(heard.unheard_factor) * root_of_powers + DAMPING * previous
