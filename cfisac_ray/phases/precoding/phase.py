"""A cast is the nodes of one drop, and it has an exchange for each realization."""

from collections.abc import Generator

import numpy as np

from cfisac_ray.arrays import Booleans
from cfisac_ray.engine.hosts import Outcome
from cfisac_ray.engine.phase import Ending, Exchange, Nature
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import SampleBudget
from cfisac_ray.phases.ap_inputs import ApInputs
from cfisac_ray.phases.emulation import Emulation, RadioPhase, Tables
from cfisac_ray.phases.precoding.nature import PrecodingNature
from cfisac_ray.phases.precoding.samples import sample_tables
from cfisac_ray.phases.precoding.validation import RunEnd, run_end, validate
from cfisac_ray.radio.batch import Batch


class Precoding(RadioPhase):
    name = "precoding"

    def inputs(self, emulation: Emulation) -> ApInputs:
        self.casts = len(self.job.drops)
        return emulation.known

    @property
    def aps(self) -> range:
        return range(self.job.network.aps)

    def links(self) -> LinkTable:
        return LinkTable(self.job.fronthaul, self.job.network.aps)

    def exchanges(self, cast: int) -> Generator[Exchange, Ending, list[RunEnd]]:
        job, ends = self.job, []
        for realization in range(job.realizations):
            ending = yield Exchange(
                label=self.name,
                run=cast * job.realizations + realization,
                number=realization,
                key=(job.seed, job.drops[cast], realization),
                starters=self.aps,
                until=job.slot_s,
                samples=SampleBudget() if job.is_sampled(cast, realization) else None,
            )
            ends.append(run_end(job, ending))
        return ends

    def nature(self, table: LinkTable, inputs: ApInputs | None) -> Nature:
        return PrecodingNature(self.job, table.topology, inputs)

    def drop_of(self, cast: int) -> int:
        return self.job.drops[cast]

    def where(self, cast: int, exchange: int, round_number: int) -> str:
        return f"drop {self.job.drops[cast]}, round {round_number}"

    def apply(self, emulation: Emulation, outcome: Outcome) -> None:
        ends = [end for of_drop in outcome.transcript.results for end in of_drop]
        outputs = [harvest.outputs for harvest in outcome.harvests]
        emulation.precoded = validate(self.job, outputs, ends)
        self._snapshots = {key: each for own in outputs for key, each in own.snapshots.items()}
        self._times = [end.times_by_round for end in ends[:: self.job.realizations]]

    def tables(self, world: Batch, emulation: Emulation, is_scored: Booleans) -> Tables:
        precoded, has_events = emulation.precoded, self.program.has_events
        runs = {
            "fronthaul_time_s": precoded.time_s.ravel(),
            "power_scale": np.where(is_scored, precoded.power_scale, np.nan).ravel(),
        }
        rows = emulation.log.of_phase(self.name)
        history = (self._snapshots, self._times, rows, has_events)
        return {"runs.csv": runs, **sample_tables(world, self.job, precoded, is_scored, *history)}
