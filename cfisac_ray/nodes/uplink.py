"""The nodes of an uplink scheme: the APs hear samples, and the CS estimates the users' symbols.

They live for one drop. In the set-up they share what holds for all of it. Then in each realization
the APs hear one block, and the server declares what it makes of their reports.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex, Real, sealed
from cfisac_ray.nodes.base import (
    AccessPointNode,
    Answer,
    Outgoing,
    ServerNode,
    advance_server,
    scripted,
)
from cfisac_ray.nodes.knowledge import Local, Network
from cfisac_ray.nodes.precoding import Algorithm
from cfisac_ray.nodes.script import advance, script_class
from cfisac_ray.nodes.state import state_of
from cfisac_ray.radio.estimation import PilotFilter

_UNSET: Any = None


@dataclass(frozen=True)
class UplinkLocal(Local):
    """A `Local` in which each user's channel and its statistics are scaled by √p/σ, with p its data
    power. So symbols and noise have the power 1. The set-up has the channel of realization 0."""

    pilot_samples: Complex | None = None  # (M, τp), over σ; None unless our pilots gave `channel`
    rounding_noise: float = 0.0  # the relative power that its own link adds to `data` messages

    def pilot_filter(self) -> PilotFilter:
        """What makes `channel` of `pilot_samples`, as two arrays that can be sent.

        User k's estimate is `offset[k] + pilot_samples[:, pilots[k]] @ matrix[k]`.
        """
        if self.pilot_samples is None:
            raise ValueError("these estimates do not come from local.pilot_samples, which is None")
        return PilotFilter(*map(sealed, self._estimator.pilot_filter()))  # type: ignore[attr-defined]


@dataclass(frozen=True)
class UplinkNetwork(Network):
    """A `Network` with what the CS knows of the uplink. Its `noise_power` is 1."""

    data_samples: int = 0  # T, of each block
    power_shares: Real = field(default=_UNSET, compare=False)  # (K,): of each user's limit
    rounding_noise: Real = field(default=_UNSET, compare=False)  # (N,): on each AP's whole way


class Estimates(NamedTuple):
    """Of S blocks."""

    symbols: Complex  # (S, K, T)
    variance: Real  # (S, K, T), or (S, K, 1)


class UplinkAccessPoint(AccessPointNode):
    """Its methods return what those of an `AccessPoint` do. A script lasts for the drop, and is
    also given the samples of each block."""

    _callbacks = ("start", "receive", "listen")

    #: All that this AP knows without being told.
    local: UplinkLocal

    def start(self) -> Outgoing:
        """Called first, once a drop."""
        return super().start() if script_class(type(self)) else None

    def listen(self, samples: Complex) -> Outgoing:
        """Called in each block with its (M, T) samples: `channel.T @ symbols` plus unit noise,
        through the true channel."""
        return advance(scripted(self, "must define listen()"), samples)


class UplinkServer(ServerNode):
    """The CS. Its methods return what those of a `CentralServer` do. A script lasts for the drop,
    and is given what `prepare` and `receive` would be."""

    _callbacks = ("start", "receive", "prepare")

    #: All that the CS knows without being told.
    network: UplinkNetwork
    #: The realization whose block is under way, or the first of a stack; None in the set-up.
    block: int | None = None

    def prepare(self, reports: dict[int, Any]) -> Answer:
        """Called in the set-up with the APs' messages, by index; there may be none. It is called
        again whenever more of them come, and with none after an answer of its own is lost."""
        state = state_of(self)
        return advance_server(state, reports) if state.resume else None

    def receive(self, reports: dict[int, Any]) -> Answer:
        """Called likewise in each block, until it declares. An AP's second message comes in a
        second call."""
        return super().receive(reports)

    def declare(self, symbols: Any, variance: Any = None) -> None:
        """End a block. A stacked scheme gives both arrays the stack's axis first.

        Args:
            symbols: (K, T) estimates of what the users sent.
            variance: (K,) or (K, T) positive numbers, in proportion to the errors' variances.
        """
        if self.block is None:
            raise ValueError("declare() belongs in receive(): the set-up has no symbols")
        state, network = state_of(self), self.network
        users = (network.users,) if state.stack is None else (state.stack, network.users)
        shape = (*users, network.data_samples)
        symbols = _checked("declare(): symbols", symbols, [shape], complex)
        variance = np.ones(users) if variance is None else variance
        variance = _checked("declare(): variance", variance, [users, shape], float)
        if variance.min() <= 0:
            raise ValueError(f"declare(): variance must be positive, not {variance.min():g}")
        rows = (state.stack or 1, network.users, -1)
        state.declaration = Estimates(symbols.reshape(rows), variance.reshape(rows))
        state.is_finished = True

    def set_powers(self, shares: Any) -> None:
        """In the set-up of `uplink.power_control`: give each user a share of its limit.

        Args:
            shares: (K,) numbers from 0 to 1.
        """
        if self.block is not None:
            raise ValueError("set_powers() belongs in prepare(): powers hold for the whole drop")
        shares = _checked("set_powers(): shares", shares, [(self.network.users,)], float)
        if shares.min() < 0 or shares.max() > 1:
            extent = f"{shares.min():g} to {shares.max():.17g}"
            raise ValueError(f"set_powers(): shares must be from 0 to 1; these are from {extent}")
        state_of(self).declaration = shares


def _checked(name: str, values: Any, shapes: list[tuple[int, ...]], kind: type) -> Any:
    """A copy."""
    array = np.asarray(values)
    if array.shape not in shapes or array.dtype.kind not in ("iufc" if kind is complex else "iuf"):
        wanted = "numbers" if kind is complex else "real numbers"
        raise ValueError(
            f"{name} must be {wanted} of shape {' or '.join(map(str, shapes))}; "
            f"got {array.dtype} of shape {array.shape}"
        )
    array = array.astype(kind, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, with no NaN")
    return array


class Uplink(Algorithm):
    """A scheme or a rule of power control: the classes of its nodes, and an optional Pydantic
    `Parameters` model.

    With `class Mine(Uplink, stacked=True)`, the channels, samples, messages and declarations of
    blocks have a first axis of realizations. Those of the set-up do not.
    """

    #: The class of the APs.
    access_point: ClassVar[type[UplinkAccessPoint]] = UplinkAccessPoint
    #: The class of the CS.
    server: ClassVar[type[UplinkServer]]
    #: Other classes for single APs, by AP index.
    access_points: ClassVar[dict[int, type[UplinkAccessPoint]]] = {}
