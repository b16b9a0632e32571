"""JointOpt's local problem as stated, for CVXPY and Clarabel."""

from functools import lru_cache
from math import sqrt
from typing import Any

import cvxpy as cp
import numpy as np

from cfisac_ray.algorithms.jointopt.local_problem import (
    CONSENSUS_PENALTY,
    INERTIA,
    SOLVES_PER_STEP,
    LocalProblem,
)
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio.beams import ChannelFactors, split_power


class CvxpyLocalSolver:
    """A `LocalSolver` whose program is compiled once per shape in each process."""

    def __init__(self, problem: LocalProblem) -> None:
        self._problem = problem
        self._shares = np.full(len(problem.channel), problem.share)
        self._target_weights = np.ones(len(problem.steering))

    def start(self) -> tuple[Real, Complex]:
        factors = ChannelFactors(self._problem.channel)
        sensing_beams = factors.sensing_beams(self._problem.steering)
        self._beams = split_power(factors.zero_forcing(), sensing_beams, 0.5)
        return self._hand_out()

    def reweigh(self, shares: Real, target_weights: Real) -> None:
        self._shares, self._target_weights = shares, target_weights

    def step(
        self, interference: Real, anchor: float, penalty: float
    ) -> tuple[float, Real, Complex]:
        channel, _, noise_power, _, _, printed, _ = self._problem
        if printed:
            disturbance = (interference + sqrt(noise_power)) ** 2
        else:
            disturbance = interference**2 + noise_power
        demands = self._shares * disturbance * channel.any(axis=1)
        for _ in range(1 if printed else SOLVES_PER_STEP):
            target = self._solve(demands, anchor, penalty)
        if not printed:
            self._beams[:, : len(channel)] *= np.exp(-1j * np.angle(self._gains()))
        return target, *self._hand_out()

    def _gains(self) -> Complex:
        channel = self._problem.channel
        return np.einsum("um,mu->u", channel, self._beams[:, : len(channel)])

    def _hand_out(self) -> tuple[Real, Complex]:
        received = self._problem.channel @ self._beams
        np.fill_diagonal(received, 0)
        return np.linalg.norm(received, axis=1), self._beams * self._problem.precoder_scale

    def _solve(self, demands: Real, anchor: float, penalty: float) -> float:
        channel, steering, _, tradeoff, *_ = self._problem
        weights = (1 - tradeoff) * self._target_weights / max(len(steering), 1)
        pull = (steering.T * weights) @ (steering.conj() @ self._beams) + INERTIA * self._beams
        gains = self._gains()
        values = (
            _as_real(np.vstack([pull.T, channel.conj() * gains[:, None]])),
            np.stack([np.abs(gains) ** 2, demands]),
            np.array([tradeoff + CONSENSUS_PENALTY * anchor, penalty]),
        )
        parameters, (program, beams, target) = _compiled(*(value.shape for value in values))
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value
        # A warm start would carry one AP's solver into another's answer.
        program.solve(solver=cp.CLARABEL, warm_start=False)
        if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise RuntimeError(f"Clarabel ended an AP's local problem as {program.status}")
        solution = np.ascontiguousarray(beams.value).view(complex).T
        self._beams = solution / max(1.0, float(np.linalg.norm(solution)))
        return float(target.value)


def _as_real(rows: Complex) -> Real:
    """Real and imaginary parts side by side, so that Re⟨x, y⟩ is a plain dot product."""
    return np.ascontiguousarray(rows).view(float)


def _program(directions: Any, per_user: Any, prices: Any) -> tuple[Any, Any, Any]:
    """The program, Wᵀ and γ_a. The data come in three blocks, as each parameter costs time.

    `directions` is D⁰ᵀ above Eᵀ, `per_user` is |g|² above c, and `prices` is λ + ϱ·anchor and ξ.
    """
    users = per_user.shape[1]
    streams = directions.shape[0] - users
    beams = cp.Variable((streams, directions.shape[1]))
    target = cp.Variable()
    slack = cp.Variable(users, nonneg=True)
    objective = (
        prices[0] * target
        - CONSENSUS_PENALTY / 2 * cp.square(target)
        + 2 * cp.sum(cp.multiply(directions[:streams], beams))
        - prices[1] * cp.sum(slack)
    )
    signal = 2 * cp.sum(cp.multiply(directions[streams:], beams[:users]), axis=1) - per_user[0]
    constraints = [signal >= per_user[1] * target - slack, cp.norm(beams, "fro") <= 1]
    return cp.Problem(cp.Maximize(objective), constraints), beams, target


@lru_cache(maxsize=16)
def _compiled(*shapes: tuple[int, ...]) -> tuple[list[Any], tuple[Any, Any, Any]]:
    parameters = [cp.Parameter(shape) for shape in shapes]
    return parameters, _program(*parameters)
