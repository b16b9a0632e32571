"""Each variant's statistics over its runs, and its distance from the optimum."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from math import isnan
from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.phases.scores.signals import FLOOR_TOLERANCE_DB
from cfisac_ray.results.cells import sweep_cell
from cfisac_ray.results.column_names import POOLED_BY, RMSE, TOTALS
from cfisac_ray.results.layout import SENSING_RUN_COLUMNS, columns_of
from cfisac_ray.results.manifest import Manifest, VariantRecord, objective_of, sweep_types
from cfisac_ray.results.reference_optimum import GAPS, optima_by_sweep_point, reference_optimum
from cfisac_ray.results.registry import metrics_of, sinr_column
from cfisac_ray.results.statistics import (
    Statistics,
    describe,
    describe_pooled,
    percentiles,
)
from cfisac_ray.statuses import STATUSES, UNSCORED

_OUTAGE_COUNTS = {"zero_sinr": "min_sinr_db", "zero_sensing_snr": "sensing_snr_db"}
_SUFFIXES = {"": "mean", "_ci": "half_width", "_median": "median", "_p5": "p5"}

#: Given a built-in column of users.parquet, it yields each variant's number and values.
ValuesByUser = Callable[[str], Iterable[tuple[int, Real]]]


@dataclass
class VariantSummary:
    """Built-in scores and users' own are kept apart, since two of them may have one name."""

    facts: VariantRecord
    counts: dict[str, int]  # of all "runs", of each status, and of outages
    choices: str
    #: By column of runs.csv; also of "scalars", "bytes" and the gaps, such as "sinr_gap_db".
    built_in: dict[str, Statistics] = field(default_factory=dict)
    plug_in: dict[str, Statistics] = field(default_factory=dict)
    optima: dict[str, str] = field(default_factory=dict)  # their labels, by the gap's name
    gap_scores: dict[str, str] = field(default_factory=dict)  # what each of those maximises
    sensing_counts: dict[str, int] = field(default_factory=dict)  # by status, if the study senses
    sensed_runs: int = 0  # those that got through their looks

    @property
    def scored_runs(self) -> int:
        return self.counts["runs"] - sum(self.counts[status] for status in UNSCORED)


def summarise(
    runs: pd.DataFrame,
    manifest: Manifest,
    plug_in_scores: Sequence[str] = (),
    values_by_user: ValuesByUser = lambda column: (),
    sensing_runs: pd.DataFrame | None = None,
) -> list[VariantSummary]:
    """Statistics are over the scored runs. Only one column of one variant is copied at a time."""
    variants, table = manifest["provenance"]["variants"], _Runs(runs, plug_in_scores)
    optima = optima_by_sweep_point(variants)
    summaries = [table.summary(each, optima.get(each["world"], [])) for each in variants]
    for name, metric in metrics_of("run").items():
        if metric.spread_over:
            _take_percentiles_over_users(summaries, name, metric.spread_over, values_by_user)
    if sensing_runs is not None:
        counts = sensing_runs.groupby(["variant", "status"]).size().to_dict()
        for each in summaries:
            number = each.facts["variant"]
            each.sensing_counts = {status: counts.get((number, status), 0) for status in STATUSES}
    return summaries


def summary_table(summaries: Sequence[VariantSummary], manifest: Manifest) -> pd.DataFrame:
    """`Results.summary`. Where names meet, the mean of a user's score has the column."""
    swept, rows = sweep_types(manifest), []
    for summary in summaries:
        variant = summary.facts
        row: dict[str, Any] = {"protocol": variant["label"]}
        row |= {key: sweep_cell(variant["point"].get(key), kind) for key, kind in swept.items()}
        row |= summary.counts
        if summary.sensing_counts:
            row["sensed"] = summary.sensed_runs
            row |= {f"sensing_{each}": count for each, count in summary.sensing_counts.items()}
        for name, statistics in [*summary.built_in.items(), *summary.plug_in.items()]:
            row |= {name + suffix: getattr(statistics, each) for suffix, each in _SUFFIXES.items()}
        row |= {name: statistics.mean for name, statistics in summary.plug_in.items()}
        row |= {f"{gap.name}_to": summary.optima.get(gap.name, "") for gap in GAPS}
        rows.append(row | {"choices": summary.choices, "variant": variant["variant"]})
    return pd.DataFrame(rows)


