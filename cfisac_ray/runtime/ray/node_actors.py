"""The CS and its APs as separate actors."""

import itertools
import pickle
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import ray
from ray import cloudpickle

from cfisac_ray.engine.ap_inputs import ApInputs
from cfisac_ray.engine.ap_outputs import ApOutputs
from cfisac_ray.engine.job import Job, Transcript
from cfisac_ray.engine.loop import Lane, run_batch
from cfisac_ray.engine.node_runner import NodeRunner, Reply
from cfisac_ray.engine.outcome import Outcome, Place
from cfisac_ray.engine.timed_runner import make_runner
from cfisac_ray.fronthaul.codec import Codec
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.runtime.ray import waves
from cfisac_ray.runtime.ray.actor import Actor

# The code of sensing is loaded only by a study that uses it.
if TYPE_CHECKING:
    from cfisac_ray.engine.sensing.job import Precoders, SensingJob, SensingTranscript


class AccessPointActor(Actor):
    """One AP, or beyond `max_actors` several. It is given the channels of those alone."""

    def __init__(self) -> None:
        self._runners: dict[int, NodeRunner] = {}  # by job number

    def load(self, number: int, pickled_job: bytes, pickled_inputs: bytes | None) -> None:
        """With no inputs, those of the last job hold."""
        job: Job = pickle.loads(pickled_job)
        if pickled_inputs is not None:
            self._inputs: ApInputs = pickle.loads(pickled_inputs)
        table = LinkTable(job.fronthaul, job.network.aps, Codec())
        self._runners[number] = make_runner(job, table, self._inputs)

    def call(self, wave: bytes) -> bytes:
        number, realization, steps = pickle.loads(wave)
        runner = self._runners[number]
        runner.go_to(realization)
        replies = itertools.starmap(runner.step_access_point, waves.step_arguments(steps))
        with runner.watchdog:
            return waves.pack_replies(replies)

    def outputs(self, number: int) -> ApOutputs:
        return self._runners.pop(number).outputs()

    def load_sensing(self, pickled_job: bytes, nodes: range, precoders: bytes) -> None:
        from cfisac_ray.runtime.ray.sensing_actors import access_point_runner

        self._sensing = access_point_runner(pickled_job, nodes, precoders)

    def call_sensing(self, wave: bytes) -> bytes:
        return pickle.dumps(self._sensing.steps(*pickle.loads(wave)))

    def end_sensing(self) -> Any:
        observed = self._sensing.observed()
        del self._sensing
        return observed


class ServerActor(Actor):
    """The CS. It drives the rounds and calls the AP actors itself; it is given no channel."""

    niceness = 0

    def serve(
        self, number: int, pickled_job: bytes, actors: list[Any], *_loaded: None
    ) -> Transcript:
        job: Job = pickle.loads(pickled_job)
        table = LinkTable(job.fronthaul, job.network.aps, Codec())
        return run_batch(job, table, _RemoteAccessPoints(number, actors))

    def sense(self, pickled_job: bytes, actors: list[Any], *_loaded: None) -> "SensingTranscript":
        from cfisac_ray.runtime.ray.sensing_actors import serve

        return serve(pickled_job, actors)


class RemoteNodes:
    """A group's node actors, as its worker sees them. The first of them is the CS's."""

    def __init__(self, actors: list[Any], places: list[Place]) -> None:
        self._actors, self._places = actors, places
        self._numbers = itertools.count()
        self._loaded_inputs: ApInputs | None = None

    def submit(self, job: Job, inputs: ApInputs) -> Callable[[], Outcome]:
        number, pickled_job = next(self._numbers), cloudpickle.dumps(job)
        server, *ap_actors = self._actors[: 1 + job.network.aps]
        count, is_new = len(ap_actors), inputs is not self._loaded_inputs
        self._loaded_inputs = inputs
        loaded = []
        for first, actor in enumerate(ap_actors):
            own = pickle.dumps(inputs.of_aps(slice(first, None, count))) if is_new else None
            loaded.append(actor.load.remote(number, pickled_job, own))
        served = server.serve.remote(number, pickled_job, ap_actors, *loaded)
        places = [self._places[0], *(self._places[1 + ap % count] for ap in inputs.aps)]

        def await_outcome() -> Outcome:
            transcript = ray.get(served)
            outputs = ray.get([actor.outputs.remote(number) for actor in ap_actors])
            return Outcome(transcript, outputs, places)

        return await_outcome

    def sense(
        self, job: "SensingJob", precoders: "Precoders"
    ) -> tuple["SensingTranscript", list[Place]]:
        from cfisac_ray.runtime.ray.sensing_actors import sense_on

        nodes = range(job.transmitters + job.receivers)
        server, *actors = self._actors[: 1 + len(nodes)]
        places = [self._places[1 + node % len(actors)] for node in nodes[job.transmitters :]]
        return sense_on(server, actors, job, precoders), places


class _RemoteAccessPoints:
    is_remote = True

    def __init__(self, job_number: int, actors: list[Any]) -> None:
        self._job_number = job_number
        self._calls = [actor.call.remote for actor in actors]

    def send(self, realization: int, lane: Lane) -> Callable[[], Iterator[Reply]]:
        shares = waves.share_out(lane, len(self._calls))
        pending = {
            actor: self._calls[actor](pickle.dumps((self._job_number, realization, steps)))
            for actor, steps in enumerate(shares.steps)
            if steps
        }

        def await_replies() -> Iterator[Reply]:
            answers = ray.get(list(pending.values()))
            replies = dict(zip(pending, map(waves.unpack_replies, answers), strict=True))
            return (next(replies[actor]) for actor in shares.actors)

        return await_replies

    def release(self, drop_offsets: range) -> None:
        """A batch's drops end together here, and the actors free them on giving their outputs."""
