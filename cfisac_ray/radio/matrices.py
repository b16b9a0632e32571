"""Stacks of small Hermitian matrices (..., M, M), such as one covariance for each link."""

import numpy as np

from cfisac_ray.arrays import Complex, Real


def adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


def hermitian_part(matrices: Complex) -> Complex:
    return (matrices + adjoint(matrices)) / 2


def scaled_identity(diagonal: Real, size: int) -> Complex:
    """(..., M, M) from (...)."""
    return diagonal[..., None, None] * np.eye(size, dtype=complex)


def outer(rows: Complex) -> Complex:
    """(..., M, M): hᴴh for each row h of (..., M)."""
    return rows.conj()[..., :, None] * rows[..., None, :]


def mean_diagonal(matrices: Complex) -> Real:
    """(...): the power per antenna that a covariance stands for."""
    return np.ascontiguousarray(matrices.diagonal(axis1=-2, axis2=-1).real).mean(axis=-1)


def square_root(matrices: Complex) -> Complex:
    """The Hermitian root. An eigenvalue that rounding has made negative counts as zero."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ adjoint(vectors)


def inverse_square_root(matrices: Complex, least: float) -> Complex:
    """Of matrices whose eigenvalues, but for rounding, are at least `least`, which is positive."""
    values, vectors = np.linalg.eigh(matrices)
    floor = np.maximum(least, values[..., -1:] * values.shape[-1] * np.finfo(float).eps)
    return (vectors / np.sqrt(np.maximum(values, floor))[..., None, :]) @ adjoint(vectors)


def transform(rows: Complex, matrices: Complex) -> Complex:
    """(count, ..., M): each of `count` rows of a link, times that link's matrix."""
    products = np.empty(rows.shape, complex)
    np.matmul(np.moveaxis(rows, 0, -2), matrices, out=np.moveaxis(products, 0, -2))
    return products
