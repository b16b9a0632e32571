"""Steering vectors of horizontal arrays with half a wavelength between elements."""

from math import sqrt
from typing import Literal

import numpy as np

from cfisac_ray.arrays import Complex, Real

ArrayKind = Literal["circular", "linear"]


def steering_vector(
    array: ArrayKind, antennas: int, azimuth: Real | float, zenith: Real | float
) -> Complex:
    """(..., M), unit norm. The angles are in radians and broadcast against each other.

    Azimuth runs from the x axis toward the y axis; zenith is π/2 on the horizon. A linear array
    lies along the y axis, so azimuth 0 is its broadside.
    """
    horizontal = np.sin(zenith)
    return steering_toward(
        array, antennas, horizontal * np.cos(azimuth), horizontal * np.sin(azimuth)
    )


def steering_toward(array: ArrayKind, antennas: int, x: Real, y: Real) -> Complex:
    """(..., M), unit norm, toward the unit vectors whose horizontal parts are `x` and `y`."""
    element = np.arange(antennas)
    if array == "circular":
        # The radius is Mλ/4π, which is M/2 radians of phase.
        angle = element * (2 * np.pi / antennas)
        phase = (antennas / 2) * (x[..., None] * np.cos(angle) + y[..., None] * np.sin(angle))
    elif array == "linear":
        phase = y[..., None] * (np.pi * element)
    else:
        raise ValueError(f'the array is "circular" or "linear", not {array!r}')
    return np.exp(1j * phase) * (1 / sqrt(antennas))


def element_positions(array: ArrayKind, antennas: int) -> Real:
    """(M, 2): x and y of the elements that `steering_toward` assumes, in radians of phase."""
    element = np.arange(antennas)
    if array == "linear":
        return np.column_stack([np.zeros(antennas), np.pi * element])
    angle = element * (2 * np.pi / antennas)
    return (antennas / 2) * np.column_stack([np.cos(angle), np.sin(angle)])
