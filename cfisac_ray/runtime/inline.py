"""The back end that draws, runs and scores in this process."""

from collections.abc import Iterator

from cfisac_ray.engine.failures import DEBUGGING
from cfisac_ray.engine.hosts import LocalHosts
from cfisac_ray.study.done import Done
from cfisac_ray.study.unit import Unit, run_unit


class InlineBackend:
    def __init__(self, debug: bool = False) -> None:
        self._debug = debug

    def run(self, units: Iterator[Unit]) -> Iterator[Done]:
        before = DEBUGGING.set(self._debug)
        try:
            for unit in units:
                for variant, shard in zip(unit.variants, run_unit(unit, LocalHosts()), strict=True):
                    yield Done(variant.index, unit.drops, shard)
        finally:
            DEBUGGING.reset(before)
