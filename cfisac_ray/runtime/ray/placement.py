"""How many actors there are, what each asks for, and on which Ray node it goes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Real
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
#: Ray counts a resource in whole parts, this many to one, and drops any remainder.
_PARTS = 10_000
#: Ray gives an actor whole devices of these kinds, or a share of a single one.
_DEVICES = ("GPU", "TPU", "NPU", "HPU", "neuron_cores")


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


def assign(requests: Sequence[Resources], nodes: Mapping[str, Resources]) -> list[str]:
    """A node for each request: in turn, skipping those it does not fit."""
    stocks = {node: _Stock(resources) for node, resources in nodes.items()}
    # A head with no cores is one that its owner wants left alone.
    order = [node for node in nodes if nodes[node].get("CPU", 0) > 0] or list(nodes)
    chosen = []
    for number, request in enumerate(requests):
        turn = number % len(order)
        in_turn = (*order[turn:], *order[:turn], *nodes)
        node = next((each for each in in_turn if stocks[each].fits(request)), None)
        if node is None:
            raise InputError(_shortage(request, requests, nodes))
        stocks[node].take(request)
        chosen.append(node)
    return chosen


class _Stock:
    """What a node has free, counted as Ray does: a pool for each device, one for anything else."""

    def __init__(self, resources: Resources) -> None:
        self._pools = {name: _pieces(name, amount) for name, amount in resources.items()}

    def fits(self, request: Resources) -> bool:
        for name, amount in request.items():
            pieces = _pieces(name, amount)  # they are all of one size
            if sum(pool >= pieces[0] for pool in self._pools.get(name, [])) < len(pieces):
                return False
        return True

    def take(self, request: Resources) -> None:
        """Each piece comes from the smallest pool that holds it."""
        for name, amount in request.items():
            pools = self._pools[name]
            for piece in _pieces(name, amount):
                smallest = min(pool for pool in pools if pool >= piece)
                pools[pools.index(smallest)] -= piece


def _pieces(name: str, amount: float) -> list[int]:
    if name in _DEVICES and amount > 1:
        return [_PARTS] * int(amount)
    return [int(amount * _PARTS)]


def _shortage(
    unmet: Resources, requests: Sequence[Resources], nodes: Mapping[str, Resources]
) -> str:
    totals = {name: sum(each.get(name, 0) for each in nodes.values()) for name in unmet}
    asked = {name: sum(each.get(name, 0) for each in requests) for name in unmet}
    message = (
        f"too few resources: the actors' ray_resources ask for {_listed(asked)} in all, "
        f"and Ray has {_listed(totals)} on {len(nodes)} node(s)"
    )
    if all(asked[name] <= totals[name] for name in unmet):
        message += f", but an actor's {_listed(unmet)} cannot be split between nodes or devices"
    return f"{message}. Ask for less, or pack the APs into fewer actors with --max-actors"


def _raise_to(request: Resources, other: Resources) -> None:
    """The nodes of one actor take turns, so it needs the most that any of them does."""
    for name, amount in other.items():
        request[name] = max(request.get(name, 0), amount)


def _asked_by(node_class: type) -> Resources:
    wanted = getattr(node_class, "ray_resources", {})
    place = f"{node_class.__name__}.ray_resources"
    if not isinstance(wanted, Mapping):
        raise InputError(f'{place}: write it as {{"num_gpus": 1}}')
    resources = {}
    for key, amount in wanted.items():
        name = _RAY_NAMES.get(key) or str(key)
        if not (isinstance(amount, Real) and (amount == 0 or 1 / _PARTS <= float(amount) < inf)):
            raise InputError(
                f"{place}: {key} must be a number, 0 or at least {1 / _PARTS:g} (got {amount!r})"
            )
        if name in _DEVICES and amount % 1 and float(amount) > 1:
            raise InputError(
                f"{place}: {key} = {amount}, but an actor gets a share of one device, or a whole "
                "number of them"
            )
        if amount:
            resources[name] = float(amount)
    return resources


def _listed(resources: Resources) -> str:
    return ", ".join(f"{amount:g} {name}" for name, amount in resources.items())
