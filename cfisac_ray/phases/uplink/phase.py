"""A cast is the nodes of one drop. After their set-up, they have an exchange for each block.

A declaration is summed up as soon as its exchange ends, against symbols that are drawn again here.
No node has a way to those.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.engine.hosts import Hosts, Outcome
from cfisac_ray.engine.phase import Ending, Exchange
from cfisac_ray.engine.program import Program
from cfisac_ray.nodes.uplink import Estimates
from cfisac_ray.objective import Objective
from cfisac_ray.phases.emulation import Emulation, RadioPhase, Tables
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.precoding.samples import position_table
from cfisac_ray.phases.scores.scoring import Scores
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.phases.stacks import StackedPhase, needs_rerun, stack_at, stack_size
from cfisac_ray.phases.uplink import set_up
from cfisac_ray.phases.uplink.nature import SET_UP, Air, UplinkInputs
from cfisac_ray.phases.uplink.power_control import Announcement, PowerControl
from cfisac_ray.phases.uplink.rates import UplinkRates, block_sums
from cfisac_ray.phases.uplink.set_up import OK, SetUpPhase, SoFar
from cfisac_ray.radio.uplink import Draws
from cfisac_ray.radio.world import World
from cfisac_ray.results import registry
from cfisac_ray.statuses import UNSCORED, Verdict

_UNDECLARED = Verdict("not_converged", "the CS declared nothing in this block")
#: A stack's samples and estimates come and go, so it may have this many for each of a channel's.
_SAMPLES_PER_ENTRY = 16


class BlockEnd(NamedTuple):
    verdict: Verdict
    time_s: float = 0.0
    kept: Any = None  # of what was declared; that of a stack is with its first run


def uplink_phases(job: Job, scheme: Program, rule: Program | None, air: Air) -> list[RadioPhase]:
    """With no `rule` of power control, all users send at their limit."""
    # The users' data of `[fronthaul.data]` and the receive APs belong to the downlink.
    job = replace(job, receivers=0, fronthaul=job.fronthaul.model_copy(update={"data": None}))
    so_far = [SoFar(np.ones(job.network.users))] * len(job.drops)
    if rule is None:
        return [Reception(job, scheme, air, so_far, may_set_powers=False)]
    return [
        PowerControl(job, rule, air, so_far),
        Announcement(job, air, so_far),
        Reception(job, scheme, air, so_far, may_set_powers=rule.server is scheme.server),
    ]


class Reception(SetUpPhase, StackedPhase):
    name = "uplink"
    labels = (set_up.LABEL, name)
    per_drop_labels = (set_up.LABEL,)
    product = "declaration"

    def __init__(
        self, job: Job, program: Program, air: Air, so_far: list[SoFar], may_set_powers: bool
    ) -> None:
        """A scheme that is also the rule of power control may set the powers again, in vain."""
        network = job.network
        samples = network.aps * (network.antennas + network.users) * air.block.data
        super().__init__(job, program, stack_size(job, program, samples // _SAMPLES_PER_ENTRY + 1))
        self.air, self.so_far, self._may_set_powers = air, so_far, may_set_powers
        if air.bandwidth_hz:
            self.flows_per_s = {self.name: air.bandwidth_hz / air.block.length}

    def run(self, emulation: Emulation, hosts: Hosts) -> Outcome:
        outcome, self._ends = self.run_in_stacks(emulation.known, hosts)
        return outcome

    def exchanges(self, cast: int) -> Generator[Exchange, Ending, list[BlockEnd] | Verdict]:
        job, ends = self.job, list[BlockEnd]()
        so_far, shares = yield from self.set_up(cast)
        if shares is not None and not self._may_set_powers:
            cause = "set_powers() counts only in the plug-in that uplink.power_control names"
            reason = f"cs, {self.where(cast, SET_UP, 0)}: {cause}"
            return [BlockEnd(Verdict("failed", reason))] * job.realizations
        if so_far.has_failed:
            return [BlockEnd(so_far.verdict)] * job.realizations

        symbols = Draws.of_symbols(job.seed, job.drops[cast], job.network.users, self.air.block)
        while (first := len(ends)) < job.realizations:
            blocks = stack_at(first, self.sizes[cast], job.realizations)
            ending = yield self._exchange(cast, so_far, blocks)
            end = BlockEnd(self._verdict(so_far, ending), ending.time_s)
            if needs_rerun(end.verdict, len(blocks)):
                return end.verdict
            ends += [end] * len(blocks)
            if ending.declaration is not None and end.verdict.status not in UNSCORED:
                ends[first] = end._replace(
                    kept=self._kept(symbols.take(blocks), ending.declaration)
                )
        return ends

    def _exchange(self, cast: int, so_far: SoFar, blocks: range) -> Exchange:
        job, first = self.job, blocks.start
        if not first:
            return replace(self.in_first_run(cast, so_far, self.name, 0), until=job.slot_s)
        return Exchange(
            label=self.name,
            run=cast * job.realizations + first,
            number=first,
            key=(job.seed, job.drops[cast], first),
            starters=self.aps,
            until=job.slot_s,
            count=len(blocks),
        )

    def _verdict(self, so_far: SoFar, ending: Ending) -> Verdict:
        if ending.interruption:
            return ending.interruption
        if so_far.verdict != OK:
            return so_far.verdict._replace(reason=f"{so_far.verdict.reason}, in the set-up")
        if ending.is_out_of_time:
            return Verdict("not_converged", f"the CS had only what came by {self.job.end_of_slot}")
        return _UNDECLARED if ending.declaration is None else OK

    def _kept(self, sent: Complex, declared: Estimates) -> Any:
        return block_sums(sent, declared)

    def products(self, job: Job, size: int, inputs: UplinkInputs, hosts: Hosts) -> Complex:
        trial = _Trial(job, self.program, self.air._replace(data_format=None), self.so_far, True)
        trial.sizes = [size] * self.casts
        shape = (job.network.users, 2 * self.air.block.data)
        made = np.zeros((self.casts, job.realizations, *shape), complex)
        for cast, ends in enumerate(hosts.run(trial, inputs).transcript.results):
            for first, end in enumerate(() if isinstance(ends, Verdict) else ends):
                if end.kept is not None:
                    made[cast, first : first + len(end.kept)] = end.kept
        return made.reshape(-1, *shape)

    def score(
        self,
        world: World,
        emulation: Emulation,
        objective: Objective,
        plugins: Sequence[Score],
        is_optimum: bool,
    ) -> tuple[Scores, list[Verdict]]:
        """A block that failed counts as not declared. Score plug-ins are about precoders."""
        verdicts = [end.verdict for ends in self._ends for end in ends]
        is_scored = np.reshape([each.status not in UNSCORED for each in verdicts], (self.casts, -1))
        declared = [
            [end.kept for end in ends if end.kept is not None] if any(own) else None
            for ends, own in zip(self._ends, is_scored, strict=True)
        ]
        shares = np.array([each.shares for each in self.so_far])
        rates, scores = UplinkRates(world, self.air, shares, declared), Scores(is_scored, objective)
        for metric in registry.UPLINK_METRICS:
            scores.built_in[metric.level, metric.name] = values = metric.compute(rates).copy()
            values[~is_scored] = np.nan
        return scores, verdicts

    def radiated(self, world: World) -> Real:
        """(B, 1): the power of all users together, as a mean over a block's pilots and data."""
        block, users = self.air.block, self.job.network.users // world.streams
        of_data = np.array([[each.shares.sum()] for each in self.so_far]) * self.air.max_power
        of_pilots = users * (world.channel_settings.pilot_power(world.max_power) or 0)
        return (block.data * of_data + block.pilots * of_pilots) / block.length

    def tables(self, world: World, emulation: Emulation, is_scored: Booleans) -> Tables:
        runs = {"fronthaul_time_s": [end.time_s for ends in self._ends for end in ends]}
        return {"runs.csv": runs, **position_table(world, self.job)}


class _Trial(Reception):
    """Keeps the declarations themselves, each with its variances beside it at the same norm."""

    def _kept(self, sent: Complex, declared: Estimates) -> Complex:
        symbols, variance = declared
        parts = (symbols, np.broadcast_to(variance, symbols.shape))
        peaks = (np.maximum(abs(each).max(axis=(1, 2), keepdims=True), 1e-300) for each in parts)
        return np.concatenate([x / peak for x, peak in zip(parts, peaks, strict=True)], axis=-1)
