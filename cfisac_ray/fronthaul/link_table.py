"""The links of a network, and the times and routes that follow from their settings."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from itertools import pairwise
from math import inf
from typing import Any

from cfisac_ray.fronthaul.codec import Codec, Packet
from cfisac_ray.fronthaul.layout import is_data, is_partly_wideband, is_wideband
from cfisac_ray.fronthaul.link import MICROSECOND, Link
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.fronthaul.topology import CS, Topology


class LinkTable:
    """Shared by all runs of a batch. A broadcast is for the `audience`, by default every AP.

    With a `data_format`, messages that are marked as data travel in that on every link.
    """

    def __init__(
        self,
        settings: FronthaulSettings,
        aps: int,
        receivers: int = 0,
        audience: range | None = None,
        data_format: str | None = None,
        topology: Topology | None = None,
    ) -> None:
        self.topology = topology = topology or Topology(settings, aps, receivers)
        self.codec, self.blocks = Codec(), settings.resource_blocks
        self.data_format = data_format
        self.audience = topology.all_aps if audience is None else audience
        #: By node: the nodes to which it passes a broadcast on.
        self.onward = _ways_to(self.audience, topology)
        self.links = {
            one: {other: Link(one, other, topology.link_settings(one, other)) for other in others}
            for one, others in topology.adjacent.items()
        }
        self.is_star = len(topology.children[CS]) == aps + receivers and not topology.switches
        own = [topology.settings_of_ap(ap) for ap in topology.all_aps]
        # The switches and the CS come last, so that their negative numbers find them.
        compute_us = [each.compute_us for each in own] + [0.0] * topology.switches
        #: By node, in seconds.
        self.compute = [each * MICROSECOND for each in (*compute_us, topology.server_compute_us)]
        # An AP that only forwards may still fall silent.
        self.silent_from = [
            (topology.homes[node] > CS and topology.settings_of_ap(node).silent_from_round) or inf
            for node in (*topology.all_aps, *range(topology.nodes.start, 0))
        ]
        self.deadline = [(each.deadline_us or inf) * MICROSECOND for each in own]
        self.link_count = sum(map(len, self.links.values())) or 1
        latencies = (link.latency for links in self.links.values() for link in links.values())
        self.least_latency = min(latencies, default=inf)
        self.server_formats = {self.links[CS][each].number_format for each in self.onward[CS]}
        #: By AP: the number format of the first link on the CS's way to it.
        self.downlink_format = {ap: link.number_format for ap, link in self.links[CS].items()}
        reached = list(self.downlink_format)
        for ap in reached:
            reached += topology.children[ap]
            self.downlink_format |= dict.fromkeys(topology.children[ap], self.downlink_format[ap])
        self._routes: dict[tuple[int, int], list[Link]] = {}
        #: What the log's `kind` and `sample` refer to.
        self.kinds: dict[str, int] = {}
        self.samples: list[Packet] = []

    def beside_data(self, spare_gbps: Mapping[int, float]) -> "LinkTable":
        """The same links, with just this rate left on the one that leads down to each node."""
        table, topology = copy(self), self.topology
        table._routes = {}
        table.links = {node: links.copy() for node, links in self.links.items()}
        for node, rate in spare_gbps.items():
            parent = topology.parent[node]
            table.links[parent][node] = Link(
                parent, node, topology.link_settings(parent, node), rate
            )
        return table

    def route(self, origin: int, destination: int) -> list[Link]:
        """Empty between two APs that share neither a link nor a switch."""
        if (route := self._routes.get((origin, destination))) is None:
            is_direct = destination in self.links[origin]
            nodes = [origin, destination] if is_direct else self.topology.path(origin, destination)
            route = [self.links[one][other] for one, other in pairwise(nodes)]
            self._routes[origin, destination] = route
        return route

    def first_link(self, origin: int, destination: int) -> Link:
        return self.links[origin].get(destination) or self.route(origin, destination)[0]

    def in_all_blocks(self, packet: Packet) -> tuple[int, int, int]:
        """The bytes, scalars and saturated scalars of this message, over all resource blocks."""
        others, other = 0 if is_wideband(packet.kind) else self.blocks - 1, packet
        if others and is_partly_wideband(packet.kind):
            message = self.codec.decode(packet)
            narrow = replace(message, **dict.fromkeys(message.wideband, ()))
            other = self.codec.encode(narrow, packet.number_format)
        return (
            len(packet.payload) + others * len(other.payload),
            packet.scalars + others * other.scalars,
            packet.saturated + others * other.saturated,
        )

    def travel_time(self, route: list[Link], packet: Packet | None) -> float:
        """Over idle links that lose nothing. `None` stands for the shortest message, one byte."""
        total = 0.0
        for link in route:
            if packet is not None and packet.number_format != link.number_format:
                packet = self.recode(packet, link)
            total += link.crossing_time(self.in_all_blocks(packet)[0] if packet else self.blocks)
        return total

    def with_data_format(
        self, encode: Callable[[Any, str], Packet]
    ) -> Callable[[Any, str], Packet]:
        """A codec's `encode`, with the link's format overruled for data."""
        if (data_format := self.data_format) is None:
            return encode

        def encode_data(message: Any, number_format: str) -> Packet:
            is_marked = getattr(message, "__data__", False)
            return encode(message, data_format if is_marked else number_format)

        return encode_data

    def recode(self, packet: Packet, link: Link) -> Packet:
        if self.data_format and is_data(packet.kind):
            return packet
        return self.codec.encode(self.codec.decode(packet), link.number_format)


def _ways_to(audience: range, topology: Topology) -> dict[int, list[int]]:
    on_a_way: set[int] = set()
    for node in audience:
        while node in topology.parent and node not in on_a_way:
            on_a_way.add(node)
            node = topology.parent[node]
    return {
        node: [child for child in children if child in on_a_way]
        for node, children in topology.children.items()
    }
