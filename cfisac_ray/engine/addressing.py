"""Turns what a node returned into packets for the nodes that it has links to."""

from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from types import NoneType
from typing import Any, NamedTuple

from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import Shipment
from cfisac_ray.fronthaul.layout import UnsendableError
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.fronthaul.topology import CS, node_name
from cfisac_ray.nodes import Compute, Timer, To

#: A dict is one message for the CS's whole audience, in each number format that its links use.
Sent = list[Shipment] | dict[str, Packet]
_NOT_SENT = (Timer, Compute, NoneType)


class Step(NamedTuple):
    """Of a step that returned more than messages."""

    sent: Sent
    compute_s: float  # that it declared
    timers: list[Timer]


class NoLinkError(UnsendableError):
    """A message was addressed to a node that the sender has no link to."""


def items_of(returned: Any) -> Sequence[Any]:
    is_many = isinstance(returned, list | tuple) and not isinstance(returned, To)
    return returned if is_many else [returned]


class Addressing:
    def __init__(
        self,
        table: LinkTable,
        encode: Callable[[Any, str], Packet],
        has_server: bool,
        has_events: bool,
    ) -> None:
        self._table, self._encode, self._has_events = table, encode, has_events
        self._transmitters = range(table.topology.aps)
        self._receivers = table.topology.all_aps[table.topology.aps :]
        #: By AP: the number format of the first link on its way to the CS.
        self._uplink_formats = {
            node: table.links[node][parent].number_format
            for node, parent in table.topology.parent.items()
            if has_server
        }

    def peers(self, ap: int) -> range:
        """The APs of its own kind, which know one another by their places in this."""
        return self._transmitters if ap in self._transmitters else self._receivers

    def from_access_point(self, ap: int, outgoing: Any) -> Sent | Step:
        if outgoing is None:
            return []
        if isinstance(outgoing, Message) and self._uplink_formats:
            return [Shipment(ap, CS, self._encode(outgoing, self._uplink_formats[ap]))]
        items = items_of(outgoing)
        sent = [self._shipment(ap, item) for item in items if type(item) not in _NOT_SENT]
        return sent if len(sent) == len(items) else self._step(sent, items)

    def from_server(self, answer: Any) -> Sent | Step:
        """Shipments are in AP order."""
        if answer is None:
            return []
        if isinstance(answer, Message):
            return self._broadcast(answer)
        items = items_of(answer)
        answers = [item for item in items if type(item) not in _NOT_SENT]
        if all(isinstance(each, Mapping | To) for each in answers):
            shipments = [shipment for each in answers for shipment in self._downlinks(each)]
            return self._step(sorted(shipments, key=attrgetter("destination")), items)
        if len(answers) > 1:
            raise UnsendableError(
                "the CS gives one answer in a step: a message for all APs, or a dict by AP index"
            )
        return self._step(self._broadcast(answers[0]), items)

    def _step(self, sent: Sent, items: Sequence[Any]) -> Step:
        timers = [item for item in items if type(item) is Timer]
        if timers and not self._has_events:
            raise UnsendableError('a Timer needs timing = "events" on the protocol')
        return Step(sent, sum(item.seconds for item in items if type(item) is Compute), timers)

    def _broadcast(self, message: Any) -> dict[str, Packet]:
        return {each: self._encode(message, each) for each in self._table.server_formats}

    def _downlinks(self, answer: Mapping[int, Any] | To) -> list[Shipment]:
        """A dict is by place in the audience, and `To` names a transmit AP."""
        table, aps = self._table, self._table.audience
        if isinstance(answer, To):
            answer, aps = {answer.index: answer.message}, self._transmitters
        if strangers := [index for index in answer if index not in range(len(aps))]:
            kind = "AP" if not self._receivers else "receiver" if aps.start else "transmitter"
            raise NoLinkError(
                f"the CS has no link to {kind} {strangers[0]!r}: {kind}s are 0 to {len(aps) - 1}"
            )
        sent = ((aps[int(index)], each) for index, each in answer.items() if each is not None)
        return [
            Shipment(CS, ap, self._encode(each, table.downlink_format[ap])) for ap, each in sent
        ]

    def _shipment(self, ap: int, item: Any) -> Shipment:
        if not isinstance(item, To):
            if not self._uplink_formats and isinstance(item, Message):
                raise NoLinkError(
                    f"ap{ap} sent to the CS, but the protocol has no server; name a Protocol class "
                    "that sets access_point and server"
                )
            return Shipment(ap, CS, self._encode(item, self._uplink_formats.get(ap, "")))
        peers, table = self.peers(ap), self._table
        other = peers[int(item.index)] if item.index in range(len(peers)) else ap
        if other == ap or not (route := table.route(ap, other)):
            name, aps = "rx" if peers.start else "ap", len(self._transmitters)
            linked = ", ".join(node_name(node, aps) for node in table.links[ap] if node in peers)
            raise NoLinkError(
                f"{node_name(ap, aps)} has no link to {name}{item.index} (its neighbours: "
                f"{linked or 'none'}); see fronthaul.topology"
            )
        return Shipment(ap, other, self._encode(item.message, route[0].number_format))
