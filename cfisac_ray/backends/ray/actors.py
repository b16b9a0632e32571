"""The classes that Ray runs as actors. Steps and replies cross as bytes, Ray's quickest path."""

import gc
import os
import pickle
import socket
import sys
from typing import Any, NamedTuple

import ray

from cfisac_ray.engine.environment import COLLECTION_THRESHOLD, ONE_THREAD, source_digest
from cfisac_ray.engine.host import Host, Reply, Step
from cfisac_ray.engine.job import ApInputs, ApOutputs, Job, Transcript
from cfisac_ray.engine.loop import run_batch, watchdog_for
from cfisac_ray.fronthaul.codec import Codec
from cfisac_ray.plugins.bundle import Bundle


class Setup(NamedTuple):
    """What an actor needs before it can unpickle a job."""

    bundles: list[Bundle]
    home: str | None  # the user's own, which a Ray that we started was not given
    import_paths: list[str]


class ActorInfo(NamedTuple):
    host: str
    pid: int
    ray_node: str
    source_digest: str


class _Actor:
    def set_up(self, setup: Setup) -> ActorInfo:
        from threadpoolctl import threadpool_limits

        os.environ.update(ONE_THREAD | ({"HOME": setup.home} if setup.home else {}))
        threadpool_limits(1)
        gc.set_threshold(COLLECTION_THRESHOLD)
        sys.path += [path for path in setup.import_paths if path not in sys.path]
        for bundle in setup.bundles:
            bundle.install()
        ray_node = ray.get_runtime_context().get_node_id()
        return ActorInfo(socket.gethostname(), os.getpid(), ray_node, source_digest())


class AccessPointActor(_Actor):
    """One AP, or beyond `max_actors` several. It is dealt the channels of those alone."""

    def load(self, pickled_job: bytes, deal: ApInputs) -> None:
        job: Job = pickle.loads(pickled_job)
        self._host = Host(job, deal, Codec(), watchdog_for(job, may_exit=True))

    def call(self, wave: bytes) -> bytes:
        return pickle.dumps(self._host.call(*pickle.loads(wave)))

    def harvest(self, _served: None) -> ApOutputs:
        """The argument makes Ray wait for the CS."""
        host = self._host
        del self._host
        return host.harvest()


class ServerActor(_Actor):
    """The CS. It drives the rounds and calls the AP actors itself; it is dealt no channel."""

    def serve(
        self, pickled_job: bytes, actors: list[Any], *_loaded: None
    ) -> tuple[Transcript, None]:
        job: Job = pickle.loads(pickled_job)
        calls = [actor.call.remote for actor in actors]

        def call_aps(realization: int, steps: list[Step]) -> list[Reply]:
            shares: dict[int, list[Step]] = {}
            for step in steps:
                shares.setdefault(step[0] % len(calls), []).append(step)
            pending = [calls[n](pickle.dumps((realization, share))) for n, share in shares.items()]
            answers = zip(shares, ray.get(pending), strict=True)
            replies = {n: iter(pickle.loads(answer)) for n, answer in answers}
            return [next(replies[step[0] % len(calls)]) for step in steps]

        return run_batch(job, call_aps, Codec(), watchdog_for(job, may_exit=True)), None
