"""Access points, the central server, and the protocol that pairs them.

A node is a plain class with no I/O: it is called with messages and returns messages. It lives
for one drop, and `start` is called once for each realization of that drop.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.nodes.knowledge import Local, Network
from cfisac_ray.nodes.state import state_of
from cfisac_ray.seeding import generator
from cfisac_ray.statuses import STATUSES


class Inapplicable(Exception):
    """Raised by a node when its algorithm does not apply to this network; the text says why."""


class To(NamedTuple):
    """A message for a neighbouring AP."""

    index: int  # type: ignore[assignment]
    message: Message


Outgoing = Message | To | Sequence[Message | To] | None
Answer = Message | Mapping[int, Message] | None


def real_number(name: str, value: Any) -> float:
    """`float` alone would drop an imaginary part, and parse text."""
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be one real number, not {array.dtype} of shape {array.shape}")
    return float(array)


class _Node:
    #: What this class needs of the Ray node it runs on: `num_cpus`, `num_gpus`, `memory` (bytes)
    #: or the name of a custom resource.
    ray_resources: ClassVar[Mapping[str, float]] = {}

    parameters: Any

    @cached_property
    def rng(self) -> np.random.Generator:
        """This node's own stream, the same on every back end."""
        return generator(*state_of(self).rng_key)

    def record(self, **values: float) -> None:
        """Note real numbers for the convergence plots. No node can read them back."""
        recorded = state_of(self).recorded
        if recorded is not None:
            recorded.extend((name, real_number(name, value)) for name, value in values.items())


class AccessPoint(_Node):
    """A transmit AP. Each method returns what to send: a message for the CS, `To`, or a list."""

    local: Local
    #: (M, K + sensing columns), in the scenario's own units. Keep it current: it is what is scored.
    precoder: Complex

    def start(self) -> Outgoing:
        """Called first, once for each realization."""
        raise NotImplementedError(f"{type(self).__name__} must define start()")

    def receive(self, message: Any) -> Outgoing:
        """Called with each message from the CS."""
        raise NotImplementedError(f"{type(self).__name__} got a message but has no receive()")

    def receive_from(self, index: int, message: Any) -> Outgoing:
        """Called with each message from a neighbouring AP."""
        raise NotImplementedError(f"{type(self).__name__} got a message but has no receive_from()")

    def timeout(self) -> Outgoing:
        """Called once in place of each message that this AP missed.

        That is a message for it that was lost, or the CS's answer to its report when none was sent.
        """
        return None

    def timeout_from(self, index: int) -> Outgoing:
        """Override this to learn which neighbour's message was missed; it calls `timeout`."""
        return self.timeout()


def handles_missed_messages(access_point: type[AccessPoint]) -> bool:
    """Other APs are not woken for a missed message, which would cost them a step's time."""
    return (
        access_point.timeout is not AccessPoint.timeout
        or access_point.timeout_from is not AccessPoint.timeout_from
    )


class CentralServer(_Node):
    """The CS. Each method returns one message for all APs, a dict by AP index, or `None`."""

    network: Network

    def start(self) -> Answer:
        """Called first, once for each realization."""
        return None

    def receive(self, reports: dict[int, Any]) -> Answer:
        """Called with a round's uplinks in AP order; after a loss there may be none."""
        raise NotImplementedError(f"{type(self).__name__} must define receive()")

    def finish(self, status: str = "ok", reason: str = "") -> None:
        """Set the run's status. What is returned next is still sent; the CS is called no more."""
        if status not in STATUSES:
            raise ValueError(f"status must be one of {', '.join(STATUSES)}, not {status!r}")
        state_of(self).ending = (status, str(reason))


class Protocol:
    """An AP class, an optional server class and an optional Pydantic `Parameters` model.

    If the parameters have a `sinr_floor_db`, a run scored below it is `floor_unmet`.
    """

    access_point: ClassVar[type[AccessPoint]]
    server: ClassVar[type[CentralServer] | None] = None
    #: Other classes for single APs, by AP index.
    access_points: ClassVar[Mapping[int, type[AccessPoint]]] = {}

    @classmethod
    def choose(cls, parameters: Any, network: Network) -> dict[str, Any]:
        """Values for parameters that the scenario left to the protocol. The results name them."""
        return {}
