"""The detailed record of a study's first drops, in realization 0."""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.engine.budgets import SAMPLED_PRECODER_ENTRIES
from cfisac_ray.engine.outcome import Outcome
from cfisac_ray.fronthaul.topology import node_name
from cfisac_ray.phases.scores.scoring import Transmission, score_so_far
from cfisac_ray.radio.batch import Batch
from cfisac_ray.results.shards import Columns, rows_to_columns
from cfisac_ray.statuses import UNSCORED, Verdict
from cfisac_ray.study.scenario.sweep_point import SweepPoint
from cfisac_ray.study.scenario.variant import Runnable
from cfisac_ray.study.traffic import Traffic


def sample_tables(
    point: SweepPoint,
    variant: Runnable,
    batch: Batch,
    outcome: Outcome,
    sent: Transmission,
    verdicts: list[Verdict],
    traffic: Traffic,
) -> dict[str, Columns]:
    offsets = range(min(point.sample_drops - batch.indices[0], len(batch.indices)))
    if not offsets:
        return {}
    transcript, first_runs = outcome.transcript, verdicts[:: point.scenario.realizations]
    scored = [offset for offset in offsets if first_runs[offset].status not in UNSCORED]
    # Which other steps still ran beside one that hung depends on how the APs share processes.
    hung = {batch.indices[offset] for offset in offsets if first_runs[offset].has_hung}
    traces = transcript.traces + [each for outputs in outcome.outputs for each in outputs.traces]
    rows = {
        "samples/positions.parquet": [row for each in offsets for row in _positions(batch, each)],
        "samples/rounds.parquet": [
            row for each in scored for row in _rounds(point, variant, batch, each, outcome)
        ],
        "samples/traces.parquet": [
            (each.drop, each.round, node_name(each.node), each.name, each.value, "precoding")
            for each in sorted(traces, key=lambda each: (each.drop, each.round, each.node))
            if each.drop not in hung
        ],
    }
    tables = {name: rows_to_columns(name, each) for name, each in rows.items() if each}

    per_stream = point.network.aps * point.network.antennas
    small = [each for each in scored if per_stream * sent.streams[each] <= SAMPLED_PRECODER_ENTRIES]
    precoders = sent.precoders[small, 0]
    is_used = np.arange(precoders.shape[-1]) < sent.streams[small, None, None, None]
    is_used = np.broadcast_to(is_used, precoders.shape)
    sample, ap, antenna, stream = np.nonzero(is_used)
    tables["samples/precoders.parquet"] = {
        "drop": np.array(small, int)[sample] + batch.indices[0],
        "ap": ap,
        "antenna": antenna,
        "stream": stream,
        "real": precoders.real[is_used],
        "imag": precoders.imag[is_used],
    }
    tables["samples/messages.parquet"] = {
        **traffic.messages(np.array(list(transcript.values), int)),
        "values": [json.dumps(each, default=as_json) for each in transcript.values.values()],
    }
    return tables


def as_json(value: Any) -> Any:
    if np.iscomplexobj(value):
        return {
            "real": np.real(value).tolist() if np.ndim(value) else value.real,
            "imag": np.imag(value).tolist() if np.ndim(value) else value.imag,
        }
    return value.tolist()


def _positions(batch: Batch, drop_offset: int) -> list[tuple[Any, ...]]:
    positions = batch.drops[drop_offset].positions
    return [
        (batch.indices[drop_offset], kind, index, *place)
        for kind in (("ap", "receiver", "user", "target") if positions else ())
        for index, place in enumerate(getattr(positions, f"{kind}s").tolist())
    ]


def _rounds(
    point: SweepPoint, variant: Runnable, batch: Batch, drop_offset: int, outcome: Outcome
) -> list[tuple[Any, ...]]:
    """What the run would have scored, had it stopped after each round; round 0 is the start."""
    network, log = point.network, outcome.transcript.log
    changes: dict[int, dict[int, Complex]] = defaultdict(dict)
    for outputs in outcome.outputs:
        for (index, completed, ap), precoder in outputs.snapshots.items():
            if index == batch.indices[drop_offset]:
                changes[completed][ap] = precoder
    streams = max((w.shape[1] for each in changes.values() for w in each.values()), default=0)
    precoders = np.full((network.aps, network.antennas, streams), np.nan, complex)
    is_own = log.run == drop_offset * point.scenario.realizations

    rows, times = [], outcome.transcript.times_by_round.get(batch.indices[drop_offset], {})
    for completed in sorted(changes):
        for ap, precoder in changes[completed].items():
            precoders[ap] = 0
            precoders[ap, :, : precoder.shape[1]] = precoder
        if not np.isfinite(precoders).all():
            continue
        is_sent = is_own & (log.round <= completed)
        if variant.program.has_events:  # a slow AP may still be in an early round much later
            is_sent &= log.sent_s < times[completed]
        scores = score_so_far(batch, drop_offset, precoders, times[completed])
        sent = int(log.bytes[is_sent].sum()), int(log.wire_bytes[is_sent].sum())
        rows.append((batch.indices[drop_offset], completed, *sent, *scores, times[completed]))
    return rows
