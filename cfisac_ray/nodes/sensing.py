"""The nodes of a sensing scheme, which senses with the precoders that a protocol has set.

They are made anew for each run. In the set-up, they share what they need. Then in each look, every
receiver hears an echo, and the server declares what it makes of their reports.
"""

from math import isfinite
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.nodes.base import (
    AccessPointNode,
    Answer,
    Outgoing,
    ServerNode,
    advance_server,
    scripted,
    set_status,
)
from cfisac_ray.nodes.script import advance, script_class
from cfisac_ray.nodes.state import state_of
from cfisac_ray.radio.sensing.scene import Scene

#: For all receivers; by receiver; or for single transmitters.
SensingAnswer = Answer


class Precoder(Message):
    """What a transmitter sends by default."""

    precoder: Complex


class Declaration(NamedTuple):
    detected: Booleans  # (Q,)
    positions: Real  # (Q, 2)
    statistics: Real  # (Q,)


class _SensingAccessPoint(AccessPointNode):
    """Its methods return what those of an `AccessPoint` do. `To` names an AP of its own kind."""

    index: int  # this AP's number from 0, among the transmitters or among the receivers
    scene: Scene  # the geometry and statistics that every node knows

    def start(self) -> Outgoing:
        """Called first."""
        return super().start() if script_class(type(self)) else None


class SensingTransmitter(_SensingAccessPoint):
    """A transmit AP. It sends its precoder at the start, and again whenever it is sent anything."""

    #: (M, S), read-only: what it transmits with, divided by √max_power.
    precoder: Complex

    def start(self) -> Outgoing:
        return super().start() if script_class(type(self)) else Precoder(self.precoder)

    def receive(self, message: Any) -> Outgoing:
        return super().receive(message) if script_class(type(self)) else self.start()


class ReceiveAccessPoint(_SensingAccessPoint):
    """A receive AP. In a look, `timeout` is not called once the CS has declared."""

    _callbacks = ("start", "receive", "listen")

    def listen(self, echo: Complex) -> Outgoing:
        """Called in each look with its (M, T) samples, over the noise's amplitude."""
        return advance(scripted(self, "must define listen()"), echo)


class SensingServer(ServerNode):
    """The CS. Each method returns one message for all receivers, a dict by receiver, `To` or a list
    of them for transmitters, or `None`. A script is given what each method would be."""

    _callbacks = ("start", "receive", "prepare", "answer")

    scene: Scene  # the geometry and statistics that every node knows

    def prepare(self, reports: dict[int, Any]) -> SensingAnswer:
        """Called once with the transmitters' messages, by index, less any that were lost; and again
        after each round in which they were sent something."""
        state = state_of(self)
        return advance_server(state, reports) if state.resume else None

    def answer(self, requests: dict[int, Any]) -> SensingAnswer:
        """Called with the messages that receivers send in the set-up, if they send any."""
        return advance_server(scripted(self, "must define answer()"), requests)

    def receive(self, reports: dict[int, Any]) -> SensingAnswer:
        """Called in each look with the receivers' messages, by index; there may be none. If it
        asks them for more, it is called again, until it declares."""
        return super().receive(reports)

    def declare(self, detected: Any, positions: Any = None, statistics: Any = None) -> None:
        """End a look. Give a position whether or not a target is detected: each one is scored.

        Args:
            detected: (Q,) booleans.
            positions: (Q, 2), x and y in metres; by default the cues.
            statistics: (Q,) numbers that grow with the evidence and mean the same in every run.
                The ROC curve is drawn from them.
        """
        cues = self.scene.cues[:, :2]
        count = (len(cues),)
        places = cues if positions is None else _checked("positions", positions, cues.shape, "iuf")
        if not all(map(isfinite, places.flat)):
            raise ValueError("declare(): positions must be finite; with no estimate, give the cue")
        evidence = [np.nan] * len(cues) if statistics is None else statistics
        evidence = _checked("statistics", evidence, count, "biuf")
        decisions = _checked("detected", detected, count, "b")
        declared = Declaration(decisions, places, evidence)
        state = state_of(self)
        state.declaration, state.is_finished = declared, True

    def set_status(self, status: str, reason: str = "") -> None:
        """Give the run's sensing a status other than `ok`. The looks go on."""
        set_status(self, status, reason)


def _checked(name: str, values: Any, shape: tuple[int, ...], kinds: str) -> Any:
    """A copy. With one target, its axis may be left out."""
    array = np.array(values)
    if shape[0] == 1 and array.shape == shape[1:]:
        array = array[None]
    if array.shape != shape or array.dtype.kind not in kinds:
        wanted = "booleans" if kinds == "b" else "real numbers"
        raise ValueError(
            f"declare(): {name} must be {wanted} of shape {shape}, with a row for each target; "
            f"got {array.dtype} of shape {array.shape}"
        )
    return array


class Sensing:
    """A scheme: the classes of its nodes, and an optional Pydantic `Parameters` model."""

    transmitter: ClassVar[type[SensingTransmitter]] = SensingTransmitter
    receiver: ClassVar[type[ReceiveAccessPoint]]
    server: ClassVar[type[SensingServer]]
    #: As for a `Protocol`.
    timing: ClassVar[str] = "rounds"
