"""A track's table.

A protocol *serves* a drop if its run has a score and every user meets the track's floor. A drop
that it does not serve counts as infinitely bad in gap, bytes and rounds, and the medians over all
drops are ranked. So failing, or giving up on the hard drops, can never improve a protocol's row.
"""

from dataclasses import dataclass, replace
from math import isfinite, nan
from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.errors import InputError
from cfisac_ray.objective import Objective
from cfisac_ray.phases.scores.signals import FLOOR_TOLERANCE_DB
from cfisac_ray.report.variants import Study, Variant
from cfisac_ray.results import estimates
from cfisac_ray.results.columns import ROW_KEYS
from cfisac_ray.results.estimates import Estimate
from cfisac_ray.results.manifest import objective_of
from cfisac_ray.results.reader import Results
from cfisac_ray.results.registry import sinr_column
from cfisac_ray.results.statistics import percentiles

#: Gaps are compared as they are printed. The certificate itself is only this tight.
GAP_DECIMALS = 2


@dataclass(frozen=True)
class Standing:
    """One protocol on one track. If it has no rank, its costs are over the runs with a score."""

    variant: Variant
    gap_db: Estimate
    gap_p90_db: float
    wire_bytes: float
    rounds: float
    served_share: float
    min_sinr_db: float  # the median; a run with no score counts as −∞
    rank: int | None = None
    #: No other protocol is as good in both gap and wire bytes, and better in one.
    is_unbeaten: bool = False

    @property
    def merits(self) -> tuple[float, float]:
        return round(self.gap_db.value, GAP_DECIMALS), self.wire_bytes


@dataclass(frozen=True)
class Ranking:
    title: str
    study: Study
    objective: Objective
    runs: int  # of each protocol
    certified_runs: int  # those for which the optimum has a bound; only they count
    standings: list[Standing]

    @property
    def has_floor(self) -> bool:
        return self.objective.sinr_floor_db is not None


def rank(title: str, results: Results) -> Ranking:
    """The study's first protocol is the optimum."""
    study = Study(results)
    optimum, keys = study.variants[0], ROW_KEYS["runs"]
    objective = objective_of(optimum.facts)
    column = "sinr_bound_db" if objective.sinr_floor_db is None else "sensing_bound_db"
    bounds = study.tables.of("runs", optimum.facts, [])[[*keys, column]]
    bounds = bounds[np.isfinite(bounds[column])].rename(columns={column: "_bound"})
    if bounds.empty:
        raise InputError(
            f"track {title}: the optimum has a certificate in no drop; is the floor out of reach?"
        )
    standings = [
        _standing(
            each, bounds.merge(study.tables.of("runs", each.facts, []), "left", keys), objective
        )
        for each in study.distinct
    ]
    runs = optimum.summary.counts["runs"]
    return Ranking(title, study, objective, runs, len(bounds), _in_order(standings))


def _standing(variant: Variant, runs: pd.DataFrame, objective: Objective) -> Standing:
    """`runs` has a row for each certified run, which is empty where the protocol has no score."""
    sinr = runs[sinr_column(objective)].fillna(-np.inf)
    gaps = runs["_bound"] - runs[objective.maximises]
    floor = -np.inf if objective.sinr_floor_db is None else objective.sinr_floor_db
    is_served = gaps.notna() & (sinr >= floor - FLOOR_TOLERANCE_DB)
    gap_values = gaps.where(is_served, np.inf).to_numpy(float)
    gap = estimates.percentile(gap_values, runs["drop"].to_numpy(), 50)

    def cost(column: str) -> float:
        values = runs[column].where(is_served, np.inf) if isfinite(gap.value) else runs[column]
        return _median(values.dropna())

    (p90,) = percentiles(gap_values, [90])
    share = float(is_served.mean())
    return Standing(variant, gap, p90, cost("wire_bytes"), cost("rounds"), share, _median(sinr))


def _median(values: Any) -> float:
    return percentiles(values.to_numpy(float), [50])[0] if len(values) else nan


def _in_order(standings: list[Standing]) -> list[Standing]:
    """Equal gaps share a rank. Those with no rank follow, the nearest to the floor first."""
    ranked = [each for each in standings if isfinite(each.gap_db.value)]
    ranked.sort(key=lambda each: each.merits)
    rest = [each for each in standings if not isfinite(each.gap_db.value)]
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
