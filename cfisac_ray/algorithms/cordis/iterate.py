"""An AP's part of CORDIS-ADMM: its precoder, and how a residual from the CS moves it."""

from typing import NamedTuple

import numpy as np

from cfisac_ray.algorithms.cordis.local_step import LocalStep
from cfisac_ray.algorithms.cordis.view import ApView
from cfisac_ray.arrays import Complex, Real

# Chosen by trial, on the paper's channels and on urban ones.
REPAIRED_PENALTY = 10.0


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
    precoder: Complex  # (M, K + Q): W, at P = 1
    coupling: Complex  # (K, K + Q): H·W
    errors: Real  # (K,): ‖R̃_u^½·W‖

    def __init__(
        self, view: ApView, precoder: Complex, weights: Weights, clutter_weight: float
    ) -> None:
        self._view, self._share = view, weights.share[:, None]
        self._coupling_scale = np.sqrt(weights.penalty / weights.share)[:, None]
        self._error_scale = np.sqrt(weights.penalty)
        self._solver = LocalStep(self._coupling_scale * view.channel, clutter_weight * view.clutter)
        self._take(precoder)

    def step(self, coupling_residual: Complex | float, error_residual: Real | float) -> None:
        """Trade sensing against lowering `coupling` and `errors` by their residuals."""
        view, is_used = self._view, self._view.is_used
        if not is_used.any():  # this AP serves nobody, and there is no target
            return
        beams = self.precoder[:, is_used]
        # The echo power's tangent over twice its value, so that every AP pulls equally hard.
        gradient = view.echo_rows.conj().T @ (view.echo_rows @ beams)
        gradient /= view.echo_power(beams) or 1
        # `errors` are norms, and their tangents stand in for them.
        tangent_scale = self._error_scale / np.where(self.errors > 0, self.errors, 1)
        wanted_coupling = self.coupling - self._share * coupling_residual
        precoder = np.zeros_like(self.precoder)
        precoder[:, is_used] = self._solver.solve(
            gradient,
            self._coupling_scale * wanted_coupling[:, is_used],
            tangent_scale[:, None, None] * (view.error_covariance @ beams),
            self._error_scale * (self.errors - error_residual),
        )
        self._take(precoder)

    def _take(self, precoder: Complex) -> None:
        self.precoder = precoder
        self.coupling = self._view.channel @ precoder
        self.errors = np.sqrt(self._view.error_power(precoder))
