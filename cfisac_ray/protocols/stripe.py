"""Max-min SINR by a price ν_a on each AP's power, from sums that are added up along the way.

No link's load grows with the number of APs. Messages are in the units of `units.py`.
"""

from collections.abc import Iterable
from math import sqrt

import numpy as np
from pydantic import Field

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import AccessPoint, CentralServer, Message, Protocol, Script
from cfisac_ray.protocols.baseline import lone_precoder
from cfisac_ray.protocols.clusters import require_all_users
from cfisac_ray.protocols.relay import hear_downstream, toward_server
from cfisac_ray.protocols.sinr_balance import balance
from cfisac_ray.protocols.subspace import above_diagonal
from cfisac_ray.protocols.units import scaled_channel
from cfisac_ray.settings import Settings
from cfisac_ray.solvers.units import NOISE_POWER

# Prices start at 1, and a pass never raises their sum.
_LEAST_PRICE = 1e-9
# In float16, whole numbers up to this one are exact.
_LARGEST_EXACT_COUNT = 2048


class Sums(Message):
    """Toward the CS: K² + 1 scalars.

    Σ H_aH_aᴴ/ν_a travels as the triangular R with that sum RᴴR. R spans half as many decades, and
    no rounding of it can make the sum indefinite.
    """

    price: float  # Σ ν_a
    diagonal: Real
    above: Complex  # the entries above the diagonal, row by row

    def factor(self) -> Complex:
        factor = np.diag(self.diagonal).astype(complex)
        factor[above_diagonal(*factor.shape)] = self.above
        return factor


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
    parts, users = list(parts), rows.shape[1]
    stacked = np.vstack([np.zeros((users, users)), rows, *(part.factor() for part in parts)])
    # LAPACK's Householder reflections leave the diagonal real.
    factor = np.asarray(np.linalg.qr(stacked, mode="r"))
    price += sum(part.price for part in parts)
    return Sums(price, factor.diagonal().real.copy(), factor[above_diagonal(users, users)])


class StripeAccessPoint(AccessPoint):
    wake_on_missed = True

    def run(self) -> Script:
        local = self.local
        require_all_users(local)
        rows = scaled_channel(local).conj().T
        self.precoder = lone_precoder(local, 1.0)[:, : len(local.channel)]
        price, draft = 1.0, None
        latest: dict[int, Sums] = {}  # an AP's last sums stand in for lost ones

        for _ in range(self.parameters.passes):
            latest |= yield from hear_downstream(local)
            answer = yield toward_server(local, add(latest.values(), rows / sqrt(price), price))
            if isinstance(answer, Weights):
                beams = rows @ answer.matrix
                draft = beams / price
                price = max(float(np.linalg.norm(beams)), _LEAST_PRICE)
                self._transmit(draft, 1.0)

        peaks = yield from hear_downstream(local)
        own = 0.0 if draft is None else float(np.linalg.norm(draft))
        answer = yield toward_server(local, Peak(max([own, *(p.value for p in peaks.values())])))
        if isinstance(answer, Scale) and draft is not None:
            self._transmit(draft, answer.value)

    def _transmit(self, draft: Complex, scale: float) -> None:
        scale = max(scale, float(np.linalg.norm(draft)))
        self.precoder = draft * (sqrt(self.local.max_power) / scale)


class StripeServer(CentralServer):
    """Answers every round with a broadcast, which is what the APs count."""

    def run(self) -> Script:
        latest: dict[int, Sums] = {}
        first_heard = 0

        reports = yield
        for index in range(self.parameters.passes):
            latest |= reports
            if not latest:
                reports = yield NothingHeard()
                continue
            total = add(latest.values(), np.zeros((0, self.network.users), complex))
            if index == 0:
                first_heard = round(total.price)  # every price is still 1
            price = max(total.price, _LEAST_PRICE)
            weights = balance(total.factor() * sqrt(price / NOISE_POWER))
            reports = yield Weights(weights * (price / sqrt(NOISE_POWER)))

        aps = self.network.aps
        if not latest:
            self.finish("not_converged", "no sums reached the CS: they were lost or late")
        elif first_heard < min(aps, _LARGEST_EXACT_COUNT):
            self.finish("ok", f"the first pass covered {first_heard} of the {aps} APs")
        # The drafts' mean power, weighted by price, is 1; so the largest norm is no less.
        return Scale(max([1.0, *(peak.value for peak in reports.values())]))


class Stripe(Protocol):
    """Near the max-min SINR from sums added along a chain; no link's load grows with the APs."""

    access_point = StripeAccessPoint
    server = StripeServer

    class Parameters(Settings):
        passes: int = Field(3, ge=1, le=500, description="updates of the prices, a round each")
