"""From what the nodes did to the rows of the result tables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.phases.emulation import Emulation, Tables
from cfisac_ray.phases.link_load import link_loads
from cfisac_ray.phases.message_rows import sampled_in_phases
from cfisac_ray.phases.scores.scoring import Scores
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.phases.selection import Selection
from cfisac_ray.phases.traffic import Traffic
from cfisac_ray.phases.uplink.phase import Reception
from cfisac_ray.radio.paper import PaperChannel
from cfisac_ray.results.layout import SCORE_FILES, columns_of
from cfisac_ray.results.registry import Level
from cfisac_ray.results.shards import Columns, Shard, Traceback, rows_to_columns
from cfisac_ray.statuses import Verdict
from cfisac_ray.study import original_numbers
from cfisac_ray.study.parts import Part
from cfisac_ray.study.scenario.sweep_point import SweepPoint
from cfisac_ray.study.scenario.variant import Variant


def shard_of(part: Part, plugins: Sequence[Score], variant: Variant, emulation: Emulation) -> Shard:
    """Scores a finished emulation against the true world, and makes all its tables."""
    started, job, main = perf_counter(), emulation.job, emulation.main
    point, world = part.point, part.world
    scores, verdicts = main.score(world, emulation, variant.objective, plugins, variant.is_optimum)
    for run, failure in emulation.results.failures.items():
        if scores.is_scored.flat[run]:
            verdicts[run] = failure
            scores.withdraw(run)

    emulation.log = part.selection_log.followed_by(emulation.log)
    traffic = Traffic(job, emulation.log, main)
    loads = link_loads(emulation, traffic, scores)
    energy = _energy(part, emulation, scores, loads.total_gbps)
    if part.chosen:
        original_numbers.widen(scores, verdicts, part)
    runs = {
        **energy,
        **_run_facts(point, variant, job.drops, verdicts),
        **traffic.by_run(),
        **loads.runs,
        **_score_columns(scores.built_in, "run", scores),
    }
    places = [(job.name(node), *at) for node, at in sorted(emulation.places)]
    tables: Tables = {
        "links.csv": loads.links,
        "messages.parquet": traffic.messages(),
        "nodes.csv": rows_to_columns("nodes.csv", places),
    }
    for level in sorted({level for level, _ in scores.built_in} - {"run"}):
        tables[SCORE_FILES[level]] = _scored_rows(scores, level, job.drops)
    if job.is_sampled(0, 0):
        labels = (Selection.name, *main.labels)
        tables["samples/messages.parquet"] = sampled_in_phases(job, emulation.log, *labels)
    if emulation.traces:
        tables["samples/traces.parquet"] = _traces(emulation)
    all_verdicts = list(enumerate(verdicts))
    for phase in emulation.phases:
        own = phase.tables(world, emulation, scores.is_scored)
        runs |= own.pop("runs.csv", {})
        tables |= own
        all_verdicts += sorted(phase.verdicts().items())
    timings = _timings(job.drops, emulation.wall_s, perf_counter() - started)
    if part.chosen:
        original_numbers.renumber(tables, part)
    roles = original_numbers.role_tables(part)
    tables |= {**roles, "runs.csv": {**runs, **roles["runs.csv"]}, "timings.csv": timings}
    user_columns = {
        name: _score_columns(scores.of_users, level, scores) for level, name in SCORE_FILES.items()
    }
    user_columns["runs.csv"] = {**emulation.results.columns(), **user_columns["runs.csv"]}
    user_columns["timings.csv"] = _compute_times(emulation)

    tracebacks = [
        Traceback(job.drops[run // job.realizations], f"{each.reason}\n{each.traceback}")
        for run, each in all_verdicts
        if each.traceback
    ]
    saved = None
    if point.scenario.save_precoders:
        used = main.precoders(emulation)
        used = original_numbers.widened_precoders(used, part) if part.chosen else used
        saved = np.where(scores.is_scored[..., None, None, None], used, np.nan)
    return Shard.from_columns(tables, user_columns, tracebacks, saved)


def _energy(part: Part, emulation: Emulation, scores: Scores, gbps: Real | float) -> Columns:
    """The paper's powers are not in watts."""
    job, scenario = emulation.job, part.point.scenario
    if isinstance(scenario.channel, PaperChannel):
        return {}
    by_drop = [np.count_nonzero(each.choice.roles) for each in part.chosen]
    awake = (
        np.repeat(by_drop, job.realizations) if by_drop else job.network.aps + part.point.receivers
    )
    if isinstance(main := emulation.main, Reception):
        radiated = main.radiated(part.world)
        sum_rate = scores.built_in["user", "uplink_se_bps_hz"].sum(axis=-1)
    else:
        radiated, sum_rate = emulation.precoded.radiated, scores.built_in["run", "sum_rate_bps_hz"]
    radiated = np.where(scores.is_scored, radiated, np.nan).ravel()
    power_w = scenario.energy.power_w(radiated, awake, job.network.antennas, gbps)
    bandwidth_hz = getattr(scenario.channel, "bandwidth_mhz", np.nan) * 1e6
    bits_per_s = sum_rate.ravel() * bandwidth_hz
    return {"power_w": power_w, "bits_per_joule": bits_per_s / np.where(power_w, power_w, np.nan)}


