"""SplitOpt's problem at the CS: how much of each AP's power goes to the users.

    maximise    Δ̃ᵀρ − ξε
    subject to  α̃ᵀ√ρ + ε ≥ √γ,   0 ≤ ρ ≤ 1,   ε ≥ 0

An AP with Δ̃ ≥ 0 loses nothing by serving the users, so its ρ is 1. For the others, x = √ρ
minimises Σ cost·x² + ξε subject to α̃ᵀx + ε ≥ shortfall, with cost = −Δ̃. Three methods solve that.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate
from math import inf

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
        roots = _method(solver)(
            [amplitudes[ap] for ap in undecided],
            [-sensing_changes[ap] for ap in undecided],
            shortfall,
            slack_penalty,
        )
        for ap, root in zip(undecided, roots, strict=True):
            splits[ap] = min(max(root, 0.0), 1.0) ** 2
    return splits


def _method(solver: str) -> Method:
    if solver == "gradient":
        from cfisac_ray.algorithms.splitopt.power_split_gradient import projected_gradient

        return projected_gradient
    if solver == "cvxpy":
        from cfisac_ray.algorithms.splitopt.power_split_cvxpy import clarabel

        return clarabel
    return _exact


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
