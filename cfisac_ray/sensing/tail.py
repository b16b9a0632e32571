"""The upper tail of a sum of independent exponentials, which is every detector's law in noise.

Partial fractions fail when two means are close, and `radio.detection` slows down when they are far
apart. Here the moment generating function M is inverted: the tail at t is the integral of
M(s)·exp(−st)/(2πj·s) up a contour. On a hyperbola through the integrand's saddle point nothing
cancels, and the trapezoidal rule gives about ten digits however small the tail is.
"""

from math import exp, inf, log, log1p, pi, sqrt

import numpy as np

from cfisac_ray.arrays import Real

_STEP, _BEND = 0.1, 0.4
_NODES = np.arange(0.5, 72) * _STEP
#: The upper half of the hyperbola, in widths of the saddle, and its derivative.
_CONTOUR = _BEND * (np.cosh(_NODES) - 1) + 1j * np.sinh(_NODES)
_TANGENT = _BEND * np.sinh(_NODES) + 1j * np.cosh(_NODES)
#: A product of this many of M's factors cannot overflow, and saves as many logarithms.
_FACTORS = 64


def log_tail(means: Real, level: float) -> float:
    """ln P(sum > level). Means of 0 add nothing to the sum."""
    largest = float(means.max(initial=0))
    if largest <= 0 or level <= 1e-100 * largest:
        return 0.0
    means, level = means / largest, level / largest
    if level > 1e12 * len(means):
        return -level  # the largest exponential decides, and the saddle is lost in rounding
    saddle, width = _saddle(means, level)
    tilted = means / (1 - saddle * means)
    steps = width * _CONTOUR
    exponent = -level * steps
    for first in range(0, len(means), _FACTORS):
        factors = 1 - tilted[first : first + _FACTORS, None] * steps
        exponent -= np.log(factors.prod(axis=0))
    integral = float((np.exp(exponent) / (saddle + steps) @ _TANGENT).imag) * width * _STEP / pi
    at_saddle = -float(np.log1p(-saddle * means).sum()) - saddle * level
    if saddle > 0:
        return at_saddle + log(integral)
    # The contour passes the pole at 0 on its other side, and gives minus the lower tail.
    return log1p(exp(at_saddle) * integral)


def threshold(means: Real, chance: float) -> float:
    """The level that the sum exceeds with this chance."""
    from scipy.optimize import brentq

    largest = float(means.max(initial=0))
    if largest <= 0:
        return inf
    # The largest exponential alone gives a lower bound, and Chernoff's at s = 1/2 an upper one.
    low, high = -0.99 * largest * log(chance), 2 * (means.sum() - largest * log(chance))
    return float(brentq(lambda t: log_tail(means, t) - log(chance), low, high, xtol=1e-12 * low))


def _saddle(means: Real, level: float) -> tuple[float, float]:
    """Where the integrand is least on the real axis, within a tenth of its width there; and that
    width. It is on the side of 0 on which the smaller tail is found. The largest mean is 1."""
    total, spread = float(means.sum()), float(means @ means)
    low, high = (0.0, 1.0) if level >= total else (-(len(means) + 1) / level, 0.0)
    # The start is the saddle of a Gaussian, or of the largest exponential alone.
    excess = level - total
    root = sqrt(excess**2 + 4 * spread)
    s = (excess + (root if excess >= 0 else -root)) / (2 * spread)
    s = min(max(s, low), 1 - 1 / (excess + 2)) if excess >= 0 else max(s, low)
    while True:
        tilted = means / (1 - s * means)
        slope = float(tilted.sum()) - level - 1 / s
        width = 1 / sqrt(float(tilted @ tilted) + 1 / s**2)
        if abs(slope) * width < 0.1:
            return s, width
        low, high = (low, s) if slope > 0 else (s, high)
        s -= slope * width**2
        if not low < s < high:
            s = (low + high) / 2
