"""Sensing on a group's actors. Node n, transmitter or receiver, is in AP actor n modulo their
count, so a transmitter is where it was when it set its precoder."""

import pickle
from collections.abc import Sequence
from typing import Any

import ray
from ray import cloudpickle

from cfisac_ray.engine.sensing.exchange import Links
from cfisac_ray.engine.sensing.job import Precoders, SensingJob, SensingTranscript
from cfisac_ray.engine.sensing.loop import run_sensing
from cfisac_ray.engine.sensing.runner import AccessPointRunner, Due, Report

#: The most drops whose looks share one call to an actor.
_DROPS_IN_STEP = 32


def sense_on(
    server: Any, actors: list[Any], job: SensingJob, all_of: Precoders
) -> SensingTranscript:
    """From the worker. Only an actor that has echoes to deal is given others' precoders."""
    pickled_job, nodes = cloudpickle.dumps(job), range(job.transmitters + job.receivers)
    loaded = []
    for first, actor in enumerate(actors):
        own, precoders = nodes[first :: len(actors)], all_of
        if own[-1] < job.transmitters:
            precoders = {run: {ap: each[ap] for ap in own} for run, each in all_of.items()}
        loaded.append(actor.load_sensing.remote(pickled_job, own, pickle.dumps(precoders)))
    transcript: SensingTranscript = ray.get(server.sense.remote(pickled_job, actors, *loaded))
    for observed in ray.get([actor.end_sensing.remote() for actor in actors]):
        transcript.add(observed)
    return transcript


def access_point_runner(pickled_job: bytes, nodes: range, precoders: bytes) -> AccessPointRunner:
    job: SensingJob = pickle.loads(pickled_job)
    return AccessPointRunner(job, job.link_table(), nodes, pickle.loads(precoders))


def serve(pickled_job: bytes, actors: list[Any]) -> SensingTranscript:
    """In the CS's actor."""
    job: SensingJob = pickle.loads(pickled_job)
    calls = [actor.call_sensing.remote for actor in actors]

    def take_steps(lane: Sequence[int], steps: Sequence[Due]) -> list[Report]:
        homes = [node % len(calls) for _, _, node, _, _ in steps]
        shares: dict[int, list[Due]] = {}
        for home, step in zip(homes, steps, strict=True):
            shares.setdefault(home, []).append(step)
        answers = ray.get(
            [calls[home](pickle.dumps((lane, each))) for home, each in shares.items()]
        )
        reports = {
            home: iter(pickle.loads(each)) for home, each in zip(shares, answers, strict=True)
        }
        return [next(reports[home]) for home in homes]

    return run_sensing(job, Links(job), take_steps, _DROPS_IN_STEP)
