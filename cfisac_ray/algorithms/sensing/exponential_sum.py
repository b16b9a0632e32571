"""The upper tail of a sum of independent exponentials, which is every detector's law in noise.

Partial fractions fail when two means are close, and `radio.detection` slows down when they are far
apart. Here the moment generating function M is inverted: the tail at t is the integral of
M(s)·exp(−st)/(2πj·s) up a contour. On a hyperbola through the integrand's saddle point nothing
cancels, and the trapezoidal rule gives about nine digits however small the tail is.
"""

from math import exp, inf, log, log1p, pi, sqrt

import numpy as np

from cfisac_ray.algorithms.compiled import kernel, subroutine
from cfisac_ray.arrays import Real

_STEP, _BEND = 0.1, 0.4
_NODES = np.arange(0.5, 72) * _STEP
#: The upper half of the hyperbola, in widths of the saddle, and its derivative.
_RIGHT, _UP = _BEND * (np.cosh(_NODES) - 1), np.sinh(_NODES)
_TANGENT = _BEND * np.sinh(_NODES) + 1j * np.cosh(_NODES)
#: A product of this many of M's factors cannot overflow.
_FACTORS = 64


def threshold(means: Real, chance: float) -> float:
    """The level that the sum exceeds with this chance."""
    from scipy.optimize import brentq

    largest = float(means.max(initial=0))
    if largest <= 0:
        return inf
    # The largest exponential alone gives a lower bound, and Chernoff's at s = 1/2 an upper one.
    low, high = -0.99 * largest * log(chance), 2 * (means.sum() - largest * log(chance))
    return float(brentq(lambda t: log_tail(means, t) - log(chance), low, high, xtol=1e-12 * low))


@kernel
def log_tail(means: Real, level: float) -> float:
    """ln P(sum > level). With no positive mean there is no evidence, and it is 0."""
    largest = means.max() if len(means) else 0.0
    if not (largest > 0 and level > 1e-100 * largest):
        return 0.0
    means, level = means / largest, level / largest
    if level > 1e12 * len(means):
        return -level  # the largest exponential decides, and the saddle is lost in rounding
    saddle, width = _saddle(means, level)

    # At each node, M(saddle)/M(s) is (real + j·imaginary)·exp(scale).
    count = len(_NODES)
    real, imaginary, scale = np.ones(count), np.zeros(count), np.zeros(count)
    at_saddle = -saddle * level
    for number, mean in enumerate(means):
        at_saddle -= log1p(-saddle * mean)
        tilted = width * mean / (1 - saddle * mean)
        for node in range(count):
            x, y = 1 - tilted * _RIGHT[node], -tilted * _UP[node]
            before = real[node]
            real[node] = before * x - imaginary[node] * y
            imaginary[node] = before * y + imaginary[node] * x
        if number % _FACTORS == _FACTORS - 1:
            for node in range(count):
                size = abs(real[node]) + abs(imaginary[node])
                real[node] /= size
                imaginary[node] /= size
                scale[node] += log(size)

    integral = 0.0
    for node in range(count):
        step = width * complex(_RIGHT[node], _UP[node])
        divisor = (saddle + step) * complex(real[node], imaginary[node])
        integral += (np.exp(-level * step - scale[node]) * _TANGENT[node] / divisor).imag
    integral *= width * _STEP / pi
    if saddle > 0:
        return at_saddle + log(integral)
    # The contour passes the pole at 0 on its other side, and gives minus the lower tail.
    return log1p(exp(at_saddle) * integral)


@subroutine
def _saddle(means: Real, level: float) -> tuple[float, float]:
    """Where the integrand is least on the real axis, within a tenth of its width there; and that
    width. It is on the side of 0 on which the smaller tail is found. The largest mean is 1."""
    low, high = (0.0, 1.0) if level >= means.sum() else (-(len(means) + 1) / level, 0.0)
    s, width = (low + high) / 2, 1.0
    for _ in range(200):  # Newton's method, with bisection where that leaves the bracket
        slope, curvature = -level - 1 / s, 1 / s**2
        for mean in means:
            tilted = mean / (1 - s * mean)
            slope += tilted
            curvature += tilted**2
        width = 1 / sqrt(curvature)
        if abs(slope) * width < 0.1:
            break
        low, high = (low, s) if slope > 0 else (s, high)
        s -= slope / curvature
        if not low < s < high:
            s = (low + high) / 2
    return s, width
