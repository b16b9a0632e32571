"""Carries packets over the links, hop by hop, on the virtual clock, and meters every hop.

A hop is store-and-forward, and each direction of a link sends one frame at a time. What does not
arrive is a `Miss` at its destination.
"""

from heapq import heappop, heappush
from math import inf
from operator import attrgetter
from typing import Any, NamedTuple

from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import MESSAGE, MISSED, Event, Miss, Shipment
from cfisac_ray.fronthaul.link import Link, Passage, Try
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import DELIVERED, LATE, LOST, SampleBudget, pack_row
from cfisac_ray.fronthaul.timetable import Timetable
from cfisac_ray.fronthaul.topology import CS

_new = tuple.__new__  # makes a Departure in half the time that its own constructor takes


class Departure(NamedTuple):
    """A packet that waits for its next link. No two have the same first three fields."""

    time: float
    order: Any  # among the messages that are ready at one time
    far_end: int  # of that link
    sender: int
    round: int
    packet: Packet
    route: list[Link]  # the links that are left; of a broadcast, just the next
    latest: float = inf  # the last arrival that counts
    is_broadcast: bool = False


class Transport:
    """One exchange's use of the links, which begins at time 0 and is cut off at `until`.

    A message that is under way then is metered as late, and one that is ready only afterwards is
    never sent. Their receivers wait on, past the end; with `gives_up`, they miss them. Then the
    APs' first round is metered even with no time left, so that an overload lowers no load.

    `key` names the exchange in the draws of loss and jitter, and `tag` starts its rows in the log.
    """

    def __init__(
        self,
        table: LinkTable,
        key: tuple[int, ...],
        tag: tuple[int, int, int] = (0, 0, 0),
        samples: SampleBudget | None = None,
        until: float = inf,
        gives_up: bool = False,
    ) -> None:
        self._table, self._key, self._tag, self._samples = table, key, tag, samples
        self._until, self._gives_up = until, gives_up
        self._free_at: dict[Link, float] = {}
        self._timetables: dict[Link, Timetable] = {}
        self._sent: dict[tuple[Link, int], int] = {}
        #: A heap of what has been sent and has a link still to cross.
        self.departures: list[Departure] = []
        self.log = bytearray()
        #: Under event timing, what the CS sends before it has heard anything counts as of this one.
        self.first_round = 1

    def send(self, shipment: Shipment, round_number: int, order: Any) -> None:
        source, packet = shipment.source, shipment.packet
        route = self._table.route(source, shipment.destination)
        first = (shipment.ready, order, route[0].destination)
        heappush(
            self.departures, Departure(*first, source, round_number, packet, route, shipment.latest)
        )

    def send_to_all(
        self, packets: dict[str, Packet], ready: float, round_number: int, order: Any
    ) -> None:
        """From the CS to its audience, once on each link. `packets` is by number format."""
        for node in self._table.onward[CS]:
            link = self._table.links[CS][node]
            packet = packets[link.number_format]
            departure = Departure(ready, order, node, CS, round_number, packet, [link], inf, True)
            heappush(self.departures, departure)

    def advance(self) -> tuple[Departure, list[Event]]:
        """Takes the earliest departure over its link. The events are at its destinations."""
        departure = heappop(self.departures)
        ready, order, _, sender, round_number, packet, route, latest, is_broadcast = departure
        rest, first_round = route[1:], self.first_round
        round_on_link = round_number if round_number > first_round else first_round
        event = self._hop(route[0], packet, ready, round_on_link, inf if rest else latest)
        event.source = sender
        if is_broadcast:
            return departure, self._pass_on(departure, event)
        if not rest:
            return departure, [event]
        if event.packet is None:
            return departure, [self._missed_beyond(event, rest, packet)]
        far_end = rest[0].destination
        onward = (
            event.time,
            order,
            far_end,
            sender,
            round_number,
            event.packet,
            rest,
            latest,
            False,
        )
        heappush(self.departures, _new(Departure, onward))
        return departure, []

    def carry(self, shipments: list[Shipment], round_number: int) -> list[Event]:
        """Sends, and advances until nothing is under way. The events are in the same order."""
        if self._table.is_star:  # no two routes share a link, so there is nothing to order
            links, hop = self._table.links, self._hop
            events = []
            for each in shipments:
                link = links[each.source][each.destination]
                events.append(hop(link, each.packet, each.ready, round_number, each.latest))
            return events
        for number, shipment in enumerate(shipments):
            self.send(shipment, round_number, number)
        by_number: dict[int, Event] = {}
        while self.departures:
            departure, arrived = self.advance()
            if arrived:
                by_number[departure.order] = arrived[0]
        return [by_number[number] for number in range(len(shipments))]

    def broadcast(self, packets: dict[str, Packet], ready: float, round_number: int) -> list[Event]:
        """Likewise for `send_to_all`. The events are in the order of the APs."""
        table, events = self._table, []
        if table.is_star:
            links, hop = table.links[CS], self._hop
            for node in table.onward[CS]:
                link = links[node]
                events.append(hop(link, packets[link.number_format], ready, round_number, inf))
            return events
        self.send_to_all(packets, ready, round_number, 0)
        while self.departures:
            events += self.advance()[1]
        return sorted(events, key=attrgetter("node"))

    def free_at(self, link: Link) -> float:
        """When the first try of the link's latest message ends. Resends may be booked beyond."""
        return self._free_at.get(link, 0.0)

    def repeat(self, link: Link, payload_bytes: int, sent: float, round_number: int) -> list[Try]:
        """The tries of a message in a run's log. Give it all of them, in the order of the log."""
        return self._send(link, payload_bytes, payload_bytes, sent, round_number).tries

    def _pass_on(self, departure: Departure, first: Event) -> list[Event]:
        """A broadcast has reached a node, or has been missed there and so by all behind it."""
        table, (_, order, _, _, round_number, packet, *_) = self._table, departure
        events = [first]
        for event in events:  # the misses grow it, level by level
            for node in table.onward[event.node]:
                route = [table.links[event.node][node]]
                if event.packet is None:
                    events.append(self._missed_beyond(event, route, packet))
                    continue
                copy = (event.time, order, node, CS, round_number, event.packet, route, inf, True)
                heappush(self.departures, _new(Departure, copy))
        return [event for event in events if event.node in table.audience]

    def _missed_beyond(self, miss: Event, route: list[Link], packet: Packet) -> Miss:
        """The node at the end of `route` waits until the lost packet could have come that far."""
        assert isinstance(miss, Miss)
        expected = miss.expected + self._table.travel_time(route, packet)
        node = route[-1].destination
        return Miss(max(miss.time, expected), MISSED, miss.source, node, expected=expected)

    def _hop(
        self, link: Link, packet: Packet, ready: float, round_number: int, latest: float
    ) -> Event:
        """Over one link. A packet that arrives after `latest` is late."""
        table, source, destination = self._table, link.source, link.destination
        if self._gives_up and self._until < latest:
            latest = self._until
        if ready >= self._until and not (
            self._gives_up and source != CS and round_number == self.first_round and ready < inf
        ):
            if latest <= self._until:
                return Miss(inf, MISSED, source, destination, expected=inf)
            return Event(inf, MESSAGE, source, destination, packet)
        if packet.number_format != link.number_format:
            packet = table.recode(packet, link)
        size = len(packet.payload)
        total, scalars, saturated = size, packet.scalars, packet.saturated
        if table.blocks > 1:
            total, scalars, saturated = table.in_all_blocks(packet)
        start = self._free_at.get(link, 0.0)
        if start < ready:
            start = ready
        if round_number >= table.silent_from[source]:
            # A silent AP puts nothing on the wire. To the receiver, all its tries seem lost.
            unused = Timetable(link.seconds_per_byte)
            return _lost(link, link.send(size, total, start, unused, None))

        if link.is_ideal and round_number < table.silent_from[destination]:
            wire_bytes = link.once_on_wire(total)
            self._free_at[link] = end = start + wire_bytes * link.seconds_per_byte
            time = end + link.latency
            outcome = DELIVERED if time <= latest else LATE
        else:
            passage = self._send(link, size, total, start, round_number)
            wire_bytes, start, time = passage.wire_bytes, passage.start, passage.completion
            if passage.arrival == inf:
                miss = _lost(link, passage)
                time, outcome = miss.time, LOST
            elif passage.arrival <= latest:
                # At the deadline the receiver makes do with the resource blocks that it has.
                time, outcome = min(time, latest), DELIVERED
            else:
                outcome = LATE

        kind, kinds, sample = packet.kind, table.kinds, -1
        if self._samples is not None and self._samples.admits(packet):
            sample = len(table.samples)
            table.samples.append(packet)
        run, phase, exchange = self._tag
        self.log += pack_row(
            run,
            phase,
            exchange,
            round_number,
            source,
            destination,
            kinds[kind] if kind in kinds else kinds.setdefault(kind, len(kinds)),
            LATE if outcome == DELIVERED and time > self._until else outcome,
            sample,
            1,
            scalars,
            total,
            wire_bytes,
            saturated,
            start,
            time,
        )
        if outcome == DELIVERED:
            return Event(time, MESSAGE, source, destination, packet)
        if outcome == LOST:
            return miss
        return Miss(time, MISSED, source, destination, expected=time)

    def _send(self, link: Link, size: int, total: int, ready: float, round_number: int) -> Passage:
        if link not in self._timetables:
            self._timetables[link] = Timetable(link.seconds_per_byte)
        is_heard = round_number < self._table.silent_from[link.destination]
        chance = self._chance(link, round_number) if is_heard else None
        passage = link.send(size, total, ready, self._timetables[link], chance)
        self._free_at[link] = passage.first_try_end
        return passage

    def _chance(self, link: Link, round_number: int) -> bytes:
        self._sent[link, round_number] = count = self._sent.get((link, round_number), 0) + 1
        homes = self._table.topology.homes
        ends = homes[link.source], homes[link.destination]
        return repr((*self._key, *ends, round_number, count)).encode()


def _lost(link: Link, passage: Passage) -> Miss:
    """However short the timeout, the receiver waits until the last try could have arrived."""
    expected = passage.last_try_end + link.latency + link.jitter
    time = max(passage.last_try_end + link.timeout, expected)
    return Miss(time, MISSED, link.source, link.destination, expected=expected)
