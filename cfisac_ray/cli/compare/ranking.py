"""A track's ranking.

A protocol *serves* a drop if its run has a score and every user meets the track's floor. A drop
that it does not serve counts as infinitely bad in gap, bytes and rounds, and the medians over all
drops are ranked. So failing, or giving up on the hard drops, can never improve a protocol's row.

Where the channel ages, no single drop's gap holds, so the mean is ranked in place of the median.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite, nan
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfisac_ray.arrays import Real
from cfisac_ray.errors import InputError
from cfisac_ray.objective import FLOOR_TOLERANCE_DB, Objective
from cfisac_ray.report import words
from cfisac_ray.report.names import column_name
from cfisac_ray.report.summary import COSTS, EXPECTED_SINR
from cfisac_ray.report.variants import SINR, Study, Variant
from cfisac_ray.results.columns import ROW_KEYS
from cfisac_ray.results.reference_optimum import GAPS, is_aged, judged_objective
from cfisac_ray.results.statistics import Estimate, describe, percentile, percentiles

#: Gaps are compared as they are printed. The certificate itself is only this tight.
GAP_DECIMALS = 2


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
    costs: dict[str, float]  # the medians of the ranking's, of which the first is ranked
    served_share: float
    beside: float  # as a rule the median SINR, in which a run with no score counts as −∞
    rank: int | None = None
    #: No other protocol is as good in both gap and wire bytes, and better in one.
    is_unbeaten: bool = False

    @property
    def wire_bytes(self) -> float:
        return next(iter(self.costs.values()))

    @property
    def merits(self) -> tuple[float, float]:
        return round(self.shortfall_db, GAP_DECIMALS), self.wire_bytes


class Ranking:
    """Of protocols. The first of the variants is the optimum."""

    #: What the gap is to, and its unit.
    best, unit = "the optimum", "dB"
    #: Columns of the runs, and what an axis calls the first.
    costs: Sequence[str] = COSTS
    cost_title = "Wire bytes per run, on all links"

    def __init__(self, edition: Edition, study: Study, variants: Sequence[Variant] = ()) -> None:
        """By default, of all the study's variants."""
        self.edition, self.study = edition, study
        self.variants = [self._named(each) for each in variants or study.distinct]
        self._optimum = optimum = self.variants[0].facts
        self.objective: Objective = judged_objective(optimum)
        self.has_floor, self.has_gaps = self.objective.sinr_floor_db is not None, True
        self.is_by_mean = is_aged(optimum)
        #: The score that is ranked, and the one that is shown beside it.
        self.score = self.objective.maximises
        self.sinr_column = EXPECTED_SINR if self.objective.error_aware else SINR
        every = pd.DataFrame({key: study.tables.all_runs(optimum, key) for key in ROW_KEYS["runs"]})
        self._counted = self._set_up(every)
        self.runs, self.counted_runs = len(every), len(self._counted)
        self.standings = _in_order([self._standing(each) for each in self.variants])

    def meaning(self) -> str:
        """Of the gap, for a caption."""
        score = words.lowered(column_name(self.score).title)
        if self.has_floor:
            score += f" at an SINR floor of {self.objective.sinr_floor_db:g} dB"
        if self.has_gaps:
            text = f"The gap is the certified bound on the {score}, minus the protocol's own, "
        else:
            text = f"No bound holds over a slot, so the ranks go by the {score}, "
        text += f"over {self.extent}."
        if self.is_by_mean:
            text += " The channel ages, so ranks go by the mean, and need every drop to be served."
        if left_out := self.runs - self.counted_runs:
            text += f" Another {left_out:,} have no certificate, and count for no protocol."
        return text

    @property
    def extent(self) -> str:
        noun = "drop" if self._optimum["realizations"] == 1 else "run"
        return words.counted(self.counted_runs, noun)

    def _named(self, variant: Variant) -> Variant:
        return variant

    def _set_up(self, every: pd.DataFrame) -> pd.DataFrame:
        """Returns the keys of the runs that count."""
        self._gap = next(x for x in GAPS if self.score in (x.score, x.other_score))
        certified = every[np.isfinite(self.study.tables.all_runs(self._optimum, self._gap.bound))]
        self.has_gaps = not certified.empty
        if not self.has_gaps and not (self.is_by_mean and "slot_us" in self._optimum):
            hint = "; is the floor out of reach?" * self.has_floor
            raise InputError(
                f"track {self.edition}: the optimum has a certificate in no drop{hint}"
            )
        return certified if self.has_gaps else every

    def _runs(self, variant: Variant, *columns: str) -> pd.DataFrame:
        """Those that count. A row is empty where the variant has no score."""
        keys = ROW_KEYS["runs"]
        own = self.study.tables.of("runs", variant.facts, [*keys, *columns])
        return self._counted.merge(own, "left", keys)

    def _is_served(self, variant: Variant, runs: pd.DataFrame) -> pd.Series:
        if self.objective.sinr_floor_db is None:
            return runs[self.score].notna()
        floor_db = self.objective.sinr_floor_db - FLOOR_TOLERANCE_DB
        return runs[self.score].notna() & (runs[self.sinr_column] >= floor_db)

    def _gaps(self, variant: Variant, runs: pd.DataFrame) -> Real:
        return self.study.tables.distance(runs, self._optimum, self._gap)

    def _beside(self, variant: Variant, runs: pd.DataFrame) -> float:
        return _median(runs[self.sinr_column].fillna(-np.inf))

    def _standing(self, variant: Variant) -> Standing:
        runs = self._runs(variant, self.score, self.sinr_column, *self.costs)
        is_served, drops = self._is_served(variant, runs), runs["drop"].to_numpy()
        if not self.has_gaps:
            gap, p90 = Estimate(), nan
            shortfall = describe(np.where(is_served, -runs[self.score], np.inf), drops).mean
        else:
            gaps = np.where(is_served, self._gaps(variant, runs), np.inf)
            gap = describe(gaps, drops).estimate if self.is_by_mean else percentile(gaps, drops, 50)
            p90 = nan if self.is_by_mean else percentiles(gaps, [90])[0]
            shortfall = gap.value
        costs = {
            name: _median(
                runs[name].where(is_served, np.inf) if isfinite(shortfall) else runs[name]
            )
            for name in self.costs
        }
        share, beside = float(is_served.mean()), self._beside(variant, runs)
        return Standing(variant, shortfall, gap, p90, costs, share, beside)


def _median(values: pd.Series) -> float:
    known = values.dropna().to_numpy(float)
    return percentiles(known, [50])[0] if len(known) else nan


def _in_order(standings: list[Standing]) -> list[Standing]:
    """Equal gaps share a rank. Those with no rank follow, the nearest to the floor first."""
    ranked = [each for each in standings if isfinite(each.shortfall_db)]
    ranked.sort(key=lambda each: each.merits)
    rest = [each for each in standings if not isfinite(each.shortfall_db)]
    rest.sort(key=lambda each: (-each.served_share, -each.beside))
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
