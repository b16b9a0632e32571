"""The centralized beams and power rule of the cell-free monograph.

User k's beam is (Σ_i (ĥ_iᴴĥ_i + C_i) + σ²/p·I)⁻¹ĥ_kᴴ on the antennas of the APs that serve it,
with the error covariances C_i block diagonal. The sum is over the users that the beam spares.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cfisac_ray.algorithms.monograph.loaded_gram import solve_loaded_gram
from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.radio.matrices import inverse_square_root, scaled_identity


class Cluster(NamedTuple):
    """Users with the same APs, who spare the same users: one system gives all their beams."""

    users: Integers
    aps: Integers
    spared: Integers
    own: Integers  # the places of `users` in `spared`
    whiteners: Complex  # (aps, M, M): (Σ_i C_i + σ²/p·I)^(−1/2)


class ClusterBeams:
    """Prepared once for a drop, from `serving` (N, K) and the errors' covariances (N, K, M, M).

    White errors may be given as (N, K, 1, 1). Row k of `spares` (K, K) says whom user k's beam
    spares, and must include k.
    """

    def __init__(
        self, serving: Booleans, spares: Booleans, error: Complex, loading: float, antennas: int
    ) -> None:
        alike: dict[bytes, list[int]] = {}
        for user in np.flatnonzero(serving.any(axis=0)).tolist():
            alike.setdefault(serving[:, user].tobytes() + spares[user].tobytes(), []).append(user)
        firsts = [users[0] for users in alike.values()]
        clusters, aps = serving.T[firsts].nonzero()
        size = error.shape[-1]
        sums = (spares[firsts] @ error.reshape(*serving.shape, -1))[aps, clusters]
        if size == 1:
            whiteners = scaled_identity((sums.real.ravel() + loading) ** -0.5, antennas)
        else:
            loaded = sums.reshape(-1, size, size) + loading * np.eye(size)
            whiteners = inverse_square_root(loaded, loading)

        self._clusters = []
        ends = clusters.searchsorted(np.arange(len(firsts) + 1)).tolist()
        for users, (first, stop) in zip(alike.values(), pairwise(ends), strict=True):
            spared = spares[users[0]].nonzero()[0]
            own, part = spared.searchsorted(users), slice(first, stop)
            cluster = Cluster(np.array(users), aps[part].copy(), spared, own, whiteners[part])
            self._clusters.append(cluster)

    def __call__(self, estimates: Complex) -> Complex:
        """(N, ..., K, M): the beams, not normalised, from the estimates (N, ..., K, M)."""
        aps, *_, users, antennas = estimates.shape
        stack = np.ascontiguousarray(estimates, complex).reshape(aps, -1, users, antennas)
        if len(self._clusters[0].users) == users:
            return _beams_without_clusters(stack, self._clusters[0]).reshape(estimates.shape)
        # Imported late, so that only a study with clusters loads Numba.
        from cfisac_ray.algorithms.monograph.cluster_kernel import cluster_beams

        return cluster_beams(stack, self._clusters).reshape(estimates.shape)


def _beams_without_clusters(estimates: Complex, everyone: Cluster) -> Complex:
    """One large system gives all beams, and BLAS is quick at that even for one realization.

    With Z the whitened estimates as rows, they are the conjugate of (ZZᴴ + I)⁻¹Z, whitened again.
    """
    aps, count, users, antennas = estimates.shape
    whiteners = np.zeros((aps, 2 * antennas, 2 * antennas))
    whiteners[everyone.aps] = _as_real(everyone.whiteners)
    and_conjugate = whiteners * np.tile([1.0, -1.0], antennas)
    white, solved = np.empty((2, users, aps * antennas), complex)
    white_by_ap, solved_by_ap = (
        each.view(float).reshape(users, aps, -1).swapaxes(0, 1) for each in (white, solved)
    )
    identity, beams = np.eye(min(white.shape), dtype=complex), np.empty_like(estimates)
    for at in range(count):  # one at a time, they stay in the cache
        np.matmul(estimates[:, at].view(float), whiteners, out=white_by_ap)
        if len(identity) == users:
            np.matmul(solve_loaded_gram(white.T, identity, identity).T, white, out=solved)
        else:
            np.matmul(white, solve_loaded_gram(white, identity, identity), out=solved)
        np.matmul(solved_by_ap, and_conjugate, out=beams[:, at].view(float))
    return beams


def _as_real(matrices: Complex) -> Real:
    """(n, 2M, 2M), for rows of real and imaginary parts in turn. Real products are quicker."""
    count, size, _ = matrices.shape
    return np.stack((matrices, 1j * matrices), axis=2).view(float).reshape(count, 2 * size, -1)


def fractional_amplitudes(
    beam_powers: Real, gain: Real, serving: Booleans, gain_exponent: float, share_exponent: float
) -> Real:
    """(..., K): factors on the beams that keep every AP within unit power.

    `beam_powers` (..., N, K) is each AP's part of each beam's squared norm. A user's weight is its
    cluster's total gain to the `gain_exponent`, over its busiest AP's share to the
    `share_exponent`. Its power is that weight over the heaviest load among its APs.
    """
    norms, cluster_gain = beam_powers.sum(axis=-2), (gain * serving).sum(axis=0)
    is_reached = (norms > 0) & (cluster_gain > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        largest_share = beam_powers.max(axis=-2) / norms
        weight = cluster_gain**gain_exponent / largest_share**share_exponent
        load = serving @ np.where(is_reached, weight * largest_share, 0)[..., None]
        amplitudes = np.sqrt(weight / (serving * load).max(axis=-2) / norms)
    return np.where(is_reached, amplitudes, 0)
