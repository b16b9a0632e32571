"""The beams of many small clusters, with realizations in SIMD lanes.

Let Z hold the spared users' estimates as rows, on a cluster's antennas, times the whiteners. The
conjugate of user k's beam is row k of (ZZᴴ + I)⁻¹Z, times the whiteners again. That matrix is also
Z(ZᴴZ + I)⁻¹, and the smaller of the two systems is solved.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cfisac_ray.algorithms.compiled import kernel
from cfisac_ray.algorithms.monograph.lanes import (
    LANES,
    add_product,
    conjugate,
    entry,
    in_all_lanes,
    in_lane,
    lane_array,
    set_entry,
    solve_loaded,
    times_adjoint,
)
from cfisac_ray.arrays import Complex, Integers, Real


def cluster_beams(estimates: Complex, clusters: Sequence[Any]) -> Complex:
    """(N, S, K, M), from contiguous `estimates` of that shape and a list of `Cluster`."""
    all_aps, realizations, all_users, antennas = estimates.shape
    beams = np.zeros(estimates.shape, complex)
    widest = max(len(each.aps) for each in clusters) * antennas
    most_own, most_unknowns = max(len(each.own) for each in clusters), min(all_users, widest)
    rows = lane_array(all_aps * all_users, antennas)
    white, solved = lane_array(all_users, widest), lane_array(most_own, widest)
    gram, inverse = lane_array(most_unknowns, most_unknowns), lane_array(most_own, most_unknowns)
    white_columns, solved_columns = white.swapaxes(0, 1), solved.swapaxes(0, 1)

    for first in range(0, realizations, LANES):
        lanes = min(LANES, realizations - first)
        _into_lanes(estimates, first, lanes, rows)
        for users, aps, spared, own, whiteners in clusters:
            count, width = len(spared), len(aps) * antennas
            _whiten(rows, all_users, aps, spared, whiteners, white)
            if count <= width:
                times_adjoint(white, white, gram, (count, count, width), True)
                inverse[: len(own), :count] = 0
                inverse[np.arange(len(own)), own, :LANES] = 1
                solve_loaded(gram, count, inverse, len(own))
                sizes = (width, len(own), count)
                times_adjoint(white_columns, inverse, solved_columns, sizes, False)
            else:
                times_adjoint(white_columns, white_columns, gram, (width, width, count), True)
                solved[: len(own), :width] = white[own, :width]
                solve_loaded(gram, width, solved, len(own))
            _out_of_lanes(solved, users, aps, whiteners, first, lanes, beams)
    return beams


@kernel
def _into_lanes(estimates: Complex, first: int, lanes: int, rows: Real) -> None:
    aps, _, users, antennas = estimates.shape
    for ap in range(aps):
        for lane in range(lanes):
            for user in range(users):
                for m in range(antennas):
                    value, row = estimates[ap, first + lane, user, m], ap * users + user
                    rows[row, m, lane], rows[row, m, LANES + lane] = value.real, value.imag


@kernel
def _whiten(
    rows: Real, users: int, aps: Integers, spared: Integers, whiteners: Complex, white: Real
) -> None:
    antennas = whiteners.shape[1]
    for at in range(len(aps)):
        for i in range(len(spared)):
            row = aps[at] * users + spared[i]
            for m in range(antennas):
                value = in_all_lanes(0j)
                for n in range(antennas):
                    value = add_product(
                        value, entry(rows, row, n), in_all_lanes(whiteners[at, n, m])
                    )
                set_entry(white, i, at * antennas + m, value)


@kernel
def _out_of_lanes(
    solved: Real,
    users: Integers,
    aps: Integers,
    whiteners: Complex,
    first: int,
    lanes: int,
    beams: Complex,
) -> None:
    antennas = whiteners.shape[1]
    for at in range(len(aps)):
        for user in range(len(users)):
            for m in range(antennas):
                value = in_all_lanes(0j)
                for n in range(antennas):
                    weight = in_all_lanes(whiteners[at, n, m])
                    value = add_product(value, entry(solved, user, at * antennas + n), weight)
                for lane in range(lanes):
                    beams[aps[at], first + lane, users[user], m] = in_lane(conjugate(value), lane)
