"""The power split of CORDIS-Split, at P = σ² = 1, as a cone program for Clarabel.

    maximise   Σ_a c_a·ρ_a / Σ_a |c_a| − ξ·Σ_u s_u / min_u d_u      over 0 ≤ ρ ≤ 1 and s ≥ 0
    such that  (Σ_a √ρ_a·b_au)² + s_u ≥ γ·(Σ_a [ρ_a·g_au + (1 − ρ_a)·e_au] + 1)

where d_u is the right side at ρ = 0. A user's signal power is at least t exactly if there are y_a
with Σ_a b_au·y_a ≥ t and y_a² ≤ ρ_a·t. That takes one small cone for each link, so the program
grows linearly with the APs.
"""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from cfisac_ray.arrays import Real

SLACK_PENALTY = 1e4  # ξ


class SplitProblem(NamedTuple):
    signal: Real  # (N, K): b ≥ 0, the amplitude of a user's own stream at ρ = 1
    interference: Real  # (N, K): g, the power that disturbs a user at ρ = 1
    leakage: Real  # (N, K): e, the same at ρ = 0
    utility: Real  # (N,): c, what sensing gains from ρ = 0 to ρ = 1
    floor: float  # γ, linear


def solve_split(problem: SplitProblem) -> Real | None:
    """(N,): ρ, or None if the solver fails."""
    aps, users = problem.signal.shape
    # Each user's powers are counted in units of its d_u, to keep them near 1.
    need = problem.floor * (problem.leakage.sum(axis=0) + 1)
    growth = problem.floor * (problem.interference - problem.leakage) / need
    ap, user = np.nonzero(problem.signal)
    amplitude = problem.signal[ap, user] / np.sqrt(need[user])

    # Each of these matrices picks one block out of the variables.
    variables = sparse.eye_array(aps + 2 * users + len(ap), format="csr")
    split, slack = variables[:aps], variables[aps : aps + users]
    power, part = variables[aps + users : aps + 2 * users], variables[aps + 2 * users :]
    add_parts = sparse.csr_array((amplitude, (user, np.arange(len(ap)))), (users, len(ap)))

    # Every row plus its constant is at least 0.
    linear = [
        (split, 0),
        (-split, 1),
        (slack, 0),
        (power, 0),
        (add_parts @ part - power, 0),
        (power + slack - sparse.csr_array(growth.T) @ split, -1),
    ]
    # y² ≤ ρ·t as ‖(ρ − t, 2y)‖ ≤ ρ + t, with each link's three rows together.
    cones = sparse.vstack([split[ap] + power[user], split[ap] - power[user], 2 * part], "csr")
    cones = cones[np.arange(3 * len(ap)).reshape(3, -1).T.ravel()]
    constants = np.concatenate([np.full(rows.shape[0], float(each)) for rows, each in linear])

    utility = problem.utility / (np.abs(problem.utility).sum() or 1)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    solution = clarabel.DefaultSolver(
        sparse.csc_array(variables.shape),
        SLACK_PENALTY * (need / need.min()) @ slack - utility @ split,
        -sparse.vstack([*(rows for rows, _ in linear), cones], "csc"),
        np.concatenate([constants, np.zeros(3 * len(ap))]),
        [clarabel.NonnegativeConeT(len(constants)), *[clarabel.SecondOrderConeT(3)] * len(ap)],
        settings,
    ).solve()
    if solution.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        return None
    return np.clip(solution.x[:aps], 0, 1)
