"""The network as the solvers see it, and what they return.

Inside this package every AP's power limit and every receiver's noise power are 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt
from typing import NamedTuple, Protocol

import numpy as np

from cfisac_ray.algorithms.optimum.solver.estimation_errors import (
    CorrelatedErrors,
    Errors,
    WhiteErrors,
)
from cfisac_ray.algorithms.units import NOISE_POWER
from cfisac_ray.arrays import Booleans, Complex, Integers, Real

# An answer counts as the optimum when its bound is at most this many times its score: 0.01 dB.
CLOSED = 10 ** (0.01 / 10)
# Factoring makes several copies of what it is given.
_APS_PER_FACTORING = 16


class SolverFailure(RuntimeError):
    """A solver has no answer at all. The text says why."""


class Conditions(NamedTuple):
    """What a caller may add to the plain problem, in its own units."""

    #: (N, K, M, M) covariances of the estimation errors, or (N, K) variances of white ones. With
    #: them, the channel is the estimate and every SINR is the expected one.
    errors: Complex | None = None
    #: (N, K): which AP may send which user's stream.
    serving: Booleans | None = None
    #: (Q): the sensing SNR is the targets' sum with these weights, and not the weakest one's.
    target_weights: Sequence[float] | Real | None = None

    @property
    def is_general(self) -> bool:
        """Whether there is any error, or any user that some AP does not serve."""
        has_errors = self.errors is not None and self.errors.any()
        return bool(has_errors or (self.serving is not None and not self.serving.all()))

    @property
    def is_correlated(self) -> bool:
        return self.errors is not None and self.errors.ndim > 2


PLAIN = Conditions()


@dataclass(frozen=True)
class Problem:
    """A user receives Σ_a channel_a·W_a; a target's SNR is Σ_a ‖echo_a·W_a‖²."""

    channel: Complex  # (N, K, M)
    echo: Complex  # (N, Q, M)
    demands: Real  # (K): a user's SINR counts in multiples of this
    is_summed: bool  # whether the targets' SNRs add up; their weights are then part of `echo`

    @staticmethod
    def of(
        channel: Complex,
        weighted_steering: Complex,
        demands: Real | None = None,
        conditions: Conditions = PLAIN,
    ) -> "Problem":
        """From H (N, K, M) and ζ·a (N, Q, M) in the callers' units."""
        errors, serving, weights = conditions
        for each in (channel, weighted_steering, errors):
            if each is not None and not np.isfinite(each).all():
                raise ValueError("the optimum needs finite channels, steering vectors and gains")
        scale = 1 / sqrt(NOISE_POWER)
        channel, echo = _plain(channel * scale), _plain(weighted_steering.conj() * scale)
        if weights is not None:
            echo *= np.sqrt(weights)[:, None]
        demands = np.ones(channel.shape[1]) if demands is None else demands
        common = (channel, echo, demands, weights is not None)
        if not conditions.is_general:
            return Problem(*common)
        errors = np.zeros(channel.shape[:2]) if errors is None else errors / NOISE_POWER
        return GeneralProblem(
            *common,
            CorrelatedErrors(errors) if conditions.is_correlated else WhiteErrors(errors),
            np.ones(channel.shape[:2], bool) if serving is None else serving,
        )

    @property
    def is_correlated(self) -> bool:
        """Whether there are estimation errors that are not white."""
        return False

    def reduced(self) -> tuple["Problem", Complex | None]:
        """The same problem on K + Q antennas, and each AP's basis (N, M, K + Q) to map back with.

        The basis is None where there is nothing to reduce.
        """
        _, users, antennas = self.channel.shape
        # Against correlated errors, a precoder gains from leaving the span of the channels.
        if antennas <= users + self.echo.shape[1] or self.is_correlated:
            return self, None
        basis, rows = _factored(self.channel, self.echo)
        return self.with_rows(_plain(rows[:, :users]), _plain(rows[:, users:])), basis

    def with_rows(self, channel: Complex, echo: Complex) -> "Problem":
        return Problem(channel, echo, self.demands, self.is_summed)

    def of_users(self, users: Integers) -> "Problem":
        return replace(self, channel=_plain(self.channel[:, users]), demands=self.demands[users])

    def zero_precoders(self) -> Complex:
        """(N, M, K + Q)"""
        aps, users, antennas = self.channel.shape
        return np.zeros((aps, antennas, users + self.echo.shape[1]), complex)

    def served_channel(self) -> Complex:
        """(N, K, M): zero where an AP does not serve a user."""
        return self.channel

    def reachable_users(self) -> Integers:
        """The indices of the users that one of their APs has a channel to."""
        return np.nonzero(self.served_channel().any(axis=(0, 2)))[0]

    def sinr_limit(self) -> float:
        """What the weakest user would get if it were served alone, with no error."""
        alone = np.linalg.norm(self.served_channel(), axis=2).sum(axis=0)
        return float((alone / np.sqrt(self.demands)).min() ** 2)

    def sensing_limits(self) -> Real:
        """(Q,): each target's SNR if every AP served it alone."""
        return (np.abs(self.echo) ** 2).sum(axis=(0, 2))

    def sensing_limit(self) -> float:
        """No precoders reach a higher `sensing_snr`. It is 0 with no target."""
        return self._combined(self.sensing_limits()) if self.echo.shape[1] else 0.0

    def _combined(self, snrs: Real) -> float:
        """The sensing SNR that counts, from the targets' (Q)."""
        return float(snrs.sum() if self.is_summed else snrs.min())

    def starting_point(self, user_precoders: Complex) -> Complex:
        """(N, M, K + Q): these precoders at half their power, and the other half on the targets."""
        targets = self.echo.shape[1]
        gains = (np.abs(self.echo) ** 2).sum(axis=2, keepdims=True)
        precoders = user_precoders * sqrt(0.5)
        beams = self.echo.conj() / np.sqrt(2 * targets * np.where(gains > 0, gains, 1))
        precoders[:, :, -targets:] = beams.mT
        return precoders

    def reception(self, precoders: Complex) -> tuple[Complex, Real]:
        """Each user's own amplitude C_uu, and the power of all else that it hears: (K) and (K)."""
        received = (self.channel @ precoders).sum(axis=0)
        powers = np.abs(received) ** 2
        np.fill_diagonal(powers, 0)
        return received.diagonal(), powers.sum(axis=1) + 1

    def sinr(self, precoders: Complex) -> float:
        """The weakest user's, in multiples of its demand."""
        signals, disturbance = self.reception(precoders)
        return float((np.abs(signals) ** 2 / disturbance / self.demands).min())

    def sensing_snr(self, precoders: Complex) -> float:
        return self._combined((np.abs(self.echo @ precoders) ** 2).sum(axis=(0, 2)))


