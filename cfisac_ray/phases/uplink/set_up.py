"""What is done once a drop: the set-up of a rule of power control, and that of a scheme.

Their exchanges follow one another in the drop's first run, which has one count of rounds and one
clock in the log. They come before the first slot, and take none of its time.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.engine.phase import Ending, Exchange, Nature
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import ROW, SampleBudget
from cfisac_ray.phases.emulation import RadioPhase
from cfisac_ray.phases.uplink.nature import SET_UP, Air, UplinkInputs, UplinkNature
from cfisac_ray.statuses import UNSCORED, Verdict

LABEL = "uplink set-up"
OK = Verdict("ok")
#: Samples are many, and writing their values as text takes far longer than emulating them.
_SAMPLED_SCALARS = 200_000


@dataclass(frozen=True)
class SoFar:
    """Of one drop, after the exchanges up to now."""

    shares: Real  # (K,): of each user's power limit
    verdict: Verdict = OK
    next_round: int = 1
    time_s: float = 0.0
    has_all_values: bool = True  # whether every message was sampled; only the first ones may be

    def after(self, ending: Ending) -> "SoFar":
        rows = np.frombuffer(ending.log, ROW)
        return replace(
            self,
            verdict=ending.interruption or self.verdict,
            next_round=int(rows["round"].max(initial=self.next_round - 1)) + 1,
            time_s=self.time_s + ending.time_s,
            has_all_values=self.has_all_values and bool((rows["sample"] >= 0).all()),
        )

    @property
    def has_failed(self) -> bool:
        return self.verdict.status in UNSCORED


class SetUpPhase(RadioPhase):
    """A cast is the nodes of one drop."""

    must_decide = True
    most_casts = (1, 2)  # each may hold much of a stack's samples
    nature_class: ClassVar[type[UplinkNature]] = UplinkNature

    air: Air
    so_far: list[SoFar]  # by cast, at its start
    sizes: list[int]  # of each cast's stacks

    @property
    def aps(self) -> range:
        return range(self.job.network.aps)

    def links(self) -> LinkTable:
        job, data_format = self.job, self.air.data_format
        return LinkTable(job.fronthaul, len(self.aps), 0, None, data_format, job.topology())

    def nature(self, table: LinkTable, inputs: UplinkInputs | None) -> Nature:
        shares = np.array([each.shares for each in self.so_far])
        return self.nature_class(
            self.job, self.air, self.program, self.name, shares, self.sizes, table, inputs
        )

    def drop_of(self, cast: int) -> int:
        return self.job.drops[cast]

    def where(self, cast: int, exchange: int, round_number: int) -> str:
        part = f"{self.name} set-up" if exchange == SET_UP else f"block {exchange}"
        return f"drop {self.job.drops[cast]}, {part}"

    def set_up(self, cast: int) -> Generator[Exchange, Ending, tuple[SoFar, Any]]:
        """Also returns the powers that the CS has set, if any. After a failure it does nothing."""
        if (so_far := self.so_far[cast]).has_failed:
            return so_far, None
        ending = yield self.in_first_run(cast, so_far, LABEL, SET_UP)
        return so_far.after(ending), ending.declaration

    def in_first_run(self, cast: int, so_far: SoFar, label: str, number: int) -> Exchange:
        job = self.job
        is_sampled = job.is_sampled(cast, 0) and so_far.has_all_values
        return Exchange(
            label=label,
            run=cast * job.realizations,
            number=number,
            key=(job.seed, job.drops[cast], 0),
            starters=self.aps,
            first_round=so_far.next_round,
            samples=SampleBudget(_SAMPLED_SCALARS) if is_sampled else None,
            start_s=so_far.time_s,
        )
