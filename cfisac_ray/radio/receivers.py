"""The MMSE receiver of a user with U antennas and d streams, over any leading axes.

With C the user's U rows of the effective channel, and D its own d columns of those:

    rate = log₂ det(CCᴴ + σ²I) − log₂ det(CCᴴ − DDᴴ + σ²I)
"""

from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio.matrices import adjoint


class ArrayReception(NamedTuple):
    """All that the rates need of C."""

    gain: Complex  # (..., K, U, d): D
    interference: Complex  # (..., K, U, U): CCᴴ − DDᴴ

    @classmethod
    def of(cls, coupling: Complex, antennas: int, streams: int) -> "ArrayReception":
        """From C (..., K·U, S)."""
        own, others = own_and_others(coupling, antennas, streams)
        return cls(own, others @ adjoint(others))

    def with_leakage(self, leakage: Real) -> "ArrayReception":
        """With independent disturbances of the powers (..., K·U) at the antennas."""
        by_antenna = leakage.reshape(*self.gain.shape[:-1], 1)
        return self._replace(interference=self.interference + by_antenna * self._identity)

    def hardened(self) -> "ArrayReception":
        """Over an axis of realizations before the users'. A user knows only the mean of D."""
        mean = self.gain.mean(axis=-4, keepdims=True)
        spread = (self.gain - mean) @ adjoint(self.gain - mean)
        return ArrayReception(mean[..., 0, :, :, :], (self.interference + spread).mean(axis=-4))

    def sinr(self, noise_power: float | Real) -> Real:
        """(..., K): 2^(rate/d) − 1, at which d separate streams would carry the user's rate."""
        powers, directions = np.linalg.eigh(self.interference)
        disturbance = np.maximum(powers, 0) + np.asarray(noise_power)[..., None, None]
        whitened = adjoint(directions) @ self.gain / np.sqrt(disturbance)[..., None]
        by_stream = np.linalg.svd(whitened, compute_uv=False) ** 2
        return np.expm1(np.log1p(by_stream).mean(axis=-1))

    @property
    def _identity(self) -> Real:
        return np.eye(self.gain.shape[-2])


def own_and_others(coupling: Complex, antennas: int, streams: int) -> tuple[Complex, Complex]:
    """Of C (..., K·U, S): each user's D (..., K, U, d), and its rows (..., K, U, S) without D."""
    *leading, rows, columns = coupling.shape
    users = rows // antennas
    by_user = coupling.reshape(*leading, users, antennas, columns)
    blocks = by_user[..., : users * streams].reshape(*leading, users, antennas, users, streams)
    is_own = np.arange(columns) // streams == np.arange(users)[:, None, None]
    return np.einsum("...kukd->...kud", blocks).copy(), np.where(is_own, 0, by_user)
