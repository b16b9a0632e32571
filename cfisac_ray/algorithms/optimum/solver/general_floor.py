"""The most sensing above an SINR floor under errors and clusters, by a series of tangents."""

from math import inf

import numpy as np

from cfisac_ray.algorithms.optimum.solver.estimation_errors import squared
from cfisac_ray.algorithms.optimum.solver.problem import DualPoint, GeneralProblem
from cfisac_ray.algorithms.optimum.solver.proof import bound_with_slack
from cfisac_ray.algorithms.optimum.solver.tangent_problem import TangentProblem
from cfisac_ray.arrays import Complex, Real

MAX_STEPS_PER_TANGENT = 30
# While one step is enough for each tangent, the Hessian hardly changes.
STEPS_PER_CURVATURE = 8
STEPS_PER_CHECK = 3
# The barrier costs some share of the SNR. That starts at this, and falls by at most this factor.
BARRIER_SHARE = 0.3
# A smaller change of the SNR, as a share of it, means that the precoders have settled.
LEAST_CHANGE = 1e-11


def iterate(
    problem: GeneralProblem,
    floor: float,
    anchor: Complex,
    upper: float,
    gap: float,
    max_steps: int,
    best: Complex,
    point: DualPoint,
) -> tuple[float, float, int]:
    """Returns the SNR of the precoders left in `best` (N, M, S), a proven bound, and the steps.

    The arguments are those of `floor_prices.iterate`, and the floor is above zero.
    """
    floors = floor * problem.demands

    def margins(precoders: Complex) -> Real:
        signals, disturbance = problem.reception(precoders)
        return signals.real - np.sqrt(floors * disturbance)

    room = np.maximum(margins(anchor), 0)
    gains = (1 / point.prices) @ squared(problem.served_channel()).sum(axis=2)
    weights = np.ones(1) if problem.is_summed else point.weights
    duals = np.concatenate((point.prices, floors / gains, weights))
    centre = previous = best.copy()
    feasible, last_snr = anchor, problem.sensing_snr(centre)
    barrier_share, least_share = BARRIER_SHARE, 0.05 * gap
    lower, steps, run, network = -1.0, 0, 0, None

    while steps < max_steps and upper > lower * (1 + gap):
        tangent = TangentProblem(problem, floor, centre, problem.reception(feasible)[0].real)
        barrier = barrier_share * max(last_snr, lower)
        found = tangent.evaluate(duals, network)
        for repeat in range(MAX_STEPS_PER_TANGENT):
            if repeat or steps % STEPS_PER_CURVATURE == 0:
                curvature = tangent.curvature(found)
            found, predicted_fall = tangent.step(found, curvature, barrier / len(duals))
            steps += 1
            if not predicted_fall > 0.1 * barrier:
                break
        duals, network = found.duals, found.network
        point.prices[:], point.multipliers[:], point.weights[:] = tangent.parts(duals)

        # An iterate may be a little under the floor. Mixing in the anchor lifts it above.
        norms = np.linalg.norm(found.precoders, axis=(1, 2), keepdims=True)
        precoders = found.precoders / np.maximum(norms, 1)
        shortfall = -margins(precoders)
        is_short = shortfall > 0
        share = (shortfall[is_short] / (shortfall + room)[is_short]).max(initial=0)
        feasible = (1 - share) * precoders + share * anchor
        if lower < (value := problem.sensing_snr(feasible)) < inf:
            lower, best[:] = value, feasible
        slack = lower * (1 + 0.99 * gap) - point.prices.sum() + point.multipliers.sum()
        if slack > 0 and steps % STEPS_PER_CHECK == 0:
            upper = min(upper, bound_with_slack(problem, floor, point, slack))

        snr = problem.sensing_snr(precoders)
        if not 0 < snr < inf:
            break
        change = abs(1 - last_snr / snr)
        if change < LEAST_CHANGE and barrier_share == least_share:
            break
        # The barrier follows the progress down.
        wanted = BARRIER_SHARE * max(change, barrier_share)
        barrier_share = max(min(barrier_share, wanted), least_share)
        # Nesterov's momentum, restarted whenever the SNR falls.
        run = 0 if snr < last_snr else run + 1
        centre = precoders + max(run - 1, 0) / (run + 2) * (precoders - previous)
        previous, last_snr = precoders, snr
    return lower, upper, steps
