"""Under `track`, the end of a slot: the CS sends the APs the cues that its scheme has declared.

These messages count with the look's. An AP that misses them keeps the cues that it had.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from cfisac_ray.arrays import Integers
from cfisac_ray.engine.hosts import Hosts, Outcome
from cfisac_ray.engine.phase import Ending, Exchange, Nature, Opening
from cfisac_ray.engine.program import NoParameters, Program
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import SampleBudget
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.nodes import Message, To
from cfisac_ray.nodes.base import AccessPointNode, Answer, ServerNode
from cfisac_ray.phases.emulation import Emulation
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.sensing.phase import Sensing, SensingPhase
from cfisac_ray.phases.sensing.tables import LABELS


class Cues(Message):
    #: (Q, 2). No number format rounds whole numbers, so all nodes have the very same squares.
    centimetres: Integers


class _Sender(ServerNode):
    cues: Cues
    transmitters: int
    receivers: int

    def start(self) -> Answer:
        by_receiver = dict.fromkeys(range(self.receivers), self.cues)
        return [*(To(ap, self.cues) for ap in range(self.transmitters)), by_receiver]

    def receive(self, reports: dict[int, Any]) -> None:
        """Nothing comes back."""


class _Holder(AccessPointNode):
    heard: Integers | None = None

    def start(self) -> None:
        """It only listens."""

    def receive(self, message: Cues) -> None:
        self.heard = message.centimetres


class _NoInputs:
    def of_aps(self, part: slice) -> "_NoInputs":
        return self


class _CueingNature(Nature):
    def __init__(self, job: Job, cues: list[Integers]) -> None:
        self._job, self._cues = job, cues
        self._heard: dict[tuple[int, int], Integers] = {}  # by cast and AP

    def opening(self, cast: int, node: int, exchange: int) -> Opening:
        job = self._job
        key = (job.seed, 0, "cues", 0, 0)  # they draw nothing
        if node != CS:
            return Opening({}, key, None)
        sizes = {"transmitters": job.network.aps, "receivers": job.receivers}
        return Opening({"cues": Cues(self._cues[cast]), **sizes}, key)

    def take(self, cast: int, node: int, exchange: int, instance: _Holder) -> None:
        if instance.heard is not None:
            self._heard[cast, node] = instance.heard

    def outputs(self) -> dict[tuple[int, int], Integers]:
        return self._heard


class Cueing(SensingPhase):
    def __init__(self, job: Job, sensing: Sensing) -> None:
        super().__init__(job, Program(_Holder, {}, _Sender, NoParameters, {}))
        self._sensing = sensing

    def run(self, emulation: Emulation, hosts: Hosts) -> Outcome:
        self._runs, self._cues, self._starts = [], [], []
        for run, sensed in self._sensing.sensed:
            if run.key.realization in self.turn and (cues := sensed.declared[0].cues) is not None:
                left_s = max(run.time_left_s - sensed.setup_time_s - sensed.look_time_s, 0.0)
                self._runs.append(run._replace(first_round=sensed.next_round, time_left_s=left_s))
                self._cues.append(np.round(100 * cues).astype(np.int32))
                self._starts.append(sensed.look_time_s)
        self.casts = len(self._runs)
        outcome = hosts.run(self, _NoInputs())

        aims, offsets = emulation.aims, [run.number // self.job.realizations for run in self._runs]
        assert aims is not None
        for offset, cues in zip(offsets, self._cues, strict=True):
            aims.cues[offset, self.turn.stop :] = cues / 100
        for harvest in outcome.harvests:
            for (cast, ap), heard in harvest.outputs.items():
                aims.held[offsets[cast], ap] = heard / 100
        emulation.aim(*aims.at_transmitters())
        return outcome

    def exchanges(self, cast: int) -> Generator[Exchange, Ending, None]:
        run = self._runs[cast]
        yield Exchange(
            label=LABELS[1],
            run=run.number,
            number=0,
            key=run.key,
            starters=self.aps,
            first_round=run.first_round,
            until=run.time_left_s,
            samples=SampleBudget() if run.is_sampled else None,
            start_s=self._starts[cast],
        )

    def nature(self, table: LinkTable, inputs: Any) -> Nature:
        return _CueingNature(self.job, self._cues)
