"""The message log: a row of numbers for each message on each link."""

from typing import NamedTuple

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.fronthaul.codec import Packet

DELIVERED, LOST, LATE = range(3)
OUTCOMES = ("delivered", "lost", "late")


class MessageLog(NamedTuple):
    """Columns of equal length. Nodes are numbered as in `topology`."""

    run: Integers  # the run's place in its batch
    round: Integers
    source: Integers
    destination: Integers
    kind: Integers  # an index into the batch's list of message type names
    scalars: Integers
    bytes: Integers
    wire_bytes: Integers
    saturated: Integers
    outcome: Integers  # an index into OUTCOMES
    sent_s: Real
    arrived_s: Real  # for a lost message, when it was given up on


ROW_LENGTH = len(MessageLog._fields)


class FirstPackets:
    """The packets of a log's first rows, until there are too many or they hold too much."""

    def __init__(self, messages: int, scalars: int) -> None:
        self.kept: list[Packet] = []
        self._most, self._scalars_left = messages, scalars

    def add(self, packet: Packet) -> None:
        self._scalars_left -= packet.scalars
        if self._scalars_left >= 0 and len(self.kept) < self._most:
            self.kept.append(packet)


def message_log(rows: Real) -> MessageLog:
    """From (messages, ROW_LENGTH) floats, which hold every count below 2⁵³ exactly."""
    columns = rows.reshape(-1, ROW_LENGTH).T
    return MessageLog._make([*columns[:-2].astype("int64", order="C"), *columns[-2:].copy()])
