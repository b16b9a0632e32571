"""An AP's step in CORDIS-ADMM, at P = σ² = 1. With ⟨A, B⟩ = Re tr(AᴴB) it finds the W that

    minimises  −⟨G, W⟩ + tr(WᴴCW) + ½·‖HW − Y‖² + ½·Σ_u (⟨T_u, W⟩ − y_u)²    over ‖W‖ ≤ 1,

with H, Y, T and y scaled by the root of ADMM's penalty. In the eigenvectors of HᴴH + 2C the first
three terms are diagonal, and the last has rank K. So Woodbury's identity gives W for any price λ of
power, and Newton's method finds the price. The kernels work in that basis.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from cfisac_ray.algorithms.compiled import kernel, subroutine
from cfisac_ray.algorithms.cordis.view import ApView
from cfisac_ray.algorithms.shared.small_matrices import invert
from cfisac_ray.arrays import Booleans, Complex, Integers, Real

# Chosen by trial, on the paper's channels and on urban ones.
REPAIRED_PENALTY = 10.0
# λ is at least this share of the problem's scale. Of several solutions, it picks the least.
LEAST_PRICE = 1e-10
NORM_TOLERANCE = 1e-7
MAX_NEWTON_STEPS = 50


class Weights(NamedTuple):
    """By user, (K,) each."""

    penalty: Real  # ρ
    share: Real  # of the residual of the summed H·W, which this AP tries to remove


def published_weights(users: int, mean_norm: float, factor: float) -> Weights:
    """From the root mean square of the APs' ‖H_a‖. Every AP takes on the whole residual."""
    return Weights(np.full(users, 2 * factor / (mean_norm**2 or 1)), np.ones(users))


def repaired_weights(own_norms: Real, total_norms: Real, factor: float) -> Weights:
    """From this AP's ‖h_au‖ and their sums over the APs.

    The APs' shares add up to 1, so together they do not overshoot. A penalty is relative to the
    most that its user can receive, so strong users do not set the pace for weak ones.
    """
    # The sums lack an AP whose opening came too late.
    totals = np.maximum(total_norms, own_norms)
    totals = np.where(totals > 0, totals, 1)
    share = np.where(own_norms > 0, own_norms / totals, 1)
    return Weights(REPAIRED_PENALTY * factor / totals**2, share)


class Iterate:
    """One AP's precoder through a run. Below, U is the number of columns that it may use."""

    precoder: Complex  # (M, K + Q): W, at P = 1
    coupling: Complex  # (K, K + Q): H·W
    errors: Real  # (K,): ‖R̃_u^½·W‖

    def __init__(
        self, view: ApView, precoder: Complex, weights: Weights, clutter_weight: float
    ) -> None:
        weighted = view.channel.conj().T * (weights.penalty / weights.share)
        values, basis = np.linalg.eigh(weighted @ view.channel + 2 * clutter_weight * view.clutter)
        to_basis = basis.conj().T
        echo_rows = view.echo_rows @ basis
        constants = (
            view.is_used,
            np.array(weights),
            np.maximum(values, 0),
            basis,
            view.channel @ basis,
            echo_rows.conj().T @ echo_rows,
            (to_basis @ view.error_covariance @ basis).reshape(-1, len(basis)),
        )
        self._constants = tuple(map(np.ascontiguousarray, constants))
        self._beams = to_basis @ precoder.compress(view.is_used, axis=1)
        self._price = 0.0  # of the last step, where the next one's search starts

    def step(self, coupling_residual: Complex, error_residual: Real) -> None:
        """Trade sensing against lowering `coupling` and `errors` by their residuals."""
        self._beams, self._price, self.precoder, self.coupling, self.errors = _step(
            self._beams, self._price, coupling_residual, error_residual, *self._constants
        )


