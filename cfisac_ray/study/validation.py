"""Precoders must be there, finite, in their clusters and within the power rule."""

from dataclasses import dataclass

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.engine.ap_outputs import ApOutputs
from cfisac_ray.nodes import Network
from cfisac_ray.radio.batch import Batch

POWER_TOLERANCE = 1e-6


@dataclass
class Precoders:
    """Those of all APs, in the runs of a batch."""

    values: Complex  # (B, R, N, M, S)
    streams: Integers  # (B, R): the most columns that any AP used
    power: Real  # (B, R, N), over max_power
    faults: dict[int, str]  # by run: what is wrong at the first AP that has a fault


def validate_precoders(batch: Batch, network: Network, outputs: list[ApOutputs]) -> Precoders:
    drops, realizations = batch.channel.shape[:2]
    widest = max(each.precoders.shape[-1] for each in outputs)
    by_run = np.zeros((drops * realizations, network.aps, network.antennas, widest), complex)
    faults: dict[tuple[int, int], str] = {}
    for each in outputs:
        by_run[:, list(each.aps), :, : each.precoders.shape[-1]] = each.precoders
        faults |= each.faults
    streams = np.max([each.streams.max(axis=1) for each in outputs], axis=0)

    power = np.empty(by_run.shape[:2])
    by_drop = np.repeat(streams.reshape(drops, realizations).max(axis=1), realizations)
    for width in np.unique(by_drop).tolist():  # padding would change a sum's last bit
        used = by_run[by_drop == width, ..., :width]
        with np.errstate(over="ignore", invalid="ignore"):
            power[by_drop == width] = (used.real**2 + used.imag**2).sum(axis=(2, 3))
    power /= network.max_power
    for run, ap in np.argwhere(~np.isfinite(power)).tolist():
        faults[run, ap] = "its precoder is not finite"
    if not batch.serving.all():
        is_beamed = (by_run[..., : network.users] != 0).any(axis=2)
        strays = is_beamed & ~np.repeat(batch.serving, realizations, axis=0)
        for run, ap, user in np.argwhere(strays).tolist():
            faults.setdefault((run, ap), f"it has a beam toward user {user}, outside its cluster")
    if network.power_limit == "instantaneous":
        for run, ap in np.argwhere(power > 1 + POWER_TOLERANCE).tolist():
            text = f"its precoder exceeds the power limit: {power[run, ap]:.7g} times max_power"
            faults.setdefault((run, ap), text)

    first_faults: dict[int, str] = {}
    for (run, ap), text in sorted(faults.items()):
        first_faults.setdefault(run, f"ap{ap}, drop {batch.indices[run // realizations]}: {text}")
    return Precoders(
        by_run.reshape(drops, realizations, *by_run.shape[1:]),
        streams.reshape(drops, realizations),
        power.reshape(drops, realizations, -1),
        first_faults,
    )


def apply_power_rule(precoders: Precoders, is_valid: Booleans, power_limit: str) -> Real:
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
