"""Event timing: each message is handled when it arrives, and nodes have clocks and timers.

- Everything happens in one total order: by time, kind, sender and the sender's own count.
- A busy node takes its events in that order, each as soon as it is free.
- Nobody is told of a message that is lost or late.
- Once the CS has finished, it is called no more and later timers are cancelled. What is under
  way to an AP is still delivered.
- A message's round is the length of the longest chain of exchanges that led to it.

A wave holds events of different times. That changes nothing, since they lie closer together than
any message can travel, and no two of them are at one AP.
"""

from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import NamedTuple

from cfisac_ray.engine.addressing import Sent, Step
from cfisac_ray.engine.host import NO_STEP, Reply
from cfisac_ray.engine.phase import Ending
from cfisac_ray.engine.scheduler import MESSAGES_PER_LINK, Scheduler
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import MESSAGE, REPORTS, START, TIMER, Event
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.statuses import Verdict

# The kinds, in their order at one instant. All nodes have started before, and packets depart after.
_ARRIVAL, _TIMER = range(2)


class _Pending(NamedTuple):
    """An event in the future. No two have the same first five fields."""

    time: float
    kind: int
    sender: int
    sequence: int
    node: int  # where it happens
    round: int = 0
    packet: Packet | None = None
    timer: int = 0  # its number


