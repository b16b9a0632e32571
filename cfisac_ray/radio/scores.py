"""SINR and sensing SNR, in linear units, over any leading axes.

A drop's scores do not depend, to the bit, on what else is in its batch: every product is taken
on contiguous matrices of one drop, and every sum runs along a contiguous last axis.
"""

import numpy as np

from cfisac_ray.arrays import Complex, Real

#: What is left of an exact null is about -300 dB, and would swamp a mean in decibels.
ROUNDING_RESIDUE = 1e-20


def coupling(channel: Complex, precoders: Complex) -> Complex:
    """C = Σ_a H_a W_a: (..., K, S) from (..., N, K, M) and (..., N, M, S)."""
    aps, users, antennas = channel.shape[-3:]
    if precoders.shape[-3:-1] != (aps, antennas):
        raise ValueError(f"precoders {precoders.shape} do not fit the channel {channel.shape}")
    rows = channel.swapaxes(-3, -2).reshape(*channel.shape[:-3], users, aps * antennas)
    columns = precoders.reshape(*precoders.shape[:-3], aps * antennas, precoders.shape[-1])
    return np.ascontiguousarray(rows) @ np.ascontiguousarray(columns)


def sinr(coupling: Complex, noise_power: float | Real) -> Real:
    """(..., K) from C (..., K, S). `noise_power` is a float or has the leading shape."""
    power = _power(coupling)
    signal = power.diagonal(axis1=-2, axis2=-1)
    return signal / (_interference(power) + np.asarray(noise_power)[..., None])


def echo_snr(
    steering: Complex, echo_gain: Real, precoders: Complex, noise_power: float | Real
) -> Real:
    """(..., Q, receivers) from (..., N, Q, M), (..., N, Q, receivers) and (..., N, M, S).

    A target's sensing SNR is the sum over the receivers.
    """
    beams = np.ascontiguousarray(steering.conj()) @ np.ascontiguousarray(precoders)
    illumination = _sum(_power(beams))
    echo = _sum(np.moveaxis(illumination[..., None] * echo_gain, -3, -1))
    return echo / np.asarray(noise_power)[..., None, None]


def hardening_sinr(coupling: Complex, noise_power: float | Real) -> Real:
    """(..., K) from C (..., R, K, S): the use-and-then-forget bound over R realizations.

    A user knows only the mean of its own gain, so the gain's variance counts as noise.
    """
    realizations = coupling.shape[-3]
    gain = coupling.diagonal(axis1=-2, axis2=-1).swapaxes(-2, -1)
    mean_gain = _sum(gain) / realizations
    disturbance = _power(gain - mean_gain[..., None])
    disturbance += _interference(_power(coupling)).swapaxes(-2, -1)
    mean_disturbance = _sum(disturbance) / realizations
    return _power(mean_gain) / (mean_disturbance + np.asarray(noise_power)[..., None])


def expected_sinr(coupling: Complex, leakage: Real, noise_power: float) -> Real:
    """(..., K): the SINR given the estimates, from their C (..., K, S) and `error_leakage`."""
    power = _power(coupling)
    return power.diagonal(axis1=-2, axis2=-1) / (_interference(power) + leakage + noise_power)


def error_leakage(error: Real | Complex, precoders: Complex) -> Real:
    """(R, K): Σ_a tr(W_aᴴ R̃_au W_a), the mean power that users receive through estimation errors.

    `precoders` are one drop's, (R, N, M, S). `error` holds the covariances R̃ (N, K, M, M), or the
    variances (N, K) of white errors.
    """
    if error.ndim == 2:
        return _sum(_power(precoders).reshape(*precoders.shape[:2], -1)) @ error
    # The trace of a product of Hermitian matrices is the dot product of their real parts plus
    # that of their imaginary parts.
    sent = (precoders @ precoders.conj().swapaxes(-1, -2)).reshape(len(precoders), -1)
    by_user = np.ascontiguousarray(error.swapaxes(0, 1), complex).reshape(error.shape[1], -1)
    return np.maximum(sent.view(float) @ by_user.view(float).T, 0)


def to_db(ratio: float | Real) -> Real:
    """Decibels of an SINR or SNR; zero gives -inf."""
    ratios = np.array(ratio, dtype=float, order="C")
    ratios[ratios < ROUNDING_RESIDUE] = 0
    with np.errstate(divide="ignore"):
        return 10 * np.log10(ratios)


def _interference(power: Real) -> Real:
    # Subtracting the signal from the total would lose what zero forcing leaves.
    return _sum(np.where(np.eye(power.shape[-2], power.shape[-1], dtype=bool), 0, power))


def _power(values: Complex) -> Real:
    return np.square(values.real) + np.square(values.imag)


def _sum(values: Real) -> Real:
    return np.ascontiguousarray(values).sum(axis=-1)
