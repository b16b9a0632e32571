"""Turns what a node returned into packets for the nodes that it has links to."""

from collections.abc import Mapping, Sequence
from types import NoneType
from typing import Any, Generic, NamedTuple, TypeVar

from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import Shipment
from cfisac_ray.fronthaul.layout import UnsendableError
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.fronthaul.topology import CS, node_name
from cfisac_ray.nodes import Compute, Timer, To

#: One message for every AP, encoded in each number format that the CS's links use.
Broadcast = dict[str, Packet]
Answered = Broadcast | list[Shipment]
Sent = TypeVar("Sent")
_NOT_SENT = (Timer, Compute, NoneType)


class Step(NamedTuple, Generic[Sent]):
    """Of a step that returned more than messages."""

    sent: Sent
    compute_s: float  # that it declared
    timers: list[Timer]


class NoLinkError(UnsendableError):
    """A message was addressed to a node that the sender has no link to."""


class Addressing:
    def __init__(self, table: LinkTable, aps: range, has_server: bool, has_events: bool) -> None:
        self._table, self._encode, self._has_events = table, table.codec.encode, has_events
        #: By AP and destination: the number format of the first link on the way.
        self._formats: dict[int, dict[int, str]] = {}
        for ap in aps:
            links = table.links[ap]
            self._formats[ap] = {to: link.number_format for to, link in links.items() if to > CS}
            if has_server:
                self._formats[ap][CS] = links[table.topology.parent[ap]].number_format

    def from_access_point(self, ap: int, outgoing: Any) -> list[Shipment] | Step[list[Shipment]]:
        if outgoing is None:
            return []
        formats = self._formats[ap]
        if isinstance(outgoing, Message) and CS in formats:
            return [Shipment(ap, CS, self._encode(outgoing, formats[CS]))]
        is_many = isinstance(outgoing, list | tuple) and not isinstance(outgoing, To)
        items = outgoing if is_many else [outgoing]
        sent = [self._shipment(ap, item) for item in items if type(item) not in _NOT_SENT]
        return sent if len(sent) == len(items) else self._step(sent, items)

    def from_server(self, answer: Any) -> Answered | Step[Answered]:
        """Shipments are in AP order."""
        if answer is None:
            return []
        # A lone message is the usual answer, and the first test finds it sooner.
        if isinstance(answer, Message) or not isinstance(answer, (list, tuple, Timer, Compute)):
            return self._answer(answer)
        items = answer if isinstance(answer, list | tuple) else [answer]
        answers = [item for item in items if type(item) not in _NOT_SENT]
        if len(answers) > 1 or isinstance(answer, To):
            raise UnsendableError(
                "the CS gives one answer in a step: a message for all APs, or a dict by AP index"
            )
        return self._step(self._answer(answers[0]) if answers else [], items)

    def _step(self, sent: Sent, items: Sequence[Any]) -> Step[Sent]:
        timers = [item for item in items if type(item) is Timer]
        if timers and not self._has_events:
            raise UnsendableError('a Timer needs timing = "events" on the protocol')
        return Step(sent, sum(item.seconds for item in items if type(item) is Compute), timers)

    def _answer(self, answer: Any) -> Answered:
        table = self._table
        if isinstance(answer, Message) or not isinstance(answer, Mapping):
            return {each: self._encode(answer, each) for each in table.server_formats}
        aps = range(table.topology.aps)
        if strangers := [key for key in answer if key not in aps]:
            raise NoLinkError(f"the CS has no link to AP {strangers[0]!r}: APs are 0 to {aps[-1]}")
        return [
            Shipment(CS, ap, self._encode(answer[ap], table.downlink_format[ap]))
            for ap in sorted(map(int, answer))
            if answer[ap] is not None
        ]

    def _shipment(self, ap: int, item: Any) -> Shipment:
        formats = self._formats[ap]
        if not isinstance(item, To):
            if CS not in formats and isinstance(item, Message):
                raise NoLinkError(f"ap{ap} sent to the CS, but the protocol has no server")
            return Shipment(ap, CS, self._encode(item, formats.get(CS, "")))
        if item.index == CS or not (item.index in formats or self._reach(ap, item.index)):
            linked = (node_name(node) for node in self._table.links[ap] if node > CS)
            neighbours = ", ".join(linked) or "none"
            raise NoLinkError(
                f"ap{ap} has no link to ap{item.index} (its neighbours: {neighbours}); "
                "see fronthaul.topology"
            )
        return Shipment(ap, int(item.index), self._encode(item.message, formats[item.index]))

    def _reach(self, ap: int, other: Any) -> bool:
        """Look for a way to another AP through switches."""
        is_ap = other != ap and other in range(self._table.topology.aps)
        route = self._table.route(ap, int(other)) if is_ap else []
        if route:
            self._formats[ap][other] = route[0].number_format
        return bool(route)
