"""Each variant's statistics over its scored runs, and the table `Results.summary`."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from math import isnan, nan
from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.results.cells import sweep_cell
from cfisac_ray.results.column_names import POOLED_BY, ROOTS, TABLE_FILES, TOTALS
from cfisac_ray.results.columns import Columns
from cfisac_ray.results.layout import SENSING_RUN_COLUMNS, SENSING_RUNS, columns_of
from cfisac_ray.results.manifest import VariantRecord, sweep_types, table_files
from cfisac_ray.results.reference_optimum import GAPS, Gap, is_aged
from cfisac_ray.results.registry import metrics_of
from cfisac_ray.results.statistics import Statistics, describe, describe_pooled
from cfisac_ray.statuses import STATUSES, UNSCORED

_OUTAGE_COUNTS = {"zero_sinr": "min_sinr_db", "zero_sensing_snr": "sensing_snr_db"}
_SUFFIXES = {"": "mean", "_ci": "half_width", "_median": "median", "_p5": "p5"}


class VariantSummary:
    """Each figure is worked out when it is first asked for."""

    def __init__(self, columns: Columns, facts: VariantRecord) -> None:
        self._columns, self.facts = columns, facts
        self._statistics: dict[str, Statistics] = {}

    @cached_property
    def counts(self) -> dict[str, int]:
        """Of all "runs", and of each status."""
        statuses = self._columns.all_runs(self.facts, "status")
        return {"runs": len(statuses), **_by_status(statuses)}

    @property
    def scored_runs(self) -> int:
        return self.counts["runs"] - sum(self.counts[status] for status in UNSCORED)

    @property
    def unscored_share(self) -> float:
        return 1 - self.scored_runs / self.counts["runs"]

    @cached_property
    def choices(self) -> str:
        return next(iter(self._columns.all_runs(self.facts, "choices")), "")

    @cached_property
    def sensing_counts(self) -> dict[str, int]:
        """By status. Only a study that senses has them."""
        runs = self._columns.results.sensing_runs
        return _by_status(runs.status[runs.variant == self.facts["variant"]])

    @cached_property
    def sensed_runs(self) -> int:
        """Those that got through their looks."""
        # Two columns, in case a user's score has replaced one.
        signs = {"looks_with_target", "scnr_db"}.difference(self._columns.own_scores("runs"))
        return int((~np.isnan([self.values(name) for name in signs])).any(axis=0).sum())

    def values(self, name: str) -> Any:
        return self._columns.of_runs(self.facts, name)

    def optimum(self, gap: Gap) -> VariantRecord | None:
        """The one to which it has this gap."""
        has_gap = not isnan(self.statistics(gap.column).mean)
        return self._columns.optimum(self.facts, gap) if has_gap else None

    def statistics(self, name: str) -> Statistics:
        """Of a column of the runs."""
        if name not in self._statistics:
            self._statistics[name] = self._described(name)
        return self._statistics[name]

    def _described(self, name: str) -> Statistics:
        values, drops = self.values(name).astype(float), self.values("drop")
        if name in self._columns.own_scores("runs"):
            return describe(values, drops)
        if name in POOLED_BY:
            return describe_pooled(
                values, drops, self._columns.looks(self.facts, name), name in ROOTS
            )
        is_gap = any(gap.column == name for gap in GAPS)
        if is_gap or name in SENSING_RUN_COLUMNS:  # over the runs that have a bound, or that sensed
            values, drops = values[~np.isnan(values)], drops[~np.isnan(values)]
        found = describe(values, drops)
        if is_gap and is_aged(self.facts):
            return found._replace(median=nan, p5=nan)
        metric = metrics_of("run").get(name)
        if metric and metric.spread_over and not isnan(found.mean):
            # Those over runs would hide the weak users, so they never stand in.
            median, p5 = self._columns.over_users(self.facts, metric.spread_over)
            return found._replace(median=median, p5=p5)
        return found


def summary_table(columns: Columns) -> pd.DataFrame:
    manifest, own_scores = columns.results.scenario, columns.own_scores("runs")
    swept = sweep_types(manifest)
    names = [
        name
        for name, kind in columns_of(TABLE_FILES["runs"]).items()
        if kind != "string" and name not in ("drop", "realization")
    ]
    names += [*TOTALS, *(gap.column for gap in GAPS), *own_scores]
    rows = []
    for variant in columns.variants:
        summary = VariantSummary(columns, variant)
        row: dict[str, Any] = {"protocol": variant["label"]}
        row |= {key: sweep_cell(variant["point"].get(key), kind) for key, kind in swept.items()}
        row |= summary.counts
        for name, score in _OUTAGE_COUNTS.items():
            row[name] = int(np.isneginf(summary.values(score)).sum())
        if SENSING_RUNS in table_files(manifest):
            row["sensed"] = summary.sensed_runs
            row |= {f"sensing_{each}": count for each, count in summary.sensing_counts.items()}
        for name in names:
            found = summary.statistics(name)
            row |= {name + suffix: getattr(found, each) for suffix, each in _SUFFIXES.items()}
        # A user's score "x_median" is kept, though "x" has a median too.
        row |= {name: summary.statistics(name).mean for name in own_scores}
        for gap in GAPS:
            optimum = summary.optimum(gap)
            row[f"{gap.name}_to"] = optimum["label"] if optimum else ""
        rows.append(row | {"choices": summary.choices, "variant": variant["variant"]})
    return pd.DataFrame(rows)


def _by_status(statuses: Iterable[str]) -> dict[str, int]:
    found = Counter(statuses)
    return {status: found[status] for status in STATUSES}
