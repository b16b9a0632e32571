"""The actor that draws and scores a group's units. In a packed group it also holds the nodes."""

import pickle
from typing import Any

from cfisac_ray.backends.ray.actor import Actor
from cfisac_ray.backends.ray.node_actors import RemoteNodes
from cfisac_ray.engine.outcome import LocalNodes, Place
from cfisac_ray.study.unit import Worker


class WorkerActor(Actor):
    def connect(self, node_actors: list[Any], places: list[Place]) -> None:
        if node_actors:
            self._worker = Worker(RemoteNodes(node_actors, places))
        else:
            self._worker = Worker(LocalNodes(places[0]))

    def start(self, pickled_unit: bytes) -> None:
        self._worker.start(pickle.loads(pickled_unit))

    def next_shard(self) -> bytes:
        return self._worker.next_shard()
