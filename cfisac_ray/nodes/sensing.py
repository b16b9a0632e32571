"""The nodes of a sensing scheme, which senses with the precoders that a protocol has set.

They are made anew for each run. In the set-up, they share what they need. Then in each look, every
receiver hears an echo, and the server declares what it makes of their reports.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.nodes.base import To, _Node
from cfisac_ray.nodes.state import state_of
from cfisac_ray.radio.sensing.scene import Scene
from cfisac_ray.statuses import STATUSES

#: For all receivers; by receiver; or for single transmitters.
SensingAnswer = Message | Mapping[int, Message] | To | Sequence[Any] | None

DECLARATION_ATTRIBUTE = "_cfisac_declaration"


class Precoder(Message):
    """What a transmitter sends by default."""

    precoder: Complex


class Declaration(NamedTuple):
    detected: Booleans  # (Q,)
    positions: Real  # (Q, 2)
    statistics: Real  # (Q,)


class _SensingAccessPoint(_Node):
    """Each method returns a message for the CS or `None`; or either in a list, with a `Compute`."""

    index: int  # this AP's number from 0, among the transmitters or among the receivers
    scene: Scene  # the geometry and statistics that every node knows

    def start(self) -> Message | None:
        """Called first."""
        return None

    def receive(self, message: Any) -> Message | None:
        """Called with each message from the CS."""
        raise NotImplementedError(f"{type(self).__name__} got a message but has no receive()")

    def timeout(self) -> Message | None:
        """Called in place of a message from the CS that was lost, or of an answer that the CS did
        not send. It is not called in a look once the CS has declared."""
        return None


def wants_timeouts(node_class: type) -> bool:
    return getattr(node_class, "timeout", None) is not _SensingAccessPoint.timeout


class SensingTransmitter(_SensingAccessPoint):
    """A transmit AP. It sends its precoder at the start, and again whenever it is sent anything."""

    #: (M, S), read-only: what it transmits with, divided by √max_power.
    precoder: Complex

    def start(self) -> Message | None:
        return Precoder(self.precoder)

    def receive(self, message: Any) -> Message | None:
        return self.start()


class ReceiveAccessPoint(_SensingAccessPoint):
    """A receive AP."""

    def listen(self, echo: Complex) -> Message | None:
        """Called in each look with its (M, T) samples, over the noise's amplitude."""
        raise NotImplementedError(f"{type(self).__name__} must define listen()")


class SensingServer(_Node):
    """The CS. Each method returns one message for all receivers, a dict by receiver, `To` or a list
    of them for transmitters, or `None`."""

    scene: Scene  # the geometry and statistics that every node knows

    def prepare(self, reports: dict[int, Any]) -> SensingAnswer:
        """Called once with the transmitters' messages, by index, less any that were lost; and again
        after each round in which they were sent something."""
        return None

    def answer(self, requests: dict[int, Any]) -> SensingAnswer:
        """Called with the messages that receivers send in the set-up, if they send any."""
        raise NotImplementedError(f"{type(self).__name__} must define answer()")

    def receive(self, reports: dict[int, Any]) -> SensingAnswer:
        """Called in each look with the receivers' messages, by index; there may be none. If it
        asks them for more, it is called again, until it declares."""
        raise NotImplementedError(f"{type(self).__name__} must define receive()")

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
        if not np.isfinite(places).all():
            raise ValueError("declare(): positions must be finite; with no estimate, give the cue")
        evidence = [np.nan] * len(cues) if statistics is None else statistics
        evidence = _checked("statistics", evidence, count, "biuf")
        declared = Declaration(_checked("detected", detected, count, "b"), places, evidence)
        self.__dict__[DECLARATION_ATTRIBUTE] = declared

    def set_status(self, status: str, reason: str = "") -> None:
        """Give the run's sensing a status other than `ok`. The looks go on."""
        if status not in STATUSES:
            raise ValueError(f"status must be one of {', '.join(STATUSES)}, not {status!r}")
        state_of(self).ending = (status, str(reason))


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
