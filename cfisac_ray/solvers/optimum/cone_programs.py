"""The `cvxpy` solver: second-order cone programs for Clarabel.

It shares no step with the `dual` solver, so that each checks the other. A precoder is held as a
real matrix (2NM, S): for each AP in turn, the real parts and then the imaginary parts.
"""

import warnings
from functools import lru_cache
from math import inf, sqrt

import cvxpy as cp
import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.solvers.optimum.problem import CLOSED, Problem, Solution, SolverFailure

# Compiling once takes memory quadratic in this size, about 100 MB here. A larger program is built
# again for each solve, which by then is the smaller part of the work.
MAX_COMPILED_SIZE = 10_000
MAX_BISECTIONS = 60
MAX_SECANT_STEPS = 12
# A tolerable noise amplitude under this is zero: interference alone puts the floor out of reach.
LEAST_NOISE = 1e-3
MAX_APPROXIMATIONS = 300
# A share of the floor that a solution may miss it by: 0.001 dB.
FLOOR_TOLERANCE = 2.3e-4


class _Program:
    """The cones and the power limits of one shape, compiled once.

    With no target it maximises the noise amplitude under which the floor is still met, which is
    never infeasible. Otherwise it maximises the least of the targets' linearised SNRs.
    """

    def __init__(self, aps: int, users: int, antennas: int, targets: int) -> None:
        rows, streams = 2 * aps * antennas, users + targets
        self.shape = (aps, 2, antennas, streams)
        self.rebuilt = rows * streams * users > MAX_COMPILED_SIZE
        self.precoders = cp.Variable((rows, streams))
        self.level = cp.Variable()
        self.signals = [cp.Parameter(rows) for _ in range(users)]
        self.leakage = cp.Parameter((2 * users, rows))
        self.noise = cp.Parameter((users, 1))
        self.slopes = [cp.Parameter(rows * streams) for _ in range(targets)]
        self.offsets = [cp.Parameter() for _ in range(targets)]

        leaked = cp.multiply(
            np.tile(1 - np.eye(users, streams), (2, 1)), self.leakage @ self.precoders
        )
        noise = self.noise if targets else self.noise * self.level
        disturbance = cp.hstack([leaked[:users], leaked[users:], noise])
        # Inner products: an elementwise product with a parameter takes quadratic memory to compile.
        signal = cp.hstack([row @ self.precoders[:, user] for user, row in enumerate(self.signals)])
        by_ap = cp.reshape(self.precoders, (aps, 2 * antennas * streams), order="C")
        constraints = [cp.SOC(signal, disturbance, axis=1), cp.SOC(np.ones(aps), by_ap, axis=1)]
        for slope, offset in zip(self.slopes, self.offsets, strict=True):
            constraints.append(slope @ cp.vec(self.precoders, order="C") - offset >= self.level)
        self.problem = cp.Problem(cp.Maximize(self.level), constraints)

    def set_floor(self, channel: Complex, floor: float) -> None:
        # Each user's cone is scaled to a channel of norm 1, since gains may differ by 80 dB.
        norms = np.sqrt((np.abs(channel) ** 2).sum(axis=(0, 2)))[:, None]
        norms[norms == 0] = 1
        rows = channel.transpose(1, 0, 2)
        real = np.stack((rows.real, -rows.imag), axis=2).reshape(len(rows), -1) / norms
        imaginary = np.stack((rows.imag, rows.real), axis=2).reshape(len(rows), -1) / norms
        for signal, row in zip(self.signals, real, strict=True):
            signal.value = row
        self.leakage.value = sqrt(floor) * np.vstack((real, imaginary))
        self.noise.value = sqrt(floor) / norms

    def linearise(self, echo: Complex, precoders: Complex, unit: float) -> None:
        """Replace each target's SNR, in multiples of `unit`, by its tangent at `precoders`."""
        echoes = echo @ precoders
        for target, (slope, offset) in enumerate(zip(self.slopes, self.offsets, strict=True)):
            gradient = echo[:, target, :, None].conj() * echoes[:, target, None, :]
            parts = np.stack((gradient.real, gradient.imag), axis=1)
            slope.value = 2 * parts.ravel() / unit
            offset.value = (np.abs(echoes[:, target]) ** 2).sum() / unit

    def solve(self) -> tuple[Complex, float]:
        """The precoders (N, M, S), within their power, and the level reached."""
        try:
            with warnings.catch_warnings():
                # Every solution is scored again here, so an inaccurate one does no harm.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                # A warm start would make a drop's last bits depend on the drop before it.
                self.problem.solve(
                    cp.CLARABEL, warm_start=False, ignore_dpp=self.rebuilt, max_threads=1
                )
        except cp.SolverError as error:
            raise SolverFailure(f"Clarabel failed: {error}") from error
        if self.problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolverFailure(f"Clarabel ended with the status {self.problem.status}")
        parts: Real = self.precoders.value.reshape(self.shape)
        precoders = parts[:, 0] + 1j * parts[:, 1]
        norms = np.linalg.norm(precoders, axis=(1, 2), keepdims=True)
        return precoders / np.maximum(norms, 1), float(self.level.value)


