"""A track's ranking.

A protocol *serves* a drop if its run has a score and every user meets the track's floor. A drop
that it does not serve counts as infinitely bad in gap, bytes and rounds, and the medians over all
drops are ranked. So failing, or giving up on the hard drops, can never improve a protocol's row.

Where the channel ages, no single drop's gap holds, so the mean is ranked in place of the median.
"""

from dataclasses import dataclass, replace
from math import isfinite, nan
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfisac_ray.errors import InputError
from cfisac_ray.objective import FLOOR_TOLERANCE_DB, Objective
from cfisac_ray.report.summary import COSTS, EXPECTED_SINR
from cfisac_ray.report.variants import SINR, Study, Variant
from cfisac_ray.results.columns import ROW_KEYS
from cfisac_ray.results.reader import Stored
from cfisac_ray.results.reference_optimum import GAPS, is_aged, judged_objective
from cfisac_ray.results.statistics import Estimate, describe, percentile, percentiles

#: Gaps are compared as they are printed. The certificate itself is only this tight.
GAP_DECIMALS = 2
_UPLINK_GAP = "uplink_gap_bps_hz"


class Edition(NamedTuple):
    """Which problem a ranking is of."""

    track: str
    version: int
    #: The keys of `--set` that make this another track than the published one.
    changes: tuple[str, ...] = ()

    def __str__(self) -> str:
        changed = f", changed by {', '.join(self.changes)}" if self.changes else ""
        return f"{self.track}, version {self.version}{changed}"


@dataclass(frozen=True)
class Standing:
    """One protocol on one track. If it has no rank, its costs are over the runs with a score."""

    variant: Variant
    #: What is ranked: the gap, or minus the mean score where no bound holds. Less is better.
    shortfall_db: float
    gap_db: Estimate
    gap_p90_db: float
    costs: dict[str, float]  # the medians of `COSTS`
    served_share: float
    min_sinr_db: float  # the median; a run with no score counts as −∞
    rank: int | None = None
    #: No other protocol is as good in both gap and wire bytes, and better in one.
    is_unbeaten: bool = False

    @property
    def wire_bytes(self) -> float:
        return self.costs["wire_bytes"]

    @property
    def merits(self) -> tuple[float, float]:
        return round(self.shortfall_db, GAP_DECIMALS), self.wire_bytes


class Ranking:
    """The study's first protocol is the optimum."""

    def __init__(self, edition: Edition, results: Stored) -> None:
        self.edition, self.study = edition, Study(results)
        self._optimum = optimum = self.study.variants[0].facts
        self.objective: Objective = judged_objective(optimum)
        self.is_aged, self.has_floor = is_aged(optimum), self.objective.sinr_floor_db is not None
        self.sinr_column = EXPECTED_SINR if self.objective.error_aware else SINR
        self.is_uplink, self.unit = self.study.variants[0].is_uplink, "dB"

        tables = self.study.tables
        every = pd.DataFrame({key: tables.all_runs(optimum, key) for key in ROW_KEYS["runs"]})
        if self.is_uplink:  # it has rates for decibels, and each run has a gap of its own
            self.sinr_column, self.unit, self.is_aged = "min_uplink_se_bps_hz", "bit/s/Hz", False
            certified = every
        else:
            score = self.objective.maximises
            self._gap = next(x for x in GAPS if score in (x.score, x.other_score))
            certified = every[np.isfinite(tables.all_runs(optimum, self._gap.bound))]
        self.has_gaps = not certified.empty
        if not self.has_gaps and not (self.is_aged and "slot_us" in optimum):
            hint = "; is the floor out of reach?" * self.has_floor
            raise InputError(f"track {edition}: the optimum has a certificate in no drop{hint}")
        counted = certified if self.has_gaps else every
        self.runs, self.counted_runs = len(every), len(counted)
        self.standings = _in_order([self._standing(each, counted) for each in self.study.distinct])

    def _standing(self, variant: Variant, counted: pd.DataFrame) -> Standing:
        tables, keys, score = self.study.tables, ROW_KEYS["runs"], self.objective.maximises
        own = tables.of(
            "runs", variant.facts, [*keys, score, self.sinr_column, _UPLINK_GAP, *COSTS]
        )
        runs = counted.merge(own, "left", keys)  # a row is empty where the protocol has no score
        sinr, drops = runs[self.sinr_column].fillna(-np.inf), runs["drop"].to_numpy()
        floor = -np.inf if self.objective.sinr_floor_db is None else self.objective.sinr_floor_db
        is_served = runs[score].notna() & (sinr >= floor - FLOOR_TOLERANCE_DB)
        if self.is_uplink:
            gaps = np.where(is_served, runs[_UPLINK_GAP], np.inf)
        else:
            gaps = np.where(is_served, tables.distance(runs, self._optimum, self._gap), np.inf)
        if not self.has_gaps:
            gap, p90 = Estimate(), nan
            shortfall = describe(np.where(is_served, -runs[score], np.inf), drops).mean
        else:
            gap = describe(gaps, drops).estimate if self.is_aged else percentile(gaps, drops, 50)
            p90 = nan if self.is_aged else percentiles(gaps, [90])[0]
            shortfall = gap.value
        costs = {
            name: _median(
                runs[name].where(is_served, np.inf) if isfinite(shortfall) else runs[name]
            )
            for name in COSTS
        }
        return Standing(variant, shortfall, gap, p90, costs, float(is_served.mean()), _median(sinr))


def _median(values: pd.Series) -> float:
    known = values.dropna().to_numpy(float)
    return percentiles(known, [50])[0] if len(known) else nan


def _in_order(standings: list[Standing]) -> list[Standing]:
    """Equal gaps share a rank. Those with no rank follow, the nearest to the floor first."""
    ranked = [each for each in standings if isfinite(each.shortfall_db)]
    ranked.sort(key=lambda each: each.merits)
    rest = [each for each in standings if not isfinite(each.shortfall_db)]
    rest.sort(key=lambda each: (-each.served_share, -each.min_sinr_db))
    placed = [
        replace(
            each,
            rank=1 + sum(other.merits[0] < each.merits[0] for other in ranked),
            is_unbeaten=not any(_beats(other, each) for other in ranked),
        )
        for each in ranked
    ]
    return placed + rest


def _beats(one: Standing, other: Standing) -> bool:
    is_as_good = all(a <= b for a, b in zip(one.merits, other.merits, strict=True))
    return is_as_good and one.merits != other.merits
