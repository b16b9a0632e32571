"""Carries packets over the links, hop by hop, on the virtual clock, and meters every hop.

A hop is store-and-forward, and each direction of a link sends one message at a time.
"""

import heapq
import struct
from array import array
from collections import Counter
from math import inf

from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import MESSAGE, MISSED, Event, Shipment
from cfisac_ray.fronthaul.link import Link
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import DELIVERED, LATE, LOST, ROW_LENGTH
from cfisac_ray.fronthaul.topology import CS

_pack_row = struct.Struct(f"{ROW_LENGTH}d").pack


class Transport:
    """One run's use of the links. What does not arrive is MISSED, at the time that was known."""

    def __init__(
        self, table: LinkTable, run: int, key: tuple[int, ...], keep_packets: bool
    ) -> None:
        self._table, self._run, self._key = table, run, key
        self._free_at: dict[Link, float] = {}
        self._sent: Counter[tuple[Link, int]] | None = None
        self.log = array("d")
        #: Where asked for, the packet of each row of the log.
        self.packets: list[Packet] | None = [] if keep_packets else None

    def carry(self, shipments: list[Shipment], round_number: int) -> list[Event]:
        """Take each shipment to its destination. The events are in the same order."""
        if not self._table.is_star:
            return self._carry_over_routes(shipments, round_number)
        links, hop = self._table.links, self._hop
        events = []
        for each in shipments:
            link = links[each.source][each.destination]
            events.append(hop(link, each.packet, each.ready, round_number, each.latest))
        return events

    def broadcast(self, packets: dict[str, Packet], ready: float, round_number: int) -> list[Event]:
        """From the CS to every AP, once on each link. `packets` is by number format."""
        table, hop = self._table, self._hop
        events = [
            hop(link, packets[link.number_format], ready, round_number, inf)
            for link in table.links[CS].values()
        ]
        if table.is_star:
            return events
        for event in events:  # it grows, level by level
            for child in table.topology.children[event.node]:
                if event.packet is None:
                    events.append(Event(time=event.time, kind=MISSED, source=CS, node=child))
                else:
                    link = table.links[event.node][child]
                    events.append(hop(link, event.packet, event.time, round_number, inf))
                    events[-1].source = CS
        return sorted(events, key=lambda event: event.node)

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
            event = self._hop(link, packet, ready, round_number, latest)
            if is_last or event.packet is None:
                event.source, event.node = shipment.source, shipment.destination
                events[number] = event
            else:
                heapq.heappush(waiting, (event.time, number, hops + 1, event.packet))
        return [events[number] for number in range(len(shipments))]

    def _hop(
        self, link: Link, packet: Packet, ready: float, round_number: int, latest: float
    ) -> Event:
        table, source, destination = self._table, link.source, link.destination
        if round_number >= table.silent_from[source]:
            # A silent AP puts nothing on the wire.
            return Event(time=ready + link.timeout, kind=MISSED, source=source, node=destination)
        is_dead = round_number >= table.silent_from[destination]
        if packet.number_format != link.number_format:
            packet = table.codec.encode(table.codec.decode(packet), link.number_format)
        kind, payload, _, scalars, saturated = packet
        size = len(payload)
        start = self._free_at.get(link, 0.0)
        if start < ready:
            start = ready

        if link.is_random or is_dead:
            chance = self._chance(link, round_number)
            has_arrived, wire_bytes, time = link.send_at_random(size, start, chance, is_dead)
            outcome = DELIVERED if has_arrived else LOST
        else:
            wire_bytes = link.wire_bytes.get(size) or link.wire_bytes.setdefault(
                size, sum(link.frames(size))
            )
            time, outcome = start + wire_bytes * link.seconds_per_byte + link.latency, DELIVERED
        self._free_at[link] = start + wire_bytes * link.seconds_per_byte
        if time > latest and outcome == DELIVERED:
            outcome = LATE

        kinds, blocks = table.kinds, table.blocks
        self.log.frombytes(
            _pack_row(
                self._run,
                round_number,
                source,
                destination,
                kinds[kind] if kind in kinds else kinds.setdefault(kind, len(kinds)),
                scalars * blocks,
                size * blocks,
                wire_bytes,
                saturated * blocks,
                outcome,
                start,
                time,
            )
        )
        if self.packets is not None:
            self.packets.append(packet)
        if outcome == DELIVERED:
            return Event(time, MESSAGE, source, destination, packet)
        return Event(time=time, kind=MISSED, source=source, node=destination)

    def _chance(self, link: Link, round_number: int) -> bytes:
        if self._sent is None:
            self._sent = Counter()
        self._sent[link, round_number] += 1
        place = (link.source, link.destination, round_number, self._sent[link, round_number])
        return repr((*self._key, *place)).encode()
