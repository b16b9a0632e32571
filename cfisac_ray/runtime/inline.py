"""The back end that draws, runs and scores in this process."""

from collections.abc import Iterator

from cfisac_ray.engine.hosts import LocalHosts
from cfisac_ray.study.done import Done
from cfisac_ray.study.unit import Unit, run_unit


class InlineBackend:
    def run(self, units: Iterator[Unit]) -> Iterator[Done]:
        for unit in units:
            for variant, shard in zip(unit.variants, run_unit(unit, LocalHosts()), strict=True):
                yield Done(variant.index, unit.drops, shard)
