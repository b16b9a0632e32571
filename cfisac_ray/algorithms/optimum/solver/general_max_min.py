"""The largest common SINR under errors and clusters. A step is linear in the AP count."""

from math import inf

import numpy as np

from cfisac_ray.algorithms.optimum.solver.estimation_errors import squared
from cfisac_ray.algorithms.optimum.solver.max_min_prices import LEAST_PRICE
from cfisac_ray.algorithms.optimum.solver.priced_network import PricedNetwork
from cfisac_ray.algorithms.optimum.solver.problem import DualPoint, GeneralProblem
from cfisac_ray.algorithms.shared.balancing import balancing_powers
from cfisac_ray.arrays import Complex

# Momentum saves about half of the steps, but can keep a badly conditioned problem from settling.
MOMENTUM = 0.6
MOMENTUM_STEPS = 100


def iterate(
    problem: GeneralProblem, gap: float, max_steps: int, best: Complex, point: DualPoint
) -> tuple[float, int]:
    """Returns the weakest SINR of the precoders written to `best` (N, M, S), and the steps taken.

    `point` receives the dual point with the lowest bound.
    """
    aps, users, _ = problem.channel.shape
    prices = np.full(aps, 1 / aps)
    uplink = problem.demands / squared(problem.served_channel()).sum(axis=(0, 2))
    uplink /= uplink.sum()
    lower, upper, held_up = 0.0, inf, 0.0
    moves = np.zeros(aps)  # of the prices' logarithms
    for step in range(1, max_steps + 1):
        # The virtual uplink's filters, each at a cost of 1.
        beams = PricedNetwork(problem, prices, uplink).best_precoders(np.ones(users))[:, :, :users]
        beams /= np.sqrt(prices @ squared(beams).sum(axis=1))
        interference = squared((problem.channel @ beams).sum(axis=0))
        signals = interference.diagonal() / problem.demands
        np.fill_diagonal(interference, 0)
        interference += problem.errors.powers(beams.transpose(2, 0, 1)[..., None]).T
        if not (signals > 0).all():
            return lower, step

        highest = float((uplink * signals / (uplink @ interference + 1)).max())
        if highest < upper:
            upper, point.prices[:], point.multipliers[:] = highest, prices, uplink
        uplink, _ = balancing_powers(signals, interference.T)

        powers, _ = balancing_powers(signals, interference)
        spent = squared(beams).sum(axis=1) @ powers
        powers /= spent.max()
        weakest = float((signals * powers / (interference @ powers + 1)).min())
        if weakest > lower:
            lower, best[:, :, :users] = weakest, beams * np.sqrt(powers)
        if upper <= lower * (1 + gap + held_up):
            return lower, step

        wanted = 0.5 * np.log(np.maximum(spent / (prices @ spent), 1e-30))
        # An AP keeps its momentum for as long as its price goes the same way.
        is_steady = (wanted * moves > 0) & (step < MOMENTUM_STEPS)
        moves = wanted + MOMENTUM * is_steady * np.clip(moves, -1, 1)
        prices *= np.exp(moves)
        prices = np.maximum(prices / prices.sum(), LEAST_PRICE / aps)
        held_up = float(prices[prices == LEAST_PRICE / aps].sum())
        prices /= prices.sum()
    return lower, max_steps
