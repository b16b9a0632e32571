"""The `dual` solver: each answer comes with a bound whose dual point has been verified."""

from math import inf

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.solvers.optimum import floor_prices, max_min_prices
from cfisac_ray.solvers.optimum.feasibility import bound_with_slack, least_floor
from cfisac_ray.solvers.optimum.problem import CLOSED, Problem, Solution

MAX_MIN_STEPS = 2_000
FLOOR_STEPS = 5_000


def max_min(problem: Problem, gap: float) -> Solution:
    aps, users, _ = problem.channel.shape
    precoders = problem.zero_precoders()
    prices, uplink = np.full(aps, 1 / aps), np.full(users, 1 / users)
    value, steps = max_min_prices.iterate(
        problem.channel, gap, MAX_MIN_STEPS, precoders, prices, uplink
    )
    no_weights = np.zeros(problem.echo.shape[1])
    bound = least_floor(problem.channel, problem.echo, prices, uplink, no_weights)
    return Solution(precoders, value, bound, bound <= value * CLOSED, steps)


def at_floor(problem: Problem, floor: float, anchor: Complex, gap: float) -> Solution:
    channel, echo = problem.channel, problem.echo
    aps, users, _ = channel.shape
    limits = problem.sensing_limits()
    weights = 1 / limits
    weights /= weights.sum()
    prices = np.full(aps, limits @ weights / aps)
    multipliers = np.zeros(users)

    precoders = problem.starting_point(anchor)
    value, bound, steps = floor_prices.iterate(
        channel, echo, floor, anchor, float(limits.min()), gap, FLOOR_STEPS,
        precoders, prices, multipliers, weights,
    )  # fmt: skip
    if value < 0:
        precoders, value = anchor, problem.sensing_snr(anchor)

    if bound > value * (1 + gap):
        # The last dual point still proves something, once its prices are raised far enough.
        slack, proven = gap * bound / 1024, inf
        while proven == inf and slack < bound:
            proven = bound_with_slack(channel, echo, floor, prices, multipliers, weights, slack)
            slack *= 1.2
        bound = min(bound, proven)
    return Solution(precoders, value, bound, bound <= value * CLOSED, steps)
