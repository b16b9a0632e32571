"""The max-min SINR from sums that are added up along the way, by a price ν_a on each AP's power.

These passes are all of `stripe` with no floor, and the start of `wmmse`.
"""

from collections.abc import Callable, Iterable
from math import sqrt

import numpy as np

from cfisac_ray.algorithms.shared.balancing import balance
from cfisac_ray.algorithms.shared.relay import covers, hear_downstream, toward_server
from cfisac_ray.algorithms.shared.triangles import entries, joint_factor, triangle
from cfisac_ray.algorithms.units import NOISE_POWER, scaled_channel
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Local, Message, Network, Script

# Prices start at 1, and a pass never raises their sum.
LEAST_PRICE = 1e-9
NO_SUMS = ("not_converged", "no sums reached the CS: they were lost or late")


class Sums(Message):
    """Toward the CS: K² + 1 scalars.

    Σ H_aH_aᴴ/ν_a travels as the triangular R with that sum RᴴR. R spans half as many decades, and
    no rounding of it can make the sum indefinite.
    """

    price: float  # Σ ν_a
    diagonal: Real
    above: Complex  # the entries above the diagonal, row by row

    def factor(self) -> Complex:
        return triangle(self.diagonal, self.above)


class Weights(Message):
    """CS → all: 2K² scalars. AP a's draft is H_aᴴT/ν_a."""

    matrix: Complex  # T


class NothingHeard(Message):
    """CS → all, in place of `Weights` while no sums have reached it."""


class Peak(Message):
    """Toward the CS: the largest norm of a draft."""

    value: float


class Scale(Message):
    """CS → all: what every draft is divided by."""

    value: float


def add(parts: Iterable[Sums], rows: Complex, price: float = 0.0) -> Sums:
    """The sum of `parts` and of rowsᴴ·rows, for `rows` (·, K)."""
    parts = list(parts)
    factor = joint_factor([rows, *(part.factor() for part in parts)])
    return Sums(price + sum(part.price for part in parts), *entries(factor))


def max_min_weights(factor: Complex, price: float) -> Complex:
    """T (K, K) for the sums R and Σ ν_a."""
    price = max(price, LEAST_PRICE)
    return balance(factor * sqrt(price / NOISE_POWER)) * (price / sqrt(NOISE_POWER))


def within_power(local: Local, draft: Complex, scale: float = 1.0) -> Complex:
    """The precoder for a draft at P = 1, divided by `scale`, or by its norm if that is more."""
    return draft * (sqrt(local.max_power) / max(scale, float(np.linalg.norm(draft))))


def max_min_at_ap(local: Local, passes: int, take: Callable[[Complex], None]) -> Script:
    """Calls `take` with each better precoder (M, K)."""
    rows = scaled_channel(local).conj().T
    price, draft = 1.0, None
    latest: dict[int, Sums] = {}  # an AP's last sums stand in for lost ones

    for _ in range(passes):
        latest |= yield from hear_downstream(local)
        answer = yield toward_server(local, add(latest.values(), rows / sqrt(price), price))
        if isinstance(answer, Weights):
            beams = rows @ answer.matrix
            draft = beams / price
            price = max(float(np.linalg.norm(beams)), LEAST_PRICE)
            take(within_power(local, draft))

    peaks = yield from hear_downstream(local)
    own = 0.0 if draft is None else float(np.linalg.norm(draft))
    answer = yield toward_server(local, Peak(max([own, *(p.value for p in peaks.values())])))
    if isinstance(answer, Scale) and draft is not None:
        take(within_power(local, draft, answer.value))


def max_min_at_server(network: Network, passes: int) -> Script:
    """Returns the last broadcast, which is yet to be sent, and the run's status and reason."""
    latest: dict[int, Sums] = {}
    first_heard = 0

    reports = yield
    for index in range(passes):
        latest |= reports
        if not latest:
            reports = yield NothingHeard()
            continue
        total = add(latest.values(), np.zeros((0, network.users), complex))
        if index == 0:
            first_heard = round(total.price)  # every price is still 1
        reports = yield Weights(max_min_weights(total.factor(), total.price))

    # The drafts' mean power, weighted by price, is 1; so the largest norm is no less.
    scale = Scale(max([1.0, *(peak.value for peak in reports.values())]))
    if not latest:
        return scale, NO_SUMS
    if not covers(first_heard, network.aps):
        return scale, ("ok", f"the first pass covered {first_heard} of the {network.aps} APs")
    return scale, ("ok", "")
