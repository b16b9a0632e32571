"""The CS and its APs as separate actors. AP a is in the AP actor numbered a modulo their count."""

import itertools
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cloudpickle
import ray

from cfisac_ray.engine.exchange import Wave, exchange
from cfisac_ray.engine.host import Host, Reply
from cfisac_ray.engine.hosts import Outcome, Place
from cfisac_ray.engine.phase import Inputs, Phase
from cfisac_ray.runtime.ray import waves
from cfisac_ray.runtime.ray.actor import Actor
from cfisac_ray.study.plugins import watch

#: The actors always have the next phase queued, and the object store holds no more than these.
_PHASES_IN_FLIGHT = 2


class AccessPointActor(Actor):
    """One AP, or beyond `max_actors` several. It is given the inputs of those alone."""

    def __init__(self) -> None:
        self._hosts: dict[int, Host] = {}  # by the phase's number

    def load(self, number: int, pickled_phase: bytes, pickled_inputs: bytes | None) -> None:
        """With no inputs, those of the last phase hold."""
        phase: Phase = pickle.loads(pickled_phase)
        if pickled_inputs is not None:
            self._inputs = pickle.loads(pickled_inputs)
        self._hosts[number] = Host(phase, phase.links(), self._inputs)

    def step(self, number: int, wave: bytes) -> bytes:
        host = self._hosts[number]
        with host.limit:
            return waves.pack_replies(itertools.starmap(host.step, waves.unpack_steps(wave)))

    def release(self, number: int, casts: range) -> None:
        self._hosts[number].release(casts)

    def finish(self, number: int) -> Any:
        return self._hosts.pop(number).finish(), watch.take()


class ServerActor(Actor):
    """The CS. It drives the exchanges and calls the AP actors itself; it is given no channel."""

    niceness = 0

    def serve(self, number: int, pickled_phase: bytes, actors: list[Any], *_loaded: None) -> Any:
        phase: Phase = pickle.loads(pickled_phase)
        aps = _RemoteAccessPoints(number, actors)
        transcript = exchange(phase, phase.links(), aps)
        ray.get(aps.releases)  # calls from the worker could overtake them
        return transcript, watch.take()


class RayHosts:
    """A group's node actors, as its worker sees them. The first of them is the CS's."""

    def __init__(self, actors: list[Any], places: list[Place]) -> None:
        self._actors, self._places = actors, places
        self._threads, self._lock = ThreadPoolExecutor(_PHASES_IN_FLIGHT), threading.Lock()
        self._numbers = itertools.count()
        self._loaded_inputs: Inputs | None = None

    def run(self, phase: Phase, inputs: Inputs) -> Outcome:
        server, *actors = self._actors[: 1 + len(phase.aps)]
        pickled_phase, loaded = cloudpickle.dumps(phase), []
        with self._lock:
            number, is_new = next(self._numbers), inputs is not self._loaded_inputs
            self._loaded_inputs = inputs
            for first, actor in enumerate(actors):
                part = slice(first, None, len(actors))
                own = pickle.dumps(inputs.of_aps(part)) if is_new else None
                loaded.append(actor.load.remote(number, pickled_phase, own))
            served = server.serve.remote(number, pickled_phase, actors, *loaded)
        transcript, seen = ray.get(served)
        watch.absorb(seen)
        harvests = []
        for harvest, seen in ray.get([actor.finish.remote(number) for actor in actors]):
            harvests.append(harvest)
            watch.absorb(seen)
        places = [self._places[0], *(self._places[1 + ap % len(actors)] for ap in phase.aps)]
        return Outcome(transcript, harvests, places)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return self._threads.map(function, items)


class _RemoteAccessPoints:
    is_remote = True

    def __init__(self, number: int, actors: list[Any]) -> None:
        self._number, self._actors = number, actors
        self._calls = [actor.step.remote for actor in actors]
        self.releases: list[Any] = []

    def step(self, wave: Wave) -> Callable[[], Iterator[Reply]]:
        steps, homes = waves.share_out(wave, len(self._calls))
        pending = {home: self._calls[home](self._number, own) for home, own in steps.items()}

        def await_replies() -> Iterator[Reply]:
            answers = ray.get(list(pending.values()))
            replies = dict(zip(pending, map(waves.unpack_replies, answers), strict=True))
            return (next(replies[home]) for home in homes)

        return await_replies

    def release(self, casts: range) -> None:
        self.releases += [actor.release.remote(self._number, casts) for actor in self._actors]
