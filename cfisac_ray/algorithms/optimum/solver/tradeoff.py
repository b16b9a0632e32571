"""The best of λ·SINR + (1 − λ)·echo power, by a global search over the SINR floor.

The objective may have several peaks. But the echo power never rises with the floor, so between two
floors the objective is at most λ times the upper one plus (1 − λ) times the echo at the lower.
"""

from collections.abc import Callable
from itertools import pairwise
from math import sqrt

from scipy.optimize import minimize_scalar

from cfisac_ray.algorithms.optimum.solver.problem import CLOSED, Problem, Solution
from cfisac_ray.algorithms.units import NOISE_POWER

# A range of floors is given up when it cannot beat the best point by more than this share.
SEARCH_GAP = 1e-3
# The echo power falls like a square root just under the max-min SINR γ*, and the best floor is
# often there. So the peak is refined in the depth √(1 − floor/γ*), in which it is smooth.
LEAST_DEPTH = 1e-3
# A floor that does not converge takes a thousand times as long as one that does.
MAX_STALLED_FLOORS = 12


def search(
    problem: Problem, tradeoff: float, fairest: Solution, at_floor: Callable[[float], Solution]
) -> Solution:
    """`fairest` is the max-min solution. The result's value is the objective."""
    top = fairest.value
    solutions: dict[float, Solution] = {}
    objectives: dict[float, float] = {}

    def objective(sinr: float, snr: float) -> float:
        return tradeoff * sinr + (1 - tradeoff) * NOISE_POWER * snr

    def has_stalled() -> bool:
        return sum(not each.converged for each in solutions.values()) >= MAX_STALLED_FLOORS

    def visit(floor: float) -> float:
        if floor not in solutions:
            if has_stalled():
                return 0.0
            solutions[floor] = solution = fairest if floor == top > 0 else at_floor(floor)
            precoders = solution.precoders
            objectives[floor] = objective(problem.sinr(precoders), problem.sensing_snr(precoders))
        return objectives[floor]

    visit(top)
    visit(0.0)
    while True:
        best = max(objectives, key=objectives.__getitem__)
        ranges = list(pairwise(sorted(solutions)))
        ceilings = [
            (objective(high, solutions[low].value), low, high)
            for low, high in ranges
            if high - low > top * LEAST_DEPTH**2
        ]
        ceiling, low, high = max(ceilings, default=(0.0, 0.0, 0.0))
        if ceiling <= objectives[best] * (1 + SEARCH_GAP) or has_stalled():
            break
        visit((low + high) / 2)

    if ranges:
        beside = [floor for pair in ranges if best in pair for floor in pair]
        shallow, deep = (max(sqrt(1 - f / top), LEAST_DEPTH) for f in (beside[-1], beside[0]))
        minimize_scalar(
            lambda depth: -visit(float(top * (1 - depth * depth))),
            bounds=(shallow, deep),
            options={"xatol": LEAST_DEPTH / 2},
        )

    # A floor whose solve did not converge says no more about the echo power than its bound does.
    snr, ceiling = problem.sensing_limit(), 0.0
    for low, high in pairwise(sorted(solutions)):
        snr = min(snr, solutions[low].value if solutions[low].converged else solutions[low].bound)
        ceiling = max(ceiling, objective(high, snr))
    best = max(objectives, key=objectives.__getitem__)
    converged = fairest.converged and ceiling <= objectives[best] * CLOSED
    steps = sum(solution.steps for solution in solutions.values())
    return Solution(solutions[best].precoders, objectives[best], float("inf"), converged, steps)
