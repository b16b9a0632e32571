"""The network as the solvers see it, and what they return.

Inside this package every AP's power limit and every receiver's noise power are 1.
"""

from dataclasses import dataclass
from math import sqrt
from typing import Protocol

import numpy as np

from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.solvers.units import NOISE_POWER

# An answer counts as the optimum when its bound is at most this many times its score: 0.01 dB.
CLOSED = 10 ** (0.01 / 10)
# Factoring makes several copies of what it is given.
_APS_PER_FACTORING = 16


class SolverFailure(RuntimeError):
    """A solver has no answer at all. The text says why."""


@dataclass(frozen=True)
class Problem:
    """A user receives Σ_a channel_a·W_a; a target's SNR is Σ_a ‖echo_a·W_a‖²."""

    channel: Complex  # (N, K, M)
    echo: Complex  # (N, Q, M)

    @classmethod
    def of(cls, channel: Complex, weighted_steering: Complex) -> "Problem":
        """From H (N, K, M) and ζ·a (N, Q, M) in the callers' units."""
        if not (np.isfinite(channel).all() and np.isfinite(weighted_steering).all()):
            raise ValueError("the optimum needs finite channels, steering vectors and gains")
        scale = 1 / sqrt(NOISE_POWER)
        return cls(_plain(channel * scale), _plain(weighted_steering.conj() * scale))

    def reduced(self) -> tuple["Problem", Complex | None]:
        """The same problem on K + Q antennas, and each AP's basis (N, M, K + Q) to map back with.

        The basis is None where there is nothing to reduce.
        """
        aps, users, antennas = self.channel.shape
        streams = users + self.echo.shape[1]
        if antennas <= streams:
            return self, None
        basis = np.empty((aps, antennas, streams), complex)
        rows = np.empty((aps, streams, streams), complex)
        for first in range(0, aps, _APS_PER_FACTORING):
            part = slice(first, first + _APS_PER_FACTORING)
            stacked = np.concatenate((self.channel[part], self.echo[part]), axis=1)
            basis[part], factor = np.linalg.qr(stacked.mT.conj())
            rows[part] = factor.mT.conj()
        return Problem(_plain(rows[:, :users]), _plain(rows[:, users:])), basis

    def of_users(self, users: Integers) -> "Problem":
        return Problem(_plain(self.channel[:, users]), self.echo)

    def zero_precoders(self) -> Complex:
        """(N, M, K + Q)"""
        aps, users, antennas = self.channel.shape
        return np.zeros((aps, antennas, users + self.echo.shape[1]), complex)

    def reachable_users(self) -> Integers:
        """The indices of the users that some AP has a channel to."""
        return np.flatnonzero(self.channel.any(axis=(0, 2)))

    def sensing_limits(self) -> Real:
        """(Q,): each target's SNR if every AP served it alone."""
        return (np.abs(self.echo) ** 2).sum(axis=(0, 2))

    def starting_point(self, user_precoders: Complex) -> Complex:
        """(N, M, K + Q): these precoders at half their power, and the other half on the targets."""
        targets = self.echo.shape[1]
        gains = (np.abs(self.echo) ** 2).sum(axis=2, keepdims=True)
        precoders = user_precoders * sqrt(0.5)
        beams = self.echo.conj() / np.sqrt(2 * targets * np.where(gains > 0, gains, 1))
        precoders[:, :, -targets:] = beams.mT
        return precoders

    def sinr(self, precoders: Complex) -> float:
        """The weakest user's."""
        powers = np.abs((self.channel @ precoders).sum(axis=0)) ** 2
        signals = powers.diagonal().copy()
        np.fill_diagonal(powers, 0)
        return float((signals / (powers.sum(axis=1) + 1)).min())

    def sensing_snr(self, precoders: Complex) -> float:
        """The weakest target's."""
        return float((np.abs(self.echo @ precoders) ** 2).sum(axis=(0, 2)).min())


@dataclass(frozen=True)
class Solution:
    precoders: Complex  # (N, M, K + Q), each within its power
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


def _plain(array: Complex) -> Complex:
    """The one array type that the kernels are compiled for."""
    return np.require(array, np.complex128, ("C", "W"))
