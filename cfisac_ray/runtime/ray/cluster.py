"""Fits the groups to the nodes that Ray has, at the start and again when more join."""

import logging
from collections.abc import Mapping
from time import monotonic, sleep

from ray.exceptions import OutOfMemoryError, RayError, RayTaskError

from cfisac_ray.errors import InputError
from cfisac_ray.runtime.ray.group import Group, live_nodes
from cfisac_ray.runtime.ray.placement import ActorLayout, Resources, assign, layout_for
from cfisac_ray.runtime.ray.request import Request

#: For --wait-for-nodes. Many nodes that import Ray from one shared disk take minutes.
NODES_DEADLINE_S = 300
#: How often the head is asked for its nodes.
POLL_S = 1.0
_START_TRIES = 3
OUT_OF_MEMORY = (
    "memory ran out, so Ray killed an actor. Free some, or lower --max-actors, --groups or "
    "batch_drops"
)

# What it tells is shown as a warning is, but says nothing of the results, so it is not stored.
_log = logging.LoggerAdapter(logging.getLogger("cfisac_ray"), {"is_progress": True})


class Cluster:
    """With no `layout`, the groups follow the cluster's cores and memory."""

    def __init__(self, request: Request, layout: ActorLayout | None) -> None:
        self._request, self._fixed_layout = request, layout
        self.groups: list[Group] = []
        self._known_nodes: set[str] = set()
        self._polled = monotonic()
        self._has_grown = False

    def await_nodes(self, wanted: int) -> None:
        deadline = monotonic() + NODES_DEADLINE_S
        if (joined := len(live_nodes())) < wanted:
            _log.warning("Waiting for %d nodes; the cluster has %d.", wanted, joined)
        while (joined := len(live_nodes())) < wanted:
            if monotonic() > deadline:
                raise InputError(
                    f"--wait-for-nodes {wanted}: after {NODES_DEADLINE_S:g} s, the cluster has "
                    f"only {joined}. See what `ray start` printed on the others"
                )
            sleep(POLL_S)

    def start_groups(self, units: int) -> None:
        """In place of those that there are, for this many more units."""
        self.disband()
        nodes = live_nodes()
        layout = self._layout(nodes, units)
        assign(layout.requests * layout.groups, nodes)  # refuses what cannot fit
        self._known_nodes, self._has_grown = set(nodes), False
        setup = self._request.setup
        self.groups = [Group(number, layout.requests, setup) for number in range(layout.groups)]
        for group in self.groups:
            group.launch()
        for group in self.groups:
            _await_start(group)

    def has_grown(self, units: int) -> bool:
        """Whether new groups would use a node that has joined since these were started."""
        if self._has_grown or self._fixed_layout or monotonic() < self._polled + POLL_S:
            return self._has_grown
        nodes, self._polled = live_nodes(), monotonic()
        if new := nodes.keys() - self._known_nodes:
            self._known_nodes |= new
            layout = self._layout(nodes, units)
            if new.intersection(assign(layout.requests * layout.groups, nodes)):
                _log.warning("The cluster now has %d nodes; spreading the actors.", len(nodes))
                self._has_grown = True
        return self._has_grown

    def disband(self) -> None:
        while self.groups:
            self.groups.pop().disband()

    def _layout(self, nodes: Mapping[str, Resources], units: int) -> ActorLayout:
        if self._fixed_layout:
            return self._fixed_layout
        cores = int(sum(node.get("CPU", 0) for node in nodes.values()))
        memory_bytes = sum(node.get("memory", 0) for node in nodes.values())
        return layout_for(self._request.options, self._request.needs, units, cores, memory_bytes)


def cause_of(error: BaseException) -> BaseException:
    """Ray wraps an error once for each actor that passes it on."""
    while isinstance(error, RayTaskError):
        error = error.cause
    return error


def restart(group: Group) -> None:
    """On the nodes that are alive now."""
    group.disband()
    group.launch()
    _await_start(group)


def _await_start(group: Group) -> None:
    for tries_left in reversed(range(_START_TRIES)):
        try:
            return group.await_start()
        except RayError as error:
            if not tries_left and isinstance(cause_of(error), OutOfMemoryError):
                raise InputError(f"Ray's actors do not start: {OUT_OF_MEMORY}") from error
            if not tries_left:
                cause = str(error).strip().splitlines()[-1]
                raise InputError(
                    f"Ray's actors do not start: {cause} Is cfisac-ray installed on every node?"
                ) from error
        group.disband()
        group.launch()
