"""The covariances R̃_au of the APs' estimation errors, and what the solvers ask of them."""

import numpy as np

from cfisac_ray.arrays import Complex, Integers, Real


class CorrelatedErrors:
    """Any positive semidefinite R̃_au, given as (N, K, M, M)."""

    def __init__(self, covariances: Complex) -> None:
        self._by_user = np.ascontiguousarray(covariances.swapaxes(0, 1), complex)
        # With real and imaginary parts side by side, the product of two such rows is a trace.
        self._rows = self._by_user.reshape(len(self._by_user), -1).view(float)

    def of_users(self, users: Integers) -> "CorrelatedErrors":
        return CorrelatedErrors(self._by_user[users].swapaxes(0, 1))

    def spectrum(self, multipliers: Real, antennas: int) -> tuple[Real, Complex]:
        """The eigenvalues (N, M) and eigenvectors (N, M, M) of each AP's Σ_u μ_u·R̃_au."""
        summed = (multipliers @ self._rows).view(complex).reshape(-1, antennas, antennas)
        values, vectors = np.linalg.eigh(summed)
        return np.maximum(values, 0), vectors

    def powers(self, precoders: Complex) -> Real:
        """(..., K): Σ_a tr(W_aᴴ·R̃_au·W_a), for precoders (..., N, M, S)."""
        outer = np.ascontiguousarray(precoders @ precoders.mT.conj())
        return np.maximum(outer.reshape(*outer.shape[:-3], -1).view(float) @ self._rows.T, 0)

    def between(self, left: Complex, right: Complex, aps: slice) -> Complex:
        """(K, n, M, S): L_a·R̃_au·W_a for some n APs, from L (n, M, M) and W (n, M, S)."""
        return left @ self._by_user[:, aps] @ right


class WhiteErrors:
    """The same where R̃_au is a variance (N, K) times I, which it stays in any orthonormal basis."""

    def __init__(self, variances: Real) -> None:
        self._variances = variances

    def of_users(self, users: Integers) -> "WhiteErrors":
        return WhiteErrors(self._variances[:, users])

    def spectrum(self, multipliers: Real, antennas: int) -> tuple[Real, Complex]:
        return np.outer(self._variances @ multipliers, np.ones(antennas)), np.eye(antennas)

    def powers(self, precoders: Complex) -> Real:
        return squared(precoders).sum(axis=(-2, -1)) @ self._variances

    def between(self, left: Complex, right: Complex, aps: slice) -> Complex:
        return self._variances[aps].T[:, :, None, None] * (left @ right)


Errors = CorrelatedErrors | WhiteErrors


def squared(values: Complex) -> Real:
    return values.real**2 + values.imag**2
