"""The links of a network, and the times and routes that follow from their settings."""

from itertools import pairwise
from math import inf

from cfisac_ray.fronthaul.codec import Codec, Packet
from cfisac_ray.fronthaul.layout import short_name
from cfisac_ray.fronthaul.link import MICROSECOND, Link
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.fronthaul.topology import CS, Topology


class LinkTable:
    """Shared by all runs of a batch."""

    def __init__(
        self, settings: FronthaulSettings, aps: int, codec: Codec, receivers: int = 0
    ) -> None:
        self.topology = topology = Topology(settings, aps, receivers)
        self.codec, self.blocks = codec, settings.resource_blocks
        self.links = {
            one: {
                other: Link(one, other, topology.link_settings(one, other), self.blocks)
                for other in others
            }
            for one, others in topology.adjacent.items()
        }
        self.is_star = len(topology.children[CS]) == aps + receivers
        own = [topology.settings_of_ap(ap) for ap in topology.all_aps]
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

    def travel_time(self, route: list[Link], packet: Packet | None) -> float:
        """Over idle links that lose nothing. `None` stands for the shortest message, one byte."""
        total = 0.0
        for link in route:
            if packet is not None and packet.number_format != link.number_format:
                packet = self.recode(packet, link)
            total += link.crossing_time(1 if packet is None else len(packet.payload))
        return total

    def recode(self, packet: Packet, link: Link) -> Packet:
        return self.codec.encode(self.codec.decode(packet), link.number_format)

    def kind_names(self) -> list[str]:
        return [short_name(kind) for kind in self.kinds]
