"""A wave of events, and the replies to it, as they cross between the CS's actor and an AP's.

Both are pickles of flat lists, since pickling a named record costs as much as a node's whole step.
Records are made from them one at a time, as they are needed, so that each is used and freed while
it is still in the processor's cache.
"""

import pickle
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from cfisac_ray.engine.exchange import Wave
from cfisac_ray.engine.host import Reply
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import Shipment

#: The number of arguments of `Host.step`.
_STEP_LENGTH = 7
_as_packet = partial(tuple.__new__, Packet)


def share_out(wave: Wave, actors: int) -> tuple[dict[int, bytes], list[int]]:
    """The steps of each actor that has any, and by event the actor that handles it."""
    steps: list[list[Any]] = [[] for _ in range(actors)]
    homes = []
    for each in wave:
        for at in each.due:
            home, plain = at.node % actors, at.packet and at.packet[:]
            steps[home] += each.cast, each.round, at.node, at.kind, at.source, plain, at.time
            homes.append(home)
    return {home: pickle.dumps(own) for home, own in enumerate(steps) if own}, homes


def unpack_steps(packed: bytes) -> Iterator[tuple[Any, ...]]:
    return _rows(pickle.loads(packed), _STEP_LENGTH)


def pack_replies(replies: Iterable[Reply]) -> bytes:
    heads: list[Any] = []  # by reply: its number of shipments or, if it is no list, itself
    sources, destinations = [], []
    packets: list[Any] = []
    for reply in replies:
        if not isinstance(reply, list):
            heads.append(reply)
            continue
        heads.append(len(reply))
        for shipment in reply:
            sources.append(shipment.source)
            destinations.append(shipment.destination)
            packets += shipment.packet
    return pickle.dumps((heads, sources, destinations, packets))


def unpack_replies(packed: bytes) -> Iterator[Reply]:
    heads, sources, destinations, fields = pickle.loads(packed)
    packets = map(_as_packet, _rows(fields, len(Packet._fields)))
    shipments = map(Shipment, sources, destinations, packets)
    for head in heads:
        if type(head) is not int:
            yield head
        elif head == 1:
            yield [next(shipments)]
        else:
            yield [next(shipments) for _ in range(head)]


def _rows(values: list[Any], length: int) -> Iterator[tuple[Any, ...]]:
    return zip(*[iter(values)] * length, strict=True)
