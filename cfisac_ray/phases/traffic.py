"""The protocol's rows of the message log, as a table and summed by run and by link."""

from typing import Any

import numpy as np

from cfisac_ray.arrays import Integers
from cfisac_ray.fronthaul.layout import is_per_drop, short_name
from cfisac_ray.fronthaul.meter import AMOUNTS, DELIVERED, OUTCOMES, MessageLog
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.phases.emulation import MainPhase
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.message_rows import NUMBERS
from cfisac_ray.results.shards import Columns, named


class Traffic:
    def __init__(self, job: Job, log: MessageLog, phase: MainPhase) -> None:
        self._job, self._log, self._rows = job, log, log.of_phase(*phase.labels)
        if (np.diff(runs := self._rows["run"]) < 0).any():  # it has the rows of earlier phases too
            self._rows = self._rows[np.argsort(runs, kind="stable")]
        self._is_per_drop = np.array([each in phase.per_drop_labels for each in log.phases], bool)
        #: With every node that some phase has.
        self.topology = job.whole_topology()
        self._nodes = self.topology.nodes
        self._names = list(map(job.name, self._nodes))
        self._links = self.links_of(self._rows)

    def by_run(self) -> Columns:
        rows, runs, lowest = self._rows, self._job.runs, self._nodes[0]
        run, source, destination = rows["run"], rows["source"], rows["destination"]
        payload, wire = rows["bytes"], rows["wire_bytes"]
        rank = np.array([*map(self.topology.rank, self._nodes)])
        is_up = rank[destination - lowest] < rank[source - lowest]
        is_at_server = (source == CS) | (destination == CS)
        is_statistics = np.array([*map(is_per_drop, self._log.kinds)], bool)[rows["kind"]]
        is_statistics |= self._is_per_drop[rows["phase"]]
        pairs = self.link_number(
            run, np.minimum(source, destination), np.maximum(source, destination)
        )
        _, first, link = np.unique(pairs, return_index=True, return_inverse=True)

        def on_busiest_link(values: Integers) -> Integers:
            return _largest(run[first], _total(link, values, len(first)), runs)

        summed = {
            "scalars_up": rows["scalars"] * is_up,
            "scalars_down": rows["scalars"] * ~is_up,
            "bytes_up": payload * is_up,
            "bytes_down": payload * ~is_up,
            "wire_bytes": wire,
            "cs_bytes": payload * is_at_server,
            "cs_wire_bytes": wire * is_at_server,
            "lost": rows["outcome"] != DELIVERED,
            "saturated": rows["saturated"],
            "statistics_bytes": payload * is_statistics,
        }
        return {
            "rounds": _largest(run, rows["round"], runs),
            "busiest_link_bytes": on_busiest_link(payload),
            "busiest_link_wire_bytes": on_busiest_link(wire),
            **{name: _total(run, values, runs) for name, values in summed.items()},
        }

    def link_number(self, run: Integers | int, source: Integers, destination: Integers) -> Integers:
        """One number for a direction of a link in a run. It orders the rows of links.csv."""
        count, lowest = len(self._nodes), self._nodes[0]
        return (run * count + source - lowest) * count + destination - lowest

    def links_of(self, rows: Any) -> Integers:
        return self.link_number(rows["run"], rows["source"], rows["destination"])

    def ends_of(self, links: Integers) -> tuple[Integers, Integers, Integers]:
        """The inverse of `link_number`."""
        count, lowest = len(self._nodes), self._nodes[0]
        return links // count**2, links // count % count + lowest, links % count + lowest

    def used_links(self) -> Integers:
        return _distinct(self._links)

    def by_link(self, links: Integers) -> Columns:
        """A row for each of `links`, which are in order and include all that were used."""
        rows, link = self._rows, np.searchsorted(links, self._links)
        span = int(rows["round"].max(initial=0)) + 1
        in_rounds = _distinct(link * span + rows["round"]) // span
        summed = {name: rows[name] for name in AMOUNTS}
        summed |= {"lost": rows["outcome"] != DELIVERED, "delivered": rows["outcome"] == DELIVERED}
        return {
            **self._keys(*self.ends_of(links)),
            "rounds": np.bincount(in_rounds, minlength=len(links)),
            **{name: _total(link, values, len(links)) for name, values in summed.items()},
        }

    def messages(self) -> Columns:
        rows = self._rows
        return {
            **self._keys(rows["run"], rows["source"], rows["destination"]),
            "type": named([short_name(kind) for kind in self._log.kinds], rows["kind"]),
            "outcome": named(list(OUTCOMES), rows["outcome"]),
            **{name: rows[name] for name in NUMBERS},
        }

    def _keys(self, run: Integers, source: Integers, destination: Integers) -> Columns:
        drop_offset, realization = np.divmod(run, self._job.realizations)
        return {
            "drop": drop_offset + self._job.drops.start,
            "realization": realization,
            "source": named(self._names, source - self._nodes[0]),
            "destination": named(self._names, destination - self._nodes[0]),
        }


def _distinct(values: Integers) -> Integers:
    """As `np.unique`, which hashes, and is ten times slower on values that are nearly in order."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-1) > 0]


def _total(groups: Integers, values: Integers, count: int) -> Integers:
    totals = np.zeros(count, np.int64)
    np.add.at(totals, groups, values.astype(np.int64))
    return totals


def _largest(groups: Integers, values: Integers, count: int) -> Integers:
    largest = np.zeros(count, np.int64)
    np.maximum.at(largest, groups, np.ascontiguousarray(values))
    return largest
