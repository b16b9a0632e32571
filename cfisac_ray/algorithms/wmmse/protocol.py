"""The weighted sum rate, by the weighted MMSE iteration with a line search at the CS.

Each AP proposes a change of its beams. What the users receive, and how the proposals would change
it, is added up on the way to the CS. The answer is passed back from AP to AP, so that only the APs
whose proposals arrived take the step. Messages are in the units of `units.py`.

A fixed step would oscillate, because all APs react at once. The first proposal is the beams of
`stripe`, since the plain iteration needs hundreds of rounds to cancel interference.
"""

from itertools import count
from math import sqrt
from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from cfisac_ray.algorithms.shared.local_beams import amplitudes_by_gain, noise_loading
from cfisac_ray.algorithms.shared.max_min import NO_SUMS, max_min_at_ap, max_min_at_server
from cfisac_ray.algorithms.shared.relay import covers, hear_downstream, toward_server
from cfisac_ray.algorithms.units import power_gain_scale
from cfisac_ray.algorithms.wmmse import sum_rate, user_arrays
from cfisac_ray.algorithms.wmmse.messages import Branches, LastStep, Proposal, Step
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import (
    AccessPoint,
    CentralServer,
    From,
    Inapplicable,
    Local,
    Protocol,
    Script,
    To,
)
from cfisac_ray.objective import Objective
from cfisac_ray.radio.beams import zero_forcing
from cfisac_ray.settings import Settings


class OwnBeams:
    """One AP's beams and its proposed change, at P = 1 and in a basis of the useful directions."""

    def __init__(self, local: Local, parameters: Any) -> None:
        users, user_antennas, antennas = local.user_channels.shape
        self._steps = sum_rate if user_antennas == 1 else user_arrays
        self._amplitude = sqrt(local.max_power)
        self._user_weights = _user_weights(parameters, users)
        self._served = np.zeros(len(local.channel), bool)
        self._served[local.served_users] = True
        scale = power_gain_scale(local.max_power, local.noise_power)
        channel = local.user_channels.reshape(-1, antennas) * sqrt(scale)
        if parameters.error_aware and local.error_variance.any():
            errors = local.user_error_covariances.reshape(-1, antennas, antennas)
            self._error_covariance: Complex | None = errors * scale
            self._basis: Complex = np.eye(antennas, dtype=complex)
        else:
            self._error_covariance = None
            self._basis = np.linalg.qr(channel.conj().T)[0]
        self._channel = channel @ self._basis

        self._beams = self._basis.conj().T @ _first_beams(local)
        self._change = np.zeros_like(self._beams)

    def precoder(self) -> Complex:
        return self._basis @ self._beams * self._amplitude

    def aim_at(self, precoder: Complex) -> None:
        beams = self._basis.conj().T @ precoder / self._amplitude
        self._change = beams * self._served - self._beams

    def move(self, step: float) -> None:
        self._beams = self._beams + step * self._change

    def respond(self, totals: Step) -> None:
        best = self._steps.best_response(
            self._channel,
            self._error_covariance,
            self._served,
            self._beams,
            totals.received,
            totals.error_powers if len(totals.error_powers) else 0.0,
            self._user_weights,
        )
        self._change = best - self._beams

    def proposal(self, is_answer: bool) -> Proposal:
        beams, change = self._beams, self._change
        errors = np.empty((0, len(self._channel)))
        if self._error_covariance is not None:
            left, right = np.array([beams, 2 * beams, change]), np.array([beams, change, change])
            # Each error power is a trace, which is a dot product of two flattened matrices.
            covariances = self._error_covariance.reshape(len(self._channel), -1)
            errors = ((right.conj() @ left.mT).reshape(3, -1) @ covariances.T).real
        return Proposal(float(is_answer), self._channel @ beams, self._channel @ change, errors)


