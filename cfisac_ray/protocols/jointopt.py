"""JointOpt: Algorithm 2 of the paper, consensus ADMM on the common SINR target γ.

Messages are in the units of `units.py`. `solvers/local_problem.py` states what an AP solves.
"""

from math import sqrt
from typing import Any, Literal

import numpy as np
from pydantic import Field

from cfisac_ray.arrays import Real
from cfisac_ray.nodes import AccessPoint, Answer, CentralServer, Message, Network, Protocol
from cfisac_ray.protocols.clusters import require_all_users
from cfisac_ray.protocols.units import scaled_channel, scaled_sensing_gain
from cfisac_ray.settings import Settings
from cfisac_ray.solvers.local_problem import LocalProblem, LocalSolver
from cfisac_ray.solvers.units import NOISE_POWER

FIRST_TARGET = 0.001
PENALTY_STEP = 2.0  # also the first ξ
MAX_PENALTY = 100.0
DAMPING = 0.3  # the share of the old ψ in the new one
TOLERANCE = 0.01  # relative to γ


class Opening(Message):
    interference: Real  # (K,): ψ_au of the starting precoder


class OpeningWithGains(Opening):
    """Gains travel as amplitudes, whose range suits the narrow number formats."""

    channel_norms: Real  # (K,): ‖h_au‖; empty with equal shares
    echo_amplitudes: Real  # (Q,): ζ_aq; empty with equal target weights


class Report(Message):
    proposal: float  # γ_a + ν_a
    interference: Real  # (K,): ψ_au


class Consensus(Message):
    target: float  # γ
    interference: Real  # (K,): ψ_u


class ConsensusWithGains(Consensus):
    channel_norms: Real  # the root mean square of the APs' values
    echo_amplitudes: Real  # likewise


class Repeat(Message):
    """Asks for an opening that was lost."""


class Stop(Message):
    pass


class JointOptAccessPoint(AccessPoint):
    def local_solver(self, problem: LocalProblem) -> LocalSolver:
        """The solver of this run. It is imported here so that the CS never loads it."""
        if self.parameters.solver == "cvxpy":
            from cfisac_ray.solvers.local_cvxpy import CvxpyLocalSolver

            return CvxpyLocalSolver(problem)
        from cfisac_ray.solvers.local_exact import ExactLocalSolver

        return ExactLocalSolver(problem)

    def start(self) -> Message:
        local, parameters = self.local, self.parameters
        require_all_users(local)
        channel = scaled_channel(local)
        printed = parameters.variant == "printed"
        self._solver = self.local_solver(
            LocalProblem(
                channel,
                local.steering,
                NOISE_POWER,
                parameters.tradeoff,
                1 / local.aps,
                printed,
                sqrt(local.max_power),
            )
        )
        self._iterations = 0
        self._target = self._dual = 0.0  # γ_a and ν_a
        self._penalty = PENALTY_STEP  # ξ
        interference, self.precoder = self._solver.start()
        if not _exchanges_gains(parameters):
            self._opening = Opening(interference)
            return self._opening
        self._norms = self._echoes = np.empty(0)
        if parameters.share == "gain":
            self._norms = np.linalg.norm(channel, axis=1)
        if parameters.target_weights == "gain":
            self._echoes = np.sqrt(scaled_sensing_gain(local))
        self._opening = OpeningWithGains(interference, self._norms, self._echoes)
        return self._opening

    def receive(self, message: Consensus | Repeat | Stop) -> Message | None:
        if not isinstance(message, Consensus):
            return self._opening if isinstance(message, Repeat) else None
        if isinstance(message, ConsensusWithGains):
            users, targets = len(self.local.channel), len(self.local.steering)
            self._solver.reweigh(
                self._over_mean(self._norms, message.channel_norms, users) / self.local.aps,
                self._over_mean(self._echoes, message.echo_amplitudes, targets),
            )
        if self._iterations:
            self._dual += self._target - message.target
            self._penalty = min(MAX_PENALTY, self._penalty + PENALTY_STEP * self._iterations)
        self._iterations += 1
        self._target, interference, self.precoder = self._solver.step(
            message.interference, message.target - self._dual, self._penalty
        )
        return Report(self._target + self._dual, interference)

    def _over_mean(self, own: Real, typical: Real, count: int) -> Real:
        """(count,): this AP's gains over the APs' mean; 1 where that is zero or was not sent."""
        ratios = np.ones(count)
        if len(own):
            np.divide(own, typical, out=ratios, where=typical > 0)
        # Only rounding on the link can make one AP's gain exceed the sum.
        return np.minimum(ratios**2, self.local.aps)


