"""CORDIS-ADMM, of Zafari, Ottersten and Swindlehurst: consensus on what each user receives.

It starts from CORDIS-Split, and its messages are in the same units. Every AP reports in every
round, and the CS answers only those that it heard. An AP with no answer repeats its report. So both
ends count the same rounds, and an AP steps only against a residual that holds its own last report.

An AP's contribution l(W) is HW, and each user's error amplitude ‖R̃_u^½·W‖. With E its echo power,
C its clutter covariance, W₀ its last precoder and r the last residual, an iteration is:

1. The AP maximises E(W)/(2·E(W₀)) − κ·tr(WᴴCW) − p/2·‖l(W) − l(W₀) + r‖² within its power, with E
   and the amplitudes linearised at W₀. As published, p = 2/n², with n the RMS of the APs' ‖H‖.
2. The CS gathers the contributions in a row L_u for each user, and projects L_u + ν_u onto the rows
   that meet the floor, with a penalised slack. That gives z_u.
3. It adds L − z to the scaled dual variable ν, and answers with r = L − z + ν.

Repaired, with n_u = Σ_a ‖h_au‖, an AP corrects only the share w_u = ‖h_u‖/n_u of user u's row of
the residual. That row has the penalty p_u/w_u, and the error amplitude p_u = 10/n_u².
"""

from math import inf, sqrt
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.cordis.split import (
    Cordis,
    CordisParameters,
    SplitBeams,
    SplitReport,
    power_splits,
)
from cfisac_ray.algorithms.cordis.view import ApView
from cfisac_ray.arrays import Complex, Real, sealed
from cfisac_ray.nodes import AccessPoint, CentralServer, Message, Network, Script
from cfisac_ray.radio.scores import sinr

TOLERANCE = 1.0  # of both residuals, in amplitudes of the noise
# ADMM nears its cone from outside, so the repaired variant aims this far above the floor.
REPAIRED_MARGIN_DB = 0.1
# The rounds that the CS spends on lost openings, and on lost `Stop`s.
TRIES = 4


class Opening(SplitReport):
    norms: Real  # (1,): ‖H_a‖. Repaired, (K,): ‖h_au‖


class Start(Message):
    power_split: float  # ρ of CORDIS-Split
    norms: Real  # the root mean square over the APs. Repaired: the sum


class Contribution(Message):
    coupling: Complex  # (K, K + Q): H_a·W_a
    errors: Real  # (K,): ‖R̃_au^½·W_a‖


class Residual(Message):
    coupling: Complex  # (K, K + Q): the same for every AP
    errors: Real  # (K,): this AP's own


class Stop(Message):
    round: int  # from 0: transmit the precoder that was reported then


class CordisAdmmAccessPoint(AccessPoint):
    wake_on_missed = True

    def run(self) -> Script:
        # Imported here so that listing the protocols does not load Numba.
        from cfisac_ray.algorithms.cordis.ap_step import (
            Iterate,
            published_weights,
            repaired_weights,
        )

        view = ApView(self.local, self.parameters.target_weights)
        amplitude = sqrt(self.local.max_power)
        beams, is_repaired = SplitBeams(view), self.parameters.variant == "repaired"
        norms = np.atleast_1d(np.linalg.norm(view.channel, axis=1 if is_repaired else None))
        report: Message = Opening(**vars(beams.report(is_repaired)), norms=norms)
        latest, by_round = beams.precoder(), []
        self.precoder = amplitude * latest
        while True:
            by_round.append(latest)
            answer = yield report
            if isinstance(answer, Stop):
                self.precoder = amplitude * by_round[answer.round]
                return
            if isinstance(answer, Start):
                factor = self.parameters.penalty
                if is_repaired:
                    weights = repaired_weights(norms, answer.norms, factor)
                else:
                    weights = published_weights(len(view.channel), answer.norms[0], factor)
                first = beams.precoder(answer.power_split)
                iterate = Iterate(view, first, weights, self.parameters.clutter_weight)
                self.precoder = amplitude * first
                at_rest = np.zeros((len(view.channel), first.shape[1]), complex)
                # Read-only like a message's arrays, so that the step is compiled once.
                iterate.step(sealed(at_rest), sealed(np.zeros(len(at_rest))))
            elif isinstance(answer, Residual):
                # If this AP is cut off from now on, it transmits what the CS believes it does.
                self.precoder = amplitude * latest
                iterate.step(answer.coupling, answer.errors)
            else:
                continue
            latest, report = iterate.precoder, Contribution(iterate.coupling, iterate.errors)


class LastContributions:
    """At the CS: each AP's last contribution, which stands in for a lost one."""

    def __init__(self, network: Network) -> None:
        self.rounds = [0] * network.aps  # in which each was reported; 0 if none was
        streams = network.users + network.targets
        self._coupling = np.zeros((network.aps, network.users, streams), complex)
        self._errors = np.zeros((network.users, network.aps))

    def note(self, reports: dict[int, Contribution], round: int) -> None:
        for ap, report in reports.items():
            self._coupling[ap], self._errors[:, ap] = report.coupling, report.errors
            self.rounds[ap] = round

    def rows(self) -> Complex:
        """(K, K + Q + N). Streams add up in amplitude, and the APs' errors in power."""
        return np.hstack([self._coupling.sum(axis=0), self._errors])


