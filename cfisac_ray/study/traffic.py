"""The meter's log, summed by run and by link."""

from typing import Any

import numpy as np

from cfisac_ray.arrays import Integers
from cfisac_ray.engine.job import Transcript
from cfisac_ray.fronthaul.meter import DELIVERED, OUTCOMES
from cfisac_ray.fronthaul.topology import CS, node_name
from cfisac_ray.results.shards import Columns, named
from cfisac_ray.study.scenario.sweep_point import SweepPoint


class Traffic:
    def __init__(self, point: SweepPoint, drops: range, transcript: Transcript) -> None:
        self._point, self._drops = point, drops
        self._log, self._kinds = transcript.log, transcript.kinds
        self._is_per_drop = np.array(transcript.is_per_drop, bool)
        self._runs = len(transcript.endings)
        self.topology = topology = point.topology
        self._nodes = topology.nodes
        self._names = [node_name(node, topology.aps) for node in self._nodes]

    def by_run(self) -> Columns:
        log, runs = self._log, self._runs
        rank, lowest = np.array([*map(self.topology.rank, self._nodes)]), self._nodes[0]
        is_up = rank[log.destination - lowest] < rank[log.source - lowest]
        near, far = np.minimum(log.source, log.destination), np.maximum(log.source, log.destination)
        pairs = self.link_number(log.run, near, far)
        _, first, link = np.unique(pairs, return_index=True, return_inverse=True)
        return {
            "rounds": _largest(log.run, log.round, runs),
            "scalars_up": _total(log.run, log.scalars * is_up, runs),
            "scalars_down": _total(log.run, log.scalars * ~is_up, runs),
            "bytes_up": _total(log.run, log.bytes * is_up, runs),
            "bytes_down": _total(log.run, log.bytes * ~is_up, runs),
            "wire_bytes": _total(log.run, log.wire_bytes, runs),
            "cs_bytes": _total(log.run, log.bytes * ((near == CS) | (far == CS)), runs),
            "busiest_link_bytes": _largest(
                log.run[first], _total(link, log.bytes, len(first)), runs
            ),
            "lost": _total(log.run, log.outcome != DELIVERED, runs),
            "saturated": _total(log.run, log.saturated, runs),
            "statistics_bytes": _total(log.run, log.bytes * self._is_per_drop[log.kind], runs),
        }

    def link_number(self, run: Integers, source: Integers, destination: Integers) -> Integers:
        """One number for a direction of a link in a run. It orders the rows of links.csv."""
        count, lowest = len(self._nodes), self._nodes[0]
        return (run * count + source - lowest) * count + destination - lowest

    def ends_of(self, links: Integers) -> tuple[Integers, Integers, Integers]:
        """The inverse of `link_number`."""
        count, lowest = len(self._nodes), self._nodes[0]
        return links // count**2, links // count % count + lowest, links % count + lowest

    def used_links(self) -> Integers:
        log = self._log
        return np.unique(self.link_number(log.run, log.source, log.destination))

    def by_link(self, links: Integers) -> Columns:
        """A row for each of `links`, which are in order and include all that were used."""
        log = self._log
        link = np.searchsorted(links, self.link_number(log.run, log.source, log.destination))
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
            **self._keys(*self.ends_of(links)),
            "rounds": np.bincount(np.unique(link * span + log.round) // span, minlength=len(links)),
            **{name: _total(link, values, len(links)) for name, values in summed.items()},
        }

    def messages(self, rows: Any = slice(None)) -> Columns:
        log = self._log
        numbers = ("round", "scalars", "bytes", "wire_bytes", "saturated", "sent_s", "arrived_s")
        return {
            **self._keys(log.run[rows], log.source[rows], log.destination[rows]),
            "type": named(self._kinds, log.kind[rows]),
            "outcome": named(list(OUTCOMES), log.outcome[rows]),
            **{name: getattr(log, name)[rows] for name in numbers},
        }

    def _keys(self, run: Integers, source: Integers, destination: Integers) -> Columns:
        drop_offset, realization = np.divmod(run, self._point.scenario.realizations)
        return {
            "drop": drop_offset + self._drops[0],
            "realization": realization,
            "source": named(self._names, source - self._nodes[0]),
            "destination": named(self._names, destination - self._nodes[0]),
        }


def _total(groups: Integers, values: Integers, count: int) -> Integers:
    totals = np.zeros(count, np.int64)
    np.add.at(totals, groups, values.astype(np.int64))
    return totals


def _largest(groups: Integers, values: Integers, count: int) -> Integers:
    largest = np.zeros(count, np.int64)
    np.maximum.at(largest, groups, values)
    return largest
