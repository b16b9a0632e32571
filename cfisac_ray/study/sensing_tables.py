"""From what the CS declared to the rows of the result tables, against the truth of each look."""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.engine.sensing.job import SET_UP, Sensed, SensingJob, SensingOutcome
from cfisac_ray.fronthaul.meter import DELIVERED, OUTCOMES, MessageLog
from cfisac_ray.fronthaul.topology import node_name
from cfisac_ray.radio.scores import to_db
from cfisac_ray.radio.sensing import bounds
from cfisac_ray.radio.sensing.draws import Targets, draw_targets
from cfisac_ray.results import layout
from cfisac_ray.results.shards import Columns
from cfisac_ray.statuses import UNSCORED, Verdict
from cfisac_ray.study.samples import as_json

_OK = Verdict("ok")


def sensing_tables(
    outcome: SensingOutcome, precoders: Complex, is_scored: Booleans
) -> tuple[Columns, dict[str, Columns]]:
    """The columns of runs.csv, and the tables of sensing. `precoders` are (B, R, N, M, S)."""
    job, transcript = outcome
    runs = {name: np.full(is_scored.size, np.nan) for name in layout.SENSING_RUN_COLUMNS}
    parts: dict[str, list[Columns]] = defaultdict(list)
    for number, sensed in sorted(transcript.sensed.items()):
        run, key = job.runs[number], job.key(number)
        verdict = transcript.verdicts.get(number, _OK)
        if not is_scored[run[:2]] or verdict.status in UNSCORED:
            continue
        used = precoders[run[:2]][..., : run.streams] / np.sqrt(job.precoding.network.max_power)
        targets = _targets(job, number, used)
        truth = draw_targets(key, job.scheme.scenes[run.drop_offset], len(sensed.detected))
        for name, value in (_scores(truth, sensed, targets) | _costs(sensed)).items():
            runs[name][number] = value
        own = {
            layout.SENSING_TARGETS: targets,
            layout.LOOKS: _looks(truth, sensed),
            layout.SENSING_LINKS: _links(sensed, job.transmitters),
            layout.SENSING_MESSAGES: _messages(sensed, job.transmitters, transcript.kinds),
        }
        for name, columns in own.items():
            if rows := len(next(iter(columns.values()), ())):
                keys = {"drop": [key.drop] * rows, "realization": [key.realization] * rows}
                parts[name].append({**keys, **columns})
    tables = {
        name: {column: np.concatenate([each[column] for each in own]) for column in own[0]}
        for name, own in parts.items()
    }
    return runs, {**tables, layout.SENSING_RUNS: _statuses(outcome, is_scored)}


