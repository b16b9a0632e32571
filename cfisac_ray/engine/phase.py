"""What a phase tells the engine, and what it is told back.

A phase has *casts*: sets of nodes that live together, such as the CS and the APs of one drop. A
cast goes through *exchanges*, one after another. Each begins on idle links at time 0, and lasts
until no message is under way. *Nature* gives each node what it knows, and takes its results.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator, Hashable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar, NamedTuple, Protocol

from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import SampleBudget
from cfisac_ray.nodes.state import RngKey
from cfisac_ray.statuses import Verdict


@dataclass(slots=True)
class Exchange:
    """As a phase asks for it."""

    label: str  # its rows' `phase` in the message log
    run: int  # its place in the batch
    number: int  # what `Nature.opening` is told, such as the realization or the look
    key: tuple[int, ...]  # names it in the draws of loss and jitter
    starters: range  # the APs that take a first step
    first_round: int = 1
    until: float = inf  # the end of the slot, in seconds
    samples: SampleBudget | None = None  # if its first messages are kept with their values
    is_itemised: bool = True  # otherwise the log keeps only the totals of its messages
    count: int = 1  # of the runs that it stands for, from `run` on, if it is of a stack
    start_s: float = 0.0  # added to the times in the log, where it follows others of its run


class Ending(NamedTuple):
    """How an exchange ended."""

    time_s: float
    next_round: int
    interruption: Verdict | None  # a node failed, or a cap was reached
    status: Verdict | None  # what the CS has set
    declaration: Any  # what the CS has decided
    is_out_of_time: bool  # it would have gone on after `until`
    is_cut_off: bool  # messages were missed, and no AP ever heard the CS
    unreached: set[int]  # the APs that missed all that the CS sent them
    times_by_round: dict[int, float] | None  # if sampled: when the APs had acted on each round
    log: bytearray  # its messages, as rows of `meter.ROW`


class Opening(NamedTuple):
    """How one node enters an exchange."""

    attributes: Mapping[str, Any]  # set on the node, before its `__init__` if it is new
    rng_key: RngKey | None  # begins a new run; with None, its generator and its script go on
    step: str | None = "start"  # the method to call, if any
    arguments: tuple[Any, ...] = ()
    is_sampled: bool = False  # whether what it records is kept
    until: float = inf  # it takes no step that would start later
    stack: int | None = None  # the length of its arrays' first axis, if it takes stacks
    keeps_script: bool = False  # its script goes on, though a new run begins


class Nature:
    """Stands beside some nodes, in their process. What it does is not fronthaul, and is free."""

    def opening(self, cast: int, node: int, exchange: int) -> Opening:
        raise NotImplementedError

    def serve(self, cast: int, exchange: int, server: Any, reports: dict[int, Any]) -> Any:
        """Hands the CS some messages, by their senders' numbers, and returns its answer."""
        return server.receive(reports)

    def watch(
        self, cast: int, node: int, exchange: int, instance: Any, round_number: int, in_time: bool
    ) -> None:
        """After each step of an AP that is sampled, or has an `until` that the step may pass."""

    def take(self, cast: int, node: int, exchange: int, instance: Any) -> None:
        """After each exchange of an AP."""

    def release(self, cast: int) -> None:
        """The cast is over."""

    def follow(self, earlier: Any) -> None:
        """Takes over from the nature of the phase's last turn."""

    def outputs(self) -> Any:
        """All that was taken."""
        return None


class Inputs(Protocol):
    """What nature has for the APs of a phase."""

    def of_aps(self, part: slice) -> "Inputs":
        """As much as a process needs that holds just these."""


class Phase(ABC):
    """It goes to every node's process, so it holds nothing that the CS may not know."""

    #: Whether the CS has to come to a decision, however little it hears. Then it is called even
    #: with no reports, no AP waits for it once it has finished, and messages are missed at `until`.
    must_decide: ClassVar[bool] = False
    #: The most casts that are alive at once, where each needs much memory: in one process, and on
    #: actors, where they share calls.
    most_casts: ClassVar[tuple[int, int] | None] = None

    #: Phases that depend on each other both ways take turns. The turns of one share this name.
    troupe: str | None = None
    #: Whether another turn follows, for which the nodes that `lives_on` wait in their processes.
    goes_on = False

    program: Program
    casts: int
    max_rounds: int
    time_limit_s: float

    @property
    @abstractmethod
    def aps(self) -> range:
        """All that take part."""

    @abstractmethod
    def links(self) -> LinkTable: ...

    @abstractmethod
    def links_by_cast(self, table: LinkTable) -> list[LinkTable]:
        """As the messages find them, beside the users' data."""

    @abstractmethod
    def exchanges(self, cast: int) -> Generator[Exchange, Ending, Any]:
        """Is given the ending of each exchange that it yields. What it returns is kept."""

    @abstractmethod
    def nature(self, table: LinkTable, inputs: Any) -> Nature:
        """For the APs that the inputs are about; with None, for the CS."""

    def home(self, cast: int, node: int) -> int:
        """Where a node stands in the whole network. Records and failures go by that number."""
        return node

    def lives_on(self, cast: int, node: int) -> Hashable | None:
        """What tells a node from the others in every turn, unless each turn makes it anew."""
        return None

    @abstractmethod
    def where(self, cast: int, exchange: int, round_number: int) -> str:
        """For the reason of a failure, such as "drop 3, round 2"."""