@kernel
def _step(
    beams: Complex,
    price: float,
    coupling_residual: Complex,
    error_residual: Real,
    is_used: Booleans,
    weights: Real,
    curvature: Real,
    basis: Complex,
    channel: Complex,
    echo_gram: Complex,
    covariances: Complex,
) -> tuple[Complex, float, Complex, Complex, Real]:
    """The next `beams` (M, U) and λ, and from them the three arrays of `Iterate`.

    `covariances` (KM, M) are the R̃_u one above another. Without errors there are no rows.
    """
    (users, antennas), used = channel.shape, beams.shape[1]
    penalty, share, columns = weights[0], weights[1], np.flatnonzero(is_used)

    # The echo power's tangent over twice its value, so that every AP pulls equally hard.
    linear = np.dot(echo_gram, beams)
    echo_power = np.dot(_as_real(linear), _as_real(beams))
    if echo_power > 0:
        for m in range(antennas):
            for i in range(used):
                linear[m, i] /= echo_power
    received = np.dot(channel, beams)
    for u in range(users):
        for i in range(used):
            wanted = received[u, i] - share[u] * coupling_residual[u, columns[i]]
            received[u, i] = penalty[u] / share[u] * wanted
        for m in range(antennas):
            for i in range(used):
                linear[m, i] += np.conj(channel[u, m]) * received[u, i]

    # The errors are norms, and their tangents stand in for them.
    tangents, wanted_errors = _through_errors(covariances, beams)
    for u in range(len(tangents)):
        root, error = sqrt(penalty[u]), wanted_errors[u]
        scale = root / error if error > 0 else root
        for n in range(tangents.shape[1]):
            tangents[u, n] *= scale
        wanted_errors[u] = root * (error - error_residual[u])

    flat, price = least_cost(curvature, _as_real(linear), tangents, wanted_errors, price)
    beams = flat.view(np.complex128).reshape(antennas, used)
    errors = np.zeros(users)
    for u, error in enumerate(_through_errors(covariances, beams)[1]):
        errors[u] = error
    precoder = _all_columns(np.dot(basis, beams), columns, len(is_used))
    coupling = _all_columns(np.dot(channel, beams), columns, len(is_used))
    return beams, price, precoder, coupling, errors


@subroutine
def least_cost(
    curvature: Real, linear: Real, rows: Real, wanted: Real, price: float
) -> tuple[Real, float]:
    """The w in the unit ball with the least ½·wᵀDw − linearᵀw + ½·‖rows·w − wanted‖², and its λ.

    D is diagonal: each of the rising `curvature` (M,) holds for an equal part of w. The search for
    λ starts at `price`.
    """
    count, size = rows.shape
    part = size // len(curvature)
    scale = curvature[-1] + np.dot(rows.ravel(), rows.ravel()) + sqrt(np.dot(linear, linear))
    if scale == 0 or size == 0:
        return np.zeros(size), price

    least = LEAST_PRICE * scale
    price = max(price, least)
    inverse, scaled_rows = np.empty(size), np.empty((count, size))
    for _ in range(MAX_NEWTON_STEPS):
        for m in range(len(curvature)):
            inverse[m * part : (m + 1) * part] = 1 / (curvature[m] + price)
        for u in range(count):
            for n in range(size):
                scaled_rows[u, n] = rows[u, n] * inverse[n]
        coupled = np.dot(scaled_rows, rows.T)
        for u in range(count):
            coupled[u, u] += 1
        invert(coupled, np.zeros(count))

        pulls = np.dot(scaled_rows, linear)
        for u in range(count):
            pulls[u] = wanted[u] - pulls[u]
        beams = np.dot(np.dot(coupled, pulls), scaled_rows)
        power = slope = 0.0
        for n in range(size):
            beams[n] += linear[n] * inverse[n]
            power += beams[n] ** 2
            slope += beams[n] ** 2 * inverse[n]
        norm = sqrt(power)
        if abs(norm - 1) < NORM_TOLERANCE or (norm < 1 and price == least):
            break
        # 1/‖W‖ is concave and nearly linear in λ, so Newton's method on it cannot diverge.
        along_rows = np.dot(scaled_rows, beams)
        slope -= np.dot(along_rows, np.dot(coupled, along_rows))
        price = max(least, price + (norm - 1) * power / slope) if slope > 0 else least
    for n in range(size):
        beams[n] /= max(norm, 1.0)
    return beams, price


@subroutine
def _through_errors(covariances: Complex, beams: Complex) -> tuple[Real, Real]:
    """Each R̃_u·W as one real row, and each ‖R̃_u^½·W‖."""
    rows = _as_real(np.dot(covariances, beams))
    rows_by_user = rows.reshape(len(covariances) // len(beams), 2 * beams.size)
    errors = np.dot(rows_by_user, _as_real(beams))
    for u in range(len(errors)):
        errors[u] = sqrt(max(errors[u], 0.0))
    return rows_by_user, errors


@subroutine
def _as_real(matrix: Complex) -> Real:
    """One real vector, so that ⟨·, ·⟩ is a dot product."""
    return matrix.ravel().view(np.float64)


@subroutine
def _all_columns(matrix: Complex, columns: Integers, streams: int) -> Complex:
    wide = np.zeros((len(matrix), streams), np.complex128)
    for row in range(len(matrix)):
        for i in range(len(columns)):
            wide[row, columns[i]] = matrix[row, i]
    return wide
