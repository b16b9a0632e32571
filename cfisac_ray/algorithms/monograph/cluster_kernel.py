"""The arithmetic of `ClusterBeams`, with realizations in SIMD lanes.

Let Z hold the spared users' estimates as rows, on a cluster's antennas, times the whiteners. The
conjugate of user k's beam is row k of (ZZᴴ + I)⁻¹Z, times the whiteners again. That matrix is also
Z(ZᴴZ + I)⁻¹, and the smaller of the two systems is solved.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cfisac_ray.algorithms.compiled import kernel, subroutine
from cfisac_ray.algorithms.monograph.lanes import (
    LANES,
    add_product,
    cholesky,
    entry,
    in_all_lanes,
    lane_array,
    set_entry,
    substitute,
    times_adjoint,
)
from cfisac_ray.arrays import Complex, Integers, Real

# Under this share of the diagonal, the loading would be lost in rounding and leave it singular.
_LEAST_LOADING = 1e-12


def cluster_beams(estimates: Complex, clusters: Sequence[Any], beams: Complex) -> None:
    """Fills `beams` (S, links, M), from the `estimates` (S, N, K, M)."""
    _, aps, users, antennas = estimates.shape
    # Rows of an odd length do not compete for the same sets of the cache.
    width = max(max(len(each.aps) for each in clusters) * antennas, users) | 1
    rows, scratch = lane_array(aps * users, antennas), lane_array(4, users, width)
    flat = np.ascontiguousarray(estimates, complex).reshape(len(estimates), -1, antennas)
    for first in range(0, len(flat), LANES):
        _into_lanes(flat[first : first + LANES], rows)
        for cluster in clusters:
            _solve_cluster(rows, *cluster, scratch, beams[first : first + LANES])


@kernel
def _into_lanes(estimates: Complex, rows: Real) -> None:
    for row in range(len(rows)):
        for lane in range(len(estimates)):
            for m in range(rows.shape[1]):
                value = estimates[lane, row, m]
                rows[row, m, lane], rows[row, m, LANES + lane] = value.real, value.imag


@kernel
def _solve_cluster(
    rows: Real,
    aps: Integers,
    spared: Integers,
    own: Integers,
    links: Integers,
    whiteners: Complex,
    scratch: Real,
    beams: Complex,
) -> None:
    users, antennas, zero = scratch.shape[1], rows.shape[1], in_all_lanes(0j)
    white, gram, inverse, solved = scratch[0], scratch[1], scratch[2], scratch[3]
    for at in range(len(aps)):
        for i in range(len(spared)):
            for m in range(antennas):
                value = zero
                for n in range(antennas):
                    weight = in_all_lanes(whiteners[at, n, m])
                    value = add_product(value, entry(rows, aps[at] * users + spared[i], n), weight)
                set_entry(white, i, at * antennas + m, value)

    _solve_rows(white[: len(spared), : len(aps) * antennas], own, gram, inverse, solved)

    for user in range(len(own)):
        for at in range(len(aps)):
            for m in range(antennas):
                value = zero
                for n in range(antennas):
                    weight = in_all_lanes(whiteners[at, n, m])
                    value = add_product(value, entry(solved, user, at * antennas + n), weight)
                set_entry(inverse, 0, m, value)
            for lane in range(len(beams)):
                for m in range(antennas):
                    real, imag = inverse[0, m, lane], inverse[0, m, LANES + lane]
                    beams[lane, links[user, at], m] = complex(real, -imag)


@subroutine
def _solve_rows(white: Real, own: Integers, gram: Real, inverse: Real, solved: Real) -> None:
    """Sets `solved` to the rows `own` of (ZZᴴ + I)⁻¹Z. `gram` and `inverse` are scratch."""
    is_by_user, columns = len(white) <= white.shape[1], _transposed(white)
    vectors = white if is_by_user else columns
    size = len(vectors)
    times_adjoint(vectors, vectors, gram[:size, :size], True)
    for i in range(size):
        for lane in range(LANES):
            gram[i, i, lane] += max(1.0, _LEAST_LOADING * gram[i, i, lane])
    cholesky(gram, size)
    for user in range(len(own)):
        for i in range(size):
            if is_by_user:
                set_entry(inverse, user, i, in_all_lanes(1.0 * (i == own[user])))
            else:
                set_entry(solved, user, i, entry(white, own[user], i))
        substitute(gram, size, inverse if is_by_user else solved, user)
    if is_by_user:
        times_adjoint(columns, inverse[: len(own), :size], _transposed(solved), False)


@subroutine
def _transposed(matrix: Real) -> Real:
    return matrix.transpose((1, 0, 2))