class _Runs:
    """The columns of runs.csv as arrays, and the rows that each variant has in them."""

    def __init__(self, runs: pd.DataFrame, plug_in_scores: Sequence[str]) -> None:
        self._rows = runs.groupby("variant").indices
        self._drops, self._choices = runs["drop"].to_numpy(), runs.choices
        self._has_status = {each: (runs.status == each).to_numpy() for each in STATUSES}
        self._is_scored = ~runs.status.isin(UNSCORED).to_numpy()
        self._plug_in = {name: runs[name].to_numpy(float) for name in plug_in_scores}
        absent = np.broadcast_to(np.nan, len(runs))
        self._built_in = {
            name: absent if name in plug_in_scores else runs[name].to_numpy()
            for name, kind in columns_of("runs.csv").items()
            if kind != "string" and name not in ("drop", "realization")
        }
        for name in TOTALS:
            self._built_in[name] = self._built_in[f"{name}_up"] + self._built_in[f"{name}_down"]

    def summary(self, variant: VariantRecord, optima: list[VariantRecord]) -> VariantSummary:
        rows = self._rows[variant["variant"]]
        scored = rows[self._is_scored[rows]]
        drops = self._drops[scored]
        summary = VariantSummary(variant, self._counts(rows), self._choices.iloc[rows[0]])
        for name in self._built_in:
            summary.built_in[name] = self._described(name, scored, drops)
        # Two columns, in case a user's score has the name of one.
        signs = [self._built_in[each][scored] for each in ("looks_with_target", "scnr_db")]
        summary.sensed_runs = int((~np.isnan(signs)).any(axis=0).sum())
        for name, column in self._plug_in.items():
            summary.plug_in[name] = describe(column[scored], drops)

        if isnan(summary.built_in["floor_met"].mean):
            summary.built_in["floor_met"] = describe(self._floor_met(variant, scored), drops)

        for gap in GAPS:
            statistics = Statistics()
            if optimum := reference_optimum(variant, optima, gap):
                # Both have a row for every run, in one order.
                bound = self._built_in[gap.bound][self._rows[optimum["variant"]]]
                is_compared = self._is_scored[rows] & np.isfinite(bound)
                own = rows[is_compared]
                score = objective_of(optimum).maximises
                distance = bound[is_compared] - self._built_in[score][own]
                statistics = describe(distance, self._drops[own])
                if not isnan(statistics.mean):
                    summary.optima[gap.name] = optimum["label"]
                    summary.gap_scores[gap.name] = score
            summary.built_in[gap.column] = statistics
        return summary

    def _described(self, name: str, rows: Integers, drops: Integers) -> Statistics:
        """The columns of sensing are over the runs that sensed, and had a look of the kind."""
        values = self._built_in[name][rows]
        if name in POOLED_BY:
            looks = self._built_in[POOLED_BY[name]][rows]
            return describe_pooled(values, drops, looks, name == RMSE)
        if name in SENSING_RUN_COLUMNS:
            is_known = ~np.isnan(values)
            return describe(values[is_known], drops[is_known])
        return describe(values, drops)

    def _floor_met(self, variant: VariantRecord, rows: Integers) -> Real:
        """For a folder that is older than that column, or where a user's score has its name."""
        objective = objective_of(variant)
        if objective.sinr_floor_db is None or objective.user_floors_db is not None:
            return np.empty(0)
        least = self._built_in[sinr_column(objective)][rows]
        return np.where(
            np.isnan(least), np.nan, least >= objective.sinr_floor_db - FLOOR_TOLERANCE_DB
        )

    def _counts(self, rows: Integers) -> dict[str, int]:
        counts = {"runs": len(rows)}
        counts |= {status: int(has[rows].sum()) for status, has in self._has_status.items()}
        for name, score in _OUTAGE_COUNTS.items():
            counts[name] = int(np.isneginf(self._built_in[score][rows]).sum())
        return counts


def _take_percentiles_over_users(
    summaries: list[VariantSummary], name: str, column: str, values_by_user: ValuesByUser
) -> None:
    """Those over runs would hide the weak users, so without the users' values there are none."""
    described = {
        each.facts["variant"]: each.built_in
        for each in summaries
        if not isnan(each.built_in[name].mean)
    }
    if not described:
        return
    found = {number: percentiles(values, (50, 5)) for number, values in values_by_user(column)}
    for number, scores in described.items():
        median, p5 = found.get(number, (np.nan, np.nan))
        scores[name] = scores[name]._replace(median=median, p5=p5)
