"""Precoders must be there, finite, in their clusters and within the power rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.engine.ap_outputs import NEVER_SET, ApOutputs
from cfisac_ray.engine.job import Ending
from cfisac_ray.nodes import Network
from cfisac_ray.radio.scores import PIECE_ENTRIES
from cfisac_ray.statuses import UNSCORED, Verdict
from cfisac_ray.study import status

POWER_TOLERANCE = 1e-6


@dataclass
class Precoders:
    """Those of all APs, in the runs of a batch."""

    values: Complex  # (B, R, N, M, S)
    streams: Integers  # (B, R): the most columns that any AP used
    power: Real  # (B, R, N), over max_power
    faults: dict[int, str]  # by run: what is wrong at the first AP that has a fault


class Validated(NamedTuple):
    precoders: Precoders  # after the power rule, and zero in the runs that are not valid
    verdicts: list[Verdict]  # by run, before scoring
    is_valid: Booleans  # (B, R)
    power_scale: Real  # (B, R): the least factor on any AP's power


def validate(
    indices: Sequence[int],
    serving: Booleans,
    network: Network,
    outputs: list[ApOutputs],
    endings: Sequence[Ending],
) -> Validated:
    """What is transmitted in the drops numbered `indices`, whose clusters are `serving` (B, N, K).

    It may change the precoders of `outputs` in place.
    """
    precoders = _checked(indices, serving, network, outputs, endings)
    verdicts = [
        status.before_scoring(ending, precoders.faults.get(run))
        for run, ending in enumerate(endings)
    ]
    is_valid = np.reshape([each.status not in UNSCORED for each in verdicts], (len(indices), -1))
    power_scale = _apply_power_rule(precoders, is_valid, network.power_limit)
    return Validated(precoders, verdicts, is_valid, power_scale)


def _checked(
    indices: Sequence[int],
    serving: Booleans,
    network: Network,
    outputs: list[ApOutputs],
    endings: Sequence[Ending],
) -> Precoders:
    """An AP that has no precoder yet when its slot ends sends nothing, which is no fault."""
    drops, realizations = len(indices), len(endings) // len(indices)
    by_run = _joined(outputs, network.aps)
    faults = {
        (run, ap): text
        for each in outputs
        for (run, ap), text in each.faults.items()
        if not (text == NEVER_SET and endings[run].is_out_of_time)
    }
    streams = np.max([each.streams.max(axis=1) for each in outputs], axis=0)
    streams = np.maximum(streams, network.users)

    power = np.empty(by_run.shape[:2])
    by_drop = np.repeat(streams.reshape(drops, realizations).max(axis=1), realizations)
    for width in np.unique(by_drop).tolist():  # padding would change a sum's last bit
        runs, step = np.flatnonzero(by_drop == width), max(PIECE_ENTRIES // by_run[0].size, 1)
        for piece in np.split(runs, range(step, len(runs), step)):
            used = by_run[piece, ..., :width]
            with np.errstate(over="ignore", invalid="ignore"):
                power[piece] = (used.real**2 + used.imag**2).sum(axis=(2, 3))
    power /= network.max_power
    for run, ap in np.argwhere(~np.isfinite(power)).tolist():
        faults[run, ap] = "its precoder is not finite"
    if not serving.all():
        is_beamed = (by_run[..., : network.users] != 0).any(axis=2)
        strays = is_beamed & ~np.repeat(serving, realizations, axis=0)
        for run, ap, user in np.argwhere(strays).tolist():
            faults.setdefault((run, ap), f"it has a beam toward user {user}, outside its cluster")
    if network.power_limit == "instantaneous":
        for run, ap in np.argwhere(power > 1 + POWER_TOLERANCE).tolist():
            text = f"its precoder exceeds the power limit: {power[run, ap]:.7g} times max_power"
            faults.setdefault((run, ap), text)

    first_faults: dict[int, str] = {}
    for (run, ap), text in sorted(faults.items()):
        first_faults.setdefault(run, f"ap{ap}, drop {indices[run // realizations]}: {text}")
    return Precoders(
        by_run.reshape(drops, realizations, *by_run.shape[1:]),
        streams.reshape(drops, realizations),
        power.reshape(drops, realizations, -1),
        first_faults,
    )


def _joined(outputs: list[ApOutputs], aps: int) -> Complex:
    """(runs, N, M, S). Where one process held all APs, its array is taken over and not copied."""
    first = outputs[0].precoders
    if len(outputs) == 1 and first.flags.writeable:
        return first
    widest = max(each.precoders.shape[-1] for each in outputs)
    joined = np.zeros((len(first), aps, first.shape[2], widest), complex)
    for each in outputs:
        joined[:, list(each.aps), :, : each.precoders.shape[-1]] = each.precoders
    return joined


def _apply_power_rule(precoders: Precoders, is_valid: Booleans, power_limit: str) -> Real:
    """Zeroes invalid runs, and scales an excess down. Returns the least factor on any AP's power
    in each run, (B, R)."""
    precoders.values[~is_valid] = 0
    if power_limit == "instantaneous":
        return np.ones(is_valid.shape)
    valid_power = np.where(is_valid[..., None], precoders.power, 0)
    mean = valid_power.sum(axis=1) / np.maximum(is_valid.sum(axis=1), 1)[:, None]
    if power_limit == "total":
        mean = mean.mean(axis=1, keepdims=True)
    scale = 1 / np.where(mean > 1 + POWER_TOLERANCE, mean, 1)
    precoders.values *= np.sqrt(scale)[:, None, :, None, None]
    return np.broadcast_to(scale.min(axis=1, keepdims=True), is_valid.shape)
