"""The inner loops of a search for a target over G cells, which runs in every look.

A complex array is held as its real and imaginary parts, just before a last axis of cells. So the
compiler can work on several cells at once.
"""

from math import exp

import numpy as np

from cfisac_ray.algorithms.compiled import kernel
from cfisac_ray.arrays import Complex, Real


def by_parts(array: Complex, dtype: type) -> Real:
    """(..., 2, G) from (G, ...)."""
    parts = np.ascontiguousarray(array)[..., None].view(float)
    return np.ascontiguousarray(np.moveaxis(parts, 0, -1), dtype)


@kernel
def filtered_energies(filters: Real, samples: Real) -> Real:
    """(G,): Σ_n |Σ_t filters[n, t]·samples[t]|² in each cell, from (N, T, 2, G) and (T, 2, G)."""
    cells = samples.shape[2]
    real, imaginary = np.zeros(cells, samples.dtype), np.zeros(cells, samples.dtype)
    energies = np.zeros(cells)
    for n in range(filters.shape[0]):
        for t in range(filters.shape[1]):
            for cell in range(cells):
                a, b = filters[n, t, 0, cell], filters[n, t, 1, cell]
                x, y = samples[t, 0, cell], samples[t, 1, cell]
                real[cell] += a * x - b * y
                imaginary[cell] += a * y + b * x
        for cell in range(cells):
            energies[cell] += real[cell] ** 2 + imaginary[cell] ** 2
            real[cell] = imaginary[cell] = 0
    return energies


@kernel
def moments(log_weights: Real, places: Real) -> tuple[float, float, float, float, float]:
    """Of the `places` (G, 2), weighted: the means of x and y, and their covariances xx, xy, yy."""
    largest = log_weights.max()
    total = x = y = xx = xy = yy = 0.0
    for cell in range(len(places)):
        weight, across, up = exp(log_weights[cell] - largest), places[cell, 0], places[cell, 1]
        total += weight
        x += weight * across
        y += weight * up
        xx += weight * across * across
        xy += weight * across * up
        yy += weight * up * up
    x, y = x / total, y / total
    return x, y, xx / total - x * x, xy / total - x * y, yy / total - y * y
