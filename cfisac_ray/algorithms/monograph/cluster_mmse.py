"""The centralized beams and power rule of the cell-free monograph.

User k's beam is (Σ_i (ĥ_iᴴĥ_i + C_i) + σ²/p·I)⁻¹ĥ_kᴴ on the antennas of the APs that serve it,
with the error covariances C_i block diagonal. The sum is over the users that the beam spares.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cfisac_ray.algorithms.monograph.loaded_gram import solve_loaded_gram
from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.radio.matrices import inverse_square_root, scaled_identity

#: The kernel solves small systems side by side, one for each realization. With fewer, it idles.
_LEAST_FOR_KERNEL = 4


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

        self._clusters, self._real_whiteners, as_real = [], [], _as_real(whiteners)
        ends = clusters.searchsorted(np.arange(len(firsts) + 1)).tolist()
        for users, (first, stop) in zip(alike.values(), pairwise(ends), strict=True):
            spared = spares[users[0]].nonzero()[0]
            own, part = spared.searchsorted(users), slice(first, stop)
            cluster = Cluster(np.array(users), aps[part].copy(), spared, own, whiteners[part])
            self._clusters.append(cluster)
            self._real_whiteners.append(as_real[part])

    def __call__(self, estimates: Complex) -> Complex:
        """(N, ..., K, M): the beams, not normalised, from the estimates (N, ..., K, M)."""
        aps, *_, users, antennas = estimates.shape
        stack = np.ascontiguousarray(estimates, complex).reshape(aps, -1, users, antennas)
        if len(self._clusters) > 1 and stack.shape[1] >= _LEAST_FOR_KERNEL:
            # Imported late, so that only a study that gains by it loads Numba.
            from cfisac_ray.algorithms.monograph.cluster_kernel import cluster_beams

            return cluster_beams(stack, self._clusters).reshape(estimates.shape)
        beams = np.zeros(stack.shape, complex)
        for at in range(stack.shape[1]):  # one at a time, they stay in the cache
            for cluster, whiteners in zip(self._clusters, self._real_whiteners, strict=True):
                _add_beams(beams[:, at], stack[:, at], cluster, whiteners)
        return beams.reshape(estimates.shape)


def _add_beams(beams: Complex, estimates: Complex, cluster: Cluster, whiteners: Real) -> None:
    """Of one cluster and realization, (N, K, M). BLAS is quick at one large system.

    With Z the whitened estimates as rows, they are the conjugate of (ZZᴴ + I)⁻¹Z, whitened again.
    """
    users, aps, spared, own, _ = cluster
    is_everyone = (len(aps), len(users)) == estimates.shape[:2]
    heard = estimates if is_everyone else estimates.take(aps, axis=0).take(spared, axis=1)
    white = np.empty((len(spared), len(aps), estimates.shape[-1]), complex)
    np.matmul(heard.view(float), whiteners, out=white.view(float).swapaxes(0, 1))
    rows = white.reshape(len(spared), -1)
    identity = _identity(min(rows.shape))
    if len(identity) == len(spared):
        solved = solve_loaded_gram(rows.T, identity, identity.take(own, axis=1)).T @ rows
    else:
        solved = solve_loaded_gram(rows.conj(), identity, rows.take(own, axis=0).T).T
    by_ap = np.ascontiguousarray(solved).view(float).reshape(len(users), len(aps), -1)
    places = ... if is_everyone else (aps[:, None], users)
    beams[places] = (by_ap.swapaxes(0, 1) @ whiteners).view(complex).conj()


@lru_cache(maxsize=64)
def _identity(size: int) -> Complex:
    return np.eye(size, dtype=complex)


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
