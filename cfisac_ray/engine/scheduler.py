"""One run, as a state machine with no I/O: it says which events are due at the APs, takes their
replies, and calls the CS. Its subclasses decide in what order.

Every node has its own virtual clock. A step starts when both the node and its event are ready.
"""

from math import inf

from cfisac_ray.engine.budgets import SAMPLED_MESSAGES, SAMPLED_SCALARS
from cfisac_ray.engine.job import Ending, Job
from cfisac_ray.engine.node_runner import NodeRunner, Reply
from cfisac_ray.fronthaul.events import START, Event
from cfisac_ray.fronthaul.link import MICROSECOND
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import FirstPackets
from cfisac_ray.fronthaul.transport import SlotTransport, Transport
from cfisac_ray.nodes.state import RunState
from cfisac_ray.statuses import UNSCORED, Verdict

#: With more than this under way at once, a protocol's messages are taken to multiply for ever.
MESSAGES_PER_LINK = 256


class Scheduler:
    """`server` holds the CS, if the protocol has one. Without a `transport`, it makes its own."""

    def __init__(
        self,
        job: Job,
        drop_offset: int,
        realization: int,
        table: LinkTable,
        server: NodeRunner | None,
        transport: Transport | None = None,
    ) -> None:
        aps = job.network.aps
        is_sampled = job.is_sampled(drop_offset, realization)
        self.drop_offset = drop_offset
        self.round = 1
        #: The next wave of events at the APs. Empty when the run is over.
        self.due = [Event(0.0, START, ap, ap) for ap in range(aps)]
        self.transport = transport or _transport(job, drop_offset, realization, table, is_sampled)
        #: Of a sampled run: when the APs had acted on each round.
        self.times_by_round: dict[int, float] | None = {} if is_sampled else None
        self.interruption: Verdict | None = None

        self._job, self._table, self._server = job, table, server
        self._server_state: RunState | None = None
        self._clocks = [0.0] * (aps + 1)  # by node; the CS is last
        #: The latest time that counts toward the run, beside the ends of the nodes' steps.
        self._idle_until = 0.0
        self._has_missed = self._has_heard_server = False

    def advance(self, replies: list[Reply]) -> None:
        """Take the replies to the events that were due, and go on until the next are."""
        raise NotImplementedError

    @property
    def time_s(self) -> float:
        return min(self._needed_s(), self._job.slot_s)

    def ending(self) -> Ending:
        """Of a run that is over."""
        given = self._server_state and self._server_state.ending
        declared = Verdict(*given) if given else None
        if self.interruption is None and self._needed_s() > self._job.slot_s:
            if declared and declared.status in UNSCORED:
                return Ending(declared=declared)
            slot_us = self._job.slot_s / MICROSECOND
            reason = f"cut off at the end of the slot (time.slot_us = {slot_us:g})"
            return Ending(Verdict("not_converged", reason), is_out_of_time=True)
        is_cut_off = self._server is not None and self._has_missed and not self._has_heard_server
        return Ending(self.interruption, declared, is_cut_off)

    def interrupt(self, verdict: Verdict) -> None:
        self.interruption, self.due = verdict, []

    def _needed_s(self) -> float:
        return max(max(self._clocks), self._idle_until)

    def _fail(self, first: Verdict, replies: list[Reply]) -> None:
        """A hang outranks other failures, since it decides which later drops are run."""
        hangs = (each for each in replies if isinstance(each, Verdict) and each.has_hung)
        self.interrupt(next(hangs, first))

    def _give_up(self, reason: str) -> None:
        self.interrupt(Verdict("not_converged", reason))

    def _give_up_at_max_rounds(self) -> None:
        self._give_up(f"still sending after max_rounds = {self._job.max_rounds}")


def _transport(
    job: Job, drop_offset: int, realization: int, table: LinkTable, is_sampled: bool
) -> Transport:
    run = drop_offset * job.realizations + realization
    key = (job.seed, job.drops[drop_offset], realization)
    packets = FirstPackets(SAMPLED_MESSAGES, SAMPLED_SCALARS) if is_sampled else None
    if job.slot_s == inf:
        return Transport(table, run, key, packets)
    return SlotTransport(table, run, key, packets, job.slot_s)
