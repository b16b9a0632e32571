"""The beams that one AP can form from its own channel. Leading axes (...) are realizations."""

from math import sqrt

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio.matrices import adjoint

# A singular value below this share of the largest counts as zero.
RANK_TOLERANCE = 1e-12
# A steering vector with less of its unit norm than this outside the users' span has no null beam:
# what is left of it would be mostly rounding error.
NULL_TOLERANCE = 1e-8


def frobenius_norms(blocks: Complex) -> Real:
    """(..., 1, 1), of matrices (..., n, m)."""
    flat = blocks.reshape((*blocks.shape[:-2], 1, 1, blocks.shape[-2] * blocks.shape[-1]))
    return np.sqrt(np.vecdot(flat, flat).real)


def column_powers(beams: Complex) -> Real:
    """(..., 1, m): the squared norms of the columns of (..., n, m)."""
    rows = beams.mT
    return np.vecdot(rows, rows).real[..., None, :]


def unit(blocks: Complex) -> Complex:
    """Each matrix at unit Frobenius norm. A zero or empty one stays as it is."""
    if blocks.ndim <= 2 or blocks.shape[:-2] == (1,):  # a third of the time, for one small matrix
        return blocks / (sqrt(np.vdot(blocks, blocks).real) or 1.0)
    norms = frobenius_norms(blocks)
    return blocks / np.where(norms > 0, norms, 1.0)


class ChannelFactors:
    """One SVD of a channel (..., K, M), for callers that need several things of it."""

    def __init__(self, channel: Complex) -> None:
        left, values, right = np.linalg.svd(channel, full_matrices=False)
        in_rank = values > RANK_TOLERANCE * values[..., :1]
        #: (..., min(K, M)), descending, and zero beyond the rank.
        self.singular_values: Real = values
        if np.count_nonzero(in_rank) < in_rank.size:
            self.singular_values = values * in_rank
            # Without its vector, any value that can be divided by has no effect.
            values, right = np.where(in_rank, values, 1.0), right * in_rank[..., None]
        self._values = values[..., None, :]
        self._user_rows = adjoint(left)
        self._antenna_rows, self._antenna_columns = right, adjoint(right)

    def zero_forcing(self, regularisation: float = 0.0) -> Complex:
        """(..., M, K): Hᴴ(HHᴴ + ςI)⁻¹, not normalised."""
        values = self._values + regularisation / self._values if regularisation else self._values
        return (self._antenna_columns / values) @ self._user_rows

    def sensing_beams(self, steering: Complex, regularisation: float = 0.0) -> Complex:
        """(..., M, Q): (I − Hᴴ(HHᴴ + εI)⁻¹H)·a for each target, at norm 1/√Q."""
        directions = steering.mT
        toward_users = self._antenna_rows @ directions
        if regularisation:
            squares = self._values.mT**2
            toward_users *= squares / (squares + regularisation)
        beams = directions - self._antenna_columns @ toward_users
        norms = np.sqrt(column_powers(beams))
        if np.count_nonzero(is_gone := norms <= NULL_TOLERANCE):
            beams, norms = np.where(is_gone, directions, beams), np.where(is_gone, 1.0, norms)
        targets = directions.shape[-1]
        return beams / (norms * sqrt(targets) if targets > 1 else norms)


def zero_forcing(channel: Complex, regularisation: float = 0.0) -> Complex:
    """(..., M, K): Hᴴ(HHᴴ + ςI)⁻¹ for a channel (..., K, M) of any rank.

    At ς = 0 it is the pseudo-inverse.
    """
    return ChannelFactors(channel).zero_forcing(regularisation)


def sensing_beams(channel: Complex, steering: Complex, regularisation: float = 0.0) -> Complex:
    """(..., M, Q): each steering vector (Q, M) projected onto the users' null space, at norm 1/√Q.

    Where nothing is left of one, as with no null space, its beam is the steering vector itself.
    """
    return ChannelFactors(channel).sensing_beams(steering, regularisation)


def split_power(user_beams: Complex, sensing_beams: Complex, power_split: float) -> Complex:
    """(..., M, K + Q) of unit power, with the share `power_split` on the users' beams (..., M, K).

    With no sensing beam (..., M, Q) the users get it all. A zero block leaves its share unspent.
    """
    if not sensing_beams.size:
        return unit(user_beams)
    for_users = sqrt(power_split) * unit(user_beams)
    return side_by_side(for_users, sqrt(1 - power_split) * unit(sensing_beams))


def side_by_side(user_beams: Complex, sensing_beams: Complex) -> Complex:
    """(..., M, K + Q). Sensing beams (M, Q) with no leading axes serve every realization."""
    users = user_beams.shape[-1]
    shape = (*user_beams.shape[:-1], users + sensing_beams.shape[-1])
    joined = np.empty(shape, np.promote_types(user_beams.dtype, sensing_beams.dtype))
    joined[..., :users], joined[..., users:] = user_beams, sensing_beams
    return joined
