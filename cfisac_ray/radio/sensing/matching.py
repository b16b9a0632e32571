"""Matches a list of targets to the true ones, as GOSPA of order 2 with α = 2 does."""

from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Integers, Real


class Matching(NamedTuple):
    targets: Integers  # those that an entry is matched to
    entries: Integers  # and those entries
    gospa_m: float


def match(truth: Real, found: Real, cutoff_m: float) -> Matching:
    """Both are rows of x and y."""
    from scipy.optimize import linear_sum_assignment

    costs = np.minimum(np.square(found - truth[:, None]).sum(axis=-1), cutoff_m**2)
    targets, entries = linear_sum_assignment(costs)
    is_near = costs[targets, entries] < cutoff_m**2
    targets, entries = targets[is_near], entries[is_near]
    unmatched = len(truth) + len(found) - 2 * len(targets)
    total = costs[targets, entries].sum() + cutoff_m**2 / 2 * unmatched
    return Matching(targets, entries, float(np.sqrt(total)))
