"""How what nodes know differs from the truth: estimation error, ageing, and whom an AP serves."""

from math import pi, sqrt

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.radio.drop import complex_normal


def estimate(
    channel: Complex, large_scale_gain: Real, nmse_db: float | None, rng: np.random.Generator
) -> Complex:
    """The linear MMSE estimate of `channel` (..., K, M); `large_scale_gain` is (..., K).

    It is uncorrelated with its error. The first rows do not depend on how many follow.
    With no `nmse_db` it is the channel itself.
    """
    if nmse_db is None:
        return channel
    nmse = 10 ** (nmse_db / 10)
    noise = _like_channel(channel, large_scale_gain, rng)
    return (1 - nmse) * channel + sqrt(nmse * (1 - nmse)) * noise


def error_variance(large_scale_gain: Real, nmse_db: float | None) -> Real:
    """The mean of |h − ĥ|² per antenna, shaped like `large_scale_gain`."""
    return large_scale_gain * (0.0 if nmse_db is None else 10 ** (nmse_db / 10))


def aged(
    channel: Complex,
    large_scale_gain: Real,
    doppler_hz: float,
    seconds: float,
    rng: np.random.Generator,
) -> Complex:
    """`channel` (N, K, M) after `seconds`, with correlation J₀(2π·f_D·t) and the same gain."""
    if doppler_hz == 0 or seconds == 0:
        return channel
    from scipy.special import j0

    correlation = float(j0(2 * pi * doppler_hz * seconds))
    innovation = _like_channel(channel, large_scale_gain, rng)
    return correlation * channel + sqrt(max(1 - correlation**2, 0.0)) * innovation


def serving_mask(large_scale_gain: Real, serving_aps: int | None) -> Booleans:
    """(N, K): whether an AP is among a user's strongest. Of equals, the lower index serves."""
    if serving_aps is None:
        return np.ones(large_scale_gain.shape, dtype=bool)
    strongest = np.argsort(-large_scale_gain, axis=0, kind="stable")[:serving_aps]
    mask = np.zeros(large_scale_gain.shape, dtype=bool)
    np.put_along_axis(mask, strongest, True, axis=0)
    return mask


def _like_channel(channel: Complex, large_scale_gain: Real, rng: np.random.Generator) -> Complex:
    """Independent Gaussians with each link's mean gain."""
    amplitude = np.sqrt(large_scale_gain)[..., None]
    return amplitude * complex_normal(rng, np.broadcast_shapes(channel.shape, amplitude.shape))
