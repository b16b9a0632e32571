"""The beams that one AP can form from its own channel."""

from math import sqrt

import numpy as np

from cfisac_ray.arrays import Complex, Real

# A singular value below this share of the largest counts as zero.
RANK_TOLERANCE = 1e-12
# A steering vector with less of its unit norm than this outside the users' span has no null beam:
# what is left of it would be mostly rounding error.
NULL_TOLERANCE = 1e-8


def unit(block: Complex) -> Complex:
    """`block` at unit Frobenius norm. A zero or empty block stays as it is."""
    norm = sqrt(np.vdot(block, block).real)
    return block / norm if norm > 0 else block


class ChannelFactors:
    """One SVD of a channel (K, M), for callers that need several things of it."""

    def __init__(self, channel: Complex) -> None:
        left, values, right = np.linalg.svd(channel, full_matrices=False)
        self.rank = int(np.count_nonzero(values > RANK_TOLERANCE * values[0]))
        self.singular_values: Real = values[: self.rank]
        self._user_rows = left[:, : self.rank].conj().T
        self._antenna_rows = right[: self.rank]
        self._antenna_columns = self._antenna_rows.conj().T

    def zero_forcing(self, regularisation: float = 0.0) -> Complex:
        """(M, K): Hᴴ(HHᴴ + ςI)⁻¹, not normalised."""
        values = self.singular_values
        return (self._antenna_columns / (values + regularisation / values)) @ self._user_rows

    def sensing_beams(self, steering: Complex, regularisation: float = 0.0) -> Complex:
        """(M, Q): (I − Hᴴ(HHᴴ + εI)⁻¹H)·a for each target, at norm 1/√Q."""
        toward_users = self._antenna_rows @ steering.T
        if regularisation:
            squares = self.singular_values**2
            toward_users *= (squares / (squares + regularisation))[:, None]
        beams = steering.T - self._antenna_columns @ toward_users
        for target, direction in enumerate(steering):
            norm = sqrt(np.vdot(beams[:, target], beams[:, target]).real)
            beams[:, target] = beams[:, target] / norm if norm > NULL_TOLERANCE else direction
        return beams / sqrt(len(steering)) if len(steering) > 1 else beams


def zero_forcing(channel: Complex, regularisation: float = 0.0) -> Complex:
    """(M, K): Hᴴ(HHᴴ + ςI)⁻¹ for a channel (K, M) of any rank; the pseudo-inverse at ς = 0."""
    return ChannelFactors(channel).zero_forcing(regularisation)


def sensing_beams(channel: Complex, steering: Complex, regularisation: float = 0.0) -> Complex:
    """(M, Q): each steering vector (Q, M) projected onto the users' null space, at norm 1/√Q.

    Where nothing is left of one, as with no null space, its beam is the steering vector itself.
    """
    return ChannelFactors(channel).sensing_beams(steering, regularisation)


def split_power(user_beams: Complex, sensing_beams: Complex, power_split: float) -> Complex:
    """(M, K + Q) of unit power, with the share `power_split` on the users' beams (M, K).

    With no sensing beam (M, Q) the users get it all. A zero block leaves its share unspent.
    """
    if not sensing_beams.size:
        return unit(user_beams)
    blocks = (sqrt(power_split) * unit(user_beams), sqrt(1 - power_split) * unit(sensing_beams))
    return np.concatenate(blocks, axis=1)
