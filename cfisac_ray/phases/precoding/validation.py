"""Precoders must be there, finite, in their clusters and within the power rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.engine.phase import Ending
from cfisac_ray.phases.emulation import Precoded
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.precoding.nature import NEVER_SET, ApOutputs
from cfisac_ray.statuses import UNSCORED, Verdict

POWER_TOLERANCE = 1e-6
_OK = Verdict("ok")
_CUT_OFF = Verdict("not_converged", "no AP heard the server: messages were lost or late")


class RunEnd(NamedTuple):
    """As much of an exchange's ending as is needed afterwards."""

    verdict: Verdict
    time_s: float
    is_out_of_time: bool
    times_by_round: dict[int, float] | None


def run_end(job: Job, ending: Ending) -> RunEnd:
    verdict = ending.interruption or ending.status or _OK
    if verdict.status not in UNSCORED and ending.is_out_of_time:
        verdict = Verdict("not_converged", f"cut off at {job.end_of_slot}")
    elif verdict.status not in UNSCORED and ending.is_cut_off:
        verdict = _CUT_OFF
    return RunEnd(verdict, ending.time_s, ending.is_out_of_time, ending.times_by_round)


@dataclass
class Precoders:
    """Those of all APs, in the runs of a batch."""

    values: Complex  # (B, R, N, M, S)
    streams: Integers  # (B, R): the most columns that any AP used
    power: Real  # (B, R, N), over max_power
    faults: dict[int, str]  # by run: what is wrong at the first AP that has a fault


def validate(job: Job, outputs: list[ApOutputs], ends: Sequence[RunEnd]) -> Precoded:
    """What is transmitted. It may change the precoders of `outputs` in place."""
    precoders, verdicts = _checked(job, outputs, ends), [end.verdict for end in ends]
    for run, fault in precoders.faults.items():
        status, reason, *_ = verdicts[run]
        if status not in UNSCORED:
            verdicts[run] = Verdict("failed", f"{fault} ({reason})" if reason else fault)
    shape = (len(job.drops), job.realizations)
    is_valid = np.reshape([each.status not in UNSCORED for each in verdicts], shape)
    scale = _apply_power_rule(precoders, is_valid, job.network.power_limit)
    time_s = np.reshape([end.time_s for end in ends], shape)
    radiated = (np.where(is_valid[..., None], precoders.power, 0) * scale).sum(axis=-1)
    powers = np.broadcast_to(scale.min(axis=-1), shape), radiated * job.network.max_power
    return Precoded(precoders.values, precoders.streams, is_valid, *powers, time_s, verdicts)


def _checked(job: Job, outputs: list[ApOutputs], ends: Sequence[RunEnd]) -> Precoders:
    """An AP that has no precoder yet when its slot ends sends nothing, which is no fault."""
    network, serving, drops, realizations = (
        job.network,
        job.serving,
        len(job.drops),
        job.realizations,
    )
    by_run = joined(outputs, network.aps)
    faults = {
        (run, ap): text
        for each in outputs
        for (run, ap), text in each.faults.items()
        if not (text == NEVER_SET and ends[run].is_out_of_time)
    }
    streams = np.max([each.streams.max(axis=1) for each in outputs], axis=0)
    streams = np.maximum(streams, network.users)

    power = np.empty(by_run.shape[:2])
    by_drop = np.repeat(streams.reshape(drops, realizations).max(axis=1), realizations)
    for width in np.unique(by_drop).tolist():  # padding would change a sum's last bit
        runs = slice(None) if by_drop.min() == by_drop.max() else by_drop == width
        used = np.ascontiguousarray(by_run[runs, ..., :width])
        reals = used.reshape(*used.shape[:2], -1).view(float)
        with np.errstate(over="ignore", invalid="ignore"):
            power[runs] = np.vecdot(reals, reals)
    power /= network.max_power
    for run, ap in np.argwhere(~np.isfinite(power)).tolist():
        faults[run, ap] = "its precoder is not finite; look for a division by zero"
    for offset in range(0 if serving.all() else drops):
        aps, users = np.nonzero(~serving[offset])
        runs = range(offset * realizations, (offset + 1) * realizations)
        of_drop = by_run[runs.start : runs.stop]
        if _is_ever_beamed(of_drop)[aps, users].any():
            for at, stray in np.argwhere(of_drop[:, aps, :, users].any(axis=-1).T).tolist():
                text = f"it has a beam toward user {users[stray]}, outside its cluster"
                faults.setdefault((runs[at], int(aps[stray])), text)
    if network.power_limit == "instantaneous":
        for run, ap in np.argwhere(power > 1 + POWER_TOLERANCE).tolist():
            text = (
                f"its precoder exceeds the power limit: {power[run, ap]:.7g} times max_power; "
                "scale it to a squared Frobenius norm of at most local.max_power"
            )
            faults.setdefault((run, ap), text)

    first_faults: dict[int, str] = {}
    for (run, ap), text in sorted(faults.items()):
        offset = run // realizations
        first_faults.setdefault(run, f"ap{job.home(offset, ap)}, drop {job.drops[offset]}: {text}")
    return Precoders(
        by_run.reshape(drops, realizations, *by_run.shape[1:]),
        streams.reshape(drops, realizations),
        power.reshape(drops, realizations, -1),
        first_faults,
    )


def _is_ever_beamed(precoders: Complex) -> Booleans:
    """(N, S) from (R, N, M, S), in one quick pass. Only a zero has no bit set but its sign."""
    bits = np.bitwise_or.reduce(precoders.view(np.uint64), axis=0) << np.uint64(1)
    return bits.reshape(*precoders.shape[1:], 2).any(axis=(1, 3))


def joined(outputs: list[ApOutputs], aps: int) -> Complex:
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
    """Zeroes invalid runs, and scales an excess down. Returns the factors on the APs' powers,
    which broadcast to (B, R, N)."""
    precoders.values[~is_valid] = 0
    if power_limit == "instantaneous":
        return np.ones((1, 1, 1))
    valid_power = np.where(is_valid[..., None], precoders.power, 0)
    mean = valid_power.sum(axis=1) / np.maximum(is_valid.sum(axis=1), 1)[:, None]
    if power_limit == "total":
        mean = mean.mean(axis=1, keepdims=True)
    scale = 1 / np.where(mean > 1 + POWER_TOLERANCE, mean, 1)
    reals = precoders.values.view(float)
    reals *= np.sqrt(scale)[:, None, :, None, None]
    return scale[:, None]
