"""A CS actor with its AP actors."""

from collections.abc import Sequence
from time import monotonic, sleep
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from cfisac_ray.backends.ray.actors import AccessPointActor, ActorInfo, ServerActor, Setup
from cfisac_ray.backends.ray.placement import Resources, assign
from cfisac_ray.engine.environment import source_digest
from cfisac_ray.engine.job import ApInputs, Outcome
from cfisac_ray.errors import InputError
from cfisac_ray.fronthaul.topology import CS, node_name

START_DEADLINE_S = 120
_RESOURCE_DEADLINE_S = 10
_ACCESS_POINT, _SERVER = ray.remote(AccessPointActor), ray.remote(ServerActor)


def live_nodes() -> dict[str, Resources]:
    """In a fixed order, with the driver's node first."""
    here = ray.get_runtime_context().get_node_id()
    nodes = sorted(ray.nodes(), key=lambda node: (node["NodeID"] != here, node["NodeID"]))
    return {node["NodeID"]: node["Resources"] for node in nodes if node["Alive"]}


class Group:
    def __init__(self, number: int, requests: Sequence[Resources], setup: Setup) -> None:
        self.number, self._requests, self._setup = number, requests, setup
        self._actors: list[Any] = []
        self._whereabouts: list[ActorInfo] = []

    def launch(self) -> None:
        """Ask Ray for the actors, without waiting for them."""
        nodes = assign(self._requests, live_nodes(), self.number * len(self._requests))
        self._await_resources()
        for index, (request, node) in enumerate(zip(self._requests, nodes, strict=True)):
            custom = dict(request)
            actor = (_ACCESS_POINT if index else _SERVER).options(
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
            self._actors.append(actor.remote())
        self._setting_up = [actor.set_up.remote(self._setup) for actor in self._actors]

    def await_start(self) -> None:
        try:
            self._whereabouts = ray.get(self._setting_up, timeout=START_DEADLINE_S)
        except ray.exceptions.GetTimeoutError:
            raise InputError(
                f"Ray did not start {len(self._actors)} actors within {START_DEADLINE_S} s: too "
                "few resources are free. Try a lower --max-actors"
            ) from None
        for each in self._whereabouts:
            if each.source_digest != source_digest():
                raise InputError(
                    f"version mismatch: {each.host} has another cfisac-ray than this machine; "
                    "install the same one on every node"
                )

    def submit(self, pickled_job: bytes, deal: ApInputs) -> list[Any]:
        """References to the transcript and to the harvests."""
        server, *hosts = self._actors[: 1 + len(deal.aps)]
        loaded = [
            host.load.remote(pickled_job, deal.share(number, len(hosts)))
            for number, host in enumerate(hosts)
        ]
        transcript, served = server.serve.options(num_returns=2).remote(pickled_job, hosts, *loaded)
        return [transcript, *(host.harvest.remote(served) for host in hosts)]

    def outcome(self, references: list[Any], aps: int) -> Outcome:
        transcript, *harvests = ray.get(references)
        actors = {CS: 0} | {ap: 1 + ap % len(harvests) for ap in range(aps)}
        places = [
            (node_name(node), self.number, actor, *self._whereabouts[actor][:3])
            for node, actor in actors.items()
        ]
        return Outcome(transcript, harvests, places)

    def disband(self) -> None:
        while self._actors:
            ray.kill(self._actors.pop())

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
