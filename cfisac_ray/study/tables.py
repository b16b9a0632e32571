"""From what the nodes did to the rows of the result tables."""

from collections.abc import Mapping, Sequence
from time import perf_counter

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.engine.outcome import Outcome
from cfisac_ray.fronthaul.topology import CS, node_name
from cfisac_ray.phases.scores.scoring import Scores, Transmission, score
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.radio.batch import Batch
from cfisac_ray.results.layout import SCORE_FILES, columns_of
from cfisac_ray.results.registry import Level
from cfisac_ray.results.shards import Columns, Shard, Traceback, rows_to_columns
from cfisac_ray.statuses import Verdict
from cfisac_ray.study import status
from cfisac_ray.study.link_load import link_loads
from cfisac_ray.study.samples import sample_tables
from cfisac_ray.study.scenario.sweep_point import SweepPoint
from cfisac_ray.study.scenario.variant import Runnable
from cfisac_ray.study.traffic import Traffic
from cfisac_ray.study.validation import validate


def shard_of(
    point: SweepPoint,
    variant: Runnable,
    batch: Batch,
    outcome: Outcome,
    plugins: Sequence[Score],
) -> Shard:
    started, transcript, shape = perf_counter(), outcome.transcript, batch.channel.shape[:2]
    drops = range(batch.indices[0], batch.indices[-1] + 1)

    precoders, verdicts, is_valid, power_scale = validate(
        batch.indices, batch.serving, point.network, outcome.outputs, transcript.endings
    )
    sent = Transmission(
        precoders=precoders.values,
        streams=np.where(is_valid, precoders.streams, point.network.users).max(axis=1),
        is_valid=is_valid,
        fronthaul_time_s=transcript.fronthaul_time_s.reshape(shape),
    )
    is_applicable = np.reshape([each.status != "inapplicable" for each in verdicts], shape)
    certify = is_applicable & variant.is_optimum
    scores = score(batch, sent, variant.objective, plugins, point.scenario.time_limit_s, certify)
    is_floor_met = (scores.built_in["run", "floor_met"] == 1).ravel().tolist()
    verdicts = [
        status.after_scoring(verdict, scores.failures.get(run), scores.objective, is_floor_met[run])
        for run, verdict in enumerate(verdicts)
    ]

    traffic = Traffic(point, drops, transcript)
    loads = link_loads(point, traffic, batch.serving, sent.precoders, scores)
    runs = {
        **_run_facts(point, variant, drops, verdicts),
        **traffic.by_run(),
        **loads.runs,
        **_score_columns(scores.built_in, "run", scores),
        "fronthaul_time_s": transcript.fronthaul_time_s,
        "power_scale": np.where(scores.is_scored, power_scale, np.nan).ravel(),
    }
    aps = point.network.aps
    places = [(node_name(node, aps), *place) for node, place in enumerate(outcome.places, CS)]
    tables = {
        "runs.csv": runs,
        "links.csv": loads.links,
        "messages.parquet": traffic.messages(),
        SCORE_FILES["user"]: _scored_rows(scores, "user", drops),
        SCORE_FILES["target"]: _scored_rows(scores, "target", drops),
        "nodes.csv": rows_to_columns("nodes.csv", places),
        **sample_tables(point, variant, batch, outcome, sent, verdicts, traffic),
    }
    all_verdicts = list(enumerate(verdicts))
    if outcome.sensing is not None:
        from cfisac_ray.study.sensing_tables import sensing_tables

        by_run, own = sensing_tables(outcome.sensing, sent.precoders, scores.is_scored)
        tables |= {"runs.csv": {**runs, **by_run}, **own}
        all_verdicts += sorted(outcome.sensing.transcript.verdicts.items())
    tables["timings.csv"] = _timings(drops, transcript.wall_s, perf_counter() - started)
    user_columns = {
        name: _score_columns(scores.of_users, level, scores) for level, name in SCORE_FILES.items()
    }
    user_columns["timings.csv"] = _compute_times(outcome)
    tracebacks = [
        Traceback(drops[run // shape[1]], f"{each.reason}\n{each.traceback}")
        for run, each in all_verdicts
        if each.traceback
    ]
    saved = None
    if point.scenario.save_precoders:
        used = sent.precoders[..., : sent.streams.max()]
        saved = np.where(scores.is_scored[..., None, None, None], used, np.nan)
    return Shard.from_columns(tables, user_columns, tracebacks, saved)


def unrun_shard(point: SweepPoint, variant: Runnable, drops: range, verdict: Verdict) -> Shard:
    """For drops that were not run at all: they have rows in runs.csv, and nothing else."""
    network, realizations = point.network, point.scenario.realizations
    count = len(drops) * realizations
    counts = [name for name, kind in columns_of("runs.csv").items() if kind == "int64"]
    runs = {
        **dict.fromkeys([*counts, "fronthaul_time_s"], np.zeros(count, int)),
        **_run_facts(point, variant, drops, [verdict] * count),
    }
    saved = None
    if point.scenario.save_precoders:
        shape = (len(drops), realizations, network.aps, network.antennas, network.users)
        saved = np.full(shape, np.nan, complex)
    tables = {"runs.csv": runs, "timings.csv": _timings(drops, 0.0, 0.0)}
    return Shard.from_columns(tables, {}, [], saved)


def _run_facts(
    point: SweepPoint, variant: Runnable, drops: range, verdicts: list[Verdict]
) -> Columns:
    drop_offset, realization = np.divmod(np.arange(len(verdicts)), point.scenario.realizations)
    choices = " ".join(f"{name}={value}" for name, value in variant.choices.items())
    return {
        "drop": drop_offset + drops[0],
        "realization": realization,
        "status": [verdict.status for verdict in verdicts],
        "reason": [verdict.reason for verdict in verdicts],
        "failure_kind": [verdict.kind for verdict in verdicts],
        "tx_aps": np.full(len(verdicts), point.network.aps),
        "choices": [choices] * len(verdicts),
    }


def _score_columns(values: Mapping[tuple[Level, str], Real], level: str, scores: Scores) -> Columns:
    """Every run has a row, but only the users and targets of scored runs have one."""
    rows = slice(None) if level == "run" else scores.is_scored
    return {name: each[rows].ravel() for (own, name), each in values.items() if own == level}


def _scored_rows(scores: Scores, level: Level, drops: range) -> Columns:
    """A row for each user, or each target, of the runs that were scored."""
    shape = next(each.shape for (own, _), each in scores.built_in.items() if own == level)
    drop_offset, realization, index = np.nonzero(
        np.broadcast_to(scores.is_scored[..., None], shape)
    )
    keys = {"drop": drop_offset + drops[0], "realization": realization, level: index}
    return {**keys, **_score_columns(scores.built_in, level, scores)}


def _compute_times(outcome: Outcome) -> Columns:
    """Networks differ in their nodes, so these columns are gathered as those of users are."""
    seconds = {ap: each for outputs in outcome.outputs for ap, each in outputs.compute_s.items()}
    aps = len(seconds)
    if outcome.transcript.server_compute_s is not None:
        seconds[CS] = outcome.transcript.server_compute_s
    for node, own in outcome.sensing.transcript.compute_s.items() if outcome.sensing else ():
        seconds[node] = seconds.get(node, 0.0) + own
    return {
        f"{node_name(node, aps)}_compute_s": [seconds.get(node)] for node in sorted({CS, *seconds})
    }


def _timings(drops: range, protocol_s: float, scoring_s: float) -> Columns:
    return rows_to_columns("timings.csv", [(drops[0], drops[-1], protocol_s, scoring_s)])
