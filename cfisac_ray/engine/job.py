"""What a back end is asked to run, and what it gives back."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.meter import MessageLog
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.nodes import Network
from cfisac_ray.radio.drop import Fading


@dataclass(frozen=True)
class Job:
    """One protocol on a batch of B drops. It holds no channel: the CS's actor gets all of it.

    The run of drop `drops[b]` and realization r has number b·R + r.
    """

    program: Program
    network: Network
    fronthaul: FronthaulSettings
    seed: int
    drops: range
    realizations: int
    sample_drops: int  # drops numbered below this are recorded in detail, in realization 0
    max_rounds: int
    time_limit_s: float
    csi_nmse_db: float | None

    @property
    def runs(self) -> int:
        return len(self.drops) * self.realizations


@dataclass(frozen=True)
class ApInputs:
    """What the APs know of a batch. Dealing it out is not fronthaul, and is not metered."""

    aps: Sequence[int]  # the n APs that the arrays are about
    estimate: Complex  # (B, n, R, K, M)
    steering: Complex  # (B, n, Q, M)
    sensing_gain: Real  # (B, n, Q)
    large_scale_gain: Real  # (B, n, K)
    error_variance: Real  # (B, n, K)
    serving: Booleans  # (B, n, K)
    positions: Sequence[Real | None]  # B of (n, 3)
    fading: Sequence[Fading | None]  # B of (n, K, ...)

    def share(self, first: int, step: int) -> "ApInputs":
        """The part that concerns every `step`-th AP from `first` on."""
        part = slice(first, None, step)
        return ApInputs(
            self.aps[part],
            self.estimate[:, part],
            self.steering[:, part],
            self.sensing_gain[:, part],
            self.large_scale_gain[:, part],
            self.error_variance[:, part],
            self.serving[:, part],
            [None if each is None else each[part] for each in self.positions],
            [None if each is None else each.of_ap(part) for each in self.fading],
        )


class Verdict(NamedTuple):
    status: str
    reason: str = ""
    traceback: str = ""


#: (drop, round, node, name, value)
TracePoint = tuple[int, int, int, str, float]


@dataclass
class Transcript:
    """What the round loop saw of a batch."""

    verdicts: list[Verdict]  # by run
    fronthaul_time_s: Real  # by run
    log: MessageLog
    kinds: list[str]  # the message type names that the log refers to
    values: dict[int, Mapping[str, Any]] = field(default_factory=dict)  # sampled, by log row
    traces: list[TracePoint] = field(default_factory=list)
    times_by_round: dict[int, dict[int, float]] = field(default_factory=dict)  # sampled, by drop
    wall_s: float = 0.0
    gave_up: bool = False  # the protocol hangs or crashes: further batches would only cost time


@dataclass
class ApOutputs:
    """What some APs ended with. A precoder with fewer sensing columns is padded with zeros."""

    aps: Sequence[int]
    precoders: Complex  # (runs, n, M, S)
    faults: dict[tuple[int, int], str]  # by (run, AP): why there is no precoder
    snapshots: dict[tuple[int, int, int], Complex]  # sampled, by (drop, completed rounds, AP)
    traces: list[TracePoint]
    gave_up: bool


class Outcome(NamedTuple):
    transcript: Transcript
    harvests: list[ApOutputs]
    places: list[tuple[str, int, int, str, int, str]]  # node, group, actor, host, pid, Ray node


class Backend(Protocol):
    def run(self, work: Iterable[tuple[Any, Job, ApInputs]]) -> Iterator[tuple[Any, Outcome]]:
        """Run each job, drawing work only as it is needed, and give its tag back with it."""
