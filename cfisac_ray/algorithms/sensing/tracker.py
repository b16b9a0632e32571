"""A Kalman filter for each target, which takes it to move at a nearly constant velocity."""

import numpy as np

from cfisac_ray.arrays import Real


def updated(mean: Real, spread: Real, measured: Real, noise: Real) -> tuple[Real, Real]:
    """A Gaussian belief, once the first entries of its state have been measured."""
    size = len(measured)
    gain = np.linalg.solve(spread[:size, :size] + noise, spread[:size]).T
    return mean + gain @ (measured - mean[:size]), spread - gain @ spread[:size]
