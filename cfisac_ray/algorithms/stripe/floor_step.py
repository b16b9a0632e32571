"""The CS's step of `stripe` at a floor: a cone program whose size does not depend on the APs.

Weighted by the prices, the APs' candidates are orthonormal coordinates X (K, K) in the span of the
users' channels, and z (Q) in what the targets' gradients D_q have outside that span:

    maximise    min_q (Re⟨B_q, X⟩ + (Lᵀz)_q)/√U_q
    such that   ‖X‖² + ‖z‖² ≤ S,   and C = RᴴX has Re C_uu ≥ √(γ·(Σ_{i≠u} |C_ui|² + σ²))

The gradients' weights α then follow from z = Lα, and T from X = Σ_q α_q·B_q + R·T.
"""

from copy import copy
from functools import lru_cache
from math import sqrt
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from cfisac_ray.arrays import Complex, Integers, Real

# What lies in a weaker direction than this is the rounding of a float32 message.
_RANK_TOLERANCE = 1e-6
# A smaller part of a gradient outside the users' span would take a huge α, and add next to nothing.
_LEAST_OUTSIDE = 1e-3


class FloorProblem(NamedTuple):
    factor: Complex  # (K, K): R
    inside: Complex  # (Q, K, K): B_q
    outside: Real  # (Q, Q): L
    echo_amplitudes: Real  # (Q,): √U_q
    power: float  # S
    noise_power: float  # σ²
    floor: float  # γ


class FloorStep(NamedTuple):
    target_weights: Real  # (Q,): α
    weights: Complex  # (K, K): T


def solve_floor_step(problem: FloorProblem) -> FloorStep | None:
    """None if the floor is out of reach, or if a target has no echo."""
    factor, inside, outside, echo_amplitudes, power, noise_power, floor = problem
    reach = np.linalg.norm(factor, axis=0)
    lengths = np.sqrt(np.sum(np.abs(inside) ** 2, axis=(1, 2)) + np.sum(outside**2, axis=0))
    if not (lengths.all() and echo_amplitudes.all()):
        return None
    if reach.min() ** 2 * power < floor * noise_power:
        return None

    # Each user's column is scaled first, so that a weak user is not taken for rounding.
    left, values, right = np.linalg.svd(factor / reach)
    rank = np.count_nonzero(values > _RANK_TOLERANCE * values[0])
    values, right = values[:rank], right[:rank]
    rotated = left.conj().T @ inside
    inside, unreached = rotated[:, :rank], rotated[:, rank:].reshape(len(lengths), -1)

    outside = np.vstack([outside, unreached.real.T, unreached.imag.T]) / lengths
    _, spreads, mixes = np.linalg.svd(outside, full_matrices=False)
    spreads, mixes = spreads[spreads > _LEAST_OUTSIDE], mixes[spreads > _LEAST_OUTSIDE]

    # The variables are X and z over √S, and the weakest target's gradient has length 1.
    scales = 1 / (echo_amplitudes * np.min(lengths / echo_amplitudes))
    solution = _solve(
        rows=right.conj().T * values,
        noise=sqrt(noise_power / power) / reach,
        floor=floor,
        inside=inside * scales[:, None, None],
        outside=mixes.T * spreads * (lengths * scales)[:, None],
    )
    if solution is None:
        return None
    in_span, out_of_span = (sqrt(power) * part for part in solution)
    target_weights = (out_of_span / spreads) @ mixes / lengths
    correction = in_span - np.tensordot(target_weights, inside, 1)
    return FloorStep(target_weights, (right.conj().T / values / reach[:, None]) @ correction)


def _solve(
    rows: Complex, noise: Real, floor: float, inside: Complex, outside: Real
) -> tuple[Complex, Real] | None:
    """X (r, K) and z, in the unit ball. User u gets `rows[u]`·X, and the amplitude `noise[u]`."""
    (users, rank), (targets, extra) = rows.shape, outside.shape
    shape = _program_shape(users, rank, targets, extra)
    real_part = np.ascontiguousarray(rows.conj()).view(float)
    imaginary_part = np.ascontiguousarray(1j * rows.conj()).view(float)
    gradients = np.ascontiguousarray(inside.transpose(0, 2, 1)).view(float).reshape(targets, -1)
    values = np.concatenate(
        [
            np.hstack([gradients, outside, -np.ones((targets, 1))]).ravel(),
            np.ones(len(shape.costs) - 1),
            real_part.ravel() / sqrt(floor),
            real_part.repeat(users - 1, axis=0).ravel(),
            imaginary_part.repeat(users - 1, axis=0).ravel(),
        ]
    )
    matrix = copy(shape.positions)
    matrix.data = -values[shape.positions.data]
    constants = np.zeros(matrix.shape[0])
    constants[targets], constants[shape.noise_rows] = 1, noise

    result = clarabel.DefaultSolver(
        shape.quadratic, shape.costs, matrix, constants, shape.cones, _settings()
    ).solve()
    if result.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        return None
    solution, in_span = np.array(result.x), 2 * rank * users
    return solution[:in_span].view(complex).reshape(users, rank).T, solution[in_span:-1]


class _ProgramShape(NamedTuple):
    """Clarabel minimises `costs`·x, with b − A·x in the product of `cones`."""

    positions: Any  # sparse like A, with each entry's place in the list of values
    noise_rows: Integers
    quadratic: Any  # zero
    costs: Real
    cones: list[Any]


@lru_cache(maxsize=8)
def _program_shape(users: int, rank: int, targets: int, extra: int) -> _ProgramShape:
    """x is each column of X as real and imaginary parts in turn, then z, then the objective."""
    variables = 2 * rank * users + extra + 1
    of_stream = np.arange(2 * rank * users).reshape(users, 2 * rank)
    in_ball = np.arange(variables - 1)
    own_rows = targets + variables + 2 * users * np.arange(users)
    user, stream = np.nonzero(~np.eye(users, dtype=bool))
    leak_rows = own_rows[user] + 2 * (stream + (stream < user))
    blocks = [
        # A row for each target: its linearised echo, less the objective, is not negative.
        (np.arange(targets)[:, None], np.arange(variables)),
        # The ball: 1, and then the variables.
        (targets + 1 + in_ball, in_ball),
        # A cone for each user: its own stream over √γ, the noise, and the other streams' two parts.
        (own_rows[:, None], of_stream),
        (leak_rows[:, None], of_stream[stream]),
        (leak_rows[:, None] + 1, of_stream[stream]),
    ]
    row, column = np.hstack([np.reshape(np.broadcast_arrays(*each), (2, -1)) for each in blocks])
    size = (targets + variables + 2 * users * users, variables)
    costs = np.zeros(variables)
    costs[-1] = -1
    cones = [clarabel.NonnegativeConeT(targets), clarabel.SecondOrderConeT(variables)]
    return _ProgramShape(
        positions=sparse.csc_matrix((np.arange(len(row)), (row, column)), size),
        noise_rows=own_rows + 1,
        quadratic=sparse.csc_matrix((variables, variables)),
        costs=costs,
        cones=cones + [clarabel.SecondOrderConeT(2 * users)] * users,
    )


def _settings() -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"  # one thread, so the same bits on every back end
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-3  # under 0.01 dB of sensing SNR
    settings.iterative_refinement_abstol = settings.iterative_refinement_reltol = 1e-10
    settings.equilibrate_enable = False  # the rows are scaled already
    return settings
