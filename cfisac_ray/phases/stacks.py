"""How many realizations the nodes of a stacked algorithm take at once, and what guards that."""

from abc import abstractmethod
from dataclasses import replace
from math import inf
from typing import Any, ClassVar

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.engine.hosts import Hosts, Outcome
from cfisac_ray.engine.program import Program
from cfisac_ray.phases.emulation import MainPhase
from cfisac_ray.phases.job import Job
from cfisac_ray.statuses import UNSCORED, Verdict

#: A stack has at most so many realizations, and so many entries in the channels of all its APs.
MOST_STACKED, STACK_ENTRIES = 128, 2**20
#: Of a result's norm. It leaves room for a network that computes in single precision.
STACK_TOLERANCE = 1e-4


class StackedPhase(MainPhase):
    """A cast is the nodes of one drop, with an exchange for each realization or stack of them.

    `exchanges` returns a named tuple with a `verdict` for each run, or else how a stack failed.
    """

    #: What the nodes make, for the reason of a failure.
    product: ClassVar[str]

    def __init__(self, job: Job, program: Program, size: int) -> None:
        super().__init__(job, program)
        self.casts = len(job.drops)
        self.sizes = [size] * self.casts

    @abstractmethod
    def products(self, job: Job, size: int, inputs: Any, hosts: Hosts) -> Complex:
        """What the nodes make of another job in stacks of this size, with the runs first."""

    def run_in_stacks(self, inputs: Any, hosts: Hosts) -> tuple[Outcome, list[list[Any]]]:
        """With the ends of the runs, by drop."""
        outcome = hosts.run(self, inputs)
        # What fails in a stack may concern just some of its realizations.
        results = enumerate(outcome.transcript.results)
        failures = {cast: each for cast, each in results if isinstance(each, Verdict)}
        if failures:
            self.sizes = [1 if cast in failures else size for cast, size in enumerate(self.sizes)]
            outcome = hosts.run(self, inputs)
        by_drop = outcome.transcript.results
        for cast, failure in failures.items():
            slow = Verdict("ok", f"run without stacks, since one failed: {failure.reason}")
            by_drop[cast] = [
                end._replace(verdict=slow) if end.verdict == Verdict("ok") else end
                for end in by_drop[cast]
            ]
        for cast, verdict in self._dependent_on_stacks(inputs, hosts).items():
            by_drop[cast] = [end._replace(verdict=verdict) for end in by_drop[cast]]
        return outcome, by_drop

    def _dependent_on_stacks(self, inputs: Any, hosts: Hosts) -> dict[int, Verdict]:
        """By cast. A plug-in's first realizations are run both ways, on exact links."""
        job = self.job
        if self.program.is_built_in or max(self.sizes) == 1 or job.realizations < 3:
            return {}
        exact = job.fronthaul.model_copy(update={"number_format": "float64", "links": {}})
        trial = replace(job, realizations=3, sample_drops=0, fronthaul=exact)
        stacked, alone = (self.products(trial, size, inputs, hosts) for size in (2, 1))
        verdicts = _dependence_on_stack(stacked, alone, job.drops, self.product)
        return {cast: each for cast, each in verdicts.items() if self.sizes[cast] > 1}

    def drop_of(self, cast: int) -> int:
        return self.job.drops[cast]


def needs_rerun(verdict: Verdict, count: int) -> bool:
    """Whether an exchange of `count` runs ended so that they must be made one by one."""
    return count > 1 and verdict.status in UNSCORED and not verdict.kind


def stack_size(job: Job, program: Program, entries: int) -> int:
    """From the `entries` of one realization. It is 1 unless all of them meet the same fate."""
    if not program.is_stacked or program.unstacked_aps or program.has_events or job.slot_s < inf:
        return 1
    given = job.fronthaul
    for link in (given, *given.links.values()):
        is_chancy = link.loss or link.jitter_us or link.deadline_us or link.silent_from_round
        is_recoded = (
            "number_format" in link.model_fields_set and link.number_format != given.number_format
        )
        if is_chancy or is_recoded:
            return 1
    size = max(min(MOST_STACKED, STACK_ENTRIES // entries), 1)
    return size - size % 8 or size  # SIMD registers hold eight realizations


def stack_at(first: int, size: int, realizations: int) -> range:
    """Realization 0 is by itself, since it sends the statistics and is sampled."""
    return range(first, min(first + size, realizations) if first else 1)


def _dependence_on_stack(
    stacked: Complex, alone: Complex, drops: range, what: str
) -> dict[int, Verdict]:
    """By drop offset, from some results that have the runs on their first axis.

    A node that averages over its stack, or remembers the last realization, gives two answers.
    """
    width = max(stacked.shape[-1], alone.shape[-1])
    stacked, alone = (_rows(each, width) for each in (stacked, alone))
    by_run = np.linalg.norm(stacked - alone, axis=1) / np.maximum(
        np.linalg.norm(alone, axis=1), 1e-300
    )
    shares = by_run.reshape(len(drops), -1).max(axis=1)
    advice = "treat each realization by itself and draw from self.rngs, or remove stacked=True"
    return {
        offset: Verdict(
            "failed",
            f"drop {drops[offset]}: its {what} depends on the size of the stack, by "
            f"{min(shares[offset], 1):.2g} of its norm; {advice}",
        )
        for offset in np.flatnonzero(shares > STACK_TOLERANCE).tolist()
    }


def _rows(results: Complex, width: int) -> Complex:
    padding = [(0, 0)] * (results.ndim - 1) + [(0, width - results.shape[-1])]
    return np.pad(results, padding).reshape(len(results), -1)
