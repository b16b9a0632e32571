"""A cast is the nodes of one drop. It has an exchange for each realization, or stack of them."""

from collections.abc import Generator, Hashable, Sequence
from dataclasses import replace

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers
from cfisac_ray.engine.hosts import Hosts, Outcome
from cfisac_ray.engine.phase import Ending, Exchange, Nature
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import SampleBudget
from cfisac_ray.objective import Objective
from cfisac_ray.phases.ap_inputs import ApInputs
from cfisac_ray.phases.emulation import Emulation, Tables
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.precoding.nature import PrecodingNature
from cfisac_ray.phases.precoding.samples import position_table, sample_tables
from cfisac_ray.phases.precoding.validation import RunEnd, joined, run_end, validate
from cfisac_ray.phases.scores.scoring import Scores, Transmission, score
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.phases.stacks import StackedPhase, needs_rerun, stack_at, stack_size
from cfisac_ray.radio.world import World
from cfisac_ray.statuses import Verdict


class Precoding(StackedPhase):
    name = "precoding"
    labels = (name,)
    product = "precoder"

    def __init__(self, job: Job, program: Program, size: int | None = None) -> None:
        """`size` is that of its stacks, if it is not to be the usual one."""
        entries = job.network.aps * job.network.antennas * job.network.users
        super().__init__(job, program, size or stack_size(job, program, entries))

    def run(self, emulation: Emulation, hosts: Hosts) -> Outcome:
        outcome, by_drop = self.run_in_stacks(emulation.known, hosts)
        outputs = [harvest.outputs for harvest in outcome.harvests]
        job = replace(self.job, realizations=len(self.turn))
        precoded = validate(job, outputs, [end for ends in by_drop for end in ends])
        if self.turn.start:
            emulation.precoded = emulation.precoded.followed_by(precoded)
            return outcome
        emulation.precoded = precoded
        self._snapshots = {key: each for own in outputs for key, each in own.snapshots.items()}
        self._times = [ends[0].times_by_round for ends in by_drop]
        return outcome

    def products(self, job: Job, size: int, inputs: ApInputs, hosts: Hosts) -> Complex:
        harvests = hosts.run(Precoding(job, self.program, size), inputs).harvests
        return joined([each.outputs for each in harvests], job.network.aps)

    @property
    def aps(self) -> range:
        return range(self.job.network.aps)

    def links(self) -> LinkTable:
        settings = self.job.fronthaul
        if self.job.subbands:
            settings = settings.model_copy(update={"resource_blocks": self.job.subbands})
        return LinkTable(settings, len(self.aps), topology=self.job.topology())

    def exchanges(self, cast: int) -> Generator[Exchange, Ending, list[RunEnd] | Verdict]:
        """Returns the ends of the drop's runs, or how a stack failed."""
        job, ends = self.job, list[RunEnd]()
        while (first := self.turn.start + len(ends)) < self.turn.stop:
            count = len(stack_at(first, self.sizes[cast], job.realizations))
            ending = yield Exchange(
                label=self.name,
                run=cast * job.realizations + first,
                number=first,
                key=(job.seed, job.drops[cast], first),
                starters=self.aps,
                until=job.slot_s,
                samples=SampleBudget() if job.is_sampled(cast, first) else None,
                count=count,
            )
            end = run_end(job, ending)
            if needs_rerun(end.verdict, count):
                return end.verdict
            ends += [end] * count
        return ends

    def nature(self, table: LinkTable, inputs: ApInputs | None) -> Nature:
        return PrecodingNature(
            self.job, self.program, self.sizes, self.turn, table.topology, inputs
        )

    def lives_on(self, cast: int, node: int) -> Hashable:
        return cast, node

    def where(self, cast: int, exchange: int, round_number: int) -> str:
        return f"drop {self.job.drops[cast]}, round {round_number}"

    def score(
        self,
        world: World,
        emulation: Emulation,
        objective: Objective,
        plugins: Sequence[Score],
        is_optimum: bool,
    ) -> tuple[Scores, list[Verdict]]:
        precoded, streams = emulation.precoded, self._streams(emulation)
        sent = Transmission(
            precoded.precoders,
            streams,
            precoded.is_valid,
            precoded.time_s,
            emulation.results.values,
            emulation.subband_results,
            emulation.aims.by_slot() if emulation.aims else None,
        )
        is_applicable = [each.status != "inapplicable" for each in precoded.verdicts]
        certify = np.reshape(is_applicable, precoded.is_valid.shape) & is_optimum
        certify &= emulation.aims is None  # the bounds are toward the drop's own cues
        scores = score(world, sent, objective, plugins, self.time_limit_s, certify)
        return scores, _after_scoring(precoded.verdicts, scores)

    def precoders(self, emulation: Emulation) -> Complex:
        return emulation.precoded.precoders[..., : self._streams(emulation).max()]

    def _streams(self, emulation: Emulation) -> Integers:
        """(B,): the most columns in each drop."""
        precoded, least = emulation.precoded, self.job.network.users * (self.job.subbands or 1)
        return np.where(precoded.is_valid, precoded.streams, least).max(axis=1)

    def tables(self, world: World, emulation: Emulation, is_scored: Booleans) -> Tables:
        precoded, has_events = emulation.precoded, self.program.has_events
        runs = {
            "fronthaul_time_s": precoded.time_s.ravel(),
            "power_scale": np.where(is_scored, precoded.power_scale, np.nan).ravel(),
        }
        if self.job.subbands:  # no one subband's rounds or beams stand for the band
            return {"runs.csv": runs, **position_table(world, self.job)}
        rows = emulation.log.of_phase(self.name)
        history = (self._snapshots, self._times, rows, has_events)
        return {"runs.csv": runs, **sample_tables(world, self.job, precoded, is_scored, *history)}


def _after_scoring(verdicts: list[Verdict], scores: Scores) -> list[Verdict]:
    """The scored SINR decides whether a floor was met, whatever the protocol believes."""
    objective, verdicts = scores.objective, verdicts.copy()
    if objective.sinr_floor_db is not None:
        sinr = "expected SINR" if objective.error_aware else "SINR"
        reason = f"the {sinr} is under the floor of {objective.sinr_floor_db:g} dB"
        if objective.user_floors_db:
            reason = f"a user's {sinr} is under its floor"
        for run, is_met in enumerate((scores.built_in["run", "floor_met"] == 1).flat):
            if verdicts[run].status == ("floor_unmet" if is_met else "ok"):
                verdicts[run] = Verdict("ok") if is_met else Verdict("floor_unmet", reason)
    for run, failure in scores.failures.items():
        verdicts[run] = failure
    return verdicts
