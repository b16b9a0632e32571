"""How many actors there are, what each asks for, and on which Ray node it goes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cfisac_ray.engine.program import Program
from cfisac_ray.errors import InputError
from cfisac_ray.runtime.options import RuntimeOptions

Resources = dict[str, float]

#: Enough for the paper's largest network to have an actor per AP.
DEFAULT_PROCESSES = 12
#: An actor with Numba or CVXPY loaded, and a batch to work on.
ACTOR_BYTES = 400_000_000
#: A packed group's actor also draws and scores.
PACKED_ACTOR_BYTES = 800_000_000

_RAY_NAMES = {"num_cpus": "CPU", "num_gpus": "GPU"}


class Needs(NamedTuple):
    """The most that any protocol of a study asks for in each node."""

    server: Resources
    access_points: list[Resources]  # as many as its largest network has


def needs_of(protocols: Iterable[tuple[Program, int]]) -> Needs:
    """From each protocol with its number of transmit APs."""
    needs = Needs({}, [])
    for program, aps in protocols:
        if program.server is not None:
            _raise_to(needs.server, _asked_by(program.server))
        needs.access_points.extend({} for _ in range(aps - len(needs.access_points)))
        for ap in range(aps):
            _raise_to(needs.access_points[ap], _asked_by(program.access_point_class(ap)))
    return needs


@dataclass(frozen=True)
class ActorLayout:
    groups: int
    #: What each actor of a group asks for: the CS's first, then those of the APs. AP a is in the
    #: AP actor numbered a modulo their count. A packed group has one actor, for all its nodes.
    requests: list[Resources]

    @property
    def processes(self) -> int:
        """A group that is not packed also has a worker, which draws and scores."""
        is_packed = len(self.requests) == 1
        return self.groups * (1 if is_packed else len(self.requests) + 1)


def layout_for(
    options: RuntimeOptions, needs: Needs, units: int, cores: int, memory_bytes: float
) -> ActorLayout:
    groups, most_aps = options.groups or 1, len(needs.access_points)
    if options.is_packed:
        requests = _requests(needs, ap_actors=0)
        if options.groups is None and not any(requests):
            affordable = int(memory_bytes // PACKED_ACTOR_BYTES)
            groups = max(min(cores, affordable, units, options.max_actors or cores), 1)
        return ActorLayout(groups, requests)
    if options.max_actors:
        limit, beside_aps = options.max_actors, 1  # the CS
    else:
        affordable = min(max(DEFAULT_PROCESSES, cores), int(memory_bytes // ACTOR_BYTES))
        limit, beside_aps = max(affordable, 3 * groups), 2  # the CS and the worker
    ap_actors = min(most_aps, limit // groups - beside_aps)
    requests = _requests(needs, ap_actors)
    if options.groups is None and not any(requests):
        # The CS and the APs take turns, so a group keeps about as many cores busy as AP actors.
        groups = max(min(limit // (ap_actors + beside_aps), cores // ap_actors, units), 1)
    return ActorLayout(groups, requests)


def _requests(needs: Needs, ap_actors: int) -> list[Resources]:
    requests = [dict(needs.server), *({} for _ in range(ap_actors))]
    for ap, resources in enumerate(needs.access_points):
        _raise_to(requests[1 + ap % ap_actors if ap_actors else 0], resources)
    return requests


def assign(requests: Sequence[Resources], nodes: Mapping[str, Resources], start: int) -> list[str]:
    """A node for each request: in turn from the `start`-th on, skipping those it does not fit."""
    free = {node: dict(resources) for node, resources in nodes.items()}
    # A head with no cores is one that its owner wants left alone.
    order = [node for node in nodes if nodes[node].get("CPU", 0) > 0] or list(nodes)
    chosen = []
    for number, request in enumerate(requests, start):
        turn = number % len(order)
        fitting = [
            node
            for node in (*order[turn:], *order[:turn], *nodes)
            if all(free[node].get(name, 0) >= amount for name, amount in request.items())
        ]
        if not fitting:
            totals = {name: sum(each.get(name, 0) for each in nodes.values()) for name in request}
            asked = {name: sum(each.get(name, 0) for each in requests) for name in request}
            raise InputError(
                f"too few resources: the actors' ray_resources ask for {_listed(asked)} in all, "
                f"and Ray has {_listed(totals)} on {len(nodes)} node(s). Ask for less, or pack "
                "the APs into fewer actors with --max-actors"
            )
        for name, amount in request.items():
            free[fitting[0]][name] -= amount
        chosen.append(fitting[0])
    return chosen


def _raise_to(request: Resources, other: Resources) -> None:
    """The nodes of one actor take turns, so it needs the most that any of them does."""
    for name, amount in other.items():
        request[name] = max(request.get(name, 0), amount)


def _asked_by(node_class: type) -> Resources:
    wanted = getattr(node_class, "ray_resources", {})
    if not isinstance(wanted, Mapping) or not all(
        isinstance(amount, int | float) and amount >= 0 for amount in wanted.values()
    ):
        raise InputError(f'{node_class.__name__}.ray_resources: write it as {{"num_gpus": 1}}')
    return {_RAY_NAMES.get(key) or str(key): amount for key, amount in wanted.items() if amount}


def _listed(resources: Resources) -> str:
    return ", ".join(f"{amount:g} {name}" for name, amount in resources.items())
