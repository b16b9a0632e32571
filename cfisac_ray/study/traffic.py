"""The meter's log, summed by run and by link."""

from typing import Any

import numpy as np

from cfisac_ray.arrays import Integers
from cfisac_ray.engine.job import Transcript
from cfisac_ray.fronthaul.meter import DELIVERED, OUTCOMES
from cfisac_ray.fronthaul.topology import CS, node_name
from cfisac_ray.results.shards import Columns, named
from cfisac_ray.scenario.sweep_point import SweepPoint


class Traffic:
    def __init__(self, point: SweepPoint, drops: range, transcript: Transcript) -> None:
        self._point, self._drops = point, drops
        self._log, self._kinds = transcript.log, transcript.kinds
        self._is_per_drop = np.array(transcript.is_per_drop, bool)
        self._runs = len(transcript.endings)
        self._nodes = point.network.aps + 1
        self._names = [node_name(node) for node in range(CS, self._nodes - 1)]

    def by_run(self) -> Columns:
        log, runs = self._log, self._runs
        rank = np.array([*map(self._point.topology.rank, range(CS, self._nodes - 1))])
        is_up = rank[log.destination - CS] < rank[log.source - CS]
        near, far = np.minimum(log.source, log.destination), np.maximum(log.source, log.destination)
        first, link = self._groups(near, far)
        return {
            "rounds": _largest(log.run, log.round, runs),
            "scalars_up": _total(log.run, log.scalars * is_up, runs),
            "scalars_down": _total(log.run, log.scalars * ~is_up, runs),
            "bytes_up": _total(log.run, log.bytes * is_up, runs),
            "bytes_down": _total(log.run, log.bytes * ~is_up, runs),
            "wire_bytes": _total(log.run, log.wire_bytes, runs),
            "cs_bytes": _total(log.run, log.bytes * (near == CS), runs),
            "busiest_link_bytes": _largest(
                log.run[first], _total(link, log.bytes, len(first)), runs
            ),
            "lost": _total(log.run, log.outcome != DELIVERED, runs),
            "saturated": _total(log.run, log.saturated, runs),
            "statistics_bytes": _total(log.run, log.bytes * self._is_per_drop[log.kind], runs),
        }

    def by_link(self) -> Columns:
        log = self._log
        first, link = self._groups(log.source, log.destination)
        span = int(log.round.max(initial=0)) + 1
        summed = {
            "messages": np.ones_like(link),
            "scalars": log.scalars,
            "bytes": log.bytes,
            "wire_bytes": log.wire_bytes,
            "lost": log.outcome != DELIVERED,
            "delivered": log.outcome == DELIVERED,
            "saturated": log.saturated,
        }
        return {
            **self._keys(first),
            "rounds": np.bincount(np.unique(link * span + log.round) // span, minlength=len(first)),
            **{name: _total(link, values, len(first)) for name, values in summed.items()},
        }

    def messages(self, rows: Any = slice(None)) -> Columns:
        log = self._log
        numbers = ("round", "scalars", "bytes", "wire_bytes", "saturated", "sent_s", "arrived_s")
        return {
            **self._keys(rows),
            "type": named(self._kinds, log.kind[rows]),
            "outcome": named(list(OUTCOMES), log.outcome[rows]),
            **{name: getattr(log, name)[rows] for name in numbers},
        }

    def _keys(self, rows: Any) -> Columns:
        log = self._log
        drop_offset, realization = np.divmod(log.run[rows], self._point.scenario.realizations)
        return {
            "drop": drop_offset + self._drops[0],
            "realization": realization,
            "source": named(self._names, log.source[rows] - CS),
            "destination": named(self._names, log.destination[rows] - CS),
        }

    def _groups(self, one: Integers, other: Integers) -> tuple[Integers, Integers]:
        """By run and pair of nodes: a row of each group, and each row's group."""
        key = (self._log.run * self._nodes + one - CS) * self._nodes + other - CS
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        return first, group


def _total(groups: Integers, values: Integers, count: int) -> Integers:
    totals = np.zeros(count, np.int64)
    np.add.at(totals, groups, values.astype(np.int64))
    return totals


def _largest(groups: Integers, values: Integers, count: int) -> Integers:
    largest = np.zeros(count, np.int64)
    np.maximum.at(largest, groups, values)
    return largest
