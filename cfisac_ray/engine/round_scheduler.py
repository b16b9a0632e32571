"""One run, as a state machine with no I/O: it says which events are due at the APs, takes their
replies, and calls the CS.

- APs are stepped in waves. A wave delivers everything that was in flight to an AP.
- With a server, a round ends when no wave is due and the CS is called; what APs send after its
  downlinks belongs to the next round. With no server, each wave is a round.
- Every node has its own virtual clock. A step starts when both the node and its message are ready.
- The CS is called with no reports only after a loss, and never after it has finished.
- Only a deadline makes a node stop waiting before the missing message could have reached it.
"""

from math import inf
from operator import attrgetter

from cfisac_ray.engine.budgets import SAMPLED_MESSAGES, SAMPLED_SCALARS
from cfisac_ray.engine.job import Ending, Job
from cfisac_ray.engine.node_runner import NodeRunner, Reply
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import MISSED, START, Event, Miss, Shipment
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import FirstPackets
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.fronthaul.transport import Transport
from cfisac_ray.nodes.state import RunState
from cfisac_ray.statuses import Verdict

_MESSAGES_PER_LINK_AND_WAVE = 256
_node_of = attrgetter("node")


class RoundScheduler:
    """`server` holds the CS, if the protocol has one. `wants_timeouts` is by AP."""

    def __init__(
        self,
        job: Job,
        drop_offset: int,
        realization: int,
        table: LinkTable,
        server: NodeRunner | None,
        wants_timeouts: list[bool],
    ) -> None:
        drop, aps = job.drops[drop_offset], job.network.aps
        is_sampled = job.is_sampled(drop_offset, realization)
        run = drop_offset * job.realizations + realization
        self.drop_offset = drop_offset
        self.round = 1
        #: The next wave. Empty when the run is over.
        self.due = [Event(0.0, START, ap, ap) for ap in range(aps)]
        packets = FirstPackets(SAMPLED_MESSAGES, SAMPLED_SCALARS) if is_sampled else None
        self.transport = Transport(table, run, (job.seed, drop, realization), packets)
        #: Of a sampled run: when the APs had acted on each round.
        self.times_by_round: dict[int, float] | None = {} if is_sampled else None
        self.interruption: Verdict | None = None

        self._job, self._table, self._server = job, table, server
        self._wants_timeouts = wants_timeouts
        self._server_state: RunState | None = None
        self._round_start = 0.0
        self._waves = 0
        self._clocks = [0.0] * (aps + 1)  # by node; the CS is last
        self._inbox: list[Event] = []
        self._reporters: list[int] = []
        self._last_reports: list[Packet | None] = [None] * aps
        self._awaits_missing_until: float | None = None
        #: Of the APs that are not woken for a missed message: when the last could have had it.
        self._idle_until = 0.0
        self._has_missed = self._has_heard_server = False
        if server is not None:
            self._call_server(None)
            if self.interruption is None:
                self._server_state = server.server_state(drop_offset)

    @property
    def time_s(self) -> float:
        return max(max(self._clocks), self._idle_until)

    def ending(self) -> Ending:
        """Of a run that is over."""
        declared = self._server_state and self._server_state.ending
        is_cut_off = self._server is not None and self._has_missed and not self._has_heard_server
        return Ending(self.interruption, Verdict(*declared) if declared else None, is_cut_off)

    def interrupt(self, verdict: Verdict) -> None:
        self.interruption, self.due = verdict, []

    def advance(self, replies: list[Reply]) -> None:
        """Carry what the wave's steps sent, and call the CS if that ends the round."""
        table, clocks = self._table, self._clocks
        shipments: list[Shipment] = []
        for event, reply in zip(self.due, replies, strict=True):
            if isinstance(reply, Verdict):
                # A hang outranks other failures, since it decides which later drops are run.
                hangs = (each for each in replies if isinstance(each, Verdict) and each.has_hung)
                return self.interrupt(next(hangs, reply))
            ap, time = event.node, event.time
            clocks[ap] = now = (time if time > clocks[ap] else clocks[ap]) + table.compute[ap]
            for shipment in reply:
                shipment.ready = now
                if shipment.destination == CS:
                    self._reporters.append(ap)
                    self._last_reports[ap] = shipment.packet
                    shipment.latest = self._round_start + table.deadline[ap]
                else:
                    shipment.latest = now + table.links[ap][shipment.destination].deadline
            shipments += reply
        self.due = []
        if self.times_by_round is not None:
            self.times_by_round[self.round - 1] = self.time_s

        if shipments:
            if self._is_past_a_cap(len(shipments)):
                return None
            self._take(self.transport.carry(shipments, self.round))
            if self.due:
                self.due.sort(key=_node_of)
        if self._server is None:
            self.round += 1
            self._waves = 0
        while not self.due and self._is_server_due():
            self._close_round()
        return None

    def _is_past_a_cap(self, messages: int) -> bool:
        cap, aps = self._job.max_rounds, self._job.network.aps
        self._waves += 1
        if self.round > cap:
            reason = f"still sending after max_rounds = {cap}"
        elif self._waves > cap + 4 * aps:
            reason = f"APs never stopped sending to one another in round {self.round}"
        elif messages > _MESSAGES_PER_LINK_AND_WAVE * self._table.link_count:
            reason = f"messages multiplied to {messages} at once in round {self.round}"
        else:
            return False
        self.interrupt(Verdict("not_converged", reason))
        return True

    def _take(self, events: list[Event]) -> None:
        for event in events:
            if event.kind == MISSED:
                self._miss(event)
            elif event.node == CS:
                self._inbox.append(event)
            else:
                self.due.append(event)
                if event.source == CS:
                    self._has_heard_server = True

    def _miss(self, miss: Event) -> None:
        """Whoever waits does so until the deadline or, with none, until it is given up on."""
        assert isinstance(miss, Miss)
        source, node = miss.source, miss.node
        self._has_missed = True
        if self._server is not None:
            waits = self._server_waits_until(miss)
            self._awaits_missing_until = max(waits, self._awaits_missing_until or 0.0)
        if node == CS:
            return
        deadline = inf if source == CS else self._table.links[source][node].deadline
        if self._wants_timeouts[node]:
            waits = miss.time if deadline == inf else self._clocks[source] + deadline
            self.due.append(Event(time=waits, kind=MISSED, source=source, node=node))
        else:
            waits = min(miss.expected, self._clocks[source] + deadline)
            self._idle_until = max(waits, self._idle_until)

    def _server_waits_until(self, miss: Miss) -> float:
        table = self._table
        ap = miss.source if miss.node == CS else miss.node
        if table.deadline[ap] != inf:
            return self._round_start + table.deadline[ap]
        if miss.node == CS:
            return miss.time
        # All that the CS can notice is that the AP's answer does not come. That answer was never
        # made, so the AP's last report stands in for its size.
        answered = max(miss.expected, self._clocks[ap]) + table.compute[ap]
        way_back = table.travel_time(table.route(ap, CS), self._last_reports[ap])
        return max(miss.time, answered + way_back)

    def _is_server_due(self) -> bool:
        state = self._server_state
        if state is None or state.ending is not None or self.interruption is not None:
            return False
        return bool(self._inbox) or self._awaits_missing_until is not None

    def _close_round(self) -> None:
        if self.round > self._job.max_rounds:
            self._is_past_a_cap(0)
            return
        now = max(self._clocks[CS], self._awaits_missing_until or 0.0)
        reports: dict[int, Packet] = {}
        inbox, self._inbox = self._inbox, []
        for event in inbox:
            assert event.packet is not None
            if event.source in reports:
                self._inbox.append(event)  # an AP's second report waits for the next round
            else:
                reports[event.source] = event.packet
                now = event.time if event.time > now else now
        self._clocks[CS] = now
        self._awaits_missing_until = None

        self._call_server(reports)
        self._reporters = [event.source for event in self._inbox] if self._inbox else []
        self.round += 1
        self._waves = 0

    def _call_server(self, reports: dict[int, Packet] | None) -> None:
        assert self._server is not None
        downlinks = self._server.step_server(self.drop_offset, self.round, reports)
        if isinstance(downlinks, Verdict):
            return self.interrupt(downlinks)
        self._clocks[CS] = self._round_start = now = self._clocks[CS] + self._table.compute[CS]
        if isinstance(downlinks, dict):
            return self._take(self.transport.broadcast(downlinks, now, self.round))
        for shipment in downlinks:
            shipment.ready = now
        if downlinks:
            self._take(self.transport.carry(downlinks, self.round))
        if self._reporters:
            self._time_out_unanswered({shipment.destination for shipment in downlinks})
        return None

    def _time_out_unanswered(self, answered: set[int]) -> None:
        """An AP waits for the timeout, and until the shortest answer could have reached it."""
        table, now = self._table, self._clocks[CS]
        for ap in sorted(set(self._reporters) - answered):
            if self._wants_timeouts[ap]:
                route = table.route(CS, ap)
                sent = max(now, self.transport.free_at(route[0]))
                waits = max(now + route[-1].timeout, sent + table.travel_time(route, None))
                self.due.append(Event(time=waits, kind=MISSED, source=CS, node=ap))