class WmmseAccessPoint(AccessPoint):
    wake_on_missed = True

    def run(self) -> Script:
        local = self.local
        own, branches = OwnBeams(local, self.parameters), Branches()
        self.precoder = own.precoder()
        if self.parameters.stripe_passes:
            yield from max_min_at_ap(local, self.parameters.stripe_passes, own.aim_at)

        answer, onward = None, None
        while True:
            heard = yield from hear_downstream(local, onward)
            total = branches.add(heard, own.proposal(isinstance(answer, Step)))
            answer = yield toward_server(local, total)
            if isinstance(answer, From):
                answer = answer.message
            onward = [To(*each) for each in branches.pass_on(answer, local.downstream).items()]
            if isinstance(answer, Step | LastStep):
                own.move(answer.size)
                self.precoder = own.precoder()
            if isinstance(answer, LastStep):
                return onward
            if isinstance(answer, Step):
                own.respond(answer)


class WmmseServer(CentralServer):
    def run(self) -> Script:
        parameters, network = self.parameters, self.network
        user_weights = _user_weights(parameters, network.users // network.streams)
        steps = sum_rate if network.user_antennas == 1 else user_arrays
        scale = None
        if parameters.stripe_passes:
            scale, _ = yield from max_min_at_server(self.network, parameters.stripe_passes)
        branches = Branches()
        neighbours: set[int] = set()

        reports = yield scale
        for iteration in count():  # in iteration 0 the APs propose the stripe's beams, or nothing
            neighbours |= reports.keys()
            if not neighbours:
                if iteration >= parameters.max_iterations:
                    return self.finish(*NO_SUMS)
                reports = yield
                continue
            total = branches.add(reports)
            errors = total.errors if len(total.errors) else np.zeros((3, len(total.received)))
            search = steps.best_step(total.received, total.change, errors, user_weights)
            self.record(weighted_sum_rate=search.rate)
            # A small gain proves nothing unless every AP has answered the last totals.
            is_small = search.rate - search.rate_before <= parameters.tolerance * search.rate
            if is_small and covers(total.aps, self.network.aps):
                return branches.pass_on(LastStep(search.step), neighbours)
            if iteration >= parameters.max_iterations:
                self.finish("not_converged", f"no convergence within max_iterations = {iteration}")
                return branches.pass_on(LastStep(search.step), neighbours)
            after = total.after(search.step)
            step = Step(search.step, after.received, after.errors[:1].ravel())
            reports = yield branches.pass_on(step, neighbours)


class Wmmse(Protocol):
    """The weighted sum rate, by the weighted MMSE iteration on sums; it has no sensing beams."""

    access_point = WmmseAccessPoint
    server = WmmseServer
    objective = Objective(maximises="sum_rate_bps_hz")

    class Parameters(Settings):
        user_weights: tuple[Annotated[float, Field(ge=0, le=1e12)], ...] | None = Field(
            None, description="the weight of each user's rate; equal if unset"
        )
        max_iterations: int = Field(
            100,
            ge=1,
            le=100_000,
            description="the cap on iterations",
        )
        tolerance: float = Field(
            1e-4,
            ge=0,
            le=1,
            description="stop when an iteration raises the sum by less than this share",
        )
        stripe_passes: int = Field(
            3,
            ge=0,
            le=500,
            description="passes of stripe that give the first proposal; 0 is plain WMMSE",
        )
        error_aware: bool = Field(
            True, description="count estimation error as noise, at its expected power"
        )

        @field_validator("user_weights")
        @classmethod
        def _someone_counts(cls, weights: tuple[float, ...] | None) -> tuple[float, ...] | None:
            if weights is not None and not any(weights):
                raise ValueError("at least one weight must be above 0")
            return weights


def _first_beams(local: Local) -> Complex:
    """(M, K): those of `local_mmse`, with all of the power P = 1."""
    served = local.served_users
    first = np.zeros(local.channel.T.shape, complex)
    if len(served):
        channel, gain = local.channel[served], local.large_scale_gain[served]
        loading = noise_loading(local) + float(local.error_variance[served].sum())
        beams = zero_forcing(channel, loading) * channel.any(axis=1)
        powers = np.sum(np.abs(beams) ** 2, axis=0)
        first[:, served] = beams * amplitudes_by_gain(powers, gain, exponent=0.5)
    return first


def _user_weights(parameters: Any, users: int) -> Real:
    if parameters.user_weights is None:
        return np.ones(users)
    if len(parameters.user_weights) != users:
        raise Inapplicable(
            f"user_weights has {len(parameters.user_weights)} values, but there are {users} users"
        )
    return np.array(parameters.user_weights)
