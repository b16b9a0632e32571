"""The unit of work: some drops of one sweep point, for all the protocols that lack them.

A unit holds all that it needs, so it can run in any process, and it gives a shard of results for
each protocol. Its protocols share its draws and its certificates.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from cfisac_ray.engine.ap_inputs import ApInputs
from cfisac_ray.engine.job import Job
from cfisac_ray.engine.outcome import Nodes, Outcome
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.radio.batch import Batch
from cfisac_ray.study.done import Done
from cfisac_ray.study.scenario.sweep_point import SweepPoint
from cfisac_ray.study.scenario.variant import Runnable
from cfisac_ray.study.tables import shard_of

if TYPE_CHECKING:
    from cfisac_ray.engine.sensing.job import Scheme

#: The nodes always have the next job queued, and the object store holds no more than these.
_JOBS_IN_FLIGHT = 2


@dataclass(frozen=True)
class Unit:
    sweep_point: SweepPoint
    drops: range
    variants: Sequence[Runnable]
    scores: Sequence[Score]

    def draw(self) -> Batch:
        scenario, drops = self.sweep_point.scenario, self.sweep_point.draw(self.drops)
        return Batch(drops, self.drops, scenario.seed, scenario.network, scenario.channel)

    def job(self, variant: Runnable, batch: Batch) -> Job:
        scenario = self.sweep_point.scenario
        return Job(
            program=variant.program,
            network=self.sweep_point.network,
            fronthaul=scenario.fronthaul,
            seed=scenario.seed,
            drops=self.drops,
            realizations=scenario.realizations,
            sample_drops=self.sweep_point.sample_drops,
            max_rounds=scenario.max_rounds,
            time_limit_s=scenario.time_limit_s,
            serving=batch.serving,
            pilots=batch.pilots,
            slot_s=scenario.time.slot_s,
            scheme=self._scheme(batch),
        )

    def _scheme(self, batch: Batch) -> "Scheme | None":
        if self.sweep_point.scheme is None:
            return None
        from cfisac_ray.study.sensing import scheme_of

        return scheme_of(self.sweep_point, batch)

    def tasks(self) -> list["Task"]:
        batch = self.draw()
        shared = (batch, ApInputs.of_batch(batch))
        return [Task(self, variant, *shared) for variant in self.variants]


class Task(NamedTuple):
    """One protocol on a unit that has been drawn."""

    unit: Unit
    variant: Runnable
    batch: Batch
    inputs: ApInputs

    def job(self) -> Job:
        return self.unit.job(self.variant, self.batch)

    def shard(self, outcome: Outcome) -> bytes:
        point, scores = self.unit.sweep_point, self.unit.scores
        shard = shard_of(point, self.variant, self.batch, outcome, scores)
        return shard.to_bytes()


class Backend(Protocol):
    #: The processes that each run whole units alone. With no calls between nodes, a small unit
    #: costs them little more per drop than a large one.
    packed_groups: int

    def run(self, units: Iterator[Unit]) -> Iterator[Done]:
        """Takes units only as they are needed."""


#: Given the number of units, it starts a back end.
StartBackend = Callable[[int], AbstractContextManager[Backend]]


class Worker:
    """Draws units, has `nodes` run them, and scores them.

    Where the nodes are elsewhere, start a unit before the last one's shards are taken. Then the
    nodes always have a batch to work on, while this process draws and scores.
    """

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._waiting: deque[Task] = deque()
        self._running: deque[tuple[Task, Job, Callable[[], Outcome]]] = deque()

    def start(self, unit: Unit) -> None:
        self._waiting += unit.tasks()
        self._keep_nodes_busy()

    def next_shard(self) -> bytes:
        """Shards come in the order of the units, and of the variants within each."""
        task, job, await_outcome = self._running.popleft()
        outcome = self.sensed(job, await_outcome())
        self._keep_nodes_busy()
        return task.shard(outcome)

    def sensed(self, job: Job, outcome: Outcome) -> Outcome:
        """The outcome of a protocol, with that of the job's sensing scheme if it has one."""
        if job.scheme is None:
            return outcome
        from cfisac_ray.study.sensing import with_sensing

        return with_sensing(self._nodes, job, outcome)

    def _keep_nodes_busy(self) -> None:
        while self._waiting and len(self._running) < _JOBS_IN_FLIGHT:
            task = self._waiting.popleft()
            job = task.job()
            self._running.append((task, job, self._nodes.submit(job, task.inputs)))
