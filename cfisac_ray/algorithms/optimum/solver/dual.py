"""The `dual` solver: each answer comes with a bound whose dual point has been verified."""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from cfisac_ray.algorithms.optimum.solver import (
    floor_prices,
    general_floor,
    general_max_min,
    max_min_prices,
    proof,
)
from cfisac_ray.algorithms.optimum.solver.problem import (
    CLOSED,
    DualPoint,
    GeneralProblem,
    Problem,
    Solution,
)
from cfisac_ray.arrays import Complex


class Attempt(NamedTuple):
    """Arguments of `floor_prices.iterate`."""

    max_steps: int
    tied_share: float
    sweep_tolerance: float


MAX_MIN_STEPS = 2_000
# From quick to careful. The later ones are for APs with few antennas among many users.
FLOOR_ATTEMPTS = (Attempt(1_000, 0.4, 1e-2), Attempt(5_000, 2.0, 1e-3), Attempt(2_000, 16.0, 1e-4))
# Under errors and clusters, the bound of the floor mode takes twice the steps to close as far.
GENERAL_GAP_FACTOR = 4
# Of one iteration, in products on the users' K×K matrices: a minute or two. The work that grows
# with the AP count is not counted, so a large network is never cut short for its size.
MAX_WORK = 5 * 10**10


def max_min(problem: Problem, gap: float) -> Solution:
    aps, users, _ = problem.channel.shape
    precoders = problem.zero_precoders()
    point = DualPoint(
        np.full(aps, 1 / aps), np.full(users, 1 / users), np.zeros(problem.echo.shape[1])
    )
    if isinstance(problem, GeneralProblem):
        value, steps = general_max_min.iterate(problem, gap, MAX_MIN_STEPS, precoders, point)
    else:
        # A step inverts about three matrices of size K×K.
        max_steps = min(MAX_MIN_STEPS, MAX_WORK // (3 * users**3))
        value, steps = max_min_prices.iterate(
            problem.channel, problem.demands, gap, max_steps, precoders, *point[:2]
        )
    bound = proof.least_floor(problem, point)
    return Solution(precoders, value, bound, bound <= value * CLOSED, steps)


def at_floor(problem: Problem, floor: float, anchor: Complex, gap: float) -> Solution:
    solution = Solution(anchor, -inf, problem.sensing_limit(), False, 0)
    # With no floor, errors do not matter, and no stream spreads to an AP that lacks it.
    if isinstance(problem, GeneralProblem) and floor > 0:
        return _general_at_floor(solution, problem, floor, anchor, gap * GENERAL_GAP_FACTOR)
    for attempt in FLOOR_ATTEMPTS:
        solution = _improve(solution, problem, floor, anchor, gap, attempt)
        if solution.converged:
            break
    return solution


def _general_at_floor(
    known: Solution, problem: GeneralProblem, floor: float, anchor: Complex, gap: float
) -> Solution:
    solution = _improve(known, problem, floor, anchor, gap, FLOOR_ATTEMPTS[0])
    if solution.converged:
        return solution
    # With very small clusters, the users' streams reach too few APs to help with the sensing, and
    # the optimum may need more than Q sensing columns. Listing each target twice gives it 2Q.
    aps, targets, _ = problem.echo.shape
    phases = np.exp(1j * np.arange(aps) ** 2)[:, None, None]
    echo = np.hstack((problem.echo, phases * problem.echo)) * sqrt(0.5 if problem.is_summed else 1)
    wider = np.pad(anchor, ((0, 0), (0, 0), (0, targets)))
    doubled = problem.with_rows(problem.channel, echo)
    return _improve(solution, doubled, floor, wider, gap, FLOOR_ATTEMPTS[0])


def _improve(
    known: Solution, problem: Problem, floor: float, anchor: Complex, gap: float, attempt: Attempt
) -> Solution:
    """Run an iteration from its start, and keep the better precoders and the lower bound."""
    aps, users, _ = problem.channel.shape
    limits = problem.sensing_limits()
    if problem.is_summed:
        weights = np.ones(len(limits))
    else:
        weights = 1 / limits
        weights /= weights.sum()
    point = DualPoint(np.full(aps, limits @ weights / aps), np.zeros(users), weights)
    precoders = problem.starting_point(anchor)
    task = (floor, anchor, known.bound, gap)
    if isinstance(problem, GeneralProblem) and floor > 0:
        value, bound, steps = general_floor.iterate(
            problem, *task, attempt.max_steps, precoders, point
        )
    else:
        network = (problem.channel, problem.echo, problem.demands, problem.is_summed)
        max_sweeps = MAX_WORK // (users**2 * precoders.shape[2])
        value, bound, steps = floor_prices.iterate(
            *network, *task, max_sweeps, *attempt, precoders, *point
        )
    if value < 0:
        precoders, value = anchor, problem.sensing_snr(anchor)
    if value < known.value:
        precoders, value = known.precoders, known.value

    if bound > value * (1 + gap):
        # The last dual point still proves something, once its prices are raised far enough.
        slack, proven = gap * bound / 1024, inf
        while proven == inf and 0 < slack < bound:
            proven = proof.bound_with_slack(problem, floor, point, slack)
            slack *= 1.2
        bound = min(bound, proven)
    return Solution(precoders, value, bound, bound <= value * CLOSED, known.steps + steps)
