"""A protocol on a band: it runs once for each subband, with nodes of its own.

Each of those runs is metered as if all subbands sent the same messages in shared frames. So the
mean of their logs has the exact payload of the band.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, repeat
from math import sqrt

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.engine.hosts import Hosts
from cfisac_ray.fronthaul.meter import EMPTY_LOG, mean_log
from cfisac_ray.phases.emulation import Emulation, Precoded, RadioPhase
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.node_results import Given, NodeResults
from cfisac_ray.phases.precoding.phase import Precoding
from cfisac_ray.statuses import STATUSES, STOPPED, UNSCORED, Verdict


class BandEmulation(Emulation):
    """`known` has an item for each subband. The first phase is the precoding."""

    _subbands: list[Emulation]

    def take_turn(self, turn: range, phases: Sequence[RadioPhase], hosts: Hosts) -> None:
        protocol, *later = phases
        if not turn.start:  # the first subband alone is recorded in detail
            jobs = chain([self.job], repeat(replace(self.job, sample_drops=0)))
            self._subbands = [
                Emulation(job, known, [Precoding(job, protocol.program)])
                for job, known in zip(jobs, self.known, strict=False)
            ]
        for count, each in enumerate(self._subbands, 1):
            each.log = EMPTY_LOG
            each.take_turn(turn, each.phases, hosts)
            if each.has_hung:
                del self._subbands[count:]
                break
        self.precoded = _side_by_side(replace(self.job, realizations=turn.stop), self._subbands)
        self.log = self.log.followed_by(mean_log([each.log for each in self._subbands]))
        if turn.stop == self.job.realizations:
            self._gather(self._subbands)
            self._subbands = []
        super().take_turn(turn, later, hosts)

    def aim(self, steering: Complex, sensing_gain: Real) -> None:
        for each in self._subbands:
            each.aim(steering, sensing_gain)

    def _gather(self, subbands: Sequence[Emulation]) -> None:
        self.subband_results = [each.results.values for each in subbands]
        self.given += _mean_results(self.job, subbands)
        for each in subbands:
            self.traces += each.traces
            self.places |= each.places
            self.wall_s += each.wall_s
            self.has_hung |= each.has_hung
            for node, seconds in each.compute_s.items():
                self.compute_s[node] = self.compute_s.get(node, 0.0) + seconds


def _side_by_side(job: Job, subbands: Sequence[Emulation]) -> Precoded:
    """What the APs send over the whole band, once the slowest subband has ended."""
    assert job.subbands
    parts = [each.precoded for each in subbands]
    failures = [NodeResults(job, each.given).failures for each in subbands]
    verdicts = [_worst(job, parts, failures, run) for run in range(job.runs)]
    is_valid = np.reshape([each.status not in UNSCORED for each in verdicts], parts[0].time_s.shape)
    *shape, _ = parts[0].precoders.shape
    widest = max(each.precoders.shape[-1] for each in parts)
    precoders = np.zeros((*shape, widest, job.subbands), complex)
    for subband, each in enumerate(parts):
        precoders[..., : each.precoders.shape[-1], subband] = each.precoders / sqrt(job.subbands)
    precoders[~is_valid] = 0
    return Precoded(
        precoders=precoders.reshape(*shape, -1),
        streams=np.max([each.streams for each in parts], axis=0) * job.subbands,
        is_valid=is_valid,
        power_scale=np.min([each.power_scale for each in parts], axis=0),
        radiated=np.stack([each.radiated for each in parts], axis=-1).mean(axis=-1),
        time_s=np.max([each.time_s for each in parts], axis=0),
        verdicts=verdicts,
    )


def _worst(
    job: Job, parts: Sequence[Precoded], failures: Sequence[dict[int, Verdict]], run: int
) -> Verdict:
    verdicts = [own.get(run, x.verdicts[run]) for own, x in zip(failures, parts, strict=True)]
    if len(verdicts) != job.subbands:
        verdicts.append(STOPPED)
    subband, worst = max(enumerate(verdicts), key=lambda each: STATUSES.index(each[1].status))
    if not worst.reason or worst is STOPPED:
        return worst
    return worst._replace(reason=f"subband {subband}: {worst.reason}")


def _mean_results(job: Job, subbands: Sequence[Emulation]) -> Iterator[Given]:
    """Of each column that the nodes gave, over the subbands that have it."""
    numbers: dict[tuple[int, str], list[float]] = defaultdict(list)
    for each in subbands:
        for name, column in each.results.columns().items():
            for run in np.flatnonzero(~np.isnan(column)).tolist():
                numbers[run, name].append(column[run])
    for (run, name), own in numbers.items():
        offset, realization = divmod(run, job.realizations)
        yield Given(job.drops[offset], realization, "the protocol", name, np.mean(own))
