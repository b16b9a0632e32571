"""The detailed record of a study's first drops, in realization 0."""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.engine.job import Outcome
from cfisac_ray.fronthaul.topology import node_name
from cfisac_ray.radio import scores
from cfisac_ray.results.layout import COLUMNS
from cfisac_ray.results.shards import Columns
from cfisac_ray.study.batch import Batch
from cfisac_ray.study.traffic import Traffic
from cfisac_ray.study.validation import Validated


def sample_tables(
    batch: Batch, outcome: Outcome, validated: Validated, traffic: Traffic
) -> dict[str, Columns]:
    slots = range(min(batch.sweep_point.sample_drops - batch.indices[0], len(batch.indices)))
    if not slots:
        return {}
    transcript = outcome.transcript
    scored = [slot for slot in slots if validated.is_scored[slot, 0]]
    traces = transcript.traces + [point for each in outcome.harvests for point in each.traces]
    rows = {
        "samples/positions.parquet": [row for slot in slots for row in _positions(batch, slot)],
        "samples/rounds.parquet": [row for slot in scored for row in _rounds(batch, slot, outcome)],
        "samples/traces.parquet": [
            (drop, round_number, node_name(node), name, value)
            for drop, round_number, node, name, value in sorted(traces, key=lambda each: each[:3])
        ],
    }
    tables: dict[str, Columns] = {
        name: dict(zip(COLUMNS[name], zip(*each, strict=True), strict=True))
        for name, each in rows.items()
        if each
    }
    precoders = validated.precoders[scored, 0]
    slot, ap, antenna, stream = np.indices(precoders.shape).reshape(4, -1)
    tables["samples/precoders.parquet"] = {
        "drop": np.array(scored, int)[slot] + batch.indices[0],
        "ap": ap,
        "antenna": antenna,
        "stream": stream,
        "real": precoders.real.ravel(),
        "imag": precoders.imag.ravel(),
    }
    tables["samples/messages.parquet"] = {
        **traffic.messages(np.array(list(transcript.values), int)),
        "values": [json.dumps(each, default=_as_json) for each in transcript.values.values()],
    }
    return tables


def _as_json(value: Any) -> Any:
    if np.iscomplexobj(value):
        return {
            "real": np.real(value).tolist() if np.ndim(value) else value.real,
            "imag": np.imag(value).tolist() if np.ndim(value) else value.imag,
        }
    return value.tolist()


def _positions(batch: Batch, slot: int) -> list[tuple[Any, ...]]:
    positions = batch.drops[slot].positions
    return [
        (batch.indices[slot], kind, index, *place)
        for kind in (("ap", "receiver", "user", "target") if positions else ())
        for index, place in enumerate(getattr(positions, f"{kind}s").tolist())
    ]


def _rounds(batch: Batch, slot: int, outcome: Outcome) -> list[tuple[Any, ...]]:
    """What the run would have scored, had it stopped after each round; round 0 is the start."""
    network, log, drop = batch.sweep_point.network, outcome.transcript.log, batch.drops[slot]
    changes: dict[int, dict[int, Complex]] = defaultdict(dict)
    for harvest in outcome.harvests:
        for (index, completed, ap), precoder in harvest.snapshots.items():
            if index == batch.indices[slot]:
                changes[completed][ap] = precoder
    streams = max((w.shape[1] for each in changes.values() for w in each.values()), default=0)
    precoders = np.full((network.aps, network.antennas, streams), np.nan, complex)
    is_own = log.run == slot * batch.sweep_point.scenario.realizations

    rows, times = [], outcome.transcript.times_by_round.get(batch.indices[slot], {})
    for completed in sorted(changes):
        for ap, precoder in changes[completed].items():
            precoders[ap] = 0
            precoders[ap, :, : precoder.shape[1]] = precoder
        if not np.isfinite(precoders).all():
            continue
        is_sent = is_own & (log.round <= completed)
        channel = batch.channel_after(slot, 0, times[completed])
        sinr = scores.sinr(scores.coupling(channel, precoders), network.noise_power)
        echo = scores.echo_snr(drop.steering, drop.echo_gain, precoders, network.noise_power)
        sensing_db = float(scores.to_db(echo.sum(axis=-1).min())) if network.targets else None
        sent = int(log.bytes[is_sent].sum()), int(log.wire_bytes[is_sent].sum())
        rows.append(
            (batch.indices[slot], completed, *sent, float(scores.to_db(sinr.min())), sensing_db)
        )
    return rows