class Candidate(NamedTuple):
    """An iteration whose precoders the run may end with."""

    is_feasible: bool
    merit: float  # the least expected SINR if it meets the floor; else minus the residuals' sum
    iteration: int
    rounds: tuple[int, ...]  # by AP


class CordisAdmmServer(CentralServer):
    def run(self) -> Script:
        openings: dict[int, Opening] = {}
        rounds = 0
        while len(openings) < self.network.aps and rounds < TRIES:
            openings |= yield
            rounds += 1
        if not openings:
            return self.finish("not_converged", "every AP's opening was lost")

        best, has_converged = yield from self._iterate(openings, rounds)
        stops = dict(enumerate(map(Stop, best.rounds)))
        if not has_converged:
            limit = self.parameters.max_iterations
            self.finish("not_converged", f"no consensus within max_iterations = {limit}")
            return stops
        # The CS is called again only if a `Stop` was missed. APs that have one ignore another.
        for _ in range(TRIES):
            yield stops
        return None

    def _starts(self, openings: dict[int, Opening]) -> list[Start]:
        """By AP. One that is first heard later starts with all its power on the users."""
        norms = np.array([opening.norms for opening in openings.values()])
        is_repaired = self.parameters.variant == "repaired"
        pooled = norms.sum(axis=0) if is_repaired else np.sqrt(np.mean(norms**2, axis=0))
        splits = power_splits(openings, self.parameters) if self.network.targets else None
        return [Start((splits or {}).get(ap, 1.0), pooled) for ap in range(self.network.aps)]

    def _iterate(self, openings: dict[int, Opening], first_round: int) -> Script:
        """Returns the best `Candidate`, and whether a stop test held."""
        from cfisac_ray.algorithms.cordis.consensus import Consensus

        network, parameters = self.network, self.parameters
        is_repaired, streams = parameters.variant == "repaired", network.users + network.targets
        floor = 10 ** (parameters.sinr_floor_db / 10)
        aim = floor * 10 ** (REPAIRED_MARGIN_DB / 10) if is_repaired else floor
        consensus = Consensus(network.users, streams, network.aps, aim)
        heard, starts = LastContributions(network), self._starts(openings)
        best = Candidate(False, -inf, 0, tuple(heard.rounds))

        answers: dict[int, Message] = {ap: starts[ap] for ap in openings}
        for iteration in range(1, parameters.max_iterations + 1):
            reports = yield answers
            answers = {ap: starts[ap] for ap in reports if isinstance(reports[ap], Opening)}
            contributions = {ap: reports[ap] for ap in reports if ap not in answers}
            if not contributions:
                continue
            heard.note(contributions, first_round + iteration - 1)
            rows = heard.rows()
            residual = consensus.step(rows)
            for ap in contributions:
                answers[ap] = Residual(residual[:, :streams], residual[:, streams + ap].real)

            primal, dual = consensus.primal_residual, consensus.dual_residual
            least_sinr = float(sinr(rows, 1.0).min())
            self.record(residual=primal)
            is_feasible = least_sinr >= floor
            merit = least_sinr if is_feasible else -(primal + dual)
            latest = Candidate(is_feasible, merit, iteration, tuple(heard.rounds))
            if latest.merit > best.merit or not best.iteration:
                best = latest
            has_settled = max(primal, dual) < TOLERANCE
            if is_repaired and has_settled and is_feasible:
                return latest, True
            if not is_repaired and has_settled:
                return best, True
            if best.is_feasible and iteration - best.iteration >= parameters.patience:
                return best, True
        return best, False


class CordisAdmm(Cordis):
    """Each AP optimises its own beams; ADMM brings what the users receive to an SINR floor."""

    access_point = CordisAdmmAccessPoint
    server = CordisAdmmServer

    class Parameters(CordisParameters):
        variant: Literal["auto", "published", "repaired"] = Field(
            "auto",
            description="repaired meets far more floors; auto is published if there is a target",
        )
        penalty: float = Field(
            1.0, ge=1e-6, le=1e6, description="a factor on the ADMM penalty parameter"
        )
        max_iterations: int = Field(
            200,
            ge=1,
            le=10_000,
            description="the cap on iterations",
        )
        patience: int = Field(
            30,
            ge=0,
            le=10_000,
            description="stop this many iterations after the best one, if that meets the floor",
        )

    @classmethod
    def choose(cls, parameters: Any, network: Network) -> dict[str, Any]:
        choices = super().choose(parameters, network)
        if parameters.variant == "auto":
            # Only their pull toward a target damps the published APs' steps.
            choices["variant"] = "published" if network.targets else "repaired"
        return choices
