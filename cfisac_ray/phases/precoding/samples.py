"""The detailed record of a study's first drops, in realization 0."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from cfisac_ray.arrays import Booleans, Complex
from cfisac_ray.nodes import Network
from cfisac_ray.phases.emulation import Precoded, Tables
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.precoding.nature import Snapshots
from cfisac_ray.phases.scores.scoring import score_so_far
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.fading import PIECE_ENTRIES
from cfisac_ray.radio.world import World

#: A sampled run's last precoders are stored only if they have no more entries than this.
SAMPLED_PRECODER_ENTRIES = 2_000_000


def sample_tables(
    world: World,
    job: Job,
    precoded: Precoded,
    is_scored: Booleans,
    snapshots: Snapshots,
    times: list[Any],
    log_rows: Any,
    has_events: bool,
) -> Tables:
    """`times` are by drop, and then by round."""
    offsets = [offset for offset in range(len(job.drops)) if job.is_sampled(offset, 0)]
    if not offsets:
        return {}
    scored = [offset for offset in offsets if is_scored[offset, 0]]
    changes: dict[int, dict[int, dict[int, Complex]]] = defaultdict(lambda: defaultdict(dict))
    for (offset, completed, ap), precoder in snapshots.items():
        changes[offset][completed][ap] = precoder
    rounds = []
    for offset in scored:
        own = log_rows[log_rows["run"] == offset * job.realizations]
        rounds += _rounds(world, job, offset, changes[offset], times[offset], own, has_events)
    tables = position_table(world, job) | table_of_rows("samples/rounds.parquet", rounds)
    return tables | {"samples/precoders.parquet": _precoders(job, precoded, scored)}


def position_table(world: World, job: Job) -> Tables:
    offsets = [offset for offset in range(len(job.drops)) if job.is_sampled(offset, 0)]
    rows = [
        row
        for offset in offsets
        for row in position_rows(world.drops[offset], world.indices[offset])
    ]
    return table_of_rows("samples/positions.parquet", rows)


def table_of_rows(name: str, rows: list[dict[str, Any]]) -> Tables:
    return {name: {column: [row[column] for row in rows] for column in rows[0]}} if rows else {}


def _precoders(job: Job, precoded: Precoded, offsets: list[int]) -> dict[str, Any]:
    per_stream = job.network.aps * job.network.antennas
    streams = np.where(precoded.is_valid, precoded.streams, job.network.users).max(axis=1)
    small = [each for each in offsets if per_stream * streams[each] <= SAMPLED_PRECODER_ENTRIES]
    precoders = precoded.precoders[small, 0]
    is_used = np.arange(precoders.shape[-1]) < streams[small, None, None, None]
    is_used = np.broadcast_to(is_used, precoders.shape)
    sample, ap, antenna, stream = np.nonzero(is_used)
    return {
        "drop": np.array(small, int)[sample] + job.drops.start,
        "ap": ap,
        "antenna": antenna,
        "stream": stream,
        "real": precoders.real[is_used],
        "imag": precoders.imag[is_used],
    }


def position_rows(
    drop: Drop, number: int, kinds: Sequence[str] = ("ap", "receiver", "user", "target")
) -> list[dict[str, Any]]:
    positions = drop.positions
    return [
        {"drop": number, "kind": kind, "index": index, "x_m": x, "y_m": y, "z_m": z}
        for kind in (kinds if positions else ())
        for index, (x, y, z) in enumerate(getattr(positions, f"{kind}s").tolist())
    ]


def _rounds(
    world: World,
    job: Job,
    offset: int,
    changes: dict[int, dict[int, Complex]],
    times: dict[int, float],
    log_rows: Any,
    has_events: bool,
) -> list[dict[str, Any]]:
    """What the run would have scored, had it stopped after each round; round 0 is the start."""
    network, rows = job.network, []
    states = _precoders_by_round(network, changes)
    at_once = max(PIECE_ENTRIES // (network.aps * network.antennas * network.users), 1)
    while piece := dict(islice(states, at_once)):
        seconds = np.array([times[completed] for completed in piece])
        scores = score_so_far(world, offset, np.array([*piece.values()]), seconds)
        for completed, sinr_db, sensing_db in zip(piece, *scores, strict=True):
            is_sent = log_rows["round"] <= completed
            if has_events:  # a slow AP may still be in an early round much later
                is_sent &= log_rows["sent_s"] < times[completed]
            rows.append(
                {
                    "drop": job.drops[offset],
                    "round": completed,
                    "bytes": int(log_rows["bytes"][is_sent].sum()),
                    "wire_bytes": int(log_rows["wire_bytes"][is_sent].sum()),
                    "min_sinr_db": sinr_db,
                    "sensing_snr_db": sensing_db,
                    "time_s": times[completed],
                }
            )
    return rows


def _precoders_by_round(
    network: Network, changes: dict[int, dict[int, Complex]]
) -> Iterator[tuple[int, Complex]]:
    """(N, M, S), after each round at whose end every AP had one."""
    streams = max((w.shape[1] for each in changes.values() for w in each.values()), default=0)
    precoders = np.full((network.aps, network.antennas, streams), np.nan, complex)
    for completed in sorted(changes):
        for ap, precoder in changes[completed].items():
            precoders[ap] = 0
            precoders[ap, :, : precoder.shape[1]] = precoder
        if np.isfinite(precoders).all():
            yield completed, precoders.copy()
