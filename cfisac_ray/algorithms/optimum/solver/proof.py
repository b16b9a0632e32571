"""What a dual point proves. Under errors and clusters, each cluster takes the plain test."""

from math import inf

import numpy as np

from cfisac_ray.algorithms.optimum.solver import feasibility
from cfisac_ray.algorithms.optimum.solver.problem import DualPoint, GeneralProblem, Problem


def least_floor(problem: Problem, point: DualPoint) -> float:
    """The least γ for which the point is feasible; infinite if there is none."""
    if not isinstance(problem, GeneralProblem):
        return feasibility.least_floor(problem.channel, problem.echo, problem.demands, *point)
    aps, users, antennas = problem.channel.shape
    values, vectors = problem.errors.spectrum(point.multipliers, antennas)
    # The eigenvalues are lowered by their rounding error, which so counts against the point.
    rounding = feasibility.ROUNDING * (users + antennas) * values.max(axis=1)
    values = values + (point.prices - rounding)[:, None]
    if not values.min() > 0:
        return inf
    # In a basis that turns ν_a·I + Σ_u μ_u·R̃_au into I, there are no errors and every price is 1.
    basis = vectors / np.sqrt(values)[:, None]
    channel, echo = problem.channel @ basis, problem.echo @ basis

    # A sensing stream may use every AP. Without its test, nothing would check the price of an AP
    # that serves nobody, nor a beam that spans several clusters.
    tested_by_cluster: dict[bytes, list[int]] = {np.ones(aps, bool).tobytes(): []}
    for user, cluster in enumerate(problem.serving.T):
        tested_by_cluster.setdefault(cluster.tobytes(), []).append(user)
    floor = 0.0
    for key, tested in tested_by_cluster.items():
        cluster, demands = np.frombuffer(key, bool), np.full(users, inf)
        demands[tested] = problem.demands[tested]
        prices = np.ones(np.count_nonzero(cluster))
        arguments = (demands, prices, point.multipliers, point.weights)
        floor = max(floor, feasibility.least_floor(channel[cluster], echo[cluster], *arguments))
        if floor == inf:
            break
    return floor


def bound_with_slack(problem: Problem, floor: float, point: DualPoint, slack: float) -> float:
    """Σν − Σμ after raising the prices by `slack` in all, or infinity if that is not feasible."""
    raised, bound = feasibility.raise_prices(point.prices, point.multipliers, slack)
    return bound if least_floor(problem, point._replace(prices=raised)) <= floor else inf
