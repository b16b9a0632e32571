"""An AP's step in CORDIS-ADMM, at P = σ² = 1. With ⟨A, B⟩ = Re tr(AᴴB) it finds the W that

    minimises  −⟨G, W⟩ + tr(WᴴCW) + ½·‖HW − Y‖² + ½·Σ_u (⟨T_u, W⟩ − y_u)²    over ‖W‖ ≤ 1.

The caller scales H, Y, T and y by the root of ADMM's penalty. In the eigenvectors of HᴴH + 2C the
first three terms are diagonal, and the last has rank K. So Woodbury's identity gives W for any
price λ of power, and Newton's method finds the price.
"""

from math import sqrt

import numpy as np

from cfisac_ray.arrays import Complex, Real

# λ is at least this share of the problem's scale. Of several solutions, it picks the least.
LEAST_PRICE = 1e-10
NORM_TOLERANCE = 1e-7
MAX_NEWTON_STEPS = 50


class LocalStep:
    """Holds what stays the same throughout a run: H (K, M) and C (M, M)."""

    def __init__(self, channel: Complex, clutter: Complex) -> None:
        values, self._basis = np.linalg.eigh(channel.conj().T @ channel + 2 * clutter)
        self._curvature = np.maximum(values, 0)
        self._to_basis = self._basis.conj().T
        self._pull = self._to_basis @ channel.conj().T
        self._price = 0.0  # of the last step, where the next one's search starts

    def solve(
        self, gradient: Complex, coupling: Complex, tangents: Complex, errors: Real
    ) -> Complex:
        """W (M, S) for G (M, S), Y (K, S), T (K, M, S) and y (K,)."""
        # From here on a matrix is one real vector, so that ⟨·, ·⟩ is a dot product.
        linear = (self._to_basis @ gradient + self._pull @ coupling).ravel().view(float)
        rows = (self._to_basis @ tangents).reshape(len(errors), -1).view(float)
        curvature = np.repeat(self._curvature, 2 * gradient.shape[1])
        scale = curvature[-1] + np.vdot(rows, rows) + sqrt(linear @ linear)
        if scale == 0:
            return np.zeros_like(gradient)

        least = LEAST_PRICE * scale
        price, identity = max(self._price, least), np.eye(len(errors))
        for _ in range(MAX_NEWTON_STEPS):
            diagonal = curvature + price
            scaled_rows = rows / diagonal
            inverse = np.linalg.inv(identity + scaled_rows @ rows.T)
            beams = linear / diagonal + inverse @ (errors - scaled_rows @ linear) @ scaled_rows
            norm = sqrt(beams @ beams)
            if abs(norm - 1) < NORM_TOLERANCE or (norm < 1 and price == least):
                break
            # 1/‖W‖ is concave and nearly linear in λ, so Newton's method on it cannot diverge.
            along_rows = scaled_rows @ beams
            slope = beams @ (beams / diagonal) - along_rows @ inverse @ along_rows
            price = max(least, price + (norm - 1) * norm**2 / slope) if slope > 0 else least
        self._price = price
        return self._basis @ beams.view(complex).reshape(gradient.shape) / max(norm, 1)
