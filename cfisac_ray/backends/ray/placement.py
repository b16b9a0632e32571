"""How many actors there are, what each asks for, and on which Ray node it goes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cfisac_ray.backends.options import RuntimeOptions
from cfisac_ray.engine.program import Program
from cfisac_ray.errors import InputError

#: Each protocol of a study, with its number of transmit APs.
Needs = Sequence[tuple[Program, int]]
Resources = dict[str, float]

#: Enough for the paper's largest network to have an actor per AP.
DEFAULT_MAX_ACTORS = 12
#: An actor with Numba or CVXPY loaded, and a batch to work on.
ACTOR_BYTES = 400_000_000

_RAY_NAMES = {"num_cpus": "CPU", "num_gpus": "GPU"}


@dataclass(frozen=True)
class ActorLayout:
    groups: int
    #: What each actor of a group asks for: the CS's first, then those of the APs. AP a is in the
    #: AP actor numbered a modulo their count.
    requests: list[Resources]

    @property
    def actors(self) -> int:
        return self.groups * len(self.requests)


def layout_for(
    options: RuntimeOptions, needs: Needs, batches: int, cores: int, memory_bytes: float
) -> ActorLayout:
    by_memory = max(int(memory_bytes // ACTOR_BYTES), 2 * (options.groups or 1))
    default = max(DEFAULT_MAX_ACTORS, cores, 2 * (options.groups or 1))
    limit = options.max_actors or min(default, by_memory)
    ap_actors = min(max(aps for _, aps in needs), limit // (options.groups or 1) - 1)

    requests: list[Resources] = [{} for _ in range(1 + ap_actors)]
    for program, aps in needs:
        if program.server is not None:
            _raise_to(requests[0], program.server)
        for ap in range(aps):
            _raise_to(requests[1 + ap % ap_actors], program.access_point_class(ap))
    # The CS and the APs take turns, so a group keeps as many cores busy as it has AP actors.
    spare = 1 if any(requests) else min(limit // len(requests), cores // ap_actors, batches)
    return ActorLayout(options.groups or max(spare, 1), requests)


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


def _raise_to(request: Resources, node_class: type) -> None:
    """The nodes of one actor take turns, so it needs the most that any of them does."""
    wanted = getattr(node_class, "ray_resources", {})
    if not isinstance(wanted, Mapping) or not all(
        isinstance(amount, int | float) and amount >= 0 for amount in wanted.values()
    ):
        raise InputError(f'{node_class.__name__}.ray_resources: write it as {{"num_gpus": 1}}')
    for key, amount in wanted.items():
        if amount:
            name = _RAY_NAMES.get(key) or str(key)
            request[name] = max(request.get(name, 0), amount)


def _listed(resources: Resources) -> str:
    return ", ".join(f"{amount:g} {name}" for name, amount in resources.items())
