"""Which runs may be scored: their precoders must be there, finite, in their clusters and within
the power rule."""

from dataclasses import dataclass

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.engine.job import Outcome, Verdict
from cfisac_ray.statuses import UNSCORED
from cfisac_ray.study.batch import Batch

POWER_TOLERANCE = 1e-6


@dataclass
class Validated:
    verdicts: list[Verdict]  # by run
    precoders: Complex  # (B, R, N, M, S), as transmitted; zero in a run that is not scored
    power_scale: Real  # (B, R): the least factor on any AP's power

    @property
    def is_scored(self) -> Booleans:
        """(B, R)"""
        flags = [verdict.status not in UNSCORED for verdict in self.verdicts]
        return np.reshape(flags, self.power_scale.shape)


def validate_precoders(batch: Batch, outcome: Outcome) -> Validated:
    network, transcript = batch.sweep_point.network, outcome.transcript
    drops, realizations = batch.channel.shape[:2]
    streams = max((each.precoders.shape[-1] for each in outcome.harvests), default=network.users)
    by_run = np.zeros((drops * realizations, network.aps, network.antennas, streams), complex)
    faults: dict[tuple[int, int], str] = {}
    for harvest in outcome.harvests:
        by_run[:, list(harvest.aps), :, : harvest.precoders.shape[-1]] = harvest.precoders
        faults |= harvest.faults

    with np.errstate(over="ignore", invalid="ignore"):
        power = (by_run.real**2 + by_run.imag**2).sum(axis=(2, 3)) / network.max_power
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

    verdicts = list(transcript.verdicts)
    for (run, ap), text in sorted(faults.items()):
        if verdicts[run].status not in UNSCORED:
            context = f" ({verdicts[run].reason})" if verdicts[run].reason else ""
            drop = batch.indices[run // realizations]
            verdicts[run] = Verdict("failed", f"ap{ap}, drop {drop}: {text}{context}")

    precoders = by_run.reshape(drops, realizations, *by_run.shape[1:])
    validated = Validated(verdicts, precoders, np.ones((drops, realizations)))
    is_scored = validated.is_scored
    precoders[~is_scored] = 0
    if network.power_limit != "instantaneous":
        scored_power = np.where(is_scored[..., None], power.reshape(drops, realizations, -1), 0)
        mean = scored_power.sum(axis=1) / np.maximum(is_scored.sum(axis=1), 1)[:, None]
        if network.power_limit == "total":
            mean = mean.mean(axis=1, keepdims=True)
        scale = 1 / np.where(mean > 1 + POWER_TOLERANCE, mean, 1)
        precoders *= np.sqrt(scale)[:, None, :, None, None]
        validated.power_scale[:] = scale.min(axis=1, keepdims=True)
    return validated
