"""The two steps of `sum_rate.py`, for users with U antennas and d streams.

C is then (K·U, K·d). A user's disturbance is a matrix J (U, U), and with D its own columns of C,
its rate is log₂ det(I + DᴴJ⁻¹D). Error powers are by antenna.
"""

from math import log

import numpy as np

from cfisac_ray.algorithms.units import NOISE_POWER
from cfisac_ray.algorithms.wmmse.sum_rate import POWERS_OF_STEPS, Search, least_mse_beams
from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.radio.matrices import adjoint
from cfisac_ray.radio.receivers import ArrayReception, own_and_others


def best_step(received: Complex, change: Complex, errors: Real, user_weights: Real) -> Search:
    antennas, streams = (size // len(user_weights) for size in received.shape)
    own, others = own_and_others(np.array([received, change]), antennas, streams)
    identity = np.eye(antennas)
    by_antenna = errors.reshape(3, -1, antennas, 1) * identity
    disturbance = np.tensordot(POWERS_OF_STEPS, _quadratic(*others) + by_antenna, 1)
    disturbance += NOISE_POWER * identity
    total = disturbance + np.tensordot(POWERS_OF_STEPS, _quadratic(*own), 1)
    rates = (np.linalg.slogdet(total)[1] - np.linalg.slogdet(disturbance)[1]) / log(2)
    return Search.of(rates @ user_weights)


def _quadratic(start: Complex, change: Complex) -> Complex:
    """The coefficients of 1, s and s² in XXᴴ, for X = `start` + s·`change`."""
    cross = start @ adjoint(change)
    return np.array([start @ adjoint(start), cross + adjoint(cross), change @ adjoint(change)])


def best_response(
    channel: Complex,
    error_covariance: Complex | None,
    served: Booleans,
    beams: Complex,
    received: Complex,
    error_powers: Real | float,
    user_weights: Real,
) -> Complex:
    users = len(user_weights)
    antennas, streams = (size // users for size in received.shape)
    noise = np.full(len(received), NOISE_POWER) + error_powers
    own, disturbance = ArrayReception.of(received, antennas, streams).with_leakage(noise)
    # With the MMSE receiver V (U, d) and the weight E = ω·MSE⁻¹ (d, d): V·E·Vᴴ and V·E.
    whitened = np.linalg.solve(disturbance, own)
    wanted = user_weights[:, None, None] * whitened
    prices = wanted @ np.linalg.solve(np.eye(streams) + adjoint(own) @ whitened, adjoint(whitened))

    # For each user, its rows of the channel: Hᴴ·V·E·Vᴴ and Hᴴ·V·E, side by side.
    by_user = adjoint(channel.reshape(users, antennas, -1))
    priced, pull = (np.hstack(list(by_user @ each)) for each in (prices, wanted))
    pull -= priced @ (received - channel @ beams)
    antenna_prices = prices.diagonal(axis1=1, axis2=2).real.ravel()
    return least_mse_beams(priced @ channel, antenna_prices, error_covariance, pull * served)
