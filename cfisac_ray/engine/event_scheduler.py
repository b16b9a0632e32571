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

from collections.abc import Sequence
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import Any, NamedTuple

from cfisac_ray.engine.addressing import Answered, Step
from cfisac_ray.engine.job import Ending, Job
from cfisac_ray.engine.node_runner import Downlinks, NodeRunner, Reply
from cfisac_ray.engine.scheduler import MESSAGES_PER_LINK, Scheduler
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import MESSAGE, TIMER, Event, Shipment
from cfisac_ray.fronthaul.link import Link
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.statuses import Verdict

# The kinds, in their order at one instant. All nodes have started before any of them.
_ARRIVAL, _TIMER, _DEPARTURE = range(3)


class _Pending(NamedTuple):
    """An event in the future. No two have the same first five fields."""

    time: float
    kind: int
    sender: int
    sequence: int
    node: int  # where it happens; of a departure, the far end of the link
    round: int = 0
    packet: Packet | None = None
    timer: int = 0  # its number
    route: Sequence[Link] = ()  # of a departure: the links that are left
    latest: float = inf  # of a departure: the last arrival that counts
    is_broadcast: bool = False


class EventScheduler(Scheduler):
    def __init__(
        self,
        job: Job,
        drop_offset: int,
        realization: int,
        table: LinkTable,
        server: NodeRunner | None,
    ) -> None:
        super().__init__(job, drop_offset, realization, table, server)
        self._at_aps: list[_Pending] = []
        self._elsewhere: list[_Pending] = []  # on the links and at the CS
        self._sequence = count()
        self._rounds = [1] * job.network.aps + [0]  # by node; the CS is last
        self._timers_until = inf
        self._cancelled: set[tuple[int, int]] = set()  # timers, by node and number
        self._has_lost_reports = self._has_called_server = False
        self._steps_left = event_cap(job, table)
        self._most_pending = MESSAGES_PER_LINK * table.link_count + job.max_rounds
        if server is not None:
            downlinks = server.step_server(drop_offset, self.round, None)
            if not isinstance(downlinks, Verdict):
                self._server_state = server.server_state(drop_offset)
            self._after_server_step(0.0, downlinks)

    def advance(self, replies: list[Reply]) -> None:
        clocks = self._clocks
        for event, reply in zip(self.due, replies, strict=True):
            if isinstance(reply, Verdict):
                return self._fail(reply, replies)
            ap = event.node
            self._after_step(ap, event.time if event.time > clocks[ap] else clocks[ap], reply)
        if self.times_by_round is not None:
            self.times_by_round[self.round - 1] = self.time_s
        self._steps_left -= len(self.due)
        self.due = []

        at_aps, elsewhere = self._at_aps, self._elsewhere
        while not self.due and self.interruption is None and (at_aps or elsewhere):
            if elsewhere and (not at_aps or elsewhere[0] < at_aps[0]):
                pending = heappop(elsewhere)
                if pending.kind == _DEPARTURE:
                    self._depart(pending)
                else:
                    self._call_server(pending)
            else:
                self._gather_wave()
        return None

    def ending(self) -> Ending:
        # A server that hears reports and has nothing to say is not cut off from its APs.
        self._has_missed |= self._has_lost_reports and not self._has_called_server
        return super().ending()

    def _gather_wave(self) -> None:
        at_aps, clocks, rounds = self._at_aps, self._clocks, self._rounds
        first = at_aps[0].time
        horizon = first + self._table.least_latency
        # A step of the CS may finish the run, so no timer is taken ahead of one.
        server_turn = self._elsewhere[0].time if self._elsewhere else inf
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
                    self._has_heard_server = True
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
        if time > self._job.slot_s or clock > self._job.slot_s:
            self._idle_until = inf
            return False
        return True

    def _call_server(self, pending: _Pending) -> None:
        server, state, clock = self._server, self._server_state, self._clocks[CS]
        assert server is not None and state is not None
        if state.ending is not None or self._is_cancelled(pending):
            return
        if not self._may_start(pending.time, clock):
            return
        state.now_s = now = max(pending.time, clock)
        self._steps_left -= 1
        if pending.packet is None:
            downlinks = server.step_server(self.drop_offset, self.round, None, pending.timer)
        else:
            self._has_called_server = True
            self._rounds[CS] = max(self._rounds[CS], pending.round)
            reports = {pending.sender: pending.packet}
            downlinks = server.step_server(self.drop_offset, self.round, reports)
        self._after_server_step(now, downlinks)

    def _after_server_step(self, start: float, downlinks: Downlinks) -> None:
        if isinstance(downlinks, Verdict):
            return self.interrupt(downlinks)
        self._after_step(CS, start, downlinks)
        if self._server_state and self._server_state.ending is not None:
            self._timers_until = self._clocks[CS]
        return None

    def _after_step(self, node: int, start: float, sent: Answered | Step[Any]) -> None:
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
                heappush(self._elsewhere if node == CS else self._at_aps, pending)
            self._check_caps()
            sent = sent.sent
        self._clocks[node] = end
        if not sent:
            return
        self._check_caps()
        round_number = self._rounds[node]
        if round_number > self._job.max_rounds:
            self._give_up_at_max_rounds()
        elif isinstance(sent, dict):
            first = _Pending(end, _DEPARTURE, CS, next(self._sequence), CS, round_number)
            for child in table.topology.children[CS]:
                link = table.links[CS][child]
                self._pass_on(first, end, link, sent[link.number_format])
        else:
            for shipment in sent:
                self._send(shipment, end, round_number)

    def _check_caps(self) -> None:
        if self._steps_left < 0:
            cap = event_cap(self._job, self._table)
            self._give_up(f"still busy after {cap:,} events, which is the cap for this max_rounds")
        elif (pending := len(self._at_aps) + len(self._elsewhere)) > self._most_pending:
            self._give_up(f"events multiplied to {pending:,} at once")

    def _send(self, shipment: Shipment, ready: float, round_number: int) -> None:
        source, destination = shipment.source, shipment.destination
        route = self._table.route(source, destination)
        latest = inf if source == CS else ready + route[0].deadline
        pending = _Pending(
            ready,
            _DEPARTURE,
            source,
            next(self._sequence),
            route[0].destination,
            round_number,
            shipment.packet,
            0,
            route,
            latest,
        )
        heappush(self._elsewhere, pending)

    def _pass_on(self, broadcast: _Pending, ready: float, link: Link, packet: Packet) -> None:
        copy = _Pending(
            ready,
            _DEPARTURE,
            CS,
            broadcast.sequence,
            link.destination,
            broadcast.round,
            packet,
            0,
            (link,),
            inf,
            True,
        )
        heappush(self._elsewhere, copy)

    def _depart(self, pending: _Pending) -> None:
        ready, _, sender, sequence, node, round_number, packet, _, route, latest, is_broadcast = (
            pending
        )
        assert packet is not None
        is_last = len(route) == 1
        # What the CS sends before it has heard anything belongs to the first round.
        event = self.transport.hop(
            route[0], packet, ready, round_number or 1, latest if is_last else inf
        )
        time, packet = event.time, event.packet
        if packet is None:
            self._has_missed |= sender == CS
            self._has_lost_reports |= route[-1].destination == CS
            return
        if not is_last:
            onward = pending._replace(
                time=time, node=route[1].destination, packet=packet, route=route[1:]
            )
            heappush(self._elsewhere, onward)
            return
        if node >= CS:
            arrival = _Pending(time, _ARRIVAL, sender, sequence, node, round_number, packet)
            heappush(self._elsewhere if node == CS else self._at_aps, arrival)
        if is_broadcast:
            for child in self._table.topology.children[node]:
                self._pass_on(pending, time, self._table.links[node][child], packet)


def event_cap(job: Job, table: LinkTable) -> int:
    """In each of `max_rounds`, a message may go each way on every link, and a timer per node."""
    return job.max_rounds * (table.link_count + job.network.aps + 1)
