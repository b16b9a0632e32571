"""A group: a CS, its APs, and the worker that draws and scores for them."""

from collections.abc import Sequence
from time import monotonic, sleep
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from cfisac_ray.engine.hosts import Place
from cfisac_ray.errors import InputError
from cfisac_ray.runtime.ray.actor import ActorInfo
from cfisac_ray.runtime.ray.node_actors import AccessPointActor, ServerActor
from cfisac_ray.runtime.ray.placement import Resources, assign
from cfisac_ray.runtime.ray.request import RAY_IS_GONE, PickledUnit, Setup
from cfisac_ray.runtime.ray.worker_actor import WorkerActor

START_DEADLINE_S = 120
_RESOURCE_DEADLINE_S = 10
_ACCESS_POINT, _SERVER, _WORKER = map(ray.remote, (AccessPointActor, ServerActor, WorkerActor))


def live_nodes() -> dict[str, Resources]:
    """In a fixed order, with the driver's node first. Raises if that one has died."""
    here = ray.get_runtime_context().get_node_id()
    nodes = sorted(ray.nodes(), key=lambda node: (node["NodeID"] != here, node["NodeID"]))
    alive = {node["NodeID"]: node["Resources"] for node in nodes if node["Alive"]}
    if here not in alive:
        raise InputError(RAY_IS_GONE)
    return alive


class Group:
    """`requests` are those of `ActorLayout`."""

    def __init__(self, number: int, requests: Sequence[Resources], setup: Setup) -> None:
        self._number, self._requests, self._setup = number, requests, setup
        self.is_packed = len(requests) == 1
        self._actors: list[Any] = []  # the CS's, the APs', and last the worker

    def launch(self) -> None:
        """Ask Ray for the actors, without waiting for them."""
        # The groups before this one have taken their share of the nodes.
        so_far = assign([*self._requests] * (self._number + 1), live_nodes())
        nodes = so_far[-len(self._requests) :]
        self._await_resources()
        if self.is_packed:
            self._launch(_WORKER, self._requests[0], nodes[0])
        else:
            for index, (request, node) in enumerate(zip(self._requests, nodes, strict=True)):
                self._launch(_ACCESS_POINT if index else _SERVER, request, node)
            self._launch(_WORKER, {}, nodes[0])
        self._setting_up = [actor.set_up.remote(self._setup) for actor in self._actors]

    def await_start(self) -> None:
        try:
            infos: list[ActorInfo] = ray.get(self._setting_up, timeout=START_DEADLINE_S)
        except ray.exceptions.GetTimeoutError:
            raise InputError(
                f"Ray did not start {len(self._actors)} actors within {START_DEADLINE_S} s: too "
                "few resources are free. Try a lower --max-actors"
            ) from None
        for each in infos:
            if each.source_digest != self._setup.source_digest:
                raise InputError(
                    f"version mismatch: {each.host} has another cfisac-ray than this machine; "
                    "install the same one on every node"
                )
        places = [
            Place(self._number, actor, each.host, each.pid, each.ray_node)
            for actor, each in enumerate(infos)
        ]
        ray.get(self._actors[-1].connect.remote(self._actors[:-1], places))

    def start(self, unit: PickledUnit) -> Any:
        """A reference that holds the error, if the unit cannot be drawn. See `Worker.start`."""
        return self._actors[-1].start.remote(unit)

    def next_shard(self) -> Any:
        """A reference to it."""
        return self._actors[-1].next_shard.remote()

    def disband(self) -> None:
        while self._actors:
            ray.kill(self._actors.pop())

    def _launch(self, actor_class: Any, request: Resources, node: str) -> None:
        custom = dict(request)
        try:
            configured = actor_class.options(
                # With no core reserved, actors start however few cores there are.
                num_cpus=custom.pop("CPU", 0),
                num_gpus=custom.pop("GPU", 0),
                memory=custom.pop("memory", None),
                resources=custom,
                max_restarts=0,
                enable_task_events=False,
                # Under a soft affinity, Ray puts an actor that asks for nothing on a random node.
                # If this node has died, the start fails and is tried again.
                scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False),
            )
            self._actors.append(configured.remote())
        except ValueError as error:
            raise InputError(f"ray_resources: Ray refuses {request}: {error}") from None

    def _await_resources(self) -> None:
        """Ray would queue an actor for ever behind someone else's job."""
        wanted = {
            name: sum(each.get(name, 0) for each in self._requests)
            for request in self._requests
            for name in request
        }
        deadline = monotonic() + _RESOURCE_DEADLINE_S
        while short := [
            name for name in wanted if ray.available_resources().get(name, 0) < wanted[name] - 1e-3
        ]:
            if monotonic() > deadline:
                raise InputError(
                    f"too few resources: other work on the cluster holds its {short[0]}"
                )
            sleep(0.1)
