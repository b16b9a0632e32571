"""The power split for CVXPY and Clarabel, compiled once for each number of APs."""

from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np


def clarabel(
    amplitudes: list[float], costs: list[float], shortfall: float, penalty: float
) -> list[float]:
    """A `power_split.Method`."""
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
    roots = cp.Variable(aps, name="roots")
    slack = cp.Variable(nonneg=True)
    normal = cp.Parameter(aps, name="normal")
    weights = cp.Parameter(aps, name="weights", nonneg=True)
    penalty = cp.Parameter(name="penalty")
    objective = cp.Minimize(weights @ cp.square(roots) + penalty * slack)
    return cp.Problem(objective, [normal @ roots + slack >= 1, roots >= 0, roots <= 1])
