"""Turns what a node returned into packets for the nodes that it has links to."""

from collections.abc import Mapping
from typing import Any

from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import Shipment
from cfisac_ray.fronthaul.layout import UnsendableError
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.fronthaul.topology import CS, node_name
from cfisac_ray.nodes import To

#: One message for every AP, encoded in each number format that the CS's links use.
Broadcast = dict[str, Packet]


class NoLinkError(UnsendableError):
    """A message was addressed to a node that the sender has no link to."""


class Addressing:
    def __init__(self, table: LinkTable, aps: range, has_server: bool) -> None:
        self._table, self._encode = table, table.codec.encode
        #: By AP and destination: the number format of the first link on the way.
        self._formats: dict[int, dict[int, str]] = {}
        for ap in aps:
            links = table.links[ap]
            self._formats[ap] = {to: link.number_format for to, link in links.items() if to != CS}
            if has_server:
                self._formats[ap][CS] = links[table.topology.parent[ap]].number_format

    def from_access_point(self, ap: int, outgoing: Any) -> list[Shipment]:
        if outgoing is None:
            return []
        formats = self._formats[ap]
        if isinstance(outgoing, Message) and CS in formats:
            return [Shipment(ap, CS, self._encode(outgoing, formats[CS]))]
        is_many = isinstance(outgoing, list | tuple) and not isinstance(outgoing, To)
        return [self._shipment(ap, item) for item in (outgoing if is_many else [outgoing])]

    def from_server(self, answer: Any) -> Broadcast | list[Shipment]:
        """Shipments are in AP order."""
        table = self._table
        if answer is None:
            return []
        if isinstance(answer, Message) or not isinstance(answer, Mapping):
            return {each: self._encode(answer, each) for each in table.server_formats}
        aps = range(table.topology.aps)
        if strangers := [key for key in answer if key not in aps]:
            raise NoLinkError(f"the CS has no link to AP {strangers[0]!r}: APs are 0 to {aps[-1]}")
        return [
            Shipment(CS, ap, self._encode(answer[ap], table.downlink_format[ap]))
            for ap in aps
            if answer.get(ap) is not None
        ]

    def _shipment(self, ap: int, item: Any) -> Shipment:
        formats = self._formats[ap]
        if not isinstance(item, To):
            if CS not in formats and isinstance(item, Message):
                raise NoLinkError(f"ap{ap} sent to the CS, but the protocol has no server")
            return Shipment(ap, CS, self._encode(item, formats.get(CS, "")))
        if item.index == CS or item.index not in formats:
            neighbours = ", ".join(node_name(node) for node in formats if node != CS) or "none"
            raise NoLinkError(
                f"ap{ap} has no link to ap{item.index} (its neighbours: {neighbours}); "
                "see fronthaul.topology"
            )
        return Shipment(ap, int(item.index), self._encode(item.message, formats[item.index]))
