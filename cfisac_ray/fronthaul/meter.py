"""The message log: a row of numbers for each message on each link, in every phase."""

import struct
from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.fronthaul.codec import Packet

DELIVERED, LOST, LATE = range(3)
OUTCOMES = ("delivered", "lost", "late")

_KEYS = (
    "run",  # its place in the batch
    "phase",  # an index into `MessageLog.phases`
    "exchange",  # as its phase numbers them
    "round",
    "source",  # nodes are numbered as in `topology`
    "destination",
    "kind",  # an index into `MessageLog.kinds`
    "outcome",  # an index into OUTCOMES
    "sample",  # an index into `MessageLog.values`, or −1
)
#: `messages` is 1, except in a row of totals.
AMOUNTS = ("messages", "scalars", "bytes", "wire_bytes", "saturated")
#: A lost message has `arrived_s` when it is given up on.
_TIMES = ("sent_s", "arrived_s")

ROW = np.dtype([(name, "i8") for name in _KEYS + AMOUNTS] + [(name, "f8") for name in _TIMES])
pack_row = struct.Struct(f"{len(_KEYS + AMOUNTS)}q{len(_TIMES)}d").pack

#: Of one drop in one phase; a message counts once on each link.
MAX_MESSAGES = 8_000_000
#: Of one sampled run, the first messages are kept with their values, up to both of these.
SAMPLED_MESSAGES, SAMPLED_SCALARS = 5_000, 5_000_000


class MessageLog(NamedTuple):
    rows: Any  # an array of ROW
    phases: list[str]
    kinds: list[str]  # of `layout.kind_of`
    values: list[dict[str, Any]]  # of the sampled messages, by field

    def of_phase(self, *names: str) -> Any:
        """The rows that have any of these labels."""
        if set(self.phases) <= set(names):
            return self.rows
        numbers = [number for number, each in enumerate(self.phases) if each in names]
        return self.rows[np.isin(self.rows["phase"], numbers)]

    def followed_by(self, other: "MessageLog") -> "MessageLog":
        if not self.phases:
            return other
        rows = np.concatenate([self.rows, other.rows])
        new = rows[len(self.rows) :]
        new["phase"] += len(self.phases)
        new["kind"] += len(self.kinds)
        new["sample"][new["sample"] >= 0] += len(self.values)
        lists = self.phases + other.phases, self.kinds + other.kinds, self.values + other.values
        return MessageLog(rows, *lists)


EMPTY_LOG = MessageLog(np.zeros(0, ROW), [], [], [])


def delay(log: bytearray, seconds: float) -> None:
    """Moves all its times, in place."""
    rows = np.frombuffer(log, ROW)
    for name in _TIMES:
        rows[name] += seconds


def repeated(log: bytearray, count: int) -> bytearray:
    """The rows of a stack's first run, and the same again for each run after it."""
    copies = log * count
    rows = np.frombuffer(copies, ROW).reshape(count, -1)
    rows["run"] += np.arange(count)[:, None]
    return copies


def totals(rows: Any) -> Any:
    """One row for all that share a run, a phase, a link, a type and an outcome."""
    shared = [rows[name] for name in ("run", "phase", "source", "destination", "kind", "outcome")]
    offsets = [column - column.min() for column in shared]
    keys = np.ravel_multi_index(offsets, [column.max() + 1 for column in offsets])
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    summed = rows[first]
    for name in AMOUNTS:
        summed[name] = np.bincount(group, rows[name], len(first))
    return summed


def mean_log(logs: Sequence[MessageLog]) -> MessageLog:
    """Of exchanges that run side by side in one phase. Only the first log may have samples.

    Messages of one kind that take the same turn on a link in a round become one row. It has their
    mean amounts over all the logs, rounded up, and their latest times.
    """
    kinds = sorted({kind for log in logs for kind in log.kinds})
    rows = np.concatenate([log.rows for log in logs])
    if not len(rows):
        return logs[0]
    numbers = [np.array([*map(kinds.index, log.kinds)], int)[log.rows["kind"]] for log in logs]
    rows["kind"] = np.concatenate(numbers)
    shared = ("run", "round", "source", "destination", "kind", "outcome")
    alike = _groups([rows[name] for name in shared])
    turns = np.split(alike, np.cumsum([len(log.rows) for log in logs])[:-1])
    group = _groups([alike, np.concatenate([_turns(each) for each in turns])])
    _, first = np.unique(group, return_index=True)
    mean = rows[first]
    for name in AMOUNTS:
        mean[name] = np.ceil(np.bincount(group, rows[name]) / len(logs))
    for name in _TIMES:
        np.maximum.at(mean[name], group, rows[name])
    mean = mean[np.lexsort([first, mean["run"]])]
    return MessageLog(mean, max(log.phases for log in logs), kinds, logs[0].values)


def _groups(columns: Sequence[Any]) -> Any:
    """From 0 on, one number for the rows that agree in all these columns."""
    offsets = [column - column.min() for column in columns]
    keys = np.ravel_multi_index(offsets, [column.max() + 1 for column in offsets])
    return np.unique(keys, return_inverse=True)[1]


def _turns(groups: Any) -> Any:
    """For each row, how many of its group come before it."""
    order, turns = np.argsort(groups, kind="stable"), np.empty_like(groups)
    turns[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return turns


class SampleBudget:
    """Admits a run's first messages, until there are too many or they hold too much."""

    def __init__(self, most_scalars: float = inf) -> None:
        self._messages, self._scalars = SAMPLED_MESSAGES, min(SAMPLED_SCALARS, most_scalars)

    def admits(self, packet: Packet) -> bool:
        self._messages -= 1
        self._scalars -= packet.scalars
        return self._messages >= 0 and self._scalars >= 0
