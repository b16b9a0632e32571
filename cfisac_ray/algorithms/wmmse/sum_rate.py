"""The two steps of the distributed weighted MMSE iteration, at P = 1.

Users receive C = Σ_a H_aW_a (K, K). User u's disturbance is the noise, the other streams, and what
estimation error adds in the mean: Σ_a tr(W_aᴴR̃_auW_a), its error power.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from cfisac_ray.algorithms.units import NOISE_POWER
from cfisac_ray.arrays import Complex, Real

# Many APs that answer one total overshoot it together, so the best step can be as small as 1/N.
_STEPS = np.concatenate(([0.0], np.geomspace(1e-5, 1, 150)))
POWERS_OF_STEPS = _STEPS[:, None] ** np.arange(3)
# Keeps the solution out of directions that reach no user, relative to the largest eigenvalue.
_LEAST_MULTIPLIER = 1e-13
_POWER_TOLERANCE = 1e-9
_MAX_NEWTON_STEPS = 60


class Search(NamedTuple):
    step: float  # from 0 to 1
    rate_before: float  # the weighted sum, in bit/s/Hz
    rate: float

    @classmethod
    def of(cls, rates: Real) -> "Search":
        """From the weighted sum after each of the steps that are tried."""
        best = rates.argmax()
        return cls(float(_STEPS[best]), float(rates[0]), float(rates[best]))


def best_step(received: Complex, change: Complex, errors: Real, user_weights: Real) -> Search:
    """The step s with the highest weighted sum rate when users receive `received` + s·`change`.

    `errors` (3, K) are the coefficients of 1, s and s² in the error powers.
    """
    cross = 2 * (received.conj() * change).real
    powers = np.array([np.abs(received) ** 2, cross, np.abs(change) ** 2])
    signal = powers.diagonal(axis1=1, axis2=2)
    leaks = np.sum(powers, axis=2, where=~np.eye(len(received), dtype=bool)) + errors
    # Rounding can take a sum of squares below zero.
    signal, leaks = (np.maximum(POWERS_OF_STEPS @ each, 0) for each in (signal, leaks))
    return Search.of(np.log2(1 + signal / (leaks + NOISE_POWER)) @ user_weights)


def best_response(
    channel: Complex,
    error_covariance: Complex | None,
    served: np.ndarray,
    beams: Complex,
    received: Complex,
    error_powers: Real | float,
    user_weights: Real,
) -> Complex:
    """(M, K): the AP's beams of least weighted MSE, if the other APs and the receivers stay.

    `channel` is (K, M), `error_covariance` (K, M, M), and `served` (K,) says which columns may be
    used. `beams` (M, K) are the AP's part of `received` (K, K).
    """
    powers, own = np.abs(received) ** 2, received.diagonal()
    signal = powers.diagonal().copy()
    powers.flat[:: len(powers) + 1] = 0
    disturbance = powers.sum(axis=1) + error_powers + NOISE_POWER
    # With the MMSE receiver r_u and the weight w_u = ω_u/MSE_u: w_u·|r_u|² and w_u·r_u.
    prices = user_weights * signal / (disturbance * (signal + disturbance))
    wanted = user_weights * own / disturbance

    adjoint = channel.conj().T
    from_others = received - channel @ beams
    pull = adjoint @ (np.diag(wanted) - prices[:, None] * from_others)
    return least_mse_beams((adjoint * prices) @ channel, prices, error_covariance, pull * served)


def least_mse_beams(
    curvature: Complex, prices: Real, error_covariance: Complex | None, pull: Complex
) -> Complex:
    """(A + μI)⁻¹·`pull`, with the least μ ≥ 0 at which its norm is at most 1.

    A is the `curvature`, plus the errors' covariances at their `prices`.
    """
    if error_covariance is not None:
        curvature += (prices @ error_covariance.reshape(len(prices), -1)).reshape(curvature.shape)
    values, vectors = np.linalg.eigh(curvature)
    if values[-1] <= 0:
        return np.zeros_like(pull)
    rotated = vectors.conj().T @ pull / values[-1]
    values = np.maximum(values / values[-1], 0)
    norms = np.sqrt(np.vecdot(rotated, rotated).real)
    terms = list(zip(values.tolist(), norms.tolist(), strict=True))
    multiplier = max(_LEAST_MULTIPLIER, *(norm - value for value, norm in terms))
    # 1/√power is concave in μ, so Newton's method rises to the root.
    for _ in range(_MAX_NEWTON_STEPS):
        power = fall = 0.0
        for value, norm in terms:
            part = (norm / (value + multiplier)) ** 2
            power += part
            fall += part / (value + multiplier)
        if power <= 1 + _POWER_TOLERANCE:
            break
        multiplier += power * (sqrt(power) - 1) / fall
    return vectors @ (rotated / (values + multiplier)[:, None]) / sqrt(max(power, 1))
