"""The driver's part in running a plan: it hands out the units that have no shards yet, and stores
what comes back."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence

from cfisac_ray.arrays import Booleans
from cfisac_ray.engine.hangs import GIVEN_UP, Hangs
from cfisac_ray.results.shard_store import ShardStore
from cfisac_ray.scenario.plan import Plan
from cfisac_ray.scenario.variant import Runnable, Variant
from cfisac_ray.statuses import Verdict
from cfisac_ray.study.tables import unrun_shard
from cfisac_ray.study.unit import StartBackend, Unit

#: Told the runs that are done, and the runs in all.
Progress = Callable[[int, int], None]

_log = logging.getLogger("cfisac_ray")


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
            with start_backend(self._unit_count()) as backend:
                for done in backend.run(self._units()):
                    self._keep(self._plan.variants[done.variant], done.drops, done.shard)
        for variant in self._plan.variants:
            self._apply_give_up(variant, is_settled.get(variant.index))
        return lacking

    def _unit_count(self) -> int:
        """Near enough to choose how many groups to start."""
        lacking: dict[int, int] = {}
        for variant in self._plan.variants:
            point = variant.sweep_point
            batches = -(
                -(point.drops - self._store.stored_drops(variant.index)) // point.batch_size
            )
            lacking[point.index] = max(batches, lacking.get(point.index, 0))
        return sum(lacking.values())

    def _units(self) -> Iterator[Unit]:
        by_point: dict[int, list[Variant]] = {}
        for variant in self._plan.variants:
            by_point.setdefault(variant.sweep_point.index, []).append(variant)
        for index, variants in sorted(by_point.items()):
            point = self._plan.sweep_points[index]
            for batch in point.batches():
                lacking: dict[range, list[Runnable]] = {}
                for variant in variants:
                    for drops in self._store.gaps(variant.index, batch):
                        if drops.start <= self._hangs[variant.index].last_drop:
                            lacking.setdefault(drops, []).append(variant.runnable)
                for drops, own in lacking.items():
                    yield Unit(point, drops, own, self._plan.scores)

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


def _runs(variant: Variant, drops: int) -> int:
    return drops * variant.sweep_point.scenario.realizations