_program = lru_cache(maxsize=8)(_Program)


def max_min(problem: Problem, gap: float) -> Solution:
    """Find the SINR at which the tolerable noise is 1, by bisection sped up with secant steps."""
    aps, users, antennas = problem.channel.shape
    program = _program(aps, users, antennas, 0)
    best, lower = problem.zero_precoders(), 0.0
    upper = float(np.linalg.norm(problem.channel, axis=2).sum(axis=0).min() ** 2)
    floor, below, steps = upper / users, 0.0, 0
    last: tuple[float, float] | None = None
    while upper > below * (1 + gap) and steps < MAX_BISECTIONS:
        program.set_floor(problem.channel, floor)
        precoders, noise = program.solve()
        steps += 1
        if noise > 0 and (sinr := problem.sinr(precoders)) > lower:
            best[:, :, :users], lower = precoders, sinr
        # Less noise by some factor raises the best SINR by no more than that factor.
        upper = min(upper, floor * max(noise, 1) ** 2)
        below = max(below, lower, floor if noise >= 1 else 0)

        # Under zero forcing, the tolerable noise power is linear in 1/floor.
        point = (1 / floor, noise**2 - 1)
        floor = sqrt(below * upper) if below else upper / 4
        if noise > LEAST_NOISE:
            if last and last[1] != point[1] and steps <= MAX_SECANT_STEPS:
                root = point[0] - point[1] * (point[0] - last[0]) / (point[1] - last[1])
                if below * root < 1 < upper * root:
                    floor = 1 / root
            last = point
    signals = (problem.channel @ best).sum(axis=0).diagonal()
    best[:, :, :users] *= np.exp(-1j * np.angle(signals))
    return Solution(best, lower, inf, upper <= lower * CLOSED, steps)


def at_floor(problem: Problem, floor: float, anchor: Complex, gap: float) -> Solution:
    """Successive convex approximation, until a solve gains less than half of `gap`."""
    aps, users, antennas = problem.channel.shape
    program = _program(aps, users, antennas, problem.echo.shape[1])
    program.set_floor(problem.channel, floor)
    unit = float(problem.sensing_limits().min())
    precoders, value = problem.starting_point(anchor), 0.0
    steps, settled = 0, False
    while not settled and steps < MAX_APPROXIMATIONS:
        program.linearise(problem.echo, precoders, unit)
        precoders, _ = program.solve()
        last, value = value, problem.sensing_snr(precoders)
        steps, settled = steps + 1, value < last * (1 + gap / 2)
    if problem.sinr(precoders) < floor * (1 - FLOOR_TOLERANCE):
        raise SolverFailure("Clarabel's solution misses the SINR floor")
    return Solution(precoders, value, inf, settled, steps)
