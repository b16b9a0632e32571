"""The CS's step in CORDIS-ADMM, at P = σ² = 1.

It works on a row for each user: what the user receives of each of the S streams, summed over the
APs, and then the amplitude that reaches it through each of the N APs' estimation errors.
"""

from math import hypot, inf, sqrt

import numpy as np

from cfisac_ray.algorithms.compiled import kernel, subroutine
from cfisac_ray.arrays import Complex, Real

# The authors' schedule for ξ, the weight of the squared slack.
FIRST_SLACK_WEIGHT, LEAST_SLACK_WEIGHT, MOST_SLACK_WEIGHT = 1e3, 1e2, 1e4
SLACK_WEIGHT_STEP = 1.5
SLACK_TOLERANCE = 1e-3
MOST_SLACK_PRICE = 1e8

#: A user's signal, the norm of the rest of its row, its slack's price and weight, and the floor.
_User = tuple[float, float, float, float, float]


class Consensus:
    """Rows z that meet the floor γ, and the scaled dual variable ν that draws the APs' to them."""

    def __init__(self, users: int, streams: int, aps: int, floor: float) -> None:
        self.primal_residual = self.dual_residual = inf
        self._streams, self._floor = streams, floor
        self._agreed: Complex | None = None
        self._dual = np.zeros((users, streams + aps), complex)
        self._slack_prices, self._slack_weight = np.zeros(users), FIRST_SLACK_WEIGHT
        self._largest_slack = inf

    def step(self, rows: Complex) -> Complex:
        """(K, S + N): the residual l − z + ν for the APs, from their rows l of that shape."""
        agreed, slack = project(
            rows + self._dual, self._streams, self._floor, self._slack_prices, self._slack_weight
        )
        mismatch = rows - agreed
        self._dual += mismatch
        self.primal_residual = float(np.linalg.norm(mismatch, axis=1).sum())
        if self._agreed is not None:
            self.dual_residual = float(np.linalg.norm(agreed - self._agreed, axis=1).sum())
            self._adapt_slack_weight(slack.max())
        self._agreed, self._largest_slack = agreed, slack.max()
        self._slack_prices += self._slack_weight * slack
        np.minimum(self._slack_prices, MOST_SLACK_PRICE, out=self._slack_prices)
        return mismatch + self._dual

    def _adapt_slack_weight(self, slack: float) -> None:
        if slack > max(SLACK_TOLERANCE, 0.95 * self._largest_slack):
            self._slack_weight = min(MOST_SLACK_WEIGHT, self._slack_weight * SLACK_WEIGHT_STEP)
        elif slack < 0.1 * SLACK_TOLERANCE:
            self._slack_weight = max(LEAST_SLACK_WEIGHT, self._slack_weight / SLACK_WEIGHT_STEP)


@kernel
def project(
    rows: Complex, streams: int, floor: float, slack_prices: Real, slack_weight: float
) -> tuple[Complex, Real]:
    """For each user's row v (K, S + N), the z and the slack ε ≥ 0 (K,) that

        minimise   ‖z − v‖² + price·ε + weight/2·ε²
        such that  √(‖rest of z‖² + 1) ≤ z_u/√γ + ε,  z_u is real, and z's last N entries are ≥ 0.

    The rest of z is that of v times one factor, which leaves a search in one dimension.
    """
    agreed, slacks = rows.copy(), np.empty(len(rows))
    for u, row in enumerate(agreed):
        own, row[u], rest = row[u].real, 0, 0.0
        for i in range(len(row)):
            if i >= streams:
                row[i] = max(row[i].real, 0.0)
            rest += row[i].real ** 2 + row[i].imag ** 2
        user = (own, sqrt(rest), slack_prices[u], slack_weight, floor)
        shrinkage = _shrinkage(user)
        for i in range(len(row)):
            row[i] /= 1 + shrinkage
        _, row[u], slacks[u] = _stationary(shrinkage, user)
    return agreed, slacks


@subroutine
def _shrinkage(user: _User) -> float:
    """The least that meets the user's cone, by bisection. The rest of z is v's over 1 plus this."""
    floor = user[-1]
    violation = _stationary(0.0, user)[0]
    if not violation > 0:
        return 0.0
    # The violation falls by at least 1/γ for each unit of shrinkage.
    low, high = 0.0, floor * (2 * violation + 1)
    while high - low > 1e-14 * (min(floor, 1.0) + high):
        middle = (low + high) / 2
        low, high = (middle, high) if _stationary(middle, user)[0] > 0 else (low, middle)
    return high


@subroutine
def _stationary(shrinkage: float, user: _User) -> tuple[float, float, float]:
    """By how much the cone is violated, the new signal, and the slack."""
    signal, rest, price, weight, floor = user
    disturbance = hypot(rest / (1 + shrinkage), 1)
    multiplier = 2 * shrinkage * disturbance
    slack = max(0.0, (multiplier - price) / weight)
    signal += multiplier / (2 * sqrt(floor))
    return disturbance - signal / sqrt(floor) - slack, signal, slack
