"""The `cvxpy` solver: second-order cone programs for Clarabel.

It shares no step with the `dual` solver, so that each checks the other. A precoder is held as a
real matrix (2NM, S): for each AP in turn, the real parts and then the imaginary parts.
"""

import warnings
from functools import lru_cache
from math import inf, sqrt
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cfisac_ray.algorithms.optimum.solver.problem import (
    CLOSED,
    GeneralProblem,
    Problem,
    Solution,
    SolverFailure,
)
from cfisac_ray.arrays import Complex, Real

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

    def __init__(
        self,
        aps: int,
        users: int,
        antennas: int,
        targets: int,
        is_summed: bool,
        general: GeneralProblem | None = None,
    ) -> None:
        """The errors and clusters of a `general` problem become constants of the program."""
        rows, streams = 2 * aps * antennas, users + targets
        self.shape, self.is_summed = (aps, 2, antennas, streams), is_summed
        self.rebuilt = rows * streams * users > MAX_COMPILED_SIZE or general is not None
        if general is None:
            self.precoders, errors = cp.Variable((rows, streams)), None
        else:
            self.precoders, errors = _general_terms(general, streams)
        self.level = cp.Variable()
        self.signals = [cp.Parameter(rows) for _ in range(users)]
        self.leakage = cp.Parameter((2 * users, rows))
        self.noise = cp.Parameter((users, 1))
        tangents = range(min(targets, 1) if is_summed else targets)
        self.slopes = [cp.Parameter(rows * streams) for _ in tangents]
        self.offsets = [cp.Parameter() for _ in tangents]

        leaked = cp.multiply(
            np.tile(1 - np.eye(users, streams), (2, 1)), self.leakage @ self.precoders
        )
        noise = self.noise if targets else self.noise * self.level
        disturbance = cp.hstack([leaked[:users], leaked[users:], noise])
        if errors is not None:
            disturbance = cp.hstack([disturbance, cp.multiply(self.noise, errors)])
        # Inner products: an elementwise product with a parameter takes quadratic memory to compile.
        signal = cp.hstack([row @ self.precoders[:, user] for user, row in enumerate(self.signals)])
        by_ap = cp.reshape(self.precoders, (aps, 2 * antennas * streams), order="C")
        constraints = [cp.SOC(signal, disturbance, axis=1), cp.SOC(np.ones(aps), by_ap, axis=1)]
        for slope, offset in zip(self.slopes, self.offsets, strict=True):
            constraints.append(slope @ cp.vec(self.precoders, order="C") - offset >= self.level)
        self.problem = cp.Problem(cp.Maximize(self.level), constraints)

    def set_floor(self, problem: Problem, floor: float) -> None:
        channel, roots = problem.channel, np.sqrt(floor * problem.demands)[:, None]
        # Each user's cone is scaled to a channel of norm 1, since gains may differ by 80 dB.
        norms = np.sqrt((np.abs(channel) ** 2).sum(axis=(0, 2)))[:, None]
        norms[norms == 0] = 1
        rows = channel.transpose(1, 0, 2)
        real = np.stack((rows.real, -rows.imag), axis=2).reshape(len(rows), -1) / norms
        imaginary = np.stack((rows.imag, rows.real), axis=2).reshape(len(rows), -1) / norms
        for signal, row in zip(self.signals, real, strict=True):
            signal.value = row
        self.leakage.value = np.tile(roots, (2, 1)) * np.vstack((real, imaginary))
        self.noise.value = roots / norms

    def linearise(self, echo: Complex, precoders: Complex, unit: float) -> None:
        """Replace each target's SNR, in multiples of `unit`, by its tangent at `precoders`."""
        echoes = echo @ precoders
        slopes, offsets = [], []
        for target in range(echo.shape[1]):
            gradient = echo[:, target, :, None].conj() * echoes[:, target, None, :]
            parts = np.stack((gradient.real, gradient.imag), axis=1)
            slopes.append(2 * parts.ravel() / unit)
            offsets.append((np.abs(echoes[:, target]) ** 2).sum() / unit)
        values = [sum(slopes), sum(offsets)] if self.is_summed else slopes + offsets
        for parameter, value in zip(self.slopes + self.offsets, values, strict=True):
            parameter.value = value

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


def _general_terms(problem: GeneralProblem, streams: int) -> tuple[Any, Any]:
    """The precoders, with variables only inside the clusters, and the errors that users receive.

    The squared norm of the errors' row u is Σ_a tr(W_aᴴ·R̃_au·W_a). They are None if all are zero.
    """
    aps, _, antennas = problem.channel.shape
    allowed = np.repeat(problem.allowed[:, :streams], 2 * antennas, axis=0)
    free = np.flatnonzero(allowed)
    entries = cp.Variable(len(free))
    placement = sparse.eye_array(allowed.size, format="csr")[:, free]
    precoders = cp.reshape(placement @ entries, allowed.shape, order="C")

    identities = np.tile(np.eye(antennas), (aps, 1, 1))
    values, vectors = np.linalg.eigh(problem.errors.between(identities, identities, slice(None)))
    if not values.any():
        return precoders, None
    # A triangular square root has half the entries of any other.
    roots = np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT.conj()
    _, roots = np.linalg.qr(roots)
    by_user = []
    for blocks in np.block([[roots.real, -roots.imag], [roots.imag, roots.real]]):
        by_row = sparse.block_diag(list(map(sparse.csr_array, blocks)))
        by_entry = sparse.kron(by_row, sparse.eye_array(streams), format="csr")
        by_user.append(by_entry[free][:, free] @ entries)
    return precoders, cp.vstack(by_user)


_program = lru_cache(maxsize=8)(_Program)


def _program_for(problem: Problem, targets: int) -> _Program:
    aps, users, antennas = problem.channel.shape
    if isinstance(problem, GeneralProblem):
        return _Program(aps, users, antennas, targets, problem.is_summed, problem)
    return _program(aps, users, antennas, targets, problem.is_summed)


def max_min(problem: Problem, gap: float) -> Solution:
    """Find the SINR at which the tolerable noise is 1, by bisection sped up with secant steps."""
    users, program = len(problem.demands), _program_for(problem, 0)
    best, lower = problem.zero_precoders(), 0.0
    upper = problem.sinr_limit()
    floor, below, steps = upper / users, 0.0, 0
    last: tuple[float, float] | None = None
    while upper > below * (1 + gap) and steps < MAX_BISECTIONS:
        program.set_floor(problem, floor)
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
    program = _program_for(problem, problem.echo.shape[1])
    program.set_floor(problem, floor)
    unit = problem.sensing_limit()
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