class EventScheduler(Scheduler):
    def start(self) -> None:
        aps, links = len(self._wants_timeouts), self._table.link_count
        self._at_aps: list[_Pending] = []
        self._at_server: list[_Pending] = []
        self._sequence = count()
        self._rounds = [self.round] * aps + [self.round - 1]  # by node; the CS is last
        self._timers_until = inf
        self._cancelled: set[tuple[int, int]] = set()  # timers, by node and number
        self._has_lost_reports = self._has_called_server = False
        self._owes_last_call = self._must_decide
        # In each round, a message may go each way on every link, and each node may have a timer.
        self._steps_left = self._most_steps = self._max_rounds * (links + aps + 1)
        self._most_pending = MESSAGES_PER_LINK * links + self._max_rounds
        if self._server is not None:
            self._step_server(START, self.exchange.number, None, 0.0)

    def advance(self, replies: list[Reply]) -> None:
        clocks = self._clocks
        for event, reply in zip(self.due, replies, strict=True):
            if isinstance(reply, Verdict):
                return self._fail(reply, replies)
            ap = event.node
            self._after_step(ap, event.time if event.time > clocks[ap] else clocks[ap], reply)
        self._note_time()
        self._steps_left -= len(self.due)
        self.due = []

        at_aps, at_server, departures = self._at_aps, self._at_server, self.transport.departures
        while not self.due and self.interruption is None:
            is_servers = at_server and (not at_aps or at_server[0] < at_aps[0])
            first = at_server if is_servers else at_aps
            if departures and (not first or departures[0].time < first[0].time):
                self._depart()
            elif is_servers:
                self._call_server(heappop(at_server))
            elif at_aps:
                self._gather_wave()
            elif self._owes_last_call and self._server_state and not self._server_state.is_finished:
                self._owes_last_call = False
                now = max(clocks[CS], min(self._needed_s(), self.exchange.until))
                self._step_server(REPORTS, CS, {}, now)
            else:
                break
        return None

    def ending(self) -> Ending:
        # A server that hears reports and has nothing to say is not cut off from its APs.
        self._has_missed |= self._has_lost_reports and not self._has_called_server
        return super().ending()._replace(next_round=self.round + 1)

    def _gather_wave(self) -> None:
        at_aps, clocks, rounds = self._at_aps, self._clocks, self._rounds
        first = at_aps[0].time
        horizon = first + self._table.least_latency
        # A step of the CS may finish the run, so no timer is taken ahead of one.
        elsewhere = self._at_server[:1] + self.transport.departures[:1]
        server_turn = min((each.time for each in elsewhere), default=inf)
        # With a server, a round ends with its answer. With none, each hop ends one.
        has_server = self._server is not None
        taken: set[int] = set()
        deferred = []
        while at_aps:
            pending = at_aps[0]
            time, kind, sender, _, ap, round_number, packet = pending[:7]
            if time > first and time >= (min(horizon, server_turn) if kind == _TIMER else horizon):
                break
            heappop(at_aps)
            if ap in taken:
                deferred.append(pending)
                if len(deferred) > len(taken):
                    break  # Many events at one AP would be gone through again for each of them.
            elif not self._is_cancelled(pending) and self._may_start(time, clocks[ap]):
                taken.add(ap)
                if kind == _TIMER:
                    self.due.append(Event(time, TIMER, pending.timer, ap))
                    continue
                self.due.append(Event(time, MESSAGE, sender, ap, packet))
                if sender == CS:
                    self._reached.add(ap)
                round_number += sender == CS or not has_server
                if round_number > rounds[ap]:
                    rounds[ap] = round_number
                    self.round = max(self.round, round_number)
        for pending in deferred:
            heappush(at_aps, pending)

    def _is_cancelled(self, pending: _Pending) -> bool:
        return pending.kind == _TIMER and (
            pending.time > self._timers_until or (pending.node, pending.timer) in self._cancelled
        )

    def _may_start(self, time: float, clock: float) -> bool:
        """A step that would start after the slot's end is not taken, and cuts the run off."""
        if time > self._until or clock > self._until:
            self._idle_until = inf
            return False
        return True

    def _call_server(self, pending: _Pending) -> None:
        state, clock = self._server_state, self._clocks[CS]
        assert state is not None
        if state.is_finished or self._is_cancelled(pending):
            return
        if not self._may_start(pending.time, clock):
            return
        now = max(pending.time, clock)
        self._steps_left -= 1
        if pending.packet is None:
            self._step_server(TIMER, pending.timer, None, now)
        else:
            self._has_called_server = True
            self._rounds[CS] = max(self._rounds[CS], pending.round)
            self._step_server(REPORTS, CS, {pending.sender: pending.packet}, now)

    def _step_server(
        self, kind: str, number: int, reports: dict[int, Packet] | None, now: float
    ) -> None:
        assert self._server is not None
        reply = self._server.step(self.cast, self.round, CS, kind, number, reports, now)
        self._server_state = state = self._server.server_state(self.cast)
        if isinstance(reply, Verdict):
            self.interrupt(reply)
        elif reply is not NO_STEP:
            self._after_step(CS, now, reply)
            if state.is_finished:
                self._timers_until = self._clocks[CS]

    def _after_step(self, node: int, start: float, sent: Sent | Step) -> None:
        """Move the node's clock, and schedule its timers and the departures of its messages."""
        table, end = self._table, start + self._table.compute[node]
        if isinstance(sent, Step):
            end += sent.compute_s
            for timer in sent.timers:
                if timer.after_s is None:
                    self._cancelled.add((node, timer.tag))
                    continue
                due = end + timer.after_s
                pending = _Pending(due, _TIMER, node, next(self._sequence), node, timer=timer.tag)
                heappush(self._at_server if node == CS else self._at_aps, pending)
            self._check_caps()
            sent = sent.sent
        self._clocks[node] = end
        if not sent:
            return
        self._check_caps()
        if self._rounds[node] > self._last_round:
            self._give_up_at_max_rounds()
        elif isinstance(sent, dict):
            self.transport.send_to_all(sent, end, self._rounds[node], (CS, next(self._sequence)))
        else:
            for shipment in sent:
                shipment.ready = end
                if node != CS:
                    shipment.latest = end + table.first_link(node, shipment.destination).deadline
                self.transport.send(shipment, self._rounds[node], (node, next(self._sequence)))

    def _check_caps(self) -> None:
        pending = len(self._at_aps) + len(self._at_server) + len(self.transport.departures)
        if self._steps_left < 0:
            cap = self._most_steps
            self._give_up(
                f"still busy after {cap:,} events, the cap for this max_rounds; stop setting "
                "timers once done, or end the server with finish()"
            )
        elif pending > self._most_pending:
            self._give_up(f"events multiplied to {pending:,} at once; answer each with at most one")

    def _depart(self) -> None:
        departure, events = self.transport.advance()
        sender, sequence = departure.order
        for event in events:
            node, packet = event.node, event.packet
            if packet is not None:
                arrival = _Pending(
                    event.time, _ARRIVAL, sender, sequence, node, departure.round, packet
                )
                heappush(self._at_server if node == CS else self._at_aps, arrival)
                continue
            self._has_lost_reports |= node == CS
            if sender == CS:
                self._has_missed = True
                self._passed_over.add(node)
            if self._must_decide and event.time > self.exchange.until:
                self._idle_until = inf
