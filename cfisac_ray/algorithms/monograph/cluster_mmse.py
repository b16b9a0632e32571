"""The centralized beams and power rule of the cell-free monograph.

User k's beam is (Σ_i (ĥ_iᴴĥ_i + C_i) + σ²/p·I)⁻¹ĥ_kᴴ on the antennas of the APs that serve it,
with the error covariances C_i block diagonal. The sum is over the users that the beam spares.
"""

from typing import NamedTuple

import numpy as np

from cfisac_ray.algorithms.monograph.loaded_gram import solve_loaded_gram
from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.radio.matrices import adjoint, inverse_square_root


class _Cluster(NamedTuple):
    """Users with the same APs, who spare the same users: one system gives all their beams."""

    users: Integers
    aps: Integers
    spared: Integers  # includes `users`
    own: Complex  # (spared, users): picks `users` out of `spared`
    whitener: Complex  # (aps, M, M): (Σ_i C_i + σ²/p·I)^(−1/2)
    identity: Complex  # as large as the antennas or the spared users, whichever are fewer


class ClusterBeams:
    """Prepared once for a drop, from `serving` (N, K) and `error_covariance` (N, K, M, M).

    Row k of `spares` (K, K) says whom user k's beam spares, and must include k.
    """

    def __init__(
        self, serving: Booleans, spares: Booleans, error_covariance: Complex, noise_loading: float
    ) -> None:
        antennas = error_covariance.shape[-1]
        self._clusters = []
        labels = np.unique(np.hstack([serving.T, spares]), axis=0, return_inverse=True)[1].ravel()
        for label in np.unique(labels[serving.any(axis=0)]):
            users = np.flatnonzero(labels == label)
            aps, spared = np.flatnonzero(serving[:, users[0]]), np.flatnonzero(spares[users[0]])
            errors = error_covariance[np.ix_(aps, spared)].sum(axis=1)
            whitener = inverse_square_root(errors + noise_loading * np.eye(antennas), noise_loading)
            own = (spared[:, None] == users).astype(complex)
            identity = np.eye(min(len(aps) * antennas, len(spared)), dtype=complex)
            self._clusters.append(_Cluster(users, aps, spared, own, whitener, identity))

    def __call__(self, estimates: Complex) -> Complex:
        """(N, K, M): the beams, not normalised, from the estimates (N, K, M)."""
        columns = np.ascontiguousarray(adjoint(estimates))
        beams = np.zeros(estimates.shape, complex)
        for users, aps, spared, own, whitener, identity in self._clusters:
            # With X the whitened columns, the beams are (XXᴴ + I)⁻¹X, which is also X(XᴴX + I)⁻¹.
            heard = columns[aps] if len(spared) == columns.shape[2] else columns[aps][..., spared]
            white = (whitener @ heard).reshape(-1, len(spared))
            if len(identity) == len(spared):
                solved = white @ solve_loaded_gram(white, identity, own)
            else:
                solved = solve_loaded_gram(white.conj().T, identity, white @ own)
            blocks = whitener @ solved.reshape(len(aps), -1, len(users))
            beams[aps[:, None], users] = blocks.swapaxes(1, 2)
        return beams


def fractional_amplitudes(
    beam_powers: Real, gain: Real, serving: Booleans, gain_exponent: float, share_exponent: float
) -> Real:
    """(K,): factors on the beams that keep every AP within unit power. The arrays are (N, K).

    `beam_powers` is each AP's part of each beam's squared norm. A user's weight is its cluster's
    total gain to the `gain_exponent`, over its busiest AP's share to the `share_exponent`. Its
    power is that weight over the heaviest load among its APs.
    """
    norms, cluster_gain = beam_powers.sum(axis=0), (gain * serving).sum(axis=0)
    is_reached = (norms > 0) & (cluster_gain > 0)
    norms, serving = norms[is_reached], serving[:, is_reached]
    largest_share = beam_powers.max(axis=0)[is_reached] / norms
    weight = cluster_gain[is_reached] ** gain_exponent / largest_share**share_exponent
    load = serving @ (weight * largest_share)
    amplitudes = np.zeros(len(is_reached))
    amplitudes[is_reached] = np.sqrt(weight / (serving * load[:, None]).max(axis=0) / norms)
    return amplitudes
