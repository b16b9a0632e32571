"""The power split by projected gradient steps, as the paper solves it, with Nesterov's momentum."""

import numpy as np
from scipy.optimize import brentq

from cfisac_ray.arrays import Real

TOLERANCE = 1e-10
MAX_STEPS = 20_000


def projected_gradient(
    amplitudes: list[float], costs: list[float], shortfall: float, penalty: float
) -> list[float]:
    """A `power_split.Method`. With no slack every iterate meets the floor."""
    step = 1 / (2 * max(costs))
    shrink = 1 - 2 * step * np.array(costs)
    normal = np.array(amplitudes)
    roots = ahead = np.ones(len(costs))
    run = 0
    for _ in range(MAX_STEPS):
        previous, roots = roots, _project(shrink * ahead, normal, shortfall, step * penalty)
        if np.abs(roots - ahead).max() < TOLERANCE:
            break
        # Momentum starts again whenever it has carried the iterate uphill.
        run = 0 if (ahead - roots) @ (roots - previous) > 0 else run + 1
        ahead = roots + run / (run + 3) * (roots - previous)
    return roots.tolist()


def _project(point: Real, normal: Real, shortfall: float, longest: float) -> Real:
    """The nearest x in [0, 1] with normalᵀx ≥ shortfall; slack caps the move along the normal."""

    def moved(length: float) -> Real:
        return np.clip(point + length * normal, 0, 1)

    def excess(length: float) -> float:
        return float(normal @ moved(length)) - shortfall

    if excess(0) >= 0:
        return moved(0)
    longest = min(longest, float(((1 - point) / normal).max()))
    if excess(longest) <= 0:
        return moved(longest)
    return moved(brentq(excess, 0, longest, xtol=1e-14 / normal.max(), maxiter=500))
