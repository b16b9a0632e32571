"""SplitOpt's problem at the CS: how much of each AP's power goes to the users.

    maximise    Δ̃ᵀρ − ξε
    subject to  α̃ᵀ√ρ + ε ≥ √γ,   0 ≤ ρ ≤ 1,   ε ≥ 0

An AP with Δ̃ ≥ 0 loses nothing by serving the users, so its ρ is 1. For the others, x = √ρ
minimises Σ cost·x² + ξε subject to α̃ᵀx + ε ≥ shortfall, with cost = −Δ̃. Three methods solve that.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import accumulate
from math import inf
from typing import Any

import numpy as np

from cfisac_ray.arrays import Real

# Each halves the distance to the solution, so these leave less than 1e-12 of it.
GRADIENT_STEPS = 40

# From α̃ > 0, cost > 0, shortfall > 0 and ξ to x. Where ξ is infinite, Σα̃ reaches the shortfall.
Method = Callable[[list[float], list[float], float, float], list[float]]


def solve_power_split(
    amplitudes: Sequence[float],
    sensing_changes: Sequence[float],
    required_amplitude: float,
    slack_penalty: float = inf,
    solver: str = "exact",
) -> list[float]:
    """ρ of each AP, from α̃ ≥ 0, Δ̃, √γ and ξ. With no slack, a floor out of reach gives ρ = 1."""
    if slack_penalty == inf and sum(amplitudes) <= required_amplitude:
        return [1.0] * len(amplitudes)
    splits = [1.0 if change >= 0 else 0.0 for change in sensing_changes]
    shortfall = required_amplitude - sum(a * s for a, s in zip(amplitudes, splits, strict=True))
    undecided = [ap for ap, split in enumerate(splits) if not split and amplitudes[ap] > 0]
    if shortfall > 0 and undecided:
        roots = _METHODS[solver](
            [amplitudes[ap] for ap in undecided],
            [-sensing_changes[ap] for ap in undecided],
            shortfall,
            slack_penalty,
        )
        for ap, root in zip(undecided, roots, strict=True):
            splits[ap] = min(max(root, 0.0), 1.0) ** 2
    return splits


def _exact(
    amplitudes: list[float], costs: list[float], shortfall: float, penalty: float
) -> list[float]:
    """x = min(1, μ/knee) with knee = 2·cost/α̃, for the least μ ≤ ξ that makes up the shortfall."""
    knees = [2 * cost / amplitude for amplitude, cost in zip(amplitudes, costs, strict=True)]
    ordered = sorted(zip(knees, amplitudes, strict=True))
    # Summed from the far end: taking slopes off a total would lose the small ones.
    slopes = list(accumulate(amplitude / knee for knee, amplitude in reversed(ordered)))
    price = penalty
    for (knee, amplitude), slope in zip(ordered, reversed(slopes), strict=True):
        if slope * knee >= shortfall:
            price = min(shortfall / slope, penalty)
            break
        shortfall -= amplitude
    return [min(1.0, price / knee) for knee in knees]


def _projected_gradient(
    amplitudes: list[float], costs: list[float], shortfall: float, penalty: float
) -> list[float]:
    """The paper's method. With no slack every iterate meets the floor.

    Each AP's step is scaled by its own curvature, and the projection is taken in that metric. With
    one common step, the method all but stalls where path loss spreads the costs over many decades.
    """
    normal, curvatures = np.array(amplitudes), 2 * np.array(costs)
    step_sizes = 0.5 / curvatures
    roots = np.ones(len(costs))
    for _ in range(GRADIENT_STEPS):
        gradient = curvatures * roots
        roots = _project(roots - step_sizes * gradient, step_sizes, normal, shortfall, penalty)
    return roots.tolist()


def _project(point: Real, step_sizes: Real, normal: Real, shortfall: float, penalty: float) -> Real:
    """The nearest x ≤ 1 with normalᵀx ≥ shortfall, or as far toward it as a price of ξ leads."""
    from scipy.optimize import brentq

    direction = step_sizes * normal

    def moved(price: float) -> Real:
        return np.minimum(point + price * direction, 1)

    def excess(price: float) -> float:
        return float(normal @ moved(price)) - shortfall

    if excess(0) >= 0:
        return point
    highest = min(penalty, float(((1 - point) / direction).max()))
    if excess(highest) <= 0:
        return moved(highest)
    tolerance = 1e-13 * shortfall / float(normal @ direction)
    return moved(brentq(excess, 0, highest, xtol=tolerance, maxiter=500))


def _clarabel(
    amplitudes: list[float], costs: list[float], shortfall: float, penalty: float
) -> list[float]:
    import cvxpy as cp

    normal, weights = np.array(amplitudes), np.array(costs)
    # Every x is 1 at this price of the constraint, so a higher penalty changes nothing.
    penalty = min(penalty, 4 * float((weights / normal).max()))
    shortfall = min(shortfall, float(normal.sum()))
    # Path loss spreads the data over many decades, and Clarabel's tolerances are absolute. So the
    # variables are the APs' parts of the shortfall, and the cost of a fair split is about 1.
    scale = np.minimum(1, shortfall / normal)
    unit_cost = float(np.sort(weights * scale**2)[len(costs) // 2])
    program = _compiled(len(costs))
    data = program.param_dict
    data["normal"].value = normal * scale / shortfall
    data["weights"].value = weights * scale**2 / unit_cost
    data["penalty"].value = penalty * shortfall / unit_cost
    # A warm start would carry one drop's solver into another's answer.
    program.solve(solver=cp.CLARABEL, warm_start=False)
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RuntimeError(f"Clarabel ended the power split as {program.status}")
    return (program.var_dict["roots"].value * scale).tolist()


@lru_cache(maxsize=16)
def _compiled(aps: int) -> Any:
    import cvxpy as cp

    roots = cp.Variable(aps, name="roots")
    slack = cp.Variable(nonneg=True)
    normal = cp.Parameter(aps, name="normal")
    weights = cp.Parameter(aps, name="weights", nonneg=True)
    penalty = cp.Parameter(name="penalty")
    objective = cp.Minimize(weights @ cp.square(roots) + penalty * slack)
    return cp.Problem(objective, [normal @ roots + slack >= 1, roots >= 0, roots <= 1])


_METHODS: dict[str, Method] = {
    "exact": _exact,
    "gradient": _projected_gradient,
    "cvxpy": _clarabel,
}
