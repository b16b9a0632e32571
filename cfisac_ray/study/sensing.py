"""Has a scheme sense with the precoders that a protocol has ended with."""

from copy import deepcopy

import numpy as np

from cfisac_ray.engine.job import Job
from cfisac_ray.engine.outcome import Nodes, Outcome
from cfisac_ray.engine.sensing.job import Run, Scheme, SensingJob, SensingOutcome
from cfisac_ray.radio.batch import Batch
from cfisac_ray.radio.sensing.draws import scene_of
from cfisac_ray.statuses import Verdict
from cfisac_ray.study.scenario.sweep_point import SweepPoint
from cfisac_ray.study.validation import validate


def scheme_of(point: SweepPoint, batch: Batch) -> Scheme:
    scenario = point.scenario
    assert point.scheme is not None and scenario.sensing is not None
    given = (scenario.channel, scenario.sensing, scenario.network.false_alarm)
    scenes = [scene_of(drop, *given) for drop in batch.drops]  # type: ignore[arg-type]
    return Scheme(point.scheme, scenario.sensing, scenes)


def with_sensing(nodes: Nodes, job: Job, outcome: Outcome) -> Outcome:
    """It senses with what is scored: the valid precoders, after the power rule."""
    assert job.scheme is not None
    network, transcript = job.network, outcome.transcript
    # The rule scales them in place, and the scorer must find them as they were.
    outputs = deepcopy(outcome.outputs)
    final, _, is_valid, _ = validate(job.drops, job.serving, network, outputs, transcript.endings)
    last_rounds = np.zeros(job.runs, int)
    np.maximum.at(last_rounds, transcript.log.run, transcript.log.round)

    runs, precoders, refusals = {}, {}, {}
    snapshots = job.scheme.scenes[0].snapshots
    for number in np.flatnonzero(is_valid).tolist():
        at = divmod(number, job.realizations)
        streams = int(final.streams[at])
        if streams > snapshots:
            reason = f"sensing needs channel.snapshots of at least its {streams} streams"
            refusals[number] = Verdict("inapplicable", reason)
            continue
        runs[number] = Run(*at, streams, int(last_rounds[number]) + 1)
        values = final.values[at][..., :streams] / np.sqrt(network.max_power)
        precoders[number] = dict(enumerate(values))
    sensing_job = SensingJob(job, job.scheme, runs)
    sensed, places = nodes.sense(sensing_job, precoders)
    sensed.verdicts |= refusals
    return outcome._replace(
        places=[*outcome.places, *places], sensing=SensingOutcome(sensing_job, sensed)
    )
