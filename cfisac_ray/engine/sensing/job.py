"""What the engine is asked to sense with, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.codec import Codec
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import MessageLog
from cfisac_ray.radio.sensing.draws import RunKey, draw_symbols
from cfisac_ray.radio.sensing.scene import Scene
from cfisac_ray.radio.sensing.settings import SensingSettings
from cfisac_ray.statuses import Verdict

if TYPE_CHECKING:
    from cfisac_ray.engine.job import Job

#: In place of a look's number.
SET_UP = -1


class Scheme(NamedTuple):
    """As a job carries it, for the time when its protocol has run."""

    program: Program
    settings: SensingSettings
    scenes: Sequence[Scene]  # by drop


class Run(NamedTuple):
    """One that has precoders to sense with."""

    drop_offset: int
    realization: int
    streams: int
    first_round: int  # the rounds of sensing are numbered on from the protocol's


#: By run, as `Job` numbers them, and then by transmitter: (M, S), over √max_power.
Precoders = Mapping[int, Mapping[int, Complex]]


@dataclass(frozen=True)
class SensingJob:
    """It holds no precoder: the CS's actor gets all of it."""

    precoding: "Job"
    scheme: Scheme
    runs: Mapping[int, Run]  # by their numbers in `precoding`

    @property
    def transmitters(self) -> int:
        return self.precoding.network.aps

    @property
    def receivers(self) -> int:
        return len(self.scheme.scenes[0].receivers)

    def link_table(self) -> LinkTable:
        """The snapshots span the band and share one precoder, so each message is sent once."""
        settings = self.precoding.fronthaul.model_copy(update={"resource_blocks": 1})
        return LinkTable(settings, self.transmitters, Codec(), self.receivers)

    def key(self, number: int) -> RunKey:
        run, job = self.runs[number], self.precoding
        return RunKey(job.seed, job.drops[run.drop_offset], run.realization)

    def scene(self, number: int) -> Scene:
        """With the run's symbols."""
        run = self.runs[number]
        scene = self.scheme.scenes[run.drop_offset]
        return scene.with_symbols(draw_symbols(self.key(number), scene, run.streams))


@dataclass
class Sensed:
    """What the CS declared in the L looks of one run, and what that took."""

    detected: Booleans  # (L, Q)
    positions: Real  # (L, Q, 2)
    statistics: Real  # (L, Q)
    setup_time_s: float
    look_time_s: float  # the mean
    setup_log: MessageLog
    look_log: MessageLog
    #: Of a sampled run: the look and the values of its first messages, from the set-up on.
    samples: list[tuple[int, dict[str, Any]]]


class Observed(NamedTuple):
    """What one process saw of its own nodes."""

    shared_state: list[str]  # see `SharedState`
    compute_s: Mapping[int, float]  # measured, by node


@dataclass
class SensingTranscript:
    sensed: dict[int, Sensed] = field(default_factory=dict)  # by run, of those that got through
    verdicts: dict[int, Verdict] = field(default_factory=dict)  # by run, where not `ok`
    kinds: list[str] = field(default_factory=list)  # the message type names that the logs refer to
    shared_state: list[str] = field(default_factory=list)
    compute_s: dict[int, float] = field(default_factory=dict)

    def add(self, observed: Observed) -> None:
        self.shared_state += observed.shared_state
        self.compute_s |= observed.compute_s


class SensingOutcome(NamedTuple):
    job: SensingJob
    transcript: SensingTranscript