def _statuses(outcome: SensingOutcome, is_scored: Booleans) -> Columns:
    """A failure is kept even where a score plug-in failed too, since it may have been a hang."""
    verdicts = dict.fromkeys(np.flatnonzero(is_scored).tolist(), _OK) | outcome.transcript.verdicts
    numbers, job = sorted(verdicts), outcome.job.precoding
    return {
        "drop": [job.drops[each // job.realizations] for each in numbers],
        "realization": [each % job.realizations for each in numbers],
        "status": [verdicts[each].status for each in numbers],
        "reason": [verdicts[each].reason for each in numbers],
        "failure_kind": [verdicts[each].kind for each in numbers],
    }


def _targets(job: SensingJob, number: int, precoders: Complex) -> Columns:
    scene = job.scene(number)
    everyone = range(len(scene.cues))
    scnr = np.array([bounds.scnr(scene, precoders, each).sum() for each in everyone])
    fisher = np.array([bounds.fisher(scene, precoders, scene.cues[q], q) for q in everyone])
    return {
        "target": np.array(everyone),
        "cue_x_m": scene.cues[:, 0],
        "cue_y_m": scene.cues[:, 1],
        "scnr_db": to_db(scnr),
        "position_bound_m": np.array([bounds.position_bound(each) for each in fisher]),
        "fisher_xx": fisher[:, 0, 0],
        "fisher_xy": fisher[:, 0, 1],
        "fisher_yy": fisher[:, 1, 1],
    }


def _scores(truth: Targets, sensed: Sensed, targets: Columns) -> dict[str, float]:
    """Rates and errors are over the looks of all targets together."""
    is_present = truth.is_present
    errors = np.linalg.norm(sensed.positions - truth.positions[..., :2], axis=-1)[is_present]
    return {
        "scnr_db": targets["scnr_db"].min(),
        "position_bound_m": targets["position_bound_m"].max(),
        "measured_detection": _mean(sensed.detected[is_present]),
        "measured_false_alarm": _mean(sensed.detected[~is_present]),
        "position_rmse_m": np.sqrt(_mean(np.square(errors))),
        "position_p95_m": float(np.percentile(errors, 95)) if errors.size else np.nan,
        "looks_with_target": is_present.sum(),
        "looks_without_target": (~is_present).sum(),
    }


def _mean(values: Real) -> float:
    return float(values.mean()) if values.size else np.nan


def _costs(sensed: Sensed) -> dict[str, float]:
    setup, looks, count = sensed.setup_log, sensed.look_log, len(sensed.detected)
    return {
        "sensing_setup_bytes": setup.bytes.sum(),
        "sensing_look_bytes": looks.bytes.sum() / count,
        "sensing_setup_wire_bytes": setup.wire_bytes.sum(),
        "sensing_look_wire_bytes": looks.wire_bytes.sum() / count,
        "sensing_setup_time_s": sensed.setup_time_s,
        "sensing_look_time_s": sensed.look_time_s,
        "sensing_lost": sum((log.outcome != DELIVERED).sum() for log in (setup, looks)),
        "sensing_saturated": setup.saturated.sum() + looks.saturated.sum(),
    }


def _looks(truth: Targets, sensed: Sensed) -> Columns:
    look, target = np.indices(sensed.detected.shape).reshape(2, -1)
    places = np.where(truth.is_present[..., None], truth.positions, np.nan)
    return {
        "look": look,
        "target": target,
        "present": truth.is_present.ravel(),
        "detected": sensed.detected.ravel(),
        "statistic": sensed.statistics.ravel(),
        "x_m": places[..., 0].ravel(),
        "y_m": places[..., 1].ravel(),
        "estimate_x_m": sensed.positions[..., 0].ravel(),
        "estimate_y_m": sensed.positions[..., 1].ravel(),
    }


def _links(sensed: Sensed, transmitters: int) -> Columns:
    columns: dict[str, list[Any]] = defaultdict(list)
    for phase, log in (("set-up", sensed.setup_log), ("looks", sensed.look_log)):
        ends = np.column_stack([log.source, log.destination])
        pairs, link = np.unique(ends, axis=0, return_inverse=True)
        columns["phase"] += [phase] * len(pairs)
        for name, nodes in zip(("source", "destination"), pairs.T.tolist(), strict=True):
            columns[name] += [node_name(node, transmitters) for node in nodes]
        summed = {name: getattr(log, name) for name in ("scalars", "bytes", "wire_bytes")}
        summed |= {"messages": None, "lost": log.outcome != DELIVERED, "saturated": log.saturated}
        for name, values in summed.items():
            columns[name] += np.bincount(link.ravel(), values).astype(int).tolist()
    return columns


def _messages(sensed: Sensed, transmitters: int, kinds: list[str]) -> Columns:
    """The samples are the first rows of the set-up's log and then of the looks'."""
    if not sensed.samples:
        return {}
    pairs = zip(sensed.setup_log, sensed.look_log, strict=True)
    log = MessageLog._make(np.concatenate(each)[: len(sensed.samples)] for each in pairs)
    numbers = ("round", "scalars", "bytes", "wire_bytes", "saturated", "sent_s", "arrived_s")
    return {
        "look": [np.nan if look == SET_UP else look for look, _ in sensed.samples],
        "source": [node_name(node, transmitters) for node in log.source.tolist()],
        "destination": [node_name(node, transmitters) for node in log.destination.tolist()],
        "type": [kinds[kind] for kind in log.kind],
        "outcome": [OUTCOMES[each] for each in log.outcome],
        **{name: getattr(log, name) for name in numbers},
        "values": np.array([json.dumps(v, default=as_json) for _, v in sensed.samples], object),
    }
