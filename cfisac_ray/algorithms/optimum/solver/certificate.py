"""Upper bounds on what any precoders can score, each AP being within its power.

Arguments are in the units with P = 1 and σ² = 0.01. A bound is the value of a dual point that
`feasibility.least_floor` has verified, so an iteration that stops early makes it looser, not wrong.
"""

from math import nan

import numpy as np

from cfisac_ray.algorithms.optimum.solver import dual
from cfisac_ray.algorithms.optimum.solver.problem import PLAIN, Conditions, Problem, split_floors
from cfisac_ray.arrays import Complex, Real

SINR_GAP = 1e-5
SENSING_GAP = 2e-4
# Precoders can reach a closed-form bound exactly, and a score has rounding error of its own.
ROUND_UP = 1 + 1e-12


def sinr_bound(channel: Complex, conditions: Conditions = PLAIN) -> float:
    """No precoders give every user of `channel` (N, K, M) a higher SINR than this. Linear."""
    problem, _ = Problem.of(
        channel, channel[:, :0], None, conditions._replace(target_weights=None)
    ).reduced()
    if len(problem.reachable_users()) < channel.shape[1]:
        return 0.0
    # The weakest user served alone: a bound that holds even where no dual point can be verified.
    return ROUND_UP * min(dual.max_min(problem, SINR_GAP).bound, problem.sinr_limit())


def sensing_bound(
    channel: Complex,
    steering: Complex,
    sensing_gain: Real,
    floor: float | Real,
    conditions: Conditions = PLAIN,
) -> float:
    """No precoders that meet the linear SINR `floor` give the weakest target a higher SNR. Linear.

    `channel` is (N, K, M), `steering` (N, Q, M) and `sensing_gain` (N, Q). The bound is NaN if
    there is no target, or if the floor is proven to be out of reach.
    """
    if not steering.shape[1]:
        return nan
    floor, demands = split_floors(floor)
    weighted_steering = np.sqrt(sensing_gain)[:, :, None] * steering
    problem, _ = Problem.of(channel, weighted_steering, demands, conditions).reduced()
    limit = ROUND_UP * problem.sensing_limit()
    if len(problem.reachable_users()) < channel.shape[1]:
        return nan if floor > 0 else limit
    fairest = dual.max_min(problem, SINR_GAP)
    if floor > fairest.bound:
        return nan
    if limit == 0:
        return 0.0
    # A bound at a lower floor holds at this one too, and the iteration needs one within reach.
    reachable = min(floor, fairest.value * (1 - SINR_GAP))
    return ROUND_UP * dual.at_floor(problem, reachable, fairest.precoders, SENSING_GAP).bound
