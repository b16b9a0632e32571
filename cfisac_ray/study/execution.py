"""The driver's part in running a plan: it hands out the units that have no shards yet, and stores
what comes back."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from time import perf_counter
from typing import NamedTuple

from cfisac_ray.arrays import Booleans
from cfisac_ray.engine.hangs import GIVEN_UP, Hangs
from cfisac_ray.results.shard_store import ShardStore
from cfisac_ray.slicing import divided
from cfisac_ray.statuses import Verdict
from cfisac_ray.study.scenario.plan import Plan
from cfisac_ray.study.scenario.sweep_point import SweepPoint
from cfisac_ray.study.scenario.variant import Runnable, Variant
from cfisac_ray.study.tables import unrun_shard
from cfisac_ray.study.unit import StartBackend, Unit

#: Told the runs that are done, and the runs in all.
Progress = Callable[[int, int], None]
#: Of each of a study's last batches, for packed groups. Every part costs the driver a few
#: milliseconds, so a quick batch is not worth cutting.
_MOST_PARTS, _LEAST_PART_S = 4, 0.2

_log = logging.getLogger("cfisac_ray")


class _Batch(NamedTuple):
    sweep_point: SweepPoint
    variants: list[Variant]
    drops: range


class Execution:
    def __init__(self, plan: Plan, store: ShardStore, progress: Progress) -> None:
        self._plan, self._store, self._progress = plan, store, progress
        self._hangs = [
            Hangs(drop for shard in store.shards(each.index) for drop in shard.notes.hung)
            for each in plan.variants
        ]
        self._shared_state: set[str] = set()
        self._total = sum(_runs(each, each.sweep_point.drops) for each in plan.variants)
        self._done = sum(_runs(each, store.stored_drops(each.index)) for each in plan.variants)

    def run(self, start_backend: StartBackend, is_settled: Mapping[int, Booleans]) -> int:
        """Fills the store with every drop of every variant, and returns the runs that it lacked.

        `is_settled` marks, by variant, the drops whose results no new hang may take away.
        """
        lacking = self._total - self._done
        self._progress(self._done, self._total)
        if lacking:
            batches = list(self._unfinished_batches())
            with start_backend(len(batches)) as backend:
                for done in backend.run(self._units(_tapered(batches, backend.packed_groups))):
                    self._keep(self._plan.variants[done.variant], done.drops, done.shard)
        for variant in self._plan.variants:
            self._apply_give_up(variant, is_settled.get(variant.index))
        return lacking

    def _unfinished_batches(self) -> Iterator[_Batch]:
        by_point: dict[int, list[Variant]] = {}
        for variant in self._plan.variants:
            by_point.setdefault(variant.sweep_point.index, []).append(variant)
        for index, variants in sorted(by_point.items()):
            point = self._plan.sweep_points[index]
            for drops in point.batches():
                if any(self._store.gaps(each.index, drops) for each in variants):
                    yield _Batch(point, variants, drops)

    def _units(self, batches: Iterable[_Batch]) -> Iterator[Unit]:
        """Each is made only when it is asked for, so that it heeds the hangs known by then."""
        for batch in batches:
            lacking: dict[range, list[Runnable]] = {}
            for variant in batch.variants:
                for drops in self._store.gaps(variant.index, batch.drops):
                    if drops.start <= self._hangs[variant.index].last_drop:
                        lacking.setdefault(drops, []).append(variant.runnable)
            for drops, own in lacking.items():
                yield Unit(batch.sweep_point, drops, own, self._plan.scores)

    def _keep(self, variant: Variant, drops: range, shard: bytes | Verdict) -> None:
        if isinstance(shard, Verdict):
            shard = unrun_shard(variant.sweep_point, variant, drops, shard).to_bytes()
        notes = self._store.add(variant.index, drops, shard)
        self._hangs[variant.index].drops.update(notes.hung)
        self._warn_of_shared_state(variant, notes.shared_state)
        self._done = min(self._done + _runs(variant, len(drops)), self._total)
        self._progress(self._done, self._total)

    def _warn_of_shared_state(self, variant: Variant, names: Sequence[str]) -> None:
        if new := [name for name in names if name not in self._shared_state]:
            self._shared_state.update(new)
            _log.warning(
                "%s changes %s as it runs. Nodes in one process share that, and nodes in separate "
                "actors do not, so results that depend on it differ between back ends. Keep state "
                "on self, and draw random numbers from self.rng.",
                variant.entry.label,
                ", ".join(new),
            )

    def _apply_give_up(self, variant: Variant, is_settled: Booleans | None) -> None:
        """Also on the drops that happened to be run before the hangs were known."""
        last_drop = self._hangs[variant.index].last_drop
        if last_drop >= variant.sweep_point.drops - 1:
            return

        def is_given_up(drop: int) -> bool:
            return drop > last_drop and (is_settled is None or not is_settled[drop])

        self._store.discard(variant.index, lambda shard: list(filter(is_given_up, shard.drops)))
        for batch in variant.sweep_point.batches():
            for drops in self._store.gaps(variant.index, batch):
                self._keep(variant, drops, GIVEN_UP)


def _tapered(batches: list[_Batch], groups: int) -> Iterator[_Batch]:
    """One batch for each group is cut up at the end, so that none idles long while others finish.

    A batch whose size the user chose stays whole. The pace at which the earlier batches were asked
    for tells how long one takes.
    """
    started = perf_counter()
    for number, batch in enumerate(batches):
        parts = 1
        is_among_last = groups > 1 and number >= len(batches) - groups
        if is_among_last and batch.sweep_point.scenario.batch_drops is None:
            batch_s = (perf_counter() - started) * groups / max(number, 1)
            parts = max(min(int(batch_s / _LEAST_PART_S), _MOST_PARTS), 1)
        for drops in divided(batch.drops, parts):
            yield batch._replace(drops=drops)


def _runs(variant: Variant, drops: int) -> int:
    return drops * variant.sweep_point.scenario.realizations
