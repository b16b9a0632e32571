"""Compiled operations on the small matrices that the network collapses into."""

import numpy as np

from cfisac_ray.algorithms.compiled import subroutine
from cfisac_ray.arrays import Complex, Real


@subroutine
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@subroutine
def priced_gram(channel: Complex, prices: Real, gram: Complex) -> None:
    """Write G = Σ_a H_a·H_aᴴ/ν_a into `gram` (K, K)."""
    aps, users, antennas = channel.shape
    for u in range(users):
        for v in range(u + 1):
            gram[u, v] = 0
    for a in range(aps):
        weight = 1 / prices[a]
        for u in range(users):
            for v in range(u + 1):
                product = 0j
                for m in range(antennas):
                    product += channel[a, u, m] * np.conj(channel[a, v, m])
                gram[u, v] += weight * product
    for u in range(users):
        gram[u, u] = gram[u, u].real
        for v in range(u):
            gram[v, u] = np.conj(gram[u, v])


@subroutine
def invert(matrix: Complex, magnitudes: Real) -> int:
    """Invert a Hermitian matrix in place, and return the number of its negative eigenvalues.

    The pivots of the elimination have the eigenvalues' signs. `magnitudes[i]` grows by the size of
    every term taken from diagonal entry i, which bounds the rounding error of row i.
    """
    size = len(matrix)
    negatives = 0
    for k in range(size):
        pivot = matrix[k, k].real
        if pivot < 0:
            negatives += 1
        inverse = 1 / pivot
        for i in range(k + 1, size):
            magnitudes[i] += squared(matrix[i, k]) * abs(inverse)
        matrix[k, k] = 1
        for j in range(size):
            matrix[k, j] *= inverse
        for i in range(size):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return negatives


@subroutine
def receive(channel: Complex, precoders: Complex, received: Complex) -> None:
    """Write C = Σ_a H_a·W_a into `received` (K, S)."""
    aps, users, antennas = channel.shape
    streams = precoders.shape[2]
    for u in range(users):
        for i in range(streams):
            received[u, i] = 0
    for a in range(aps):
        for u in range(users):
            for m in range(antennas):
                entry = channel[a, u, m]
                if entry != 0:  # a reduced channel is triangular
                    for i in range(streams):
                        received[u, i] += entry * precoders[a, m, i]
