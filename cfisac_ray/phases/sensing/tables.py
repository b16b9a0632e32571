"""The rows of the result tables: the scores of each run, and what its messages cost."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Real
from cfisac_ray.fronthaul.meter import AMOUNTS, DELIVERED, MessageLog
from cfisac_ray.nodes.sensing import Declaration
from cfisac_ray.phases.emulation import Emulation, Tables
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.message_rows import sampled_messages
from cfisac_ray.phases.sensing.nature import SET_UP, Run
from cfisac_ray.phases.sensing.scores import Columns, score
from cfisac_ray.radio.sensing.settings import SensingSettings
from cfisac_ray.statuses import UNSCORED, Verdict

#: The `phase` in the message log of the set-up, and of the looks.
LABELS = ("set-up", "looks")
_OK = Verdict("ok")


class Sensed(NamedTuple):
    """What the CS declared in the looks of one run, and how long that took."""

    declared: list[Declaration]
    setup_time_s: float
    look_time_s: float  # the mean
    next_round: int


def sensing_tables(
    emulation: Emulation,
    settings: SensingSettings,
    all_sensed: list[tuple[Run, Sensed]],
    verdicts: dict[int, Verdict],
    is_scored: Booleans,
) -> Tables:
    """`verdicts` are by run, where they are not `ok`."""
    job, log = emulation.job, emulation.log
    runs: dict[str, Real] = defaultdict(lambda: np.full(job.runs, np.nan))
    parts: dict[str, list[Columns]] = defaultdict(list)
    by_label = [_by_run(log.of_phase(label), job.runs) for label in LABELS]
    for run, sensed in all_sensed:
        at = divmod(run.number, job.realizations)
        if not is_scored[at] or verdicts.get(run.number, _OK).status in UNSCORED:
            continue
        used = emulation.precoded.precoders[at][..., : run.streams]
        scored = score(run, used / np.sqrt(job.network.max_power), settings, sensed.declared)
        rows = [each[run.number] for each in by_label]
        for name, value in (scored.run | _costs(sensed, *rows)).items():
            runs[name][run.number] = value
        own = {
            "sensing/targets.parquet": scored.targets,
            "sensing/looks.parquet": scored.looks,
            "sensing/maps.parquet": scored.map,
            "sensing/links.parquet": _links(rows, job),
            "sensing/messages.parquet": _messages(job, log, rows) if run.is_sampled else {},
        }
        for name, columns in own.items():
            if count := len(next(iter(columns.values()), ())):
                keys = {"drop": [run.key.drop] * count, "realization": [at[1]] * count}
                parts[name].append({**keys, **columns})
    tables: Tables = {
        name: {column: np.concatenate([each[column] for each in own]) for column in own[0]}
        for name, own in parts.items()
    }
    statuses = _statuses(job, verdicts, is_scored)
    return tables | {"runs.csv": dict(runs), "sensing/runs.parquet": statuses}


def _by_run(rows: Any, runs: int) -> list[Any]:
    return np.split(rows, np.searchsorted(rows["run"], range(1, runs)))


def _statuses(job: Job, verdicts: dict[int, Verdict], is_scored: Booleans) -> Columns:
    """A failure is kept even where a score plug-in failed too, since it may have been a hang."""
    verdicts = dict.fromkeys(np.flatnonzero(is_scored).tolist(), _OK) | verdicts
    numbers = sorted(verdicts)
    return {
        "drop": [job.drops[each // job.realizations] for each in numbers],
        "realization": [each % job.realizations for each in numbers],
        "status": [verdicts[each].status for each in numbers],
        "reason": [verdicts[each].reason for each in numbers],
        "failure_kind": [verdicts[each].kind for each in numbers],
    }


def _costs(sensed: Sensed, setup: Any, looks: Any) -> dict[str, float]:
    count, both = len(sensed.declared), np.concatenate([setup, looks])
    return {
        "sensing_setup_bytes": setup["bytes"].sum(),
        "sensing_look_bytes": looks["bytes"].sum() / count,
        "sensing_setup_wire_bytes": setup["wire_bytes"].sum(),
        "sensing_look_wire_bytes": looks["wire_bytes"].sum() / count,
        "sensing_setup_time_s": sensed.setup_time_s,
        "sensing_look_time_s": sensed.look_time_s,
        "sensing_lost": both["messages"][both["outcome"] != DELIVERED].sum(),
        "sensing_saturated": both["saturated"].sum(),
    }


def _links(by_label: list[Any], job: Job) -> Columns:
    columns: dict[str, list[Any]] = defaultdict(list)
    for label, rows in zip(LABELS, by_label, strict=True):
        ends = np.column_stack([rows["source"], rows["destination"]])
        pairs, link = np.unique(ends, axis=0, return_inverse=True)
        columns["phase"] += [label] * len(pairs)
        for name, nodes in zip(("source", "destination"), pairs.T.tolist(), strict=True):
            columns[name] += map(job.name, nodes)
        summed = {name: rows[name] for name in AMOUNTS}
        summed["lost"] = rows["messages"] * (rows["outcome"] != DELIVERED)
        for name, values in summed.items():
            columns[name] += np.bincount(link.ravel(), values).astype(int).tolist()
    return columns


def _messages(job: Job, log: MessageLog, by_label: list[Any]) -> Columns:
    rows = np.concatenate(by_label)
    rows = rows[rows["sample"] >= 0]
    look = np.where(rows["exchange"] == SET_UP, np.nan, rows["exchange"])
    return {"look": look, **sampled_messages(job, log, rows)}
