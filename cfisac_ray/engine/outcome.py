"""What a back end's nodes give back for a job, and how they are asked."""

import os
import socket
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

from cfisac_ray.engine.ap_inputs import ApInputs
from cfisac_ray.engine.ap_outputs import ApOutputs
from cfisac_ray.engine.job import Job, Transcript
from cfisac_ray.engine.loop import LocalAccessPoints, run_batch
from cfisac_ray.engine.timed_runner import make_runner
from cfisac_ray.fronthaul.codec import Codec
from cfisac_ray.fronthaul.link_table import LinkTable

if TYPE_CHECKING:
    from cfisac_ray.engine.sensing.job import (
        Precoders,
        SensingJob,
        SensingOutcome,
        SensingTranscript,
    )


class Place(NamedTuple):
    """A process that nodes run in."""

    group: int
    actor: int
    host: str
    pid: int
    ray_node: str


class Outcome(NamedTuple):
    transcript: Transcript
    outputs: list[ApOutputs]
    places: list[Place]  # of the CS, and then of each AP
    sensing: "SensingOutcome | None" = None


class Nodes(Protocol):
    """The CS and its APs, wherever they run."""

    def submit(self, job: Job, inputs: ApInputs) -> Callable[[], Outcome]:
        """Queue a job. The result waits for its outcome."""

    def sense(
        self, job: "SensingJob", precoders: "Precoders"
    ) -> tuple["SensingTranscript", list[Place]]:
        """Run a sensing job to its end. The places are those of the receivers."""


class LocalNodes:
    """Every node in this process, through the same loop and codec as on separate actors."""

    def __init__(self, place: Place | None = None) -> None:
        self._place = place or Place(0, 0, socket.gethostname(), os.getpid(), "")

    def submit(self, job: Job, inputs: ApInputs) -> Callable[[], Outcome]:
        def run() -> Outcome:
            table = LinkTable(job.fronthaul, job.network.aps, Codec())
            aps = make_runner(job, table, inputs)
            transcript = run_batch(job, table, LocalAccessPoints(aps))
            return Outcome(transcript, [aps.outputs()], [self._place] * (1 + job.network.aps))

        return run

    def sense(
        self, job: "SensingJob", precoders: "Precoders"
    ) -> tuple["SensingTranscript", list[Place]]:
        from cfisac_ray.engine.sensing.loop import sense_here

        return sense_here(job, precoders), [self._place] * job.receivers
