"""The nodes of a sensing scheme, which senses with the precoders that a protocol has set.

They are made anew for each run, but under `track` the server lives for the drop. In the set-up,
they share what they need. Then in each look, every receiver hears an echo, and the server declares
what it makes of their reports.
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
#: Cues are sent in whole centimetres, as 32 bits.
_FARTHEST_CUE_M = 1e7


class Precoder(Message):
    """What a transmitter sends by default."""

    precoder: Complex


class Declaration(NamedTuple):
    """Of n targets, which are the Q of the cues unless it is a list."""

    detected: Booleans  # (n,)
    positions: Real  # (n, 2)
    statistics: Real  # (n,)
    velocities: Real | None  # (n, 2)
    is_list: bool
    cues: Real | None  # (Q, 2), for the next slot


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

    #: With "cube" and several pulses, it locks to the static paths and hears their projection
    #: (beams, modes, T) onto `scene.beams(index)` and `scene.doppler_modes()`.
    takes: ClassVar[str] = "samples"

    def listen(self, echo: Complex) -> Outgoing:
        """Called in each look with its samples, over the noise's amplitude: (M, T), or (M, L, T)
        with L pulses."""
        return advance(scripted(self, "must define listen()"), echo)


class SensingServer(ServerNode):
    """The CS. Each method returns one message for all receivers, a dict by receiver, `To` or a list
    of them for transmitters, or `None`. A script is given what each method would be."""

    _callbacks = ("start", "receive", "prepare", "answer")

    #: Whether it searches the squares. Then a scenario in which delays would alias is refused.
    locates: ClassVar[bool] = False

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

    def declare(
        self,
        detected: Any = None,
        positions: Any = None,
        statistics: Any = None,
        velocities: Any = None,
        cues: Any = None,
    ) -> None:
        """End a look, with a row for each of the Q cues or with a list of any n targets.

        It is a list if `detected` is left out, `velocities` are given, or n is not Q. The scorer
        matches a list's detected entries to the truth. Otherwise every position is scored, so give
        one whether or not its target is detected.

        Args:
            detected: (n,) booleans; by default all true.
            positions: (n, 2), x and y in metres; by default the cues.
            statistics: (n,) numbers that grow with the evidence and mean the same in every run.
                The ROC curve is drawn from them. A list has none.
            velocities: (n, 2), in m/s.
            cues: (Q, 2), under `track`: where the next slot is to aim. They are sent to all APs.
        """
        if detected is None and positions is None:
            raise ValueError("declare(): give detected, or a list of positions")
        places = self.scene.cues[:, :2] if positions is None else _pairs("positions", positions)
        count = len(places)
        is_list = detected is None or velocities is not None or count != len(self.scene.cues)
        decisions = np.ones(count, bool) if detected is None else detected
        evidence = np.full(count, np.nan) if statistics is None else statistics
        if velocities is not None:
            velocities = _checked("velocities", _pairs("velocities", velocities), (count, 2), "f")
        if cues is not None:
            cues = _checked("cues", _pairs("cues", cues), (len(self.scene.cues), 2), "f")
            if self.scene.slot_s is None or np.abs(cues).max() > _FARTHEST_CUE_M:
                raise ValueError("declare(): cues need sensing.track, and must be within 10,000 km")
        state = state_of(self)
        state.declaration = Declaration(
            _checked("detected", decisions, (count,), "b"),
            places,
            _checked("statistics", evidence, (count,), "biuf"),
            velocities,
            is_list,
            cues,
        )
        state.is_finished = True

    def set_status(self, status: str, reason: str = "") -> None:
        """Give the run's sensing a status other than `ok`. The looks go on."""
        set_status(self, status, reason)


def _pairs(name: str, values: Any) -> Real:
    """(n, 2), for any n."""
    array = np.asarray(values)
    count = len(array) if array.ndim > 1 or not array.size else 1
    pairs = _checked(name, array, (count, 2), "iuf").astype(float, copy=False)
    if not all(map(isfinite, pairs.flat)):
        raise ValueError(f"declare(): {name} must be finite; with no estimate, give the cue")
    return pairs


def _checked(name: str, values: Any, shape: tuple[int, ...], kinds: str) -> Any:
    """A copy. With one target, its axis may be left out."""
    array = np.array(values)
    if shape[0] == 0 == array.size:
        return np.zeros(shape, bool if kinds == "b" else float)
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
