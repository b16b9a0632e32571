"""The linear system behind MMSE beams that all come from the same antennas."""

from functools import cache
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.radio.matrices import adjoint

#: A pivot under this share of its diagonal entry is only what rounding has left.
_ROUNDING = 1e-15


def solve_loaded_gram(rows: Complex, loading: Complex, right: Complex) -> Complex:
    """(rowsᴴ·rows + loading)⁻¹·right, for rows (..., n, m) and a positive definite loading."""
    if rows.shape[:-2] in ((), (1,)):
        # On one small system, NumPy's own checks would take longer than the arithmetic.
        zherk, zposv = _lapack_routines()
        gram = zherk(1.0, rows.reshape(rows.shape[-2:]), 1.0, loading, 2)
        factor, solution, is_singular = zposv(gram, right.reshape(right.shape[-2:]))
        if not is_singular and (factor.diagonal() ** 2 / gram.diagonal()).real.min() > _ROUNDING:
            return solution.reshape(right.shape)
        return _unloaded(adjoint(rows) @ rows + loading, right)
    gram = adjoint(rows) @ rows + loading
    try:
        if right.shape[-1] > right.shape[-2]:  # a product is quicker than many substitutions
            return np.linalg.inv(gram) @ right
        return np.linalg.solve(gram, right)
    except np.linalg.LinAlgError:
        return _unloaded(gram, right)


def _unloaded(gram: Complex, right: Complex) -> Complex:
    """The loading is lost in rounding, so the limit of no loading is the answer."""
    return np.linalg.pinv(gram, hermitian=True) @ right


@cache
def _lapack_routines() -> tuple[Any, Any]:
    """Imported late, so that listing the protocols does not load SciPy."""
    from scipy.linalg import blas, lapack

    return blas.zherk, lapack.zposv
