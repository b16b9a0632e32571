"""Linear receivers of an uplink, in which symbols and noise have the power 1.

An AP's `estimate` is (..., K, M), and its `noise` (..., M, M) counts its estimation errors in. With
beams V (..., M, K), the symbols are estimated as Vᵀ·samples.
"""

from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.radio.matrices import adjoint

#: An error variance under this is lost in rounding.
LEAST_VARIANCE = 1e-15


class Receiver(NamedTuple):
    beams: Complex  # (..., antennas, K)
    variance: Real  # (..., K): of each estimate's error


def noise_with_errors(error_covariance: Complex) -> Complex:
    """(..., M, M) from (..., K, M, M)."""
    return error_covariance.sum(axis=-3) + np.eye(error_covariance.shape[-1])


def heard_covariance(estimate: Complex, noise: Complex) -> Complex:
    """(..., M, M): of an AP's samples, given its estimate."""
    return adjoint(estimate) @ estimate + noise


def output_power(beams: Complex, covariance: Complex) -> Real:
    """(..., K): of beams (..., M, K), on samples of that covariance (..., M, M)."""
    return np.vecdot(beams.mT, (covariance @ beams).mT).real


def best_scaled(beams: Complex, gain: Complex, power: Real) -> Receiver:
    """Scales each beam for the least error, from its user's gain and its output power (..., K)."""
    scale = gain.conj() / np.where(power > 0, power, 1)
    variance = np.maximum(1 - (scale * gain).real, LEAST_VARIANCE)
    return Receiver(beams * scale[..., None, :], variance)


def central_error(estimate: Complex, noise: Complex, serving: Booleans) -> tuple[Complex, Complex]:
    """Of MMSE over each user's serving APs (N, K), from estimates (S, N, K, M).

    Returns the whitened estimates (S, N, M, K) and the errors' covariance (S, K, K). Its column k
    is that of the receiver which has the antennas of user k's cluster.
    """
    count, _, users, _ = estimate.shape
    white, identity = np.linalg.inv(noise) @ adjoint(estimate), np.eye(users)
    if serving.all():
        gram = estimate.swapaxes(1, 2).reshape(count, users, -1) @ white.reshape(count, -1, users)
        return white, np.linalg.inv(gram + identity)
    error = np.empty((count, users, users), complex)
    for user, is_serving in enumerate(serving.T):
        rows = estimate[:, is_serving].swapaxes(1, 2).reshape(count, users, -1)
        gram = rows @ white[:, is_serving].reshape(count, -1, users)
        error[..., user] = np.linalg.solve(gram + identity, identity[user])
    return white, error


def central_rate(estimate: Complex, noise: Complex, serving: Booleans) -> Real:
    """(S, K): log₂(1 + SINR) of that receiver."""
    return -np.log2(_variance(central_error(estimate, noise, serving)[1]))


def central_mmse(estimate: Complex, noise: Complex, serving: Booleans) -> Receiver:
    """Its beams are (S, N·M, K)."""
    white, error = central_error(estimate, noise, serving)
    count, _, antennas, users = white.shape
    beams = white.reshape(count, -1, users) @ error
    if not serving.all():
        beams *= serving.repeat(antennas, axis=0)
    return Receiver(beams, _variance(error))


def central_mr(estimate: Complex, noise: Complex, serving: Booleans) -> Receiver:
    """Likewise for maximum ratio."""
    count, _, users, _ = estimate.shape
    by_ap = adjoint(estimate) * serving[:, None, :]
    beams = by_ap.reshape(count, -1, users)
    gains = estimate.swapaxes(1, 2).reshape(count, users, -1) @ beams
    power = (abs(gains) ** 2).sum(axis=1) + output_power(by_ap, noise).sum(axis=1)
    return best_scaled(beams, gains.diagonal(axis1=1, axis2=2), power)


def _variance(error: Complex) -> Real:
    return np.clip(error.diagonal(axis1=1, axis2=2).real, LEAST_VARIANCE, 1)
