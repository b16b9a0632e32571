"""The back end that draws, runs and scores in this process."""

from collections.abc import Iterator

from cfisac_ray.engine.outcome import LocalNodes
from cfisac_ray.study.done import Done
from cfisac_ray.study.unit import Unit, Worker


class InlineBackend:
    packed_groups = 1

    def run(self, units: Iterator[Unit]) -> Iterator[Done]:
        worker = Worker(LocalNodes())
        for unit in units:
            worker.start(unit)
            for variant in unit.variants:
                yield Done(variant.index, unit.drops, worker.next_shard())