def _traces(emulation: Emulation) -> Columns:
    in_order = sorted(emulation.traces, key=lambda each: each[1:4])
    phase, drop, rounds, nodes, name, value = zip(*in_order, strict=True)
    node = list(map(emulation.job.name, nodes))
    return {
        "phase": phase,
        "drop": drop,
        "round": rounds,
        "node": node,
        "name": name,
        "value": value,
    }


def selection_tables(part: Part) -> Tables:
    """Of a part on which nothing else was run."""
    tables = original_numbers.role_tables(part)
    if part.selection:
        job = replace(part.selection.job, drops=part.drops)
        sampled = sampled_in_phases(job, part.selection_log, Selection.name)
        tables["samples/messages.parquet"] = sampled
    return tables


def unrun_shard(
    point: SweepPoint, variant: Variant, drops: range, verdict: Verdict, roles: Tables | None = None
) -> Shard:
    """For drops that were not run: they have rows in runs.csv, and at most a selection besides."""
    network, realizations = point.network, point.scenario.realizations
    count = len(drops) * realizations
    counts = [name for name, kind in columns_of("runs.csv").items() if kind == "int64"]
    runs = {
        **dict.fromkeys([*counts, "fronthaul_time_s"], np.zeros(count, int)),
        **_run_facts(point, variant, drops, [verdict] * count),
        **(roles["runs.csv"] if roles else {}),
    }
    saved = None
    if point.scenario.save_precoders:
        columns = network.users * (point.scenario.channel.subbands or 1)
        shape = (len(drops), realizations, network.aps, network.antennas, columns)
        saved = np.full(shape, np.nan, complex)
    tables = {**(roles or {}), "runs.csv": runs, "timings.csv": _timings(drops, 0.0, 0.0)}
    failure = Traceback(drops[0], f"{verdict.reason}\n{verdict.traceback}")
    return Shard.from_columns(tables, {}, [failure] if verdict.traceback else [], saved)


def _run_facts(
    point: SweepPoint, variant: Variant, drops: range, verdicts: list[Verdict]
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


def _compute_times(emulation: Emulation) -> Columns:
    """Networks differ in their nodes, so these columns are gathered as those of users are."""
    seconds, name = emulation.compute_s, emulation.job.name
    return {f"{name(node)}_compute_s": [seconds.get(node)] for node in sorted({CS, *seconds})}


def _timings(drops: range, protocol_s: float, scoring_s: float) -> Columns:
    return rows_to_columns("timings.csv", [(drops[0], drops[-1], protocol_s, scoring_s)])
