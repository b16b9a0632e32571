"""The message log: a row of numbers for each message on each link."""

import struct
from typing import NamedTuple

import numpy as np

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
_TIMES = 2  # the last columns; the others are counts
#: A row as 8-byte words, for a log that grows in an `array("q")`.
pack_row = struct.Struct(f"{ROW_LENGTH - _TIMES}q{_TIMES}d").pack


class FirstPackets:
    """The packets of a log's first rows, until there are too many or they hold too much."""

    def __init__(self, messages: int, scalars: int) -> None:
        self.kept: list[Packet] = []
        self._most, self._scalars_left = messages, scalars

    def add(self, packet: Packet) -> None:
        self._scalars_left -= packet.scalars
        if self._scalars_left >= 0 and len(self.kept) < self._most:
            self.kept.append(packet)


def message_log(rows: bytes) -> MessageLog:
    """From what `pack_row` gave, end to end."""
    columns = np.frombuffer(rows, np.int64).reshape(-1, ROW_LENGTH).T.copy()
    return MessageLog._make([*columns[:-_TIMES], *columns[-_TIMES:].view(np.float64)])
