"""The actor that draws and scores a group's units. In a packed group it also holds the nodes."""

import pickle
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ray import cloudpickle

from cfisac_ray.engine.job import Job
from cfisac_ray.engine.outcome import LocalNodes, Outcome, Place
from cfisac_ray.runtime.ray.actor import Actor
from cfisac_ray.runtime.ray.node_actors import RemoteNodes
from cfisac_ray.runtime.ray.request import PickledUnit


class WorkerActor(Actor):
    def connect(self, node_actors: list[Any], places: list[Place]) -> None:
        # Imported here, so that neither Ray's driver nor the nodes load the scorer and Arrow.
        from cfisac_ray.study.unit import Worker

        self._nodes = RemoteNodes(node_actors, places) if node_actors else LocalNodes(places[0])
        self._worker = Worker(self._nodes)
        self._bare_jobs: deque[tuple[Job, Callable[[], Outcome]]] = deque()

    def start(self, pickled: PickledUnit) -> None:
        if pickled.is_bare_job:
            job, inputs = pickle.loads(pickled.data)
            self._bare_jobs.append((job, self._nodes.submit(job, inputs)))
            return
        unit = pickle.loads(pickled.data)
        wanted = [each for each in unit.variants if each.index in pickled.variants]
        self._worker.start(replace(unit, variants=wanted))

    def next_shard(self) -> bytes:
        if self._bare_jobs:
            job, await_outcome = self._bare_jobs.popleft()
            return cloudpickle.dumps(self._worker.sensed(job, await_outcome()))
        return self._worker.next_shard()
