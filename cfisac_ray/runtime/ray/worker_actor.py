"""The actor that draws and scores a group's units. In a packed group it also holds the nodes."""

import pickle
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cloudpickle

from cfisac_ray.engine.hosts import Hosts, LocalHosts, Place
from cfisac_ray.runtime.ray.actor import Actor
from cfisac_ray.runtime.ray.node_actors import RayHosts
from cfisac_ray.runtime.ray.request import PickledUnit
from cfisac_ray.study.plugins import watch


class WorkerActor(Actor):
    def connect(self, node_actors: list[Any], places: list[Place]) -> None:
        self._hosts: Hosts = RayHosts(node_actors, places) if node_actors else LocalHosts(places[0])
        self._awaited: deque[Iterator[bytes]] = deque()  # for each shard: where it will come from

    def start(self, pickled: PickledUnit) -> None:
        """Start a unit before the last one's shards are taken, and the nodes never idle."""
        # Imported here, so that neither Ray's driver nor the nodes load the scorer and Arrow.
        from cfisac_ray.study.unit import run_unit

        hosts, work = self._hosts, pickle.loads(pickled.data)
        if pickled.is_bare_job:
            shards = map(cloudpickle.dumps, hosts.map(lambda each: each.run(hosts), [work]))
            self._awaited.append(shards)
        else:
            wanted = [each for each in work.variants if each.index in pickled.variants]
            self._awaited += [run_unit(replace(work, variants=wanted), hosts)] * len(wanted)

    def next_shard(self) -> tuple[bytes, watch.Seen]:
        """They come in the order of the units, and of the variants within each."""
        return next(self._awaited.popleft()), watch.take()
