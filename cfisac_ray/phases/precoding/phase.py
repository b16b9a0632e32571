"""A cast is the nodes of one drop. It has an exchange for each realization, or stack of them."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from cfisac_ray.arrays import Booleans, Complex
from cfisac_ray.engine.hosts import Hosts, Outcome
from cfisac_ray.engine.phase import Ending, Exchange, Nature
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import SampleBudget
from cfisac_ray.phases.ap_inputs import ApInputs
from cfisac_ray.phases.emulation import Emulation, RadioPhase, Tables
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.precoding.nature import PrecodingNature
from cfisac_ray.phases.precoding.samples import sample_tables
from cfisac_ray.phases.precoding.validation import RunEnd, joined, run_end, validate
from cfisac_ray.phases.stacks import dependence_on_stack, stack_at, stack_size
from cfisac_ray.radio.world import World
from cfisac_ray.statuses import UNSCORED, Verdict


class Precoding(RadioPhase):
    name = "precoding"

    def __init__(self, job: Job, program: Program, size: int | None = None) -> None:
        """`size` is that of its stacks, if it is not to be the usual one."""
        super().__init__(job, program)
        network, self.casts = job.network, len(job.drops)
        size = size or stack_size(job, program, network.aps * network.antennas * network.users)
        self._sizes = [size] * self.casts

    def run(self, emulation: Emulation, hosts: Hosts) -> Outcome:
        outcome = hosts.run(self, emulation.known)
        # What fails in a stack may concern just some of its realizations.
        results = enumerate(outcome.transcript.results)
        failures = {cast: each for cast, each in results if isinstance(each, Verdict)}
        if failures:
            self._sizes = [1 if cast in failures else size for cast, size in enumerate(self._sizes)]
            outcome = hosts.run(self, emulation.known)
        by_drop: list[list[RunEnd]] = outcome.transcript.results
        for cast, failure in failures.items():
            slow = Verdict("ok", f"run without stacks, since one failed: {failure.reason}")
            by_drop[cast] = [
                end._replace(verdict=slow) if end.verdict == Verdict("ok") else end
                for end in by_drop[cast]
            ]
        for cast, verdict in self._dependent_on_stacks(emulation.known, hosts).items():
            by_drop[cast] = [end._replace(verdict=verdict) for end in by_drop[cast]]

        outputs = [harvest.outputs for harvest in outcome.harvests]
        emulation.precoded = validate(self.job, outputs, [end for ends in by_drop for end in ends])
        self._snapshots = {key: each for own in outputs for key, each in own.snapshots.items()}
        self._times = [ends[0].times_by_round for ends in by_drop]
        return outcome

    def _dependent_on_stacks(self, known: ApInputs, hosts: Hosts) -> dict[int, Verdict]:
        """By cast. A plug-in's first realizations are run both ways, on exact links."""
        job = self.job
        if self.program.is_built_in or max(self._sizes) == 1 or job.realizations < 3:
            return {}
        exact = job.fronthaul.model_copy(update={"number_format": "float64", "links": {}})
        trial = replace(job, realizations=3, sample_drops=0, fronthaul=exact)

        def precoders(size: int) -> Complex:
            harvests = hosts.run(Precoding(trial, self.program, size), known).harvests
            return joined([each.outputs for each in harvests], job.network.aps)

        verdicts = dependence_on_stack(precoders(2), precoders(1), job.drops, "precoder")
        return {cast: each for cast, each in verdicts.items() if self._sizes[cast] > 1}

    @property
    def aps(self) -> range:
        return range(self.job.network.aps)

    def links(self) -> LinkTable:
        return LinkTable(self.job.fronthaul, self.job.network.aps)

    def exchanges(self, cast: int) -> Generator[Exchange, Ending, list[RunEnd] | Verdict]:
        """Returns the ends of the drop's runs, or how a stack failed."""
        job, ends = self.job, list[RunEnd]()
        while (first := len(ends)) < job.realizations:
            count = len(stack_at(first, self._sizes[cast], job.realizations))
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
            if count > 1 and end.verdict.status in UNSCORED and not end.verdict.kind:
                return end.verdict
            ends += [end] * count
        return ends

    def nature(self, table: LinkTable, inputs: ApInputs | None) -> Nature:
        return PrecodingNature(self.job, self.program, self._sizes, table.topology, inputs)

    def drop_of(self, cast: int) -> int:
        return self.job.drops[cast]

    def where(self, cast: int, exchange: int, round_number: int) -> str:
        return f"drop {self.job.drops[cast]}, round {round_number}"

    def tables(self, world: World, emulation: Emulation, is_scored: Booleans) -> Tables:
        precoded, has_events = emulation.precoded, self.program.has_events
        runs = {
            "fronthaul_time_s": precoded.time_s.ravel(),
            "power_scale": np.where(is_scored, precoded.power_scale, np.nan).ravel(),
        }
        rows = emulation.log.of_phase(self.name)
        history = (self._snapshots, self._times, rows, has_events)
        return {"runs.csv": runs, **sample_tables(world, self.job, precoded, is_scored, *history)}
