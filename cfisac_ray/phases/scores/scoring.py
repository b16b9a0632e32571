"""Scores a batch, outside any protocol: users' scores first, and then the registry's."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.engine.hangs import Hangs
from cfisac_ray.objective import Objective
from cfisac_ray.phases.scores.signals import Signals
from cfisac_ray.phases.scores.truth import DropTruth
from cfisac_ray.phases.scores.user_scores import Score, user_scores
from cfisac_ray.radio.batch import Batch
from cfisac_ray.results import registry
from cfisac_ray.results.registry import Level
from cfisac_ray.statuses import Verdict


@dataclass
class Transmission:
    """What the APs sent in the runs of a batch."""

    channel: Complex  # (B, R, N, K, M), at the time that each run ended
    precoders: Complex  # (B, R, N, M, S); zero where there is none, and beyond a drop's streams
    streams: Integers  # (B,): the most columns that any AP used in the drop
    is_valid: Booleans  # (B, R)


@dataclass
class Scores:
    """Arrays start with the axes (B, R), and are NaN in a run that has no score."""

    is_scored: Booleans
    built_in: dict[tuple[Level, str], Real] = field(default_factory=dict)
    of_users: dict[tuple[Level, str], Real] = field(default_factory=dict)  # from score plug-ins
    failures: dict[int, Verdict] = field(default_factory=dict)  # of those, by run


def score(
    batch: Batch,
    sent: Transmission,
    objective: Objective,
    plugins: Sequence[Score],
    time_limit_s: float,
) -> Scores:
    scores = Scores(sent.is_valid.copy())
    if plugins:
        _add_user_scores(scores, batch, sent, plugins, time_limit_s)
    # Padding would change a sum's last bit, and with that make a score depend on its batch.
    for streams in np.unique(sent.streams).tolist():
        offsets = np.flatnonzero(sent.streams == streams)
        is_all = len(offsets) == len(batch.drops)
        part = slice(None) if is_all else offsets
        signals = Signals(
            batch if is_all else batch.subset(offsets.tolist()),
            sent.channel[part],
            sent.precoders[part, ..., :streams],
            scores.is_scored[part],
            objective,
        )
        for metric in registry.METRICS:
            values = metric.compute(signals)
            empty = np.empty((len(batch.drops), *values.shape[1:]))
            scores.built_in.setdefault((metric.level, metric.name), empty)[part] = values
    for values in scores.built_in.values():
        values[~scores.is_scored] = np.nan
    return scores


def _add_user_scores(
    scores: Scores, batch: Batch, sent: Transmission, plugins: Sequence[Score], time_limit_s: float
) -> None:
    """A score that raises or hangs fails the run that it was scoring."""
    shape, hangs = sent.is_valid.shape, Hangs()
    for drop_offset, drop in enumerate(batch.indices):
        of_drop = DropTruth(batch.drops[drop_offset], batch.knowledge[drop_offset])
        for realization in np.flatnonzero(sent.is_valid[drop_offset]).tolist():
            at = (drop_offset, realization)
            truth = of_drop.of_run(realization, sent.channel[at])
            precoders = sent.precoders[at][..., : sent.streams[drop_offset]]
            values = hangs.refusal(drop) or user_scores(
                plugins, truth, precoders, drop, time_limit_s
            )
            if isinstance(values, Verdict):
                if values.has_hung:
                    hangs.drops.add(drop)
                scores.failures[drop_offset * shape[1] + realization] = values
                scores.is_scored[at] = False
                continue
            for key, value in values.items():
                if key not in scores.of_users:
                    scores.of_users[key] = np.full((*shape, *value.shape), np.nan)
                scores.of_users[key][at] = value
