"""The arithmetic of `ClusterBeams`, with realizations in SIMD lanes.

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


def cluster_beams(estimates: Complex, clusters: Sequence[Any], beams: Complex) -> None:
    """Fills `beams` (S, links, M), from the `estimates` (S, N, K, M)."""
    estimates = np.ascontiguousarray(estimates, complex)
    _, all_aps, users, antennas = estimates.shape
    widest = max(len(each.aps) for each in clusters) * antennas
    most_own, most_unknowns = max(len(each.own) for each in clusters), min(users, widest)
    rows = lane_array(all_aps * users, antennas)
    white, solved = lane_array(users, widest), lane_array(most_own, widest)
    gram, inverse = lane_array(most_unknowns, most_unknowns), lane_array(most_own, most_unknowns)
    white_columns, solved_columns = white.swapaxes(0, 1), solved.swapaxes(0, 1)

    for first in range(0, len(estimates), LANES):
        _into_lanes(estimates[first : first + LANES], rows)
        for aps, spared, own, links, whiteners in clusters:
            count, width = len(spared), len(aps) * antennas
            _whiten(rows, users, aps, spared, whiteners, white)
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
            _out_of_lanes(solved, whiteners, links, beams[first : first + LANES])


@kernel
def _into_lanes(estimates: Complex, rows: Real) -> None:
    count, aps, users, antennas = estimates.shape
    for ap in range(aps):
        for lane in range(count):
            for user in range(users):
                for m in range(antennas):
                    value, row = estimates[lane, ap, user, m], ap * users + user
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
def _out_of_lanes(solved: Real, whiteners: Complex, links: Integers, beams: Complex) -> None:
    antennas = whiteners.shape[1]
    for at in range(len(whiteners)):
        for user in range(len(links)):
            for m in range(antennas):
                value = in_all_lanes(0j)
                for n in range(antennas):
                    weight = in_all_lanes(whiteners[at, n, m])
                    value = add_product(value, entry(solved, user, at * antennas + n), weight)
                for lane in range(len(beams)):
                    beams[lane, links[user, at], m] = in_lane(conjugate(value), lane)
