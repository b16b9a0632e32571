"""What the nodes of every phase have in common.

A node is a plain class with no I/O: it is called with messages and returns messages. It may
instead define the generator `run`, which the methods below then drive: see `script.py`.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cfisac_ray.fronthaul.message import Message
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
_FromServer = Message | Mapping[int, Message] | To | Timer | Compute | None
Outgoing = _FromAccessPoint | Sequence[_FromAccessPoint] | None
Answer = _FromServer | Sequence[_FromServer]


class _Clock:
    """It is no `property`, so that a plug-in may still have a `now_s` of its own."""

    def __get__(self, node: object, owner: type) -> float:
        now_s = None if node is None else state_of(node).now_s
        if now_s is None:
            raise AttributeError('a node has now_s only if its protocol has timing = "events"')
        return now_s


class _Generators:
    """As `_Clock`, for `rngs`."""

    def __get__(self, node: object, owner: type) -> list[np.random.Generator]:
        if node is None:
            raise AttributeError("rngs belongs to a node, and not to its class")
        state = state_of(node)
        if state.rngs is None:
            seed, drop, purpose, first, number = state.rng_key
            realizations = range(first, first + (state.stack or 1))
            state.rngs = [generator(seed, drop, purpose, each, number) for each in realizations]
        return state.rngs


class Node:
    #: What this class needs of the Ray node it runs on: `num_cpus`, `num_gpus`, `memory` (bytes)
    #: or the name of a custom resource.
    ray_resources: ClassVar[Mapping[str, float]] = {}

    #: With one of these defined, a method called `run` is no script.
    _callbacks: ClassVar[tuple[str, ...]] = ("start", "receive")

    #: The algorithm's validated, read-only `Parameters`.
    parameters: Any
    #: Under event timing: when this step began, in virtual seconds from the start of the run.
    now_s = _Clock()
    #: In a stacked protocol: for each realization of the stack, what `rng` would be in it.
    rngs = _Generators()

    @cached_property
    def rng(self) -> np.random.Generator:
        """This node's own random generator, which gives the same numbers on every back end."""
        state = state_of(self)
        if (state.stack or 1) > 1:
            raise RuntimeError("a stack has a generator for each realization, in self.rngs")
        return generator(*state.rng_key)

    def record(self, **values: float) -> None:
        """Note real numbers for the convergence plots. No node can read them back."""
        state = state_of(self)
        if state.recorded is not None:
            for name, value in values.items():
                is_stack = state.stack and np.shape(value) == (1,)  # a sampled run is by itself
                state.recorded.append(
                    (name, real_number(name, np.squeeze(value) if is_stack else value))
                )

    def result(self, **values: Any) -> None:
        """Give numbers or arrays to the run's score plug-ins, and to its row of the results.

        In a stack, a value has that first axis, or is one number. No node can read them back.
        """
        state = state_of(self)
        state.results = state.results or {}
        for name, value in values.items():
            array, stack = np.array(value), state.stack
            if array.dtype.kind not in "biufc" or not name.isidentifier():
                raise TypeError(f"result(): {name!r} must be a plain name for numbers")
            if stack and array.shape[:1] not in ((), (stack,)):
                raise ValueError(
                    f"result(): {name} needs a first axis of {stack}, that of the stack"
                )
            state.results[name] = array


class AccessPointNode(Node):
    """An AP in any phase."""

    #: Whether the script is given `Missed`. Otherwise it waits on for the next message.
    wake_on_missed: ClassVar[bool] = False

    def start(self) -> Outgoing:
        """Called first, once for each realization."""
        state = state_of(self)
        if not begin(self, state):
            raise _undefined(self, "must define start()")
        return advance(state, None)

    def receive(self, message: Any) -> Outgoing:
        """Called with each message from the CS."""
        return advance(scripted(self, "got a message but has no receive()"), message)

    def receive_from(self, index: int, message: Any) -> Outgoing:
        """Called with each message from a neighbouring AP."""
        return advance(
            scripted(self, "got a message but has no receive_from()"), From(index, message)
        )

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
        return advance(scripted(self, "set a Timer but has no timer()"), Timer(0.0, tag))


def handles_missed_messages(access_point: type[AccessPointNode]) -> bool:
    """Other APs are not woken for a missed message, which would cost them a step's time."""
    return (
        access_point.timeout is not AccessPointNode.timeout
        or access_point.timeout_from is not AccessPointNode.timeout_from
        or (script_class(access_point) is not None and bool(access_point.wake_on_missed))
    )


class ServerNode(Node):
    """The CS in any phase."""

    def start(self) -> Answer:
        """Called first, once for each realization."""
        state = state_of(self)
        return advance_server(state, None) if begin(self, state) else None

    def receive(self, reports: dict[int, Any]) -> Answer:
        """Called with a round's reports, by AP index; after a loss there may be none.

        Under event timing it is called for each report as that arrives, with that one entry.
        """
        return advance_server(scripted(self, "must define receive()"), reports)

    def timer(self, tag: Any) -> Answer:
        """Called when a `Timer` of the CS runs out. A script is given `Timer(0, tag)`."""
        return advance_server(scripted(self, "set a Timer but has no timer()"), Timer(0.0, tag))


def first_step(server: Any) -> str | None:
    """Of a server class. Most have nothing to do at the start, and then it takes them no time."""
    return "start" if script_class(server) or server.start is not ServerNode.start else None


def set_status(server: ServerNode, status: str, reason: str) -> None:
    if status not in STATUSES:
        raise ValueError(f"status must be one of {', '.join(STATUSES)}, not {status!r}")
    state_of(server).status = (status, str(reason))


def advance_server(state: RunState, arrival: dict[int, Any] | Timer | None) -> Answer:
    answer = advance(state, arrival)
    state.is_finished |= state.has_returned
    return answer


def scripted(node: Node, problem: str) -> RunState:
    """The state of a node whose script stands in for a method that it does not define."""
    state = state_of(node)
    if state.resume is None:
        raise _undefined(node, problem)
    return state


def _undefined(node: Node, problem: str) -> NotImplementedError:
    if script_class(type(node)) is None:
        problem += why_no_script(type(node))
    else:
        problem += "; its script has not begun: call super().start() in start()"
    return NotImplementedError(f"{type(node).__name__} {problem}")
