"""Carries packets over the links, hop by hop, on the virtual clock, and meters every hop.

A hop is store-and-forward, and each direction of a link sends one frame at a time.
"""

import heapq
from array import array
from collections.abc import Iterable
from math import inf

from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import MESSAGE, MISSED, Event, Miss, Shipment
from cfisac_ray.fronthaul.link import Link, Passage, Try
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import (
    DELIVERED,
    LATE,
    LOST,
    ROW_LENGTH,
    FirstPackets,
    MessageLog,
    pack_row,
)
from cfisac_ray.fronthaul.timetable import Timetable
from cfisac_ray.fronthaul.topology import CS

_OUTCOME_FROM_END = MessageLog._fields.index("outcome") - ROW_LENGTH


class Transport:
    """One run's use of the links. What does not arrive is a `Miss` at its destination."""

    def __init__(
        self, table: LinkTable, run: int, key: tuple[int, ...], packets: FirstPackets | None
    ) -> None:
        self._table, self._run, self._key = table, run, key
        self._free_at: dict[Link, float] = {}
        self._timetables: dict[Link, Timetable] = {}
        self._sent: dict[tuple[Link, int], int] = {}
        self.log = array("q")
        #: Where asked for, the packets of the first rows of the log.
        self.packets = packets

    def carry(self, shipments: list[Shipment], round_number: int) -> list[Event]:
        """Take each shipment to its destination. The events are in the same order."""
        if not self._table.is_star:
            return self._carry_over_routes(shipments, round_number)
        links, hop = self._table.links, self.hop
        events = []
        for each in shipments:
            link = links[each.source][each.destination]
            events.append(hop(link, each.packet, each.ready, round_number, each.latest))
        return events

    def broadcast(self, packets: dict[str, Packet], ready: float, round_number: int) -> list[Event]:
        """From the CS to every AP, once on each link. `packets` is by number format."""
        table, hop = self._table, self.hop
        events = []
        for link in self._broadcast_links(CS):
            events.append(hop(link, packets[link.number_format], ready, round_number, inf))
        if table.is_star:
            return events
        for event in events:  # it grows, level by level
            for link in self._broadcast_links(event.node):
                if event.packet is None:
                    packet = packets[table.downlink_format[link.destination]]
                    events.append(self._missed_beyond(event, [link], packet))
                else:
                    events.append(hop(link, event.packet, event.time, round_number, inf))
                events[-1].source = CS
        return sorted((event for event in events if event.node > CS), key=lambda event: event.node)

    def free_at(self, link: Link) -> float:
        """When the first try of the link's latest message ends. Resends may be booked beyond."""
        return self._free_at.get(link, 0.0)

    def repeat(self, link: Link, payload_bytes: int, sent: float, round_number: int) -> list[Try]:
        """The tries of a message in a run's log. Give it all of them, in the order of the log."""
        return self._send(link, payload_bytes, 1, sent, round_number).tries

    def _broadcast_links(self, node: int) -> Iterable[Link]:
        """Those on which a broadcast leaves the node."""
        links = self._table.links[node]
        if node == CS:
            return links.values()
        return [links[child] for child in self._table.topology.children[node]]

    def _carry_over_routes(self, shipments: list[Shipment], round_number: int) -> list[Event]:
        """Routes share links, so hops are taken in the order of time."""
        routes = [self._table.route(each.source, each.destination) for each in shipments]
        waiting = [(each.ready, number, 0, each.packet) for number, each in enumerate(shipments)]
        heapq.heapify(waiting)
        events: dict[int, Event] = {}
        while waiting:
            ready, number, hops, packet = heapq.heappop(waiting)
            shipment, link = shipments[number], routes[number][hops]
            is_last = link.destination == shipment.destination
            latest = shipment.latest if is_last else inf
            event = self.hop(link, packet, ready, round_number, latest)
            if is_last or event.packet is None:
                if not is_last:
                    event = self._missed_beyond(event, routes[number][hops + 1 :], packet)
                event.source = shipment.source
                events[number] = event
            else:
                heapq.heappush(waiting, (event.time, number, hops + 1, event.packet))
        return [events[number] for number in range(len(shipments))]

    def _missed_beyond(self, miss: Event, route: list[Link], packet: Packet) -> Miss:
        """The node at the end of `route` waits until the lost packet could have come that far."""
        assert isinstance(miss, Miss)
        expected = miss.expected + self._table.travel_time(route, packet)
        node = route[-1].destination
        return Miss(max(miss.time, expected), MISSED, miss.source, node, expected=expected)

    def hop(
        self, link: Link, packet: Packet, ready: float, round_number: int, latest: float
    ) -> Event:
        """Over one link. A packet that arrives after `latest` is late."""
        table, source, destination = self._table, link.source, link.destination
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
            wire_bytes = link.wire_bytes.get(total) or link.wire_bytes.setdefault(
                total, sum(link.frames(total))
            )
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

        kind, kinds = packet.kind, table.kinds
        self.log.frombytes(
            pack_row(
                self._run,
                round_number,
                source,
                destination,
                kinds[kind] if kind in kinds else kinds.setdefault(kind, len(kinds)),
                scalars,
                total,
                wire_bytes,
                saturated,
                outcome,
                start,
                time,
            )
        )
        if self.packets is not None:
            self.packets.add(packet)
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
        return repr((*self._key, link.source, link.destination, round_number, count)).encode()


def _lost(link: Link, passage: Passage) -> Miss:
    """However short the timeout, the receiver waits until the last try could have arrived."""
    expected = passage.last_try_end + link.latency + link.jitter
    time = max(passage.last_try_end + link.timeout, expected)
    return Miss(time, MISSED, link.source, link.destination, expected=expected)


class SlotTransport(Transport):
    """The links of a run that is cut off at `end_s`.

    A message that is under way then is metered as late. One that is ready only afterwards is never
    sent. It arrives at an infinite time, unless its deadline has passed within the slot.
    """

    def __init__(
        self,
        table: LinkTable,
        run: int,
        key: tuple[int, ...],
        packets: FirstPackets | None,
        end_s: float,
    ) -> None:
        super().__init__(table, run, key, packets)
        self._end_s = end_s

    def hop(
        self, link: Link, packet: Packet, ready: float, round_number: int, latest: float
    ) -> Event:
        if ready >= self._end_s:
            if latest <= self._end_s:
                return Miss(inf, MISSED, link.source, link.destination, expected=inf)
            return Event(inf, MESSAGE, link.source, link.destination, packet)
        event = super().hop(link, packet, ready, round_number, latest)
        if event.kind == MESSAGE and event.time > self._end_s:
            self.log[_OUTCOME_FROM_END] = LATE
        return event
