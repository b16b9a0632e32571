"""The power split by projected gradient steps, as the paper solves it.

Each AP's step is scaled by its own curvature, and the projection is taken in that metric. With one
common step, the method all but stalls where path loss spreads the costs over many decades.
"""

import numpy as np
from scipy.optimize import brentq

from cfisac_ray.arrays import Real

# Each step halves the distance to the solution, so these leave less than 1e-12 of it.
STEPS = 40


def projected_gradient(
    amplitudes: list[float], costs: list[float], shortfall: float, penalty: float
) -> list[float]:
    """A `power_split.Method`. With no slack every iterate meets the floor."""
    normal, curvatures = np.array(amplitudes), 2 * np.array(costs)
    step_sizes = 0.5 / curvatures
    roots = np.ones(len(costs))
    for _ in range(STEPS):
        gradient = curvatures * roots
        roots = _project(roots - step_sizes * gradient, step_sizes, normal, shortfall, penalty)
    return roots.tolist()


def _project(point: Real, step_sizes: Real, normal: Real, shortfall: float, penalty: float) -> Real:
    """The nearest x ≤ 1 with normalᵀx ≥ shortfall, or as far toward it as a price of ξ leads."""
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