@dataclass(frozen=True)
class GeneralProblem(Problem):
    """With errors and clusters. `channel` is the estimate, and SINRs are the expected ones."""

    errors: Errors
    serving: Booleans  # (N, K)

    @cached_property
    def allowed(self) -> Real:
        """(N, K + Q): 1 where an AP may send a stream, and else 0. Any AP may send to a target."""
        return np.hstack((self.serving, np.ones(self.echo.shape[:2])))

    @property
    def is_correlated(self) -> bool:
        return isinstance(self.errors, CorrelatedErrors)

    def with_rows(self, channel: Complex, echo: Complex) -> Problem:
        return replace(self, channel=channel, echo=echo)

    def of_users(self, users: Integers) -> Problem:
        own = replace(self, errors=self.errors.of_users(users), serving=self.serving[:, users])
        return Problem.of_users(own, users)

    def served_channel(self) -> Complex:
        return self.channel * self.serving[:, :, None]

    def reception(self, precoders: Complex) -> tuple[Complex, Real]:
        signals, disturbance = super().reception(precoders)
        return signals, disturbance + self.errors.powers(precoders)


class DualPoint(NamedTuple):
    prices: Real  # ν (N), of the APs' power
    multipliers: Real  # μ (K), of the users' SINRs
    weights: Real  # θ (Q), of the targets


class Solution(NamedTuple):
    precoders: Complex  # (N, M, K + Q), or rarely K + 2Q; each AP is within its power
    value: float  # what was maximised, linear: the SINR, the sensing SNR or the trade-off
    bound: float  # no precoders score more; infinite where the solver proves nothing
    converged: bool
    steps: int


class Solver(Protocol):
    """`gap` is the share of the value that a solver may leave unreached."""

    def max_min(self, problem: Problem, gap: float) -> Solution:
        """Every user must be reachable. The precoders make every C_uu real and positive."""

    def at_floor(self, problem: Problem, floor: float, anchor: Complex, gap: float) -> Solution:
        """`anchor` holds the precoders of `max_min`, which must be above the floor."""


def split_floors(floor: float | Real) -> tuple[float, Real | None]:
    """The lowest floor, and the users' demands if each has a floor of its own."""
    if isinstance(floor, np.ndarray):
        return float(floor.min()), floor / floor.min()
    return floor, None


def _factored(channel: Complex, echo: Complex) -> tuple[Complex, Complex]:
    """An orthonormal basis (N, M, K + Q) of each AP's rows, and those rows in that basis."""
    aps, users, antennas = channel.shape
    if aps <= _APS_PER_FACTORING:
        basis, factor = np.linalg.qr(np.concatenate((channel, echo), axis=1).mT.conj())
        return basis, factor.mT.conj()
    streams = users + echo.shape[1]
    bases = np.empty((aps, antennas, streams), complex)
    rows = np.empty((aps, streams, streams), complex)
    for first in range(0, aps, _APS_PER_FACTORING):
        part = slice(first, first + _APS_PER_FACTORING)
        bases[part], rows[part] = _factored(channel[part], echo[part])
    return bases, rows


def _plain(array: Complex) -> Complex:
    """The one array type that the kernels are compiled for."""
    return np.ascontiguousarray(array, np.complex128)
