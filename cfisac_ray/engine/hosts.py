"""Where the nodes of a phase run: what a back end provides, and the form for one process."""

import os
import socket
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

from cfisac_ray.engine.exchange import Transcript, Wave, exchange
from cfisac_ray.engine.host import Harvest, Host, Reply
from cfisac_ray.engine.phase import Inputs, Phase


class Place(NamedTuple):
    """A process that nodes run in."""

    group: int
    actor: int
    host: str
    pid: int
    ray_node: str


class Outcome(NamedTuple):
    transcript: Transcript
    harvests: list[Harvest]  # of the hosts of the APs
    places: list[Place]  # of the CS, and then of each AP


class Hosts(Protocol):
    def run(self, phase: Phase, inputs: Inputs) -> Outcome:
        """Gives each AP's host its share of the inputs, and calls `exchange` beside the CS."""

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """As the built-in `map`. Hosts in other processes work ahead while this one scores."""


class LocalHosts:
    """Every node in this process, through the same loop and codec as on separate actors."""

    def __init__(self, place: Place | None = None) -> None:
        self._place = place or Place(0, 0, socket.gethostname(), os.getpid(), "")

    def run(self, phase: Phase, inputs: Inputs) -> Outcome:
        table = phase.links()
        host = Host(phase, table, inputs)
        transcript = exchange(phase, table, _LocalAccessPoints(host))
        return Outcome(transcript, [host.finish()], [self._place] * (1 + len(phase.aps)))

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return map(function, items)


class _LocalAccessPoints:
    is_remote = False

    def __init__(self, host: Host) -> None:
        self._host, self.release = host, host.release

    def step(self, wave: Wave) -> Callable[[], Iterator[Reply]]:
        step = self._host.step
        with self._host.limit:
            replies = [
                step(each.cast, each.round, at.node, at.kind, at.source, at.packet, at.time)
                for each in wave
                for at in each.due
            ]
        return lambda: iter(replies)
