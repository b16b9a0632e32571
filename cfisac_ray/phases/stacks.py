"""How many realizations the nodes of a stacked algorithm take at once."""

from math import inf

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.engine.program import Program
from cfisac_ray.phases.job import Job
from cfisac_ray.statuses import Verdict

#: A stack has at most so many realizations, and so many entries in the channels of all its APs.
MOST_STACKED, STACK_ENTRIES = 128, 2**20
#: Of a result's norm. It leaves room for a network that computes in single precision.
STACK_TOLERANCE = 1e-4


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


def dependence_on_stack(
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
