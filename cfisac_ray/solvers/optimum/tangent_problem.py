"""A convex stand-in for the floor mode under errors and clusters, solved by Newton's method.

The sensing SNRs, and each user's signal power |C_uu|², are replaced by their tangents. What is left
is quadratic, so its dual function is smooth in y = (ν, μ, θ). A barrier keeps y positive.

Updating ν and μ in turn, as `floor_prices` does, swings for thousands of steps where the errors
limit the SINR: there, only a change of both together moves the precoders.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.solvers.optimum.estimation_errors import squared
from cfisac_ray.solvers.optimum.priced_network import PricedNetwork
from cfisac_ray.solvers.optimum.problem import DualPoint, GeneralProblem

MAX_HALVINGS = 25
# A curvature along Σθ of this many times the SNR keeps a step from changing that sum.
WEIGHT_SUM_STIFFNESS = 1e3
# With more APs, conjugate gradients find the step, which keeps its cost linear in their number.
MAX_DENSE_APS = 200
MAX_CONJUGATE_STEPS = 200
# The derivatives of all precoders by all multipliers are formed in parts of this many entries.
ENTRIES_AT_ONCE = 2**16


class Evaluation(NamedTuple):
    """The dual function at y. Its value is y·slacks."""

    duals: Real  # y: ν (N), μ (K) and θ (Q, or 1 for a sum of targets), end to end
    slacks: Real  # of the constraints at `precoders`; this is the gradient
    precoders: Complex  # (N, M, S): those that maximise the Lagrangian
    network: PricedNetwork


class TangentProblem:
    def __init__(
        self, problem: GeneralProblem, floor: float, centre: Complex, signals: Real
    ) -> None:
        """The SNRs' tangents touch at `centre` (N, M, S), and the signals' at C_uu = `signals`."""
        self._problem, self._signals = problem, signals
        self._slopes = signals / (floor * problem.demands)
        echoes = problem.echo @ centre
        gradients = np.einsum("aqm,aqs->qams", problem.echo.conj(), echoes)
        snrs = squared(echoes).sum(axis=(0, 2))
        self._gradients = gradients.sum(axis=0, keepdims=True) if problem.is_summed else gradients
        self._snrs = snrs.sum(keepdims=True) if problem.is_summed else snrs

    def parts(self, duals: Real) -> DualPoint:
        aps, users, _ = self._problem.channel.shape
        return DualPoint(duals[:aps], duals[aps : aps + users], duals[aps + users :])

    def evaluate(self, duals: Real) -> Evaluation:
        prices, multipliers, weights = self.parts(duals)
        network = PricedNetwork(self._problem, prices, multipliers)
        gradients = self._gradients.reshape(len(weights), -1)
        gradient = (weights @ gradients).reshape(self._gradients.shape[1:])
        precoders = network.best_precoders(multipliers * self._slopes, gradient)
        signals, disturbance = self._problem.reception(precoders)
        slacks = (
            1 - squared(precoders).sum(axis=(1, 2)),
            self._slopes * (2 * signals.real - self._signals) - disturbance,
            2 * (gradients @ precoders.ravel().conj()).real - self._snrs,
        )
        return Evaluation(duals, np.concatenate(slacks), precoders, network)

    def step(self, at: Evaluation, barrier: float) -> tuple[Evaluation, float]:
        """Lower y·slacks − barrier·Σ log y with Σθ = 1. Also returns the predicted fall."""
        duals, slacks = at.duals, at.slacks.copy()
        weights = self.parts(duals).weights
        # A target's slack is its SNR above the targets' weighted mean.
        slacks[-len(weights) :] -= weights @ slacks[-len(weights) :]
        descent = barrier - duals * slacks
        moves = self._newton_moves(at, np.maximum(duals * slacks, barrier), descent)
        predicted, value = float(moves @ descent), duals @ at.slacks
        for share in 0.5 ** np.arange(MAX_HALVINGS):
            # To first order this is 1 + move, but it never reaches zero.
            trial = duals * (1 + share * np.abs(moves)) ** np.sign(moves)
            trial[-len(weights) :] /= trial[-len(weights) :].sum()
            found = self.evaluate(trial)
            fall = value - trial @ found.slacks + barrier * np.log(trial / duals).sum()
            if fall >= 0.01 * share * predicted:
                return found, predicted
        return at, 0.0

    def _newton_moves(self, at: Evaluation, stiffness: Real, descent: Real) -> Real:
        """Newton's step, as shares of y. `stiffness` is the barrier's curvature."""
        aps, size = len(at.precoders), len(descent)
        diagonal, border, factor = self._curvature(at)
        scale = np.sqrt(2) * at.duals
        stiffness[:aps] += diagonal * scale[:aps] ** 2
        border *= scale[aps:, None] * scale
        factor *= scale
        weights = self.parts(at.duals).weights
        steep = WEIGHT_SUM_STIFFNESS * (weights @ self._snrs)
        border[-len(weights) :, -len(weights) :] += steep * np.outer(weights, weights)

        if aps <= MAX_DENSE_APS:
            hessian = np.diag(stiffness) - factor.T @ factor
            hessian[aps:] += border
            hessian[:aps, aps:] += border[:, :aps].T
            return np.linalg.solve(hessian, descent)

        def times(moves: Real) -> Real:
            bordered = np.concatenate((moves[aps:] @ border[:, :aps], border @ moves))
            return stiffness * moves + bordered - (factor @ moves) @ factor

        own = stiffness - np.einsum("ij,ij->j", factor, factor)
        own[aps:] += border[:, aps:].diagonal()
        hessian = LinearOperator((size, size), times, dtype=float)
        scaling = LinearOperator((size, size), lambda moves: moves / np.abs(own), dtype=float)
        return cg(hessian, descent, rtol=1e-4, maxiter=MAX_CONJUGATE_STEPS, M=scaling)[0]

    def _curvature(self, at: Evaluation) -> tuple[Real, Real, Real]:
        """Half the Hessian, Re Σ_i V_iᴴ·J_i⁻¹·V_i, where V_i = J_i·∂w_i/∂y.

        It is a matrix that is diagonal in ν, less FᵀF. Returns that diagonal (N), the matrix's
        rows for μ and θ, and F, which has 2KS rows.
        """
        problem, network, precoders = self._problem, at.network, at.precoders
        (aps, antennas, streams), users = precoders.shape, len(self._signals)
        by_price = -network.whitening @ precoders
        pulls = -(problem.channel @ precoders).sum(axis=0)
        np.fill_diagonal(pulls, self._slopes)

        rows = len(at.duals) - aps
        border = np.zeros((rows, aps + rows))
        heard = np.zeros((streams, users, aps + rows), complex)
        heard[:, :, :aps] = (network.channel @ by_price).T
        count = max(ENTRIES_AT_ONCE // (rows * antennas * streams), 8)
        for first in range(0, aps, count):
            part = slice(first, min(first + count, aps))
            whitening, channel = network.whitening[part], network.channel[part].swapaxes(0, 1)
            by_multiplier = channel.conj()[..., None] * pulls[:, None, None]
            by_multiplier -= problem.errors.between(whitening, precoders[part], part)
            by_rest = np.concatenate((by_multiplier, whitening @ self._gradients[:, part]))
            by_rest *= problem.allowed[part, None]
            real = np.ascontiguousarray(by_rest).reshape(rows, len(whitening), -1).view(float)
            price_real = by_price[part].reshape(len(whitening), -1).view(float)
            border[:, part] = np.einsum("jan,an->ja", real, price_real)
            border[:, aps:] += real.reshape(rows, -1) @ real.reshape(rows, -1).T
            heard[:, :, aps:] += (channel.reshape(users, -1) @ by_rest.reshape(rows, -1, streams)).T

        inverse_roots = np.linalg.inv(np.linalg.cholesky(network.couplings))
        factor = ((inverse_roots * network.roots[:, None]) @ heard).reshape(-1, aps + rows)
        return squared(by_price).sum(axis=(1, 2)), border, np.vstack((factor.real, factor.imag))
