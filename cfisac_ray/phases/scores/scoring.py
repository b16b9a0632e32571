"""The scorer. It stands outside any protocol, and alone sees the true channels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.objective import Objective
from cfisac_ray.phases.scores.band import BandSignals, of_subband
from cfisac_ray.phases.scores.certificates import bound_columns
from cfisac_ray.phases.scores.signals import Signals, sinr_over_a_slot
from cfisac_ray.phases.scores.truth import DropTruth
from cfisac_ray.phases.scores.user_scores import Score, user_scores
from cfisac_ray.radio.scores import echo_snr, noise_rise, reception_of_users, sinr, to_db
from cfisac_ray.radio.world import BandWorld, World
from cfisac_ray.results import registry
from cfisac_ray.results.registry import Level
from cfisac_ray.statuses import STOPPED, Verdict


@dataclass
class Transmission:
    """What the APs sent in the runs of a batch."""

    precoders: Complex  # (B, R, N, M, S); zero where there is none, and beyond a drop's streams
    streams: Integers  # (B,): the most columns that any AP used in the drop
    is_valid: Booleans  # (B, R)
    fronthaul_time_s: Real  # (B, R): when each run's precoders come into use
    results: Mapping[int, Mapping[str, Any]] = field(default_factory=dict)  # of the nodes, by run
    subband_results: Sequence[Mapping[int, Mapping[str, Any]]] = ()  # the same, by subband
    #: Where the cues move: the steering (B, R, N, Q, M) and the echo gains toward each run's.
    aims: tuple[Complex, Real] | None = None


@dataclass
class Scores:
    """Arrays start with the axes (B, R), and are NaN in a run that has no score."""

    is_scored: Booleans
    objective: Objective  # as it was applied: under ageing, a floor concerns the true SINR
    built_in: dict[tuple[Level, str], Real] = field(default_factory=dict)
    of_users: dict[tuple[Level, str], Real] = field(default_factory=dict)  # from score plug-ins
    failures: dict[int, Verdict] = field(default_factory=dict)  # of those, by run

    def withdraw(self, run: int) -> None:
        at = divmod(run, self.is_scored.shape[1])
        self.is_scored[at] = False
        for values in (*self.built_in.values(), *self.of_users.values()):
            values[at] = np.nan


def score(
    world: World,
    sent: Transmission,
    objective: Objective,
    plugins: Sequence[Score],
    time_limit_s: float,
    certify: Booleans,
) -> Scores:
    """`certify` (B, R) marks the runs of an optimum that get its bound, scored or not."""
    if world.is_ageing or isinstance(world, BandWorld):  # the expected SINR knows of neither
        objective = replace(objective, error_aware=False)
    scores = Scores(sent.is_valid.copy(), objective)
    if plugins and isinstance(world, BandWorld):
        _add_mean_user_scores(scores, world, sent, plugins, time_limit_s)
    elif plugins:
        _add_user_scores(scores, world, sent, plugins, time_limit_s)
    # Padding would change a sum's last bit, and with that make a score depend on its batch.
    for streams in np.unique(sent.streams).tolist():
        offsets = np.flatnonzero(sent.streams == streams)
        is_all = len(offsets) == len(world.drops)
        part = slice(None) if is_all else offsets
        signals = (BandSignals if isinstance(world, BandWorld) else Signals)(
            world if is_all else world.subset(offsets.tolist()),
            sent.precoders[part, ..., :streams],
            sent.fronthaul_time_s[part],
            scores.is_scored[part],
            objective,
            sent.aims and (sent.aims[0][part], sent.aims[1][part]),
        )
        for metric in registry.METRICS:
            values = metric.compute(signals)
            empty = np.empty((len(world.drops), *values.shape[1:]))
            scores.built_in.setdefault((metric.level, metric.name), empty)[part] = values
    for values in scores.built_in.values():
        values[~scores.is_scored] = np.nan
    for name, values in bound_columns(world, objective, sent.fronthaul_time_s, certify).items():
        scores.built_in["run", name] = values
    return scores


def score_so_far(
    world: World, drop_offset: int, precoders: Complex, seconds: Real
) -> tuple[Real, Real]:
    """(n,) each: the `min_sinr_db` and `sensing_snr_db` of a drop's realization 0, had it ended
    after `seconds` (n,) with these precoders (n, N, M, S). With no target, the latter is NaN."""
    drop, evolution = world.drops[drop_offset], world.evolutions[drop_offset]
    if world.changes_in_use:
        by_user = sinr_over_a_slot(evolution, precoders, seconds, world.streams)
    else:
        first = np.zeros(len(seconds), int)
        channel = evolution.after(first, seconds) if world.is_ageing else drop.channel[0]
        heard = reception_of_users(channel, precoders, world.user_antennas, world.streams)
        by_user = sinr(heard, drop.noise_power)
    echo = echo_snr(drop.steering, drop.echo_gain, precoders, drop.noise_power)
    echo /= noise_rise(drop.self_interference, precoders, drop.noise_power)
    weakest_target = np.fmin.reduce(echo.sum(axis=-1), axis=-1, initial=np.nan)
    return to_db(by_user.min(axis=-1)), to_db(weakest_target)


def _add_mean_user_scores(
    scores: Scores,
    world: BandWorld,
    sent: Transmission,
    plugins: Sequence[Score],
    time_limit_s: float,
) -> None:
    """A score sees one subband at a time, at its centre."""
    count, totals = len(world.centres), dict[tuple[Level, str], list[Real]]()
    for subband, given in enumerate(sent.subband_results):
        results = {run: {**each, **given.get(run, {})} for run, each in sent.results.items()}
        precoders, streams = of_subband(sent.precoders, subband, count), sent.streams // count
        own = replace(
            sent,
            precoders=precoders,
            streams=streams,
            is_valid=scores.is_scored.copy(),
            results={**given, **results},
        )
        _add_user_scores(scores, world.centres[subband], own, plugins, time_limit_s)
        for key, values in scores.of_users.items():
            totals.setdefault(key, []).append(values)
        scores.of_users = {}
    for key, by_subband in totals.items():
        scores.of_users[key] = np.stack(by_subband, axis=-1).mean(axis=-1)
        scores.of_users[key][~scores.is_scored] = np.nan


def _add_user_scores(
    scores: Scores, world: World, sent: Transmission, plugins: Sequence[Score], time_limit_s: float
) -> None:
    """A score that raises or hangs fails the run that it was scoring. After a hang, none is
    called again."""
    shape = sent.is_valid.shape
    has_hung = any(each.kind == "hang" for each in scores.failures.values())
    centre_s = sent.fronthaul_time_s + (world.slot_s or 0) / 2  # of the precoders' use
    channel = world.channels_after(centre_s)
    for drop_offset, drop in enumerate(world.indices):
        of_drop = DropTruth(world.drops[drop_offset], world.knowledge[drop_offset], world.streams)
        for realization in np.flatnonzero(sent.is_valid[drop_offset]).tolist():
            at = (drop_offset, realization)
            run = drop_offset * shape[1] + realization
            if sent.aims:
                steering, gain = (each[at] for each in sent.aims)
                aimed = replace(of_drop.drop, steering=steering, echo_gain=gain)
                of_drop = replace(of_drop, drop=aimed)
            truth = of_drop.of_run(realization, channel[at], sent.results.get(run, {}))
            precoders = sent.precoders[at][..., : sent.streams[drop_offset]]
            values = (
                STOPPED if has_hung else user_scores(plugins, truth, precoders, drop, time_limit_s)
            )
            if isinstance(values, Verdict):
                has_hung |= values.kind == "hang"
                scores.failures[run] = values
                scores.is_scored[at] = False
                continue
            for key, value in values.items():
                if key not in scores.of_users:
                    scores.of_users[key] = np.full((*shape, *value.shape), np.nan)
                scores.of_users[key][at] = value
