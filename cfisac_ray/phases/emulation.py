"""One variant on a batch of drops, as it goes through its phases."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar
from uuid import uuid4

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.engine.hosts import Hosts, Outcome, Place
from cfisac_ray.engine.phase import Phase
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.load import tables_beside_data
from cfisac_ray.fronthaul.meter import EMPTY_LOG, MessageLog
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.objective import Objective
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.node_results import Given, NodeResults
from cfisac_ray.phases.scores.scoring import Scores
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.radio.sensing.aims import Aims
from cfisac_ray.radio.world import World
from cfisac_ray.slicing import in_slices
from cfisac_ray.statuses import Verdict

#: By file, and then by column.
Tables = dict[str, Mapping[str, Any]]


@dataclass
class Precoded:
    """What the APs transmit in the B × R runs of a batch.

    On n subbands, stream s of subband b is the column s·n + b, with 1/n of its nodes' power.
    """

    precoders: Complex  # (B, R, N, M, S), after the power rule; zero in a run that is not valid
    streams: Integers  # (B, R): the most columns that any AP used
    is_valid: Booleans  # (B, R)
    power_scale: Real  # (B, R): the least factor on any AP's power
    radiated: Real  # (B, R): the power of all APs together
    time_s: Real  # (B, R): when the protocol ended
    verdicts: list[Verdict]  # by run, before scoring

    def followed_by(self, later: "Precoded") -> "Precoded":
        """With the later realizations of the same drops."""
        both, (drops, count) = (self, later), self.is_valid.shape
        width = max(each.precoders.shape[-1] for each in both)
        precoders = np.zeros(
            (drops, count + later.is_valid.shape[1], *self.precoders.shape[2:-1], width), complex
        )
        precoders[:, :count, ..., : self.precoders.shape[-1]] = self.precoders
        precoders[:, count:, ..., : later.precoders.shape[-1]] = later.precoders
        names = ("streams", "is_valid", "power_scale", "radiated", "time_s")
        arrays = {name: np.hstack([getattr(each, name) for each in both]) for name in names}
        by_drop = zip(*(in_slices(x.verdicts, x.is_valid.shape[1]) for x in both), strict=True)
        verdicts = [verdict for first, then in by_drop for verdict in (*first, *then)]
        return Precoded(precoders, **arrays, verdicts=verdicts)


class Emulation:
    """Each phase reads here what the earlier ones have left. Only `known` has channels."""

    precoded: Precoded  # of a downlink
    #: What the protocol's nodes gave with `result`: by subband, by run and by name.
    subband_results: Sequence[Mapping[int, Mapping[str, Any]]] = ()

    def __init__(
        self, job: Job, known: Any, phases: list["RadioPhase"], aims: Aims | None = None
    ) -> None:
        """With `aims`, each slot aims where the last has left them, so the phases take turns."""
        self.job, self.known, self.phases, self.aims = job, known, phases, aims
        self.log = EMPTY_LOG
        #: The phase, the drop, the round, the node, and the name and value that it recorded.
        self.traces: list[tuple[str, int, int, int, str, float]] = []
        self.given: list[Given] = []
        self.compute_s: dict[int, float] = {}  # measured, by node
        self.places: set[tuple[int, Place]] = set()  # each with a node that ran there
        self.wall_s, self.has_hung = 0.0, False

    @cached_property
    def results(self) -> NodeResults:
        """Once it has run."""
        return NodeResults(self.job, self.given)

    def follow(self, earlier: "Emulation") -> None:
        """Takes over what concerns its drops, of one that has run on these and perhaps others."""
        drops = self.job.drops
        self.traces += [each for each in earlier.traces if each[1] in drops]
        self.given += [each for each in earlier.given if each.drop in drops]
        if drops[0] == earlier.job.drops[0]:
            self.compute_s, self.wall_s = earlier.compute_s.copy(), earlier.wall_s
            self.places |= earlier.places

    @property
    def main(self) -> "MainPhase":
        return next(phase for phase in self.phases if isinstance(phase, MainPhase))

    def run(self, hosts: Hosts) -> "Emulation":
        everything = range(self.job.realizations)
        for turn in in_slices(everything, 1 if self.aims else len(everything)):
            self.take_turn(turn, self.phases, hosts)
        if self.aims:
            rows = self.log.rows
            self.log = self.log._replace(rows=rows[np.argsort(rows["run"], kind="stable")])
        del self.known  # the emulation may now be sent to another process to be scored
        return self

    def take_turn(self, turn: range, phases: Sequence["RadioPhase"], hosts: Hosts) -> None:
        for phase in phases:
            phase.begin_turn(turn)
            self._note(phase, phase.run(self, hosts))

    def aim(self, steering: Complex, sensing_gain: Real) -> None:
        """From the next turn on, this is what the transmitters know of the targets."""
        self.known = replace(self.known, steering=steering, sensing_gain=sensing_gain)

    def _note(self, phase: "RadioPhase", outcome: Outcome) -> None:
        transcript = outcome.transcript
        self.log = self.log.followed_by(self._at_homes(phase, transcript.log))
        for harvest in (transcript.server, *outcome.harvests):
            self.traces += [(phase.name, phase.drop_of(at.cast), *at[1:]) for at in harvest.traces]
            for node, seconds in harvest.compute_s.items():
                self.compute_s[node] = self.compute_s.get(node, 0.0) + seconds
            for cast, exchange, stack, node, name, value in harvest.results:
                giver = f"{self.job.name(node)} in {phase.name}"
                for at, realization in enumerate(phase.realizations_of(cast, exchange, stack)):
                    own = value[at] if stack and value.ndim else value
                    self.given.append(Given(phase.drop_of(cast), realization, giver, name, own))
        for offset in range(1 if self.job.homes is None else len(self.job.drops)):
            nodes = enumerate(outcome.places, CS)
            self.places |= {(self.job.home(offset, node), place) for node, place in nodes}
        self.wall_s += transcript.wall_s
        self.has_hung |= transcript.has_hung

    def _at_homes(self, phase: "RadioPhase", log: MessageLog) -> MessageLog:
        """With the numbers of the whole network, and without the hops within an AP."""
        if (job := self.job).homes is None:
            return log
        rows = log.rows.copy()
        topology = job.topology(len(phase.aps) - job.network.aps)
        lowest, offset = topology.nodes.start, rows["run"] // job.realizations
        homes = np.array([topology.homes[node] for node in topology.nodes])
        # Those are the first drop's, and another drop has other APs in the same places.
        moved = np.tile(np.arange(lowest, job.named_aps), (len(job.drops), 1))
        moved[:, job.homes[0] - lowest] = job.homes
        for end in ("source", "destination"):
            rows[end] = moved[offset, homes[rows[end] - lowest] - lowest]
        return log._replace(rows=rows[rows["source"] != rows["destination"]])


class RadioPhase(Phase):
    """A phase as a study sees it. The base class is what the engine sees."""

    name: ClassVar[str]

    def __init__(self, job: Job, program: Program) -> None:
        self.job, self.program = job, program
        self.max_rounds, self.time_limit_s = job.max_rounds, job.time_limit_s
        #: By label in the log: how many of its exchanges are repeated trials of one in a slot.
        self.trials: dict[str, int] = {}
        #: By label: how many of its exchanges the band carries in a second, if they are a flow.
        self.flows_per_s: dict[str, float] = {}
        self.turn = range(job.realizations)  # the realizations that it is to run

    def begin_turn(self, turn: range) -> None:
        self.turn, self.goes_on = turn, turn.stop < self.job.realizations
        if self.goes_on and not turn.start:
            self.troupe = uuid4().hex

    def links_by_cast(self, table: LinkTable) -> list[LinkTable]:
        job = self.job
        by_drop = tables_beside_data(table, job.fronthaul, job.serving, job.network.antennas)
        return [by_drop[self.drop_of(cast) - job.drops.start] for cast in range(self.casts)]

    def home(self, cast: int, node: int) -> int:
        return self.job.home(self.drop_of(cast) - self.job.drops.start, node)

    @abstractmethod
    def drop_of(self, cast: int) -> int: ...

    def realizations_of(self, cast: int, exchange: int, stack: int | None) -> range:
        """Those that an exchange concerns. One with a negative number concerns the whole drop."""
        if exchange < 0:
            return range(self.job.realizations)
        return range(exchange, exchange + (stack or 1))

    @abstractmethod
    def run(self, emulation: Emulation, hosts: Hosts) -> Outcome:
        """Gives its inputs to `hosts.run`, and takes what the nodes have ended with."""

    def tables(self, world: World, emulation: Emulation, is_scored: Booleans) -> Tables:
        """Its own tables, and its own columns of the runs. `is_scored` is (B, R)."""
        return {}

    def verdicts(self) -> dict[int, Verdict]:
        """By run: those that it keeps apart from the run's own."""
        return {}


class MainPhase(RadioPhase):
    """That of what a scenario lists under `protocols`. Its statuses and traffic are the runs'."""

    #: The labels of that traffic in the log, and those among them that are sent once a drop.
    labels: ClassVar[tuple[str, ...]]
    per_drop_labels: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def score(
        self,
        world: World,
        emulation: Emulation,
        objective: Objective,
        plugins: Sequence[Score],
        is_optimum: bool,
    ) -> tuple[Scores, list[Verdict]]:
        """Against the true world. The verdicts are by run."""

    def precoders(self, emulation: Emulation) -> Complex:
        """(B, R, N, M, S), as they are saved."""
        job, network = self.job, self.job.network
        shape = (len(job.drops), job.realizations, network.aps, network.antennas, network.users)
        return np.full(shape, np.nan, complex)
