"""The centralized beams and power rule of the cell-free monograph.

User k's beam is (Σ_i (ĥ_iᴴĥ_i + C_i) + σ²/p·I)⁻¹ĥ_kᴴ on the antennas of the APs that serve it,
with the error covariances C_i block diagonal. The sum is over the users that the beam spares.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.radio.matrices import inverse_square_root


class _Cluster(NamedTuple):
    """Users with the same APs, who spare the same users: one system gives all their beams."""

    aps: Integers
    spared: Integers
    own: Integers  # (users,): their places in `spared`
    links: Integers  # (users, aps)
    whiteners: Complex  # (aps, M, M): (Σ_i C_i + σ²/p·I)^(−1/2)


class ClusterBeams:
    """Prepared once for a drop, from `serving` (N, K) and `error_covariance` (N, K, M, M).

    Row k of `spares` (K, K) says whom user k's beam spares, and must include k.
    A link is an AP and a user that it serves. Links are numbered in the order of their APs.
    """

    def __init__(
        self, serving: Booleans, spares: Booleans, error_covariance: Complex, noise_loading: float
    ) -> None:
        #: (links,): the two ends of each.
        self.aps, self.users = np.nonzero(serving)
        self._shape, self._firsts = serving.shape, [0, *serving.sum(axis=1).cumsum().tolist()]
        numbers = serving.cumsum().reshape(serving.shape) - 1
        alike: dict[bytes, list[int]] = {}
        for user in np.flatnonzero(serving.any(axis=0)).tolist():
            alike.setdefault(serving[:, user].tobytes() + spares[user].tobytes(), []).append(user)
        loading = noise_loading * np.eye(error_covariance.shape[-1])
        self._clusters = []
        for users in alike.values():
            aps, spared = np.flatnonzero(serving[:, users[0]]), np.flatnonzero(spares[users[0]])
            errors = error_covariance[aps[:, None], spared].sum(axis=1)
            whiteners = inverse_square_root(errors + loading, noise_loading)
            links = numbers[aps[:, None], users].T.copy()
            self._clusters.append(
                _Cluster(aps, spared, spared.searchsorted(users), links, whiteners)
            )

    def links_of(self, ap: int) -> slice:
        return slice(self._firsts[ap], self._firsts[ap + 1])

    def __call__(self, estimates: Complex) -> Complex:
        """(..., links, M): the beams, not normalised, from the estimates (..., N, K, M)."""
        # Imported late, so that listing the protocols does not load Numba.
        from cfisac_ray.algorithms.monograph.cluster_kernel import cluster_beams

        stack, shape = estimates.shape[:-3], (len(self.aps), estimates.shape[-1])
        beams = np.empty((prod(stack), *shape), complex)
        cluster_beams(estimates.reshape(-1, *estimates.shape[-3:]), self._clusters, beams)
        return beams.reshape(*stack, *shape)

    def powers(self, beams: Complex) -> Real:
        """(..., N, K): each AP's part of each beam's squared norm."""
        powers, reals = np.zeros((*beams.shape[:-2], *self._shape)), beams.view(float)
        powers[..., self.aps, self.users] = np.einsum("...i,...i", reals, reals)
        return powers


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
