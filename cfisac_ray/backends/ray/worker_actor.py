"""The actor that draws and scores a group's units. In a packed group it also holds the nodes."""

import pickle
from dataclasses import replace
from typing import Any

from cfisac_ray.backends.ray.actor import Actor
from cfisac_ray.backends.ray.node_actors import RemoteNodes
from cfisac_ray.engine.outcome import LocalNodes, Place


class WorkerActor(Actor):
    def connect(self, node_actors: list[Any], places: list[Place]) -> None:
        # Imported here, so that neither Ray's driver nor the nodes load the scorer and Arrow.
        from cfisac_ray.study.unit import Worker

        if node_actors:
            self._worker = Worker(RemoteNodes(node_actors, places))
        else:
            self._worker = Worker(LocalNodes(places[0]))

    def start(self, pickled_unit: bytes, variants: tuple[int, ...]) -> None:
        unit = pickle.loads(pickled_unit)
        wanted = [each for each in unit.variants if each.index in variants]
        self._worker.start(replace(unit, variants=wanted))

    def next_shard(self) -> bytes:
        return self._worker.next_shard()
