"""Max-min SINR by a price ν_a on each AP's power, from sums that are added up along the way.

No link's load grows with the number of APs. Messages are in the units of `units.py`.

In every round an AP has one event from the CS, or the start, and then one from each AP downstream.
A lost message counts as its event, so the rounds stay in step without being numbered.
"""

from collections.abc import Iterable
from math import sqrt

import numpy as np
from pydantic import Field

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import AccessPoint, CentralServer, Message, Outgoing, Protocol, To
from cfisac_ray.protocols.baseline import lone_precoder
from cfisac_ray.protocols.clusters import require_all_users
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
    def start(self) -> Outgoing:
        require_all_users(self.local)
        self._rows = scaled_channel(self.local).conj().T
        self.precoder = lone_precoder(self.local, 1.0)[:, : len(self.local.channel)]
        self._price, self._peak = 1.0, 0.0
        self._draft: Complex | None = None
        self._latest: dict[int, Sums] = {}
        self._round = 0
        return self._open_round()

    def receive(self, message: Weights | NothingHeard | Scale) -> Outgoing:
        if isinstance(message, Weights):
            beams = self._rows @ message.matrix
            self._draft = beams / self._price
            self._price = max(float(np.linalg.norm(beams)), _LEAST_PRICE)
        self._transmit(message.value if isinstance(message, Scale) else 1.0)
        return self._open_round()

    def receive_from(self, index: int, message: Sums | Peak) -> Outgoing:
        if isinstance(message, Sums):
            self._latest[index] = message
        else:
            self._peak = max(self._peak, message.value)
        self._awaited -= 1
        return self._pass_on()

    def timeout(self) -> Outgoing:
        if not self._awaited:
            return self._open_round()
        self._awaited -= 1
        return self._pass_on()

    def _open_round(self) -> Outgoing:
        self._round += 1
        self._awaited = len(self.local.downstream)
        return self._pass_on()

    def _pass_on(self) -> Outgoing:
        passes, upstream = self.parameters.passes, self.local.upstream
        if self._awaited or self._round > passes + 1:
            return None
        message: Message
        if self._round <= passes:
            message = add(self._latest.values(), self._rows / sqrt(self._price), self._price)
        else:
            own = 0.0 if self._draft is None else float(np.linalg.norm(self._draft))
            message = Peak(max(self._peak, own))
        return message if upstream is None else To(upstream, message)

    def _transmit(self, scale: float) -> None:
        if self._draft is not None:
            scale = max(scale, float(np.linalg.norm(self._draft)))
            self.precoder = self._draft * (sqrt(self.local.max_power) / scale)


class StripeServer(CentralServer):
    """Answers every round with a broadcast, which is what the APs count."""

    def start(self) -> None:
        self._latest: dict[int, Sums] = {}
        self._round = self._first_heard = 0

    def receive(self, reports: dict[int, Sums | Peak]) -> Message:
        self._round += 1
        if self._round > self.parameters.passes:
            self._judge()
            # The drafts' mean power, weighted by price, is 1; so the largest norm is no less.
            return Scale(max([1.0, *(r.value for r in reports.values() if isinstance(r, Peak))]))
        self._latest |= {ap: sums for ap, sums in reports.items() if isinstance(sums, Sums)}
        if not self._latest:
            return NothingHeard()
        total = add(self._latest.values(), np.zeros((0, self.network.users), complex))
        if self._round == 1:
            self._first_heard = round(total.price)  # every price is still 1
        price = max(total.price, _LEAST_PRICE)
        weights = balance(total.factor() * sqrt(price / NOISE_POWER))
        return Weights(weights * (price / sqrt(NOISE_POWER)))

    def _judge(self) -> None:
        heard, aps = self._first_heard, self.network.aps
        if not self._latest:
            self.finish("not_converged", "no sums reached the CS: they were lost or late")
        elif heard < min(aps, _LARGEST_EXACT_COUNT):
            self.finish("ok", f"the first pass covered {heard} of the {aps} APs")
        else:
            self.finish()


class Stripe(Protocol):
    """Near the max-min SINR from sums added along a chain; no link's load grows with the APs."""

    access_point = StripeAccessPoint
    server = StripeServer

    class Parameters(Settings):
        passes: int = Field(3, ge=1, le=500, description="updates of the prices, a round each")
