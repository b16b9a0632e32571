"""What nodes hand to the links, and what happens at a node. Times are virtual, in seconds.

A study makes millions of these records, so they have slots and are not frozen.
"""

from dataclasses import dataclass
from math import inf
from typing import Final

from cfisac_ray.fronthaul.codec import Packet

#: The kinds of event: an exchange begins; a message arrives; the CS takes its reports; a node stops
#: waiting for a message; a node's timer runs out.
START: Final = "start"
MESSAGE: Final = "message"
REPORTS: Final = "reports"
MISSED: Final = "missed"
TIMER: Final = "timer"


@dataclass(slots=True)
class Shipment:
    """A packet on its way. The scheduler sets its times, since nodes have no clock."""

    source: int
    destination: int
    packet: Packet
    ready: float = 0.0  # when its sender has it
    latest: float = inf  # the last arrival that counts


@dataclass(slots=True)
class Event:
    time: float
    kind: str
    source: int  # who sent the message; of a start or a timer, its number
    node: int  # where it happens
    packet: Packet | None = None  # of a MESSAGE


@dataclass(slots=True)
class Miss(Event):
    """A message that was lost or late. Its `time` is when it is given up on."""

    expected: float = 0.0  # when its last try would have reached `node`; never after `time`
