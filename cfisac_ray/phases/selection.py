"""The phase in which a selector sets the APs' roles. A cast is a drop, and has one exchange."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Integers, sealed
from cfisac_ray.engine.hosts import Hosts, Outcome
from cfisac_ray.engine.phase import Ending, Exchange, Nature, Opening
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import SampleBudget
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.fronthaul.topology import CS, Topology
from cfisac_ray.nodes import Goal, LargeScale
from cfisac_ray.nodes.selection import members
from cfisac_ray.phases.emulation import Emulation, RadioPhase
from cfisac_ray.phases.job import Job
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.estimation import Estimator
from cfisac_ray.radio.roles import BOTH, LISTEN, SLEEP, TRANSMIT
from cfisac_ray.radio.user_antennas import gain_by_user
from cfisac_ray.statuses import UNSCORED, Verdict

#: In place of a realization's number, so that its losses are not those of realization 0.
BEFORE_RUNS = -1


class Decision(NamedTuple):
    """How the selection of one drop ended."""

    verdict: Verdict
    roles: Integers  # (A,)
    served_users: Mapping[int, Integers]  # by the APs that chose their own
    schedule: tuple[Integers, Integers] | None  # the users and the targets


class _Given(NamedTuple):
    """To one AP in one drop."""

    role: int
    arrays: dict[str, Any]  # by the fields of `LargeScale`
    extras: dict[str, Any]
    estimator: Estimator


@dataclass(frozen=True)
class _Inputs:
    by_ap: dict[int, list[_Given]]  # and then by drop

    def of_aps(self, part: slice) -> "_Inputs":
        return _Inputs(dict(list(self.by_ap.items())[part]))


class Selection(RadioPhase):
    name = "selection"

    def __init__(self, job: Job, program: Program, goal: Goal) -> None:
        super().__init__(job, program)
        self.casts, self.goal = len(job.drops), goal

    def inputs(self, drops: Sequence[Drop], roles: Sequence[Integers]) -> _Inputs:
        """`roles` are those that the APs begin in."""
        starts = list(zip(drops, roles, strict=True))
        return _Inputs({ap: [_given(*each, ap) for each in starts] for ap in self.aps})

    def run(self, emulation: Emulation, hosts: Hosts) -> Outcome:
        outcome = hosts.run(self, emulation.known)
        held = {key: each for harvest in outcome.harvests for key, each in harvest.outputs.items()}
        endings = enumerate(outcome.transcript.results)
        self.decisions = [self._decision(cast, ending, held) for cast, ending in endings]
        return outcome

    def _decision(self, cast: int, ending: Ending, held: dict[tuple[int, int], Any]) -> Decision:
        verdict = ending.interruption or ending.status or Verdict("ok")
        if verdict.status != "ok":
            verdict = verdict._replace(reason=f"selection: {verdict.reason}")
        roles, served = np.full(len(self.aps), SLEEP), {}
        for ap in self.aps if verdict.status not in UNSCORED else ():
            if isinstance(own := held[cast, ap], str):
                verdict = Verdict("failed", f"selection: ap{ap}, drop {self.drop_of(cast)}: {own}")
                break
            roles[ap], users = own
            if users is not None:
                served[ap] = users
        return Decision(verdict, roles, served, ending.declaration)

    @property
    def aps(self) -> range:
        return range(self.job.network.aps)

    def links(self) -> LinkTable:
        return selection_links(self.job.fronthaul, len(self.aps))

    def links_by_cast(self, table: LinkTable) -> list[LinkTable]:
        """No user is served yet, so there is no data."""
        return [table] * self.casts

    def exchanges(self, cast: int) -> Generator[Exchange, Ending, Ending]:
        key = (self.job.seed, self.drop_of(cast), BEFORE_RUNS)
        samples = SampleBudget() if self.job.is_sampled(cast, 0) else None
        run = cast * self.job.realizations
        return (yield Exchange(self.name, run, BEFORE_RUNS, key, self.aps, samples=samples))

    def nature(self, table: LinkTable, inputs: _Inputs | None) -> Nature:
        return _SelectionNature(self.job, self.goal, table.topology, inputs)

    def drop_of(self, cast: int) -> int:
        return self.job.drops[cast]

    def where(self, cast: int, exchange: int, round_number: int) -> str:
        return f"drop {self.drop_of(cast)}, round {round_number}"


def selection_links(settings: FronthaulSettings, aps: int) -> LinkTable:
    """What is chosen holds for the whole band, so each message is sent once."""
    return LinkTable(settings.model_copy(update={"resource_blocks": 1}), aps)


def _given(drop: Drop, roles: Integers, ap: int) -> _Given:
    aps, targets, antennas = drop.steering.shape
    arrays = {
        "large_scale_gain": gain_by_user(drop)[ap],
        "echo_gain": drop.echo_gain[ap] if targets else np.zeros((0, aps)),
        "steering": drop.steering[ap],
        "position": drop.positions and drop.positions.aps[ap],
    }
    extras = {name: values[ap, ...] for name, values in drop.extras.items()}
    estimator = Estimator(antennas, drop.large_scale_gain, drop.fading).of_ap(ap)
    return _Given(int(roles[ap]), arrays, extras, estimator)


class _SelectionNature(Nature):
    def __init__(self, job: Job, goal: Goal, topology: Topology, inputs: _Inputs | None) -> None:
        self._job, self._goal, self._topology, self._inputs = job, goal, topology, inputs
        #: By cast and AP: its role and its users, or what is wrong with them.
        self._held: dict[tuple[int, int], tuple[int, Integers | None] | str] = {}

    def opening(self, cast: int, node: int, exchange: int) -> Opening:
        job, network, topology = self._job, self._job.network, self._topology
        key, is_sampled = (
            (job.seed, job.drops[cast], "selection", 0, node + 1),
            job.is_sampled(cast, 0),
        )
        if node == CS:
            return Opening({"network": network, "goal": self._goal}, key, "start", (), is_sampled)
        assert self._inputs is not None
        role, arrays, extras, estimator = self._inputs.by_ap[node][cast]
        own: Any = {name: None if each is None else sealed(each) for name, each in arrays.items()}
        local = LargeScale(
            index=node,
            aps=network.aps,
            antennas=network.antennas,
            max_power=network.max_power,
            noise_power=network.noise_power,
            neighbours=topology.neighbours(node),
            upstream=topology.upstream(node),
            downstream=tuple(topology.downstream(node)),
            extras={name: sealed(each) for name, each in extras.items()},
            _estimator=estimator,
            **own,
        )
        given = {"local": local, "goal": self._goal, "role": role}
        return Opening(given, key, "start", (), is_sampled)

    def take(self, cast: int, node: int, exchange: int, instance: Any) -> None:
        try:
            role, users = instance.role, instance.served_users
            if not isinstance(role, int | np.integer) or role not in (
                SLEEP,
                LISTEN,
                TRANSMIT,
                BOTH,
            ):
                raise ValueError(f"role must be SLEEP, LISTEN, TRANSMIT or BOTH, not {role!r:.80}")
            if role == BOTH and self._goal.self_interference is None:
                raise ValueError("the role BOTH needs network.self_interference_db")
            if users is not None:
                users = members("served_users", users, self._job.network.users)
            self._held[cast, node] = int(role), users
        except Exception as error:
            self._held[cast, node] = str(error)

    def outputs(self) -> Any:
        return self._held
