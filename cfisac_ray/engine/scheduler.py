"""One exchange, as a state machine with no I/O: it says which events are due at the APs, takes
their replies, and calls the CS. Its two subclasses decide in what order.

Every node has its own virtual clock. A step starts when both the node and its event are ready.
"""

from math import inf
from typing import NamedTuple

from cfisac_ray.engine.host import Host, Reply
from cfisac_ray.engine.phase import Ending, Exchange, Phase
from cfisac_ray.fronthaul.events import START, Event
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.transport import Transport
from cfisac_ray.nodes.state import RunState
from cfisac_ray.statuses import Verdict

#: With more than this under way at once, a protocol's messages are taken to multiply for ever.
MESSAGES_PER_LINK = 256


class Stage(NamedTuple):
    """What the exchanges of a phase share."""

    phase: Phase
    server: Host | None  # holds the CS, if there is one
    wants_timeouts: list[bool]  # by AP


class Scheduler:
    def __init__(
        self, stage: Stage, cast: int, exchange: Exchange, table: LinkTable, transport: Transport
    ) -> None:
        self.cast, self.exchange, self.transport = cast, exchange, transport
        self.round = transport.first_round = exchange.first_round
        #: The next wave of events at the APs. Empty when the exchange is over.
        self.due = [Event(0.0, START, exchange.number, ap) for ap in exchange.starters]
        self.interruption: Verdict | None = None

        phase, self._server, self._wants_timeouts = stage
        self._table, self._must_decide, self._max_rounds = (
            table,
            phase.must_decide,
            phase.max_rounds,
        )
        self._last_round = exchange.first_round + phase.max_rounds - 1
        #: No step starts after this.
        self._until = inf if phase.must_decide else exchange.until
        self._server_state: RunState | None = None
        self._clocks = [0.0] * (len(stage.wants_timeouts) + 1)  # by node; the CS is last
        #: The latest time that counts toward the exchange, beside the ends of the nodes' steps.
        self._idle_until = 0.0
        self._times_by_round: dict[int, float] | None = None if exchange.samples is None else {}
        self._has_missed = False
        #: The APs that got a message of the CS, and those that missed one.
        self._reached: set[int] = set()
        self._passed_over: set[int] = set()

    def start(self) -> None:
        """Lets the CS take its first step."""
        raise NotImplementedError

    def advance(self, replies: list[Reply]) -> None:
        """Takes the replies to the events that were due, and goes on until the next are."""
        raise NotImplementedError

    def interrupt(self, verdict: Verdict) -> None:
        self.interruption, self.due = verdict, []

    def ending(self) -> Ending:
        state, needed_s, until = self._server_state, self._needed_s(), self.exchange.until
        return Ending(
            min(needed_s, until),
            self.round,
            self.interruption,
            Verdict(*state.status) if state and state.status else None,
            state and state.declaration,
            needed_s > until and self.interruption is None,
            self._server is not None and self._has_missed and not self._reached,
            self._passed_over - self._reached,
            self._times_by_round,
            self.transport.log,
        )

    def _needed_s(self) -> float:
        return max(max(self._clocks), self._idle_until)

    def _note_time(self) -> None:
        if self._times_by_round is not None:
            self._times_by_round[self.round - 1] = min(self._needed_s(), self.exchange.until)

    def _fail(self, first: Verdict, replies: list[Reply]) -> None:
        """A hang outranks other failures, since it stops the protocol."""
        hangs = (each for each in replies if isinstance(each, Verdict) and each.kind == "hang")
        self.interrupt(next(hangs, first))

    def _give_up(self, reason: str) -> None:
        self.interrupt(Verdict("not_converged", reason, kind="endless"))

    def _give_up_at_max_rounds(self) -> None:
        self._give_up(
            f"still sending after max_rounds = {self._max_rounds}; nodes must at some point send "
            "nothing, or the server end with finish() or its script's return"
        )
