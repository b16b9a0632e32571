"""A convex stand-in for the floor mode under errors and clusters, solved by Newton's method.

The sensing SNRs, and each user's signal power |C_uu|², are replaced by their tangents. What is left
is quadratic, so its dual function is smooth in y = (ν, μ, θ). A barrier keeps y positive.

Updating ν and μ in turn, as `floor_prices` does, swings for thousands of steps where the errors
limit the SINR: there, only a change of both together moves the precoders.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from cfisac_ray.algorithms.optimum.solver.estimation_errors import squared
from cfisac_ray.algorithms.optimum.solver.priced_network import PricedNetwork
from cfisac_ray.algorithms.optimum.solver.problem import DualPoint, GeneralProblem
from cfisac_ray.arrays import Complex, Real

# Of a Newton step, tried in turn.
SHARES = [0.5**halvings for halvings in range(25)]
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


class Curvature:
    """The dual function's Hessian in shares of y: a bordered diagonal matrix, less FᵀF.

    `diagonal` (N) is that of ν, `border` holds the rows of μ and θ, and F has 2KS rows.
    """

    def __init__(self, diagonal: Real, border: Real, factor: Real) -> None:
        aps = len(diagonal)
        self._diagonal = np.concatenate((diagonal, np.zeros(len(border))))
        self._border, self._factor, self._dense = border, factor, None
        if aps <= MAX_DENSE_APS:
            self._dense = np.diag(self._diagonal) - factor.T @ factor
            self._dense[aps:] += border
            self._dense[:aps, aps:] += border[:, :aps].T

    def solve(self, stiffness: Real, descent: Real) -> Real:
        """Newton's step, with the barrier's `stiffness` added to the diagonal."""
        if self._dense is not None:
            return np.linalg.solve(self._dense + np.diag(stiffness), descent)
        border, factor, diagonal = self._border, self._factor, self._diagonal + stiffness
        size, aps = len(descent), len(descent) - len(border)

        def times(moves: Real) -> Real:
            bordered = np.concatenate((moves[aps:] @ border[:, :aps], border @ moves))
            return diagonal * moves + bordered - (factor @ moves) @ factor

        own = diagonal - np.einsum("ij,ij->j", factor, factor)
        own[aps:] += border[:, aps:].diagonal()
        hessian = LinearOperator((size, size), times, dtype=float)
        scaling = LinearOperator((size, size), lambda moves: moves / np.abs(own), dtype=float)
        return cg(hessian, descent, rtol=1e-4, maxiter=MAX_CONJUGATE_STEPS, M=scaling)[0]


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

    def evaluate(self, duals: Real, network: PricedNetwork | None = None) -> Evaluation:
        """`network` is that of the same ν and μ, if the caller has it."""
        prices, multipliers, weights = self.parts(duals)
        network = network or PricedNetwork(self._problem, prices, multipliers)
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

    def step(
        self, at: Evaluation, curvature: Curvature, barrier: float
    ) -> tuple[Evaluation, float]:
        """Lower y·slacks − barrier·Σ log y with Σθ = 1. Also returns the predicted fall."""
        duals, slacks = at.duals, at.slacks.copy()
        weights = self.parts(duals).weights
        # A target's slack is its SNR above the targets' weighted mean.
        slacks[-len(weights) :] -= weights @ slacks[-len(weights) :]
        descent = barrier - duals * slacks
        moves = curvature.solve(np.maximum(duals * slacks, barrier), descent)
        predicted, value = float(moves @ descent), duals @ at.slacks
        for share in SHARES:
            # To first order this is 1 + move, but it never reaches zero.
            trial = duals * (1 + share * np.abs(moves)) ** np.sign(moves)
            trial[-len(weights) :] /= trial[-len(weights) :].sum()
            found = self.evaluate(trial)
            fall = value - trial @ found.slacks + barrier * np.log(trial / duals).sum()
            if fall >= 0.01 * share * predicted:
                return found, predicted
        return at, 0.0

    def curvature(self, at: Evaluation) -> Curvature:
        """The Hessian in y is 2·Re Σ_i V_iᴴ·J_i⁻¹·V_i, where V_i = J_i·∂w_i/∂y."""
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

        scale, weights = np.sqrt(2) * at.duals, self.parts(at.duals).weights
        border *= scale[aps:, None] * scale
        steep = WEIGHT_SUM_STIFFNESS * (weights @ self._snrs)
        border[-len(weights) :, -len(weights) :] += steep * np.outer(weights, weights)
        factor *= scale
        diagonal = squared(by_price).sum(axis=(1, 2)) * scale[:aps] ** 2
        return Curvature(diagonal, border, np.vstack((factor.real, factor.imag)))
