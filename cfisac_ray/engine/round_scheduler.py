"""Round timing: the CS waits for every report, and answers them together.

- APs are stepped in waves. A wave delivers everything that was in flight to an AP.
- With a server, a round ends when no wave is due and the CS is called; what APs send after its
  downlinks belongs to the next round. With no server, each wave is a round.
- The CS is called with no reports only after a loss, and never after it has finished.
- Only a deadline makes a node stop waiting before the missing message could have reached it.
"""

from math import inf
from operator import attrgetter

from cfisac_ray.engine.addressing import Step
from cfisac_ray.engine.job import Job
from cfisac_ray.engine.node_runner import NodeRunner, Reply
from cfisac_ray.engine.scheduler import MESSAGES_PER_LINK, Scheduler
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import MISSED, Event, Miss, Shipment
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.fronthaul.transport import Transport
from cfisac_ray.statuses import Verdict

_node_of = attrgetter("node")


class RoundScheduler(Scheduler):
    """`wants_timeouts` is by AP."""

    def __init__(
        self,
        job: Job,
        drop_offset: int,
        realization: int,
        table: LinkTable,
        server: NodeRunner | None,
        wants_timeouts: list[bool],
        transport: Transport | None = None,
    ) -> None:
        super().__init__(job, drop_offset, realization, table, server, transport)
        self._wants_timeouts = wants_timeouts
        self._round_start = 0.0
        self._waves = 0
        self._inbox: list[Event] = []
        self._reporters: list[int] = []
        self._last_reports: list[Packet | None] = [None] * job.network.aps
        self._awaits_missing_until: float | None = None
        if server is not None:
            self._call_server(None)
            if self.interruption is None:
                self._server_state = server.server_state(drop_offset)

    def advance(self, replies: list[Reply]) -> None:
        """Carry what the wave's steps sent, and call the CS if that ends the round."""
        table, clocks = self._table, self._clocks
        shipments: list[Shipment] = []
        for event, reply in zip(self.due, replies, strict=True):
            ap, time = event.node, event.time
            now = (time if time > clocks[ap] else clocks[ap]) + table.compute[ap]
            if not isinstance(reply, list):
                if isinstance(reply, Verdict):
                    return self._fail(reply, replies)
                now, reply = now + reply.compute_s, reply.sent
            clocks[ap] = now
            for shipment in reply:
                shipment.ready = now
                if shipment.destination == CS:
                    self._reporters.append(ap)
                    self._last_reports[ap] = shipment.packet
                    shipment.latest = self._round_start + table.deadline[ap]
                else:
                    shipment.latest = now + table.first_link(ap, shipment.destination).deadline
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
            self._give_up_at_max_rounds()
        elif self._waves > cap + 4 * aps:
            self._give_up(f"APs never stopped sending to one another in round {self.round}")
        elif messages > MESSAGES_PER_LINK * self._table.link_count:
            self._give_up(f"messages multiplied to {messages} at once in round {self.round}")
        return self.interruption is not None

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
        deadline = inf if source == CS else self._table.first_link(source, node).deadline
        if self._wants_timeouts[node]:
            waits = miss.time if deadline == inf else self._clocks[source] + deadline
            self.due.append(Event(time=waits, kind=MISSED, source=source, node=node))
        else:  # The AP is not woken, but the run lasts until it could have had the message.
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
        now = self._clocks[CS] + self._table.compute[CS]
        if isinstance(downlinks, Step):
            now, downlinks = now + downlinks.compute_s, downlinks.sent
        self._clocks[CS] = self._round_start = now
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
