"""The driver's part in running a plan: it hands out the drops that are not stored yet, and stores
what comes back."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from cfisac_ray.results.manifest import VariantRecord
from cfisac_ray.results.store import Store
from cfisac_ray.statuses import STOPPED, Verdict
from cfisac_ray.study.plugins.watch import plug_in_warnings
from cfisac_ray.study.scenario.plan import Plan
from cfisac_ray.study.scenario.sweep_point import SweepPoint
from cfisac_ray.study.scenario.variant import Variant
from cfisac_ray.study.side_effects import SideEffects
from cfisac_ray.study.tables import unrun_shard
from cfisac_ray.study.unit import StartBackend, Unit

#: Told the runs that are done, and the runs in all.
Progress = Callable[[int, int], None]


class _Batch(NamedTuple):
    sweep_point: SweepPoint
    variants: list[Variant]
    drops: range


class Execution:
    """A variant's first hang stops it: the drops that it has not begun fail without being run."""

    def __init__(
        self, plan: Plan, records: Sequence[VariantRecord], store: Store, progress: Progress
    ) -> None:
        self._plan, self._records, self._store, self._progress = plan, records, store, progress
        self._stored = [store.of(record) for record in records]
        self._side_effects = SideEffects(store)
        self._stopped = {
            number
            for number, stored in enumerate(self._stored)
            if any("hang" in kinds for kinds in stored.failures.values())
        }
        self._total = self._done = 0
        for record, stored in zip(records, self._stored, strict=True):
            self._total += record["drops"] * record["realizations"]
            self._done += stored.count(range(record["drops"])) * record["realizations"]

    def run(self, start_backend: StartBackend) -> int:
        """Fills the store with every drop of every variant, and returns the runs that it lacked."""
        lacking = self._total - self._done
        self._progress(self._done, self._total)
        if lacking:
            batches = list(self._unfinished_batches())
            with start_backend(len(batches)) as backend, plug_in_warnings():
                for done in backend.run(self._units(batches)):
                    self._side_effects.keep()
                    self._keep(self._plan.variants[done.variant], done.drops, done.shard)
        for variant in (self._plan.variants[number] for number in sorted(self._stopped)):
            for batch in variant.sweep_point.batches():
                for drops in self._stored[variant.index].gaps(batch):
                    self._keep(variant, drops, STOPPED)
        self._side_effects.finish()
        return lacking

    def _unfinished_batches(self) -> Iterator[_Batch]:
        by_point: dict[int, list[Variant]] = {}
        for variant in self._plan.variants:
            by_point.setdefault(variant.sweep_point.index, []).append(variant)
        for index, variants in sorted(by_point.items()):
            point = self._plan.sweep_points[index]
            for drops in point.batches():
                if any(self._stored[each.index].gaps(drops) for each in variants):
                    yield _Batch(point, variants, drops)

    def _units(self, batches: list[_Batch]) -> Iterator[Unit]:
        """Each is made only when it is asked for, so that it heeds the hangs known by then."""
        for batch in batches:
            lacking: dict[range, list[Variant]] = {}
            for variant in batch.variants:
                for drops in self._stored[variant.index].gaps(batch.drops):
                    lacking.setdefault(drops, []).append(variant)
            for drops, variants in lacking.items():
                if going := [each for each in variants if each.index not in self._stopped]:
                    yield Unit(batch.sweep_point, drops, going, self._plan.scores)

    def _keep(self, variant: Variant, drops: range, shard: bytes | Verdict) -> None:
        if isinstance(shard, Verdict):
            shard = unrun_shard(variant.sweep_point, variant, drops, shard).to_bytes()
        record = self._records[variant.index]
        notes = self._store.add(record, drops, shard).notes
        if any(kind == "hang" for _, kind in notes.failures):
            self._stopped.add(variant.index)
        self._done += len(drops) * record["realizations"]
        self._progress(self._done, self._total)
