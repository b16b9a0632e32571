"""One variant on a batch of drops, as it goes through its phases."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.engine.hosts import Hosts, Outcome, Place
from cfisac_ray.engine.phase import Phase
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.load import tables_beside_data
from cfisac_ray.fronthaul.meter import EMPTY_LOG
from cfisac_ray.objective import Objective
from cfisac_ray.phases.ap_inputs import ApInputs
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.scores.scoring import Scores
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.radio.world import World
from cfisac_ray.statuses import Verdict

#: By file, and then by column.
Tables = dict[str, Mapping[str, Any]]


@dataclass
class Precoded:
    """What the APs transmit in the B × R runs of a batch."""

    precoders: Complex  # (B, R, N, M, S), after the power rule; zero in a run that is not valid
    streams: Integers  # (B, R): the most columns that any AP used
    is_valid: Booleans  # (B, R)
    power_scale: Real  # (B, R): the least factor on any AP's power
    time_s: Real  # (B, R): when the protocol ended
    verdicts: list[Verdict]  # by run, before scoring


class Emulation:
    """Each phase reads here what the earlier ones have left. Only `known` has channels."""

    precoded: Precoded  # of a downlink

    def __init__(self, job: Job, known: ApInputs, phases: list["RadioPhase"]) -> None:
        self.job, self.known, self.phases = job, known, phases
        self.log = EMPTY_LOG
        #: The phase, the drop, the round, the node, and the name and value that it recorded.
        self.traces: list[tuple[str, int, int, int, str, float]] = []
        self.compute_s: dict[int, float] = {}  # measured, by node
        self.places: list[Place] = []
        self.wall_s = 0.0

    @property
    def main(self) -> "MainPhase":
        return next(phase for phase in self.phases if isinstance(phase, MainPhase))

    def run(self, hosts: Hosts) -> "Emulation":
        for phase in self.phases:
            self._note(phase, phase.run(self, hosts))
        del self.known  # the emulation may now be sent to another process to be scored
        return self

    def _note(self, phase: "RadioPhase", outcome: Outcome) -> None:
        transcript = outcome.transcript
        self.log = self.log.followed_by(transcript.log)
        for harvest in (transcript.server, *outcome.harvests):
            self.traces += [(phase.name, phase.drop_of(at.cast), *at[1:]) for at in harvest.traces]
            for node, seconds in harvest.compute_s.items():
                self.compute_s[node] = self.compute_s.get(node, 0.0) + seconds
        self.places += outcome.places[len(self.places) :]
        self.wall_s += transcript.wall_s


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

    def links_by_cast(self, table: LinkTable) -> list[LinkTable]:
        job = self.job
        by_drop = tables_beside_data(table, job.fronthaul, job.serving, job.network.antennas)
        return [by_drop[self.drop_of(cast) - job.drops.start] for cast in range(self.casts)]

    @abstractmethod
    def drop_of(self, cast: int) -> int: ...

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
