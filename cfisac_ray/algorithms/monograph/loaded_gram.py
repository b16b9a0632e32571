"""The linear system behind every MMSE beam."""

from functools import cache
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.radio.matrices import adjoint


def solve_loaded_gram(rows: Complex, loading: Complex, right: Complex) -> Complex:
    """(rowsᴴ·rows + loading)⁻¹·right, for rows (..., n, m) and a positive definite loading."""
    if rows.ndim == 2:
        # On one small system, NumPy's own checks would take longer than the arithmetic.
        zherk, zposv = _lapack_routines()
        _, solution, is_singular = zposv(zherk(1.0, rows, 1.0, loading, 2), right)
        if not is_singular:
            return solution
    gram = adjoint(rows) @ rows + loading
    try:
        return np.linalg.solve(gram, right)
    except np.linalg.LinAlgError:
        # The loading is lost in rounding, so the limit of no loading is the answer.
        return np.linalg.pinv(gram, hermitian=True) @ right


@cache
def _lapack_routines() -> tuple[Any, Any]:
    """Imported late, so that listing the protocols does not load SciPy."""
    from scipy.linalg import blas, lapack

    return blas.zherk, lapack.zposv
