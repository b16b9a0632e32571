"""Triangular factors, which travel as their real diagonal and the entries above it."""

from functools import cache

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real


@cache
def above_diagonal(rows: int, columns: int) -> Booleans:
    return ~np.tri(rows, columns, dtype=bool)


def triangle(diagonal: Real, above: Complex) -> Complex:
    factor = np.diag(diagonal).astype(complex)
    factor[above_diagonal(*factor.shape)] = above
    return factor


def entries(factor: Complex) -> tuple[Real, Complex]:
    """The inverse of `triangle`, for R of a QR factorisation: LAPACK leaves its diagonal real."""
    return factor.diagonal().real.copy(), factor[above_diagonal(*factor.shape)]


def joint_factor(blocks: list[Complex]) -> Complex:
    """The square, triangular R with RᴴR = Σ blockᴴ·block, for blocks of equal width."""
    width = blocks[0].shape[1]
    return np.asarray(np.linalg.qr(np.vstack([np.zeros((width, width)), *blocks]), mode="r"))
