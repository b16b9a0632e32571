"""Access points, the central server, and the protocol that pairs them.

A node is a plain class with no I/O: it is called with messages and returns messages. It lives
for one drop, and `start` is called once for each realization of that drop. A node may instead
define the generator `run`, which the methods below then drive: see `script.py`.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.nodes.knowledge import Local, Network
from cfisac_ray.nodes.script import From, Missed, advance, begin, script_class, why_no_script
from cfisac_ray.nodes.state import RunState, state_of
from cfisac_ray.nodes.timing import Compute, Timer, real_number
from cfisac_ray.seeding import generator
from cfisac_ray.statuses import STATUSES


class To(NamedTuple):
    """A message for a neighbouring AP, or for one that only switches lie in front of."""

    index: int  # type: ignore[assignment]
    message: Message


_FromAccessPoint = Message | To | Timer | Compute
_FromServer = Message | Mapping[int, Message] | Timer | Compute | None
Outgoing = _FromAccessPoint | Sequence[_FromAccessPoint] | None
Answer = _FromServer | Sequence[_FromServer]


class _Clock:
    """It is no `property`, so that a plug-in may still have a `now_s` of its own."""

    def __get__(self, node: object, owner: type) -> float:
        now_s = None if node is None else state_of(node).now_s
        if now_s is None:
            raise AttributeError('a node has now_s only if its protocol has timing = "events"')
        return now_s


class _Node:
    #: What this class needs of the Ray node it runs on: `num_cpus`, `num_gpus`, `memory` (bytes)
    #: or the name of a custom resource.
    ray_resources: ClassVar[Mapping[str, float]] = {}

    #: The protocol's validated, read-only `Parameters`.
    parameters: Any
    #: Under event timing: when this step began, in virtual seconds from the start of the run.
    now_s = _Clock()

    @cached_property
    def rng(self) -> np.random.Generator:
        """This node's own random generator, which gives the same numbers on every back end."""
        return generator(*state_of(self).rng_key)

    def record(self, **values: float) -> None:
        """Note real numbers for the convergence plots. No node can read them back."""
        recorded = state_of(self).recorded
        if recorded is not None:
            recorded.extend((name, real_number(name, value)) for name, value in values.items())


class AccessPoint(_Node):
    """A transmit AP. Each method returns what to send: a message for the CS, `To`, or a list.

    A script `run` yields the same, and is given a message from the CS, `From` or `Missed`.
    """

    #: Whether the script is given `Missed`. Otherwise it waits on for the next message.
    wake_on_missed: ClassVar[bool] = False

    #: All that this AP knows without being told.
    local: Local
    #: (M, K + sensing columns), in the scenario's own units. Keep it current: it is what is scored.
    precoder: Complex

    def start(self) -> Outgoing:
        """Called first, once for each realization."""
        state = state_of(self)
        if not begin(self, state):
            raise _undefined(self, "must define start()")
        return advance(state, None)

    def receive(self, message: Any) -> Outgoing:
        """Called with each message from the CS."""
        state = state_of(self)
        if state.resume is None:
            raise _undefined(self, "got a message but has no receive()")
        return advance(state, message)

    def receive_from(self, index: int, message: Any) -> Outgoing:
        """Called with each message from a neighbouring AP."""
        state = state_of(self)
        if state.resume is None:
            raise _undefined(self, "got a message but has no receive_from()")
        return advance(state, From(index, message))

    def timeout(self) -> Outgoing:
        """Called once in place of each message that this AP missed.

        That is a message for it that was lost, or the CS's answer to its report when none was sent.
        """
        state = state_of(self)
        if state.resume is not None and self.wake_on_missed:
            return advance(state, Missed(None))
        return None

    def timeout_from(self, index: int) -> Outgoing:
        """Override this to learn which neighbour's message was missed; it calls `timeout`."""
        state = state_of(self)
        if state.resume is not None and self.wake_on_missed:
            return advance(state, Missed(index))
        return self.timeout()

    def timer(self, tag: Any) -> Outgoing:
        """Called when a `Timer` of this AP runs out. A script is given `Timer(0, tag)`."""
        state = state_of(self)
        if state.resume is None:
            raise _undefined(self, "set a Timer but has no timer()")
        return advance(state, Timer(0.0, tag))


def handles_missed_messages(access_point: type[AccessPoint]) -> bool:
    """Other APs are not woken for a missed message, which would cost them a step's time."""
    return (
        access_point.timeout is not AccessPoint.timeout
        or access_point.timeout_from is not AccessPoint.timeout_from
        or (script_class(access_point) is not None and bool(access_point.wake_on_missed))
    )


class CentralServer(_Node):
    """The CS. Each method returns one message for all APs, a dict by AP index, or `None`.

    It may return that in a list, together with `Timer` and `Compute`.
    A script `run` yields the same, and is given each round's reports. Its return finishes the run.
    """

    #: All that the CS knows without being told.
    network: Network

    def start(self) -> Answer:
        """Called first, once for each realization."""
        state = state_of(self)
        return _advance_server(state, None) if begin(self, state) else None

    def receive(self, reports: dict[int, Any]) -> Answer:
        """Called with a round's uplinks in AP order; after a loss there may be none.

        Under event timing it is called for each report as that arrives, with that one entry.
        """
        state = state_of(self)
        if state.resume is None:
            raise _undefined(self, "must define receive()")
        return _advance_server(state, reports)

    def timer(self, tag: Any) -> Answer:
        """Called when a `Timer` of the CS runs out. A script is given `Timer(0, tag)`."""
        state = state_of(self)
        if state.resume is None:
            raise _undefined(self, "set a Timer but has no timer()")
        return _advance_server(state, Timer(0.0, tag))

    def finish(self, status: str = "ok", reason: str = "") -> None:
        """Set the run's status. What is returned next is still sent; the CS is called no more."""
        if status not in STATUSES:
            raise ValueError(f"status must be one of {', '.join(STATUSES)}, not {status!r}")
        state_of(self).ending = (status, str(reason))


def _advance_server(state: RunState, arrival: dict[int, Any] | Timer | None) -> Answer:
    answer = advance(state, arrival)
    if state.has_returned and state.ending is None:
        state.ending = ("ok", "")
    return answer


def _undefined(node: _Node, problem: str) -> NotImplementedError:
    if script_class(type(node)) is None:
        problem += why_no_script(type(node))
    else:
        problem += "; its script has not begun: call super().start() in start()"
    return NotImplementedError(f"{type(node).__name__} {problem}")


class Protocol:
    """An AP class, an optional server class and an optional Pydantic `Parameters` model.

    It, or its parameters, may have an `Objective` as `objective`. Without one, a parameter called
    `sinr_floor_db` is its floor. A run scored below the floor is `floor_unmet`.
    """

    #: The class of the APs.
    access_point: ClassVar[type[AccessPoint]]
    #: The class of the CS, if the protocol has one.
    server: ClassVar[type[CentralServer] | None] = None
    #: With "events", every message is handled when it arrives, and nodes have clocks and timers.
    timing: ClassVar[str] = "rounds"
    #: Other classes for single APs, by AP index.
    access_points: ClassVar[Mapping[int, type[AccessPoint]]] = {}

    @classmethod
    def choose(cls, parameters: Any, network: Network) -> dict[str, Any]:
        """Values for parameters that the scenario left to the protocol. The results name them."""
        return {}
