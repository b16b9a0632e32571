"""What the engine is asked to run, and what it gives back."""

from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

from cfisac_ray.arrays import Booleans, Integers, Real
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.meter import MessageLog
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.nodes import Network
from cfisac_ray.statuses import Verdict

if TYPE_CHECKING:
    from cfisac_ray.engine.sensing.job import Scheme


@dataclass(frozen=True)
class Job:
    """One protocol on a batch of B drops. It holds no channel: the CS's actor gets all of it.

    The run of drop `drops[drop_offset]` and realization r has the number drop_offset·R + r.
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
    serving: Booleans  # (B, N, K)
    pilots: Integers  # (B, K)
    scheme: "Scheme | None" = None  # what senses once the protocol has run
    slot_s: float = inf  # when each run is cut off

    @property
    def runs(self) -> int:
        return len(self.drops) * self.realizations

    def is_sampled(self, drop_offset: int, realization: int) -> bool:
        return realization == 0 and self.drops[drop_offset] < self.sample_drops


class TracePoint(NamedTuple):
    """A value that a node recorded."""

    drop: int
    round: int
    node: int
    name: str
    value: float


class Ending(NamedTuple):
    """How a run's exchange ended. `study.status` decides what that means."""

    interruption: Verdict | None = None  # a node raised, or a cap was reached
    declared: Verdict | None = None  # what the CS gave to `finish`
    is_cut_off: bool = False  # messages were missed, and no AP ever heard the CS
    is_out_of_time: bool = False  # the interruption is the end of the slot


@dataclass
class Transcript:
    """What the round loop saw of a batch."""

    endings: list[Ending]  # by run
    fronthaul_time_s: Real  # by run
    log: MessageLog
    kinds: list[str]  # the message type names that the log refers to
    is_per_drop: list[bool]  # of each of those types
    values: dict[int, dict[str, Any]] = field(default_factory=dict)  # sampled, by log row
    traces: list[TracePoint] = field(default_factory=list)
    times_by_round: dict[int, dict[int, float]] = field(default_factory=dict)  # sampled, by drop
    wall_s: float = 0.0
    server_compute_s: float | None = None  # measured; None where there is no server
    shared_state: list[str] = field(default_factory=list)  # see `SharedState`
