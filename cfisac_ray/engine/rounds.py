"""Round timing: the CS waits for every report, and answers them together.

- APs are stepped in waves. A wave delivers everything that was in flight to an AP.
- With a server, a round ends when no wave is due and the CS is called; what APs send after its
  downlinks belongs to the next round. With no server, each wave is a round.
- The CS is called with no reports only after a loss, and never after it has finished.
- Only a deadline makes a node stop waiting before the missing message could have reached it.
- A step that would start after the slot's end is not taken, so nobody knows what it would have
  sent. Whoever may have been waiting for that waits past the end too, or until a deadline.

With no deadline, a node waits:

- for a lost message, or a silent AP's, until its last try has timed out and could have travelled
  the rest of the route, with one try on each link, the largest jitter and no queue;
- for the report of an AP that itself missed a message, until the AP could have received that
  message, and a report as large as its last could have reached the CS;
- for an answer that the CS never sent, for the timeout of the AP's own link after the CS's step,
  and until the shortest message could have arrived.
"""

from math import inf
from operator import attrgetter

from cfisac_ray.engine.addressing import Step
from cfisac_ray.engine.host import NO_STEP, NOT_TAKEN, Reply
from cfisac_ray.engine.scheduler import MESSAGES_PER_LINK, Scheduler
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import MISSED, REPORTS, START, Event, Miss, Shipment
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.statuses import Verdict

_node_of = attrgetter("node")


class RoundScheduler(Scheduler):
    def start(self) -> None:
        self._round_start = 0.0
        self._waves = 0
        self._inbox: list[Event] = []
        self._reporters: list[int] = []
        self._last_reports: dict[int, Packet] = {}
        #: When the CS stops waiting for reports that will not come, if it is to be called for that.
        self._awaits_missing_until = 0.0 if self._must_decide else None
        #: Within a slot: the APs that each has sent to, and those that wait for a step not taken.
        self._listeners: dict[int, set[int]] = {}
        self._held_up: set[int] = set()
        if self._server is not None:
            self._call_server(START, None)
            self._server_state = self._server.server_state(self.cast)

    def advance(self, replies: list[Reply]) -> None:
        """Carry what the wave's steps sent, and call the CS if that ends the round."""
        table, clocks = self._table, self._clocks
        if self._until < inf:
            self._hold_up_listeners(replies)
        shipments: list[Shipment] = []
        for event, reply in zip(self.due, replies, strict=True):
            ap, time = event.node, event.time
            now = (time if time > clocks[ap] else clocks[ap]) + table.compute[ap]
            if not isinstance(reply, list):
                if isinstance(reply, Verdict):
                    return self._fail(reply, replies)
                assert isinstance(reply, Step) and isinstance(reply.sent, list)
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
        if self._times_by_round is not None:
            self._note_time()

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
        for event in self.due if self._held_up else ():
            if event.node in self._held_up:
                event.time = inf
        return None

    def _hold_up_listeners(self, replies: list[Reply]) -> None:
        for event, reply in zip(self.due, replies, strict=True):
            ap = event.node
            if event.kind != START and event.source > CS:
                self._listeners.setdefault(event.source, set()).add(ap)
            if reply == NOT_TAKEN:
                for listener in self._listeners.get(ap, ()):
                    if self._table.first_link(ap, listener).deadline == inf:
                        self._held_up.add(listener)
                self._miss(Miss(inf, MISSED, ap, CS, expected=inf))

    def _is_past_a_cap(self, messages: int) -> bool:
        self._waves += 1
        if self.round > self._last_round:
            self._give_up_at_max_rounds()
        elif self._waves > self._max_rounds + 4 * len(self._wants_timeouts):
            self._give_up(f"APs never stopped sending to one another in round {self.round}")
        elif messages > MESSAGES_PER_LINK * self._table.link_count:
            self._give_up(
                f"messages multiplied to {messages} at once in round {self.round}; answer once for "
                "each exchange, not for each neighbour's message"
            )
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
                    self._reached.add(event.node)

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
        if source == CS:
            self._passed_over.add(node)
        deadline = inf if source == CS else self._table.first_link(source, node).deadline
        if self._is_waiting(node):
            waits = miss.time if deadline == inf else self._clocks[source] + deadline
            self.due.append(Event(time=waits, kind=MISSED, source=source, node=node))
        else:  # The AP is not woken, but the run lasts until it could have had the message.
            waits = min(miss.expected, self._clocks[source] + deadline)
            self._idle_until = max(waits, self._idle_until)

    def _is_waiting(self, ap: int) -> bool:
        """Whether it is to be woken for a message that does not come."""
        is_decided = self._must_decide and self._server_state and self._server_state.is_finished
        return self._wants_timeouts[ap] and not is_decided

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
        way_back = table.travel_time(table.route(ap, CS), self._last_reports.get(ap))
        return max(miss.time, answered + way_back)

    def _is_server_due(self) -> bool:
        state = self._server_state
        if state is None or state.is_finished or self.interruption is not None:
            return False
        return bool(self._inbox) or self._awaits_missing_until is not None

    def _close_round(self) -> None:
        if self.round > self._last_round:
            return self._give_up_at_max_rounds()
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

        if now <= self._until:
            self._call_server(REPORTS, reports)
        else:
            self._inbox = []
        self._reporters = [event.source for event in self._inbox] if self._inbox else []
        self.round += 1
        self._waves = 0
        return None

    def _call_server(self, kind: str, reports: dict[int, Packet] | None) -> None:
        assert self._server is not None
        now, number = self._clocks[CS], self.exchange.number
        downlinks = self._server.step(self.cast, self.round, CS, kind, number, reports, now)
        if downlinks is NO_STEP:
            return None
        if isinstance(downlinks, Verdict):
            return self.interrupt(downlinks)
        now += self._table.compute[CS]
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
            answered = {shipment.destination for shipment in downlinks}
            if self._must_decide:  # a decision needs no answer, and may need a second report
                answered |= {event.source for event in self._inbox}
            self._time_out_unanswered(answered)
        return None

    def _time_out_unanswered(self, answered: set[int]) -> None:
        """An AP waits for the timeout, and until the shortest answer could have reached it."""
        table, now = self._table, self._clocks[CS]
        for ap in sorted(set(self._reporters) - answered):
            if self._is_waiting(ap):
                route = table.route(CS, ap)
                sent = max(now, self.transport.free_at(route[0]))
                waits = max(now + route[-1].timeout, sent + table.travel_time(route, None))
                self.due.append(Event(time=waits, kind=MISSED, source=CS, node=ap))