class JointOptServer(CentralServer):
    def start(self) -> None:
        self._printed = self.parameters.variant == "printed"
        self._iterations = -1  # the openings are not an iteration
        self._target = FIRST_TARGET
        self._interference: Real | None = None
        # The last word from each AP, which stands in for a lost report.
        self._caused = np.zeros((self.network.aps, self.network.users))  # ψ_au
        self._proposals: dict[int, float] = {}  # γ_a + ν_a
        self._local_targets: dict[int, float] = {}  # γ_a
        self._heard: set[int] = set()
        self._settled: set[int] = set()  # APs that have reported since the stop test last failed
        self._gains: dict[int, OpeningWithGains] = {}
        self._uninformed: set[int] = set()  # APs not known to hold the present mean gains

    def receive(self, reports: dict[int, Any]) -> Answer:
        self._iterations += 1
        if reports:
            self._note(reports)
            self._update_interference()
            if self._proposals and self._update_target(reports):
                self.finish()
                return Stop()
        if self._iterations >= self.parameters.max_iterations:
            self.finish("not_converged", f"no consensus within max_iterations = {self._iterations}")
            return Stop()
        if self._interference is None:
            return Repeat()
        if self._uninformed:
            return self._answer_with_gains(self._interference)
        return Consensus(self._target, self._interference)

    def _note(self, reports: dict[int, Any]) -> None:
        known_gains = len(self._gains)
        for ap, report in reports.items():
            self._caused[ap] = report.interference
            if isinstance(report, Report):
                # ν_a is the AP's previous proposal less the γ that it has just answered.
                dual = self._proposals.get(ap, self._target) - self._target
                self._local_targets[ap] = report.proposal - dual
                self._proposals[ap] = report.proposal
            elif isinstance(report, OpeningWithGains):
                self._gains[ap] = report
        self._heard.update(reports)
        if len(self._gains) > known_gains:
            self._uninformed = set(range(self.network.aps))
        elif self._uninformed:
            self._uninformed.difference_update(reports)

    def _update_interference(self) -> None:
        unheard_factor = self.network.aps / len(self._heard)
        if self._printed:
            self._interference = unheard_factor * self._caused.sum(axis=0)
        elif self._interference is None:
            self._interference = sqrt(unheard_factor) * np.hypot.reduce(self._caused)
        else:
            fresh = (1 - DAMPING) * sqrt(unheard_factor) * np.hypot.reduce(self._caused)
            self._interference = fresh + DAMPING * self._interference

    def _update_target(self, reports: dict[int, Any]) -> bool:
        """Set γ, and say whether to stop."""
        previous = self._target
        target = self._target = sum(self._proposals.values()) / len(self._proposals)
        local_targets = self._local_targets.values()
        residual = max(max(local_targets) - target, target - min(local_targets))
        self.record(gamma=target, residual=residual)
        change = 0.0 if self._printed else abs(target - previous)
        if max(residual, change) >= TOLERANCE * max(abs(target), FIRST_TARGET):
            self._settled.clear()
            return False
        self._settled.update(ap for ap, report in reports.items() if isinstance(report, Report))
        return len(self._settled) == len(self._heard)

    def _answer_with_gains(self, interference: Real) -> Answer:
        openings = self._gains.values()
        plain = Consensus(self._target, interference)
        full = ConsensusWithGains(
            self._target,
            interference,
            _root_mean_square([opening.channel_norms for opening in openings]),
            _root_mean_square([opening.echo_amplitudes for opening in openings]),
        )
        return {
            ap: Repeat() if ap not in self._gains else full if ap in self._uninformed else plain
            for ap in range(self.network.aps)
        }


class JointOpt(Protocol):
    """Each AP optimises its own beams and power; ADMM brings the APs to one SINR target."""

    access_point = JointOptAccessPoint
    server = JointOptServer

    class Parameters(Settings):
        tradeoff: float = Field(0.6, ge=0, le=1, description="λ: 0 is all sensing, 1 is all SINR")
        solver: Literal["exact", "cvxpy"] = Field("exact", description="of each AP's problem")
        variant: Literal["repaired", "printed"] = Field(
            "repaired", description="printed follows the paper's text, and serves users poorly"
        )
        max_iterations: int = Field(25, ge=1, le=10_000, description="then not_converged")
        share: Literal["auto", "equal", "gain"] = Field(
            "auto", description="η, an AP's part of a user's SINR; auto is gain with path loss"
        )
        target_weights: Literal["auto", "equal", "gain"] = Field(
            "auto", description="κ, an AP's weight on a target; auto is gain where echoes differ"
        )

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


def _exchanges_gains(parameters: Any) -> bool:
    return "gain" in (parameters.share, parameters.target_weights)


def _root_mean_square(rows: list[Real]) -> Real:
    return np.sqrt(np.square(rows).mean(axis=0))
