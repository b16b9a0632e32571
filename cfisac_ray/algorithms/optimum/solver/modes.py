"""The CS's problem in its three modes, with the choice of solver and the degenerate networks."""

from collections.abc import Callable
from typing import Literal

from cfisac_ray.algorithms.optimum.solver.problem import (
    CLOSED,
    PLAIN,
    Conditions,
    Problem,
    Solution,
    Solver,
    SolverFailure,
    split_floors,
)
from cfisac_ray.arrays import Complex, Real

SolverName = Literal["dual", "cvxpy"]

# The share of the SINR, or of the sensing SNR, that a solver may leave unreached: 0.001 dB.
GAP = 2.3e-4
# Of the max-min SINR, where a floor is close to it. The trade-off's best floor often is.
FINE_GAP = 1e-6
# Sizes of a cone program, in products of a channel entry and a precoder entry.
MAX_FALLBACK_SIZE = 20_000
MAX_CVXPY_SIZE = 250_000
# APs that have fewer antennas in all than users need dozens of steps, of seconds each past this.
MAX_CROWDED_USERS = 750
# Under errors and clusters, a step takes K⁴ products, and holds about six arrays of N·K·S entries.
MAX_GENERAL_USERS = 128
MAX_GENERAL_ENTRIES = 20_000_000


def cone_program_size(channel: Complex, steering: Complex, is_correlated: bool) -> int:
    """Correlated errors keep all M antennas, and mix them on their way to each user."""
    aps, users, antennas = channel.shape
    streams = users + steering.shape[1]
    return aps * (antennas**2 if is_correlated else min(antennas, streams)) * users * streams


def refusal(
    channel: Complex, steering: Complex, solver: SolverName, conditions: Conditions = PLAIN
) -> str | None:
    """Why `solve` would take too long or too much memory on this network, if it would."""
    aps, users, antennas = channel.shape
    size = cone_program_size(channel, steering, conditions.is_correlated)
    if solver == "cvxpy" and size > MAX_CVXPY_SIZE:
        return 'this network is too large for solver = "cvxpy": use "dual"'
    entries = aps * users * (users + steering.shape[1])
    if conditions.is_general and (users > MAX_GENERAL_USERS or entries > MAX_GENERAL_ENTRIES):
        return (
            f"with error_aware or clusters, the optimum takes at most {MAX_GENERAL_USERS} users, "
            f"and APs × users × (users + targets) of at most {MAX_GENERAL_ENTRIES:,}"
        )
    if aps > 1 and users > max(MAX_CROWDED_USERS, aps * antennas):
        return (
            f"the optimum for {users} users on {aps * antennas} antennas would take minutes a run: "
            f"keep network.users at {MAX_CROWDED_USERS} or under, or use central_rzf"
        )
    return None


def solve(
    channel: Complex,
    weighted_steering: Complex,
    *,
    floor: float | Real | None = None,
    tradeoff: float | None = None,
    solver: SolverName = "dual",
    conditions: Conditions = PLAIN,
) -> Solution:
    """The best precoders (N, M, K + Q) for H (N, K, M) and ζ·a (N, Q, M), at P = 1 and σ² = 0.01.

    With a linear SINR `floor`, they give the weakest target the most SNR. With a `tradeoff` λ, they
    maximise λ·SINR + (1 − λ)·echo power. With neither, with no target to see, or with a floor out
    of reach, they give the weakest user the most SINR. Where `floor` (K) is each user's own, the
    weakest user is the one furthest under it. Raises `SolverFailure`.
    """
    floor, demands = (None, None) if floor is None else split_floors(floor)
    problem, basis = Problem.of(channel, weighted_steering, demands, conditions).reduced()
    if (floor, tradeoff) != (None, None) and (tradeoff == 1 or problem.sensing_limit() == 0):
        floor = tradeoff = None
    solution = fairest = _max_min(problem, solver, GAP if tradeoff is None else FINE_GAP)
    if floor is not None and abs(floor - fairest.value) < GAP * fairest.value:
        solution = fairest = _max_min(problem, solver, FINE_GAP)

    def at_floor(level: float) -> Solution:
        anchor = fairest.precoders
        return _answer(problem, solver, lambda chosen: chosen.at_floor(problem, level, anchor, GAP))

    if tradeoff is not None:
        from cfisac_ray.algorithms.optimum.solver.tradeoff import search

        solution = search(problem, tradeoff, fairest, at_floor)
    elif floor is not None and floor < fairest.value:
        # At the max-min SINR itself no dual point is optimal, so stay a hair under it.
        solution = at_floor(min(floor, fairest.value * (1 - FINE_GAP)))
    return solution if basis is None else solution._replace(precoders=basis @ solution.precoders)


def _max_min(problem: Problem, solver: SolverName, gap: float) -> Solution:
    users = problem.channel.shape[1]
    reachable = problem.reachable_users()
    if len(reachable) == users:
        return _answer(problem, solver, lambda chosen: chosen.max_min(problem, gap))
    # A user with no channel gets nothing whatever is sent, so the others are served without it.
    precoders = problem.zero_precoders()
    if len(reachable):
        others = _max_min(problem.of_users(reachable), solver, gap)
        precoders[:, :, reachable] = others.precoders[:, :, : len(reachable)]
    return Solution(precoders, 0.0, 0.0, True, 0)


def _answer(problem: Problem, solver: SolverName, ask: Callable[[Solver], Solution]) -> Solution:
    """The named solver's answer. On a small network, Clarabel steps in where `dual` stalls."""
    if solver == "cvxpy":
        return ask(_cone_programs())
    from cfisac_ray.algorithms.optimum.solver import dual

    first = ask(dual)
    if first.converged:
        return first
    if cone_program_size(problem.channel, problem.echo, problem.is_correlated) > MAX_FALLBACK_SIZE:
        return first
    try:
        second = ask(_cone_programs())
    except SolverFailure:
        return first
    better = max(first, second, key=lambda solution: solution.value)
    # A second answer that is clearly the worse of the two vouches for neither.
    converged = second.converged and second.value * CLOSED >= first.value
    return better._replace(bound=first.bound, converged=converged)


def _cone_programs() -> Solver:
    from cfisac_ray.algorithms.optimum.solver import cone_programs

    return cone_programs
