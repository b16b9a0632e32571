"""Carries packets over the links, hop by hop, on the virtual clock, and meters every hop.

A hop is store-and-forward, and each direction of a link sends one message at a time.
"""

import heapq
import struct
from array import array
from collections import Counter
from itertools import pairwise
from math import inf

from cfisac_ray.fronthaul.codec import Codec, Packet
from cfisac_ray.fronthaul.layout import short_name
from cfisac_ray.fronthaul.link import MICROSECOND, Link
from cfisac_ray.fronthaul.meter import DELIVERED, LATE, LOST, ROW_LENGTH
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.fronthaul.topology import CS, Topology

#: (destination, origin, the packet or None if it did not arrive, when that was known)
Arrival = tuple[int, int, Packet | None, float]
#: (when it is ready, origin, destination, packet, the latest arrival that counts)
Shipment = tuple[float, int, int, Packet, float]

_pack_row = struct.Struct(f"{ROW_LENGTH}d").pack


class LinkTable:
    """The links of a network, shared by all runs of a batch."""

    def __init__(self, settings: FronthaulSettings, aps: int, codec: Codec) -> None:
        self.topology = topology = Topology(settings, aps)
        self.codec, self.blocks = codec, settings.resource_blocks
        self.links = {
            one: {
                other: Link(one, other, topology.link_settings(one, other), self.blocks)
                for other in others
            }
            for one, others in topology.adjacent.items()
        }
        self.is_star = len(topology.children[CS]) == aps
        own = [topology.settings_of_ap(ap) for ap in range(aps)]
        #: By node, in seconds. The CS comes last, so that its number, -1, finds it.
        self.compute = [each.compute_us * MICROSECOND for each in (*own, settings)]
        self.silent_from = [*(each.silent_from_round or inf for each in own), inf]
        self.deadline = [(each.deadline_us or inf) * MICROSECOND for each in own]
        self.link_count = sum(map(len, self.links.values())) or 1
        self.server_formats = {link.number_format for link in self.links[CS].values()}
        #: By AP: the number format of the first link on the CS's way to it.
        self.downlink_format = {ap: link.number_format for ap, link in self.links[CS].items()}
        reached = list(self.downlink_format)
        for ap in reached:
            reached += topology.children[ap]
            self.downlink_format |= dict.fromkeys(topology.children[ap], self.downlink_format[ap])
        self.kinds: dict[str, int] = {}

    def route(self, origin: int, destination: int) -> list[Link]:
        if destination in self.links[origin]:
            return [self.links[origin][destination]]
        nodes = [destination if origin == CS else origin]
        while nodes[-1] != CS:
            nodes.append(self.topology.parent[nodes[-1]])
        if origin == CS:
            nodes.reverse()
        return [self.links[one][other] for one, other in pairwise(nodes)]

    def kind_names(self) -> list[str]:
        return [short_name(kind) for kind in self.kinds]


class Transport:
    """One run's use of the fabric."""

    def __init__(
        self, fabric: LinkTable, run: int, key: tuple[int, ...], keep_packets: bool
    ) -> None:
        self._fabric, self._run, self._key = fabric, run, key
        self._free_at: dict[Link, float] = {}
        self._sent: Counter[tuple[Link, int]] | None = None
        self.log = array("d")
        #: Where asked for, the packet of each row of the log.
        self.packets: list[Packet] | None = [] if keep_packets else None

    def carry(self, shipments: list[Shipment], round_number: int) -> list[Arrival]:
        """Take each shipment to its destination. The arrivals are in the same order."""
        fabric = self._fabric
        if fabric.is_star:
            links, hop = fabric.links, self._hop
            return [
                (to, origin, *hop(links[origin][to], packet, ready, round_number, latest))
                for ready, origin, to, packet, latest in shipments
            ]
        # Routes share links, so hops are taken in the order of time.
        routes = [fabric.route(origin, to) for _, origin, to, _, _ in shipments]
        waiting = [(each[0], number, 0, each[3]) for number, each in enumerate(shipments)]
        heapq.heapify(waiting)
        arrivals: dict[int, Arrival] = {}
        while waiting:
            ready, number, hops, packet = heapq.heappop(waiting)
            _, origin, to, _, latest = shipments[number]
            link = routes[number][hops]
            is_last = link.destination == to
            arrived, time = self._hop(link, packet, ready, round_number, latest if is_last else inf)
            if is_last or arrived is None:
                arrivals[number] = (to, origin, arrived, time)
            else:
                heapq.heappush(waiting, (time, number, hops + 1, arrived))
        return [arrivals[number] for number in range(len(shipments))]

    def broadcast(
        self, packets: dict[str, Packet], ready: float, round_number: int
    ) -> list[Arrival]:
        """From the CS to every AP, once on each link. `packets` is by number format."""
        fabric, hop = self._fabric, self._hop
        arrivals = [
            (ap, CS, *hop(link, packets[link.number_format], ready, round_number, inf))
            for ap, link in fabric.links[CS].items()
        ]
        if fabric.is_star:
            return arrivals
        for ap, _, packet, time in arrivals:
            for child in fabric.topology.children[ap]:
                if packet is None:
                    arrivals.append((child, CS, None, time))
                else:
                    link = fabric.links[ap][child]
                    arrivals.append((child, CS, *hop(link, packet, time, round_number, inf)))
        return sorted(arrivals, key=lambda arrival: arrival[0])

    def _hop(
        self, link: Link, packet: Packet, ready: float, round_number: int, latest: float
    ) -> tuple[Packet | None, float]:
        fabric = self._fabric
        if round_number >= fabric.silent_from[link.source]:
            return None, ready + link.timeout  # a silent AP puts nothing on the wire
        is_dead = round_number >= fabric.silent_from[link.destination]
        if packet[2] != link.number_format:
            packet = fabric.codec.encode(fabric.codec.decode(packet), link.number_format)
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

        kinds, blocks = fabric.kinds, fabric.blocks
        self.log.frombytes(
            _pack_row(
                self._run,
                round_number,
                link.source,
                link.destination,
                kinds.setdefault(kind, len(kinds)),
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
        return (packet if outcome == DELIVERED else None), time

    def _chance(self, link: Link, round_number: int) -> bytes:
        if self._sent is None:
            self._sent = Counter()
        self._sent[link, round_number] += 1
        place = (link.source, link.destination, round_number, self._sent[link, round_number])
        return repr((*self._key, *place)).encode()
