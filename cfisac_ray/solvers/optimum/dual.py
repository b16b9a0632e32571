"""The `dual` solver: each answer comes with a bound whose dual point has been verified."""

from math import inf
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.solvers.optimum import floor_prices, max_min_prices
from cfisac_ray.solvers.optimum.feasibility import bound_with_slack, least_floor
from cfisac_ray.solvers.optimum.problem import CLOSED, Problem, Solution


class Attempt(NamedTuple):
    """Arguments of `floor_prices.iterate`."""

    max_steps: int
    tied_share: float
    sweep_tolerance: float


MAX_MIN_STEPS = 2_000
# From quick to careful. The later ones are for APs with few antennas among many users.
FLOOR_ATTEMPTS = (Attempt(1_000, 0.4, 1e-2), Attempt(5_000, 2.0, 1e-3), Attempt(2_000, 16.0, 1e-4))
# Of one iteration, in products on the users' K×K matrices: a minute or two. The work that grows
# with the AP count is not counted, so a large network is never cut short for its size.
MAX_WORK = 5 * 10**10


def max_min(problem: Problem, gap: float) -> Solution:
    aps, users, _ = problem.channel.shape
    precoders = problem.zero_precoders()
    prices, uplink = np.full(aps, 1 / aps), np.full(users, 1 / users)
    # A step inverts about three such matrices.
    max_steps = min(MAX_MIN_STEPS, MAX_WORK // (3 * users**3))
    value, steps = max_min_prices.iterate(
        problem.channel, gap, max_steps, precoders, prices, uplink
    )
    no_weights = np.zeros(problem.echo.shape[1])
    bound = least_floor(problem.channel, problem.echo, prices, uplink, no_weights)
    return Solution(precoders, value, bound, bound <= value * CLOSED, steps)


def at_floor(problem: Problem, floor: float, anchor: Complex, gap: float) -> Solution:
    limit = float(problem.sensing_limits().min())
    solution = Solution(anchor, -inf, limit, False, 0)
    for attempt in FLOOR_ATTEMPTS:
        solution = _improve(solution, problem, floor, anchor, gap, attempt)
        if solution.converged:
            break
    return solution


def _improve(
    known: Solution, problem: Problem, floor: float, anchor: Complex, gap: float, attempt: Attempt
) -> Solution:
    """Run the iteration from its start, and keep the better precoders and the lower bound."""
    channel, echo = problem.channel, problem.echo
    aps, users, _ = channel.shape
    limits = problem.sensing_limits()
    weights = 1 / limits
    weights /= weights.sum()
    point = (np.full(aps, limits @ weights / aps), np.zeros(users), weights)
    precoders = problem.starting_point(anchor)
    max_sweeps = MAX_WORK // (users**2 * precoders.shape[2])
    value, bound, steps = floor_prices.iterate(
        channel, echo, floor, anchor, known.bound, gap, max_sweeps, *attempt, precoders, *point
    )
    if value < 0:
        precoders, value = anchor, problem.sensing_snr(anchor)
    if value < known.value:
        precoders, value = known.precoders, known.value

    if bound > value * (1 + gap):
        # The last dual point still proves something, once its prices are raised far enough.
        slack, proven = gap * bound / 1024, inf
        while proven == inf and 0 < slack < bound:
            proven = bound_with_slack(channel, echo, floor, *point, slack)
            slack *= 1.2
        bound = min(bound, proven)
    return Solution(precoders, value, bound, bound <= value * CLOSED, known.steps + steps)
