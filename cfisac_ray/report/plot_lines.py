"""The numbers of a user's own plot: which rows form a line, and each point's statistic."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import isnan, nan
from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.errors import InputError, nearest
from cfisac_ray.phases.scores.signals import FLOOR_TOLERANCE_DB
from cfisac_ray.report import words
from cfisac_ray.report.distributions import Cdf, thinned_cdf
from cfisac_ray.report.variants import (
    Study,
    Variant,
    along_their_key,
    by_label,
    identity,
    values_of,
    varying_keys,
)
from cfisac_ray.results import estimates, paired
from cfisac_ray.results.column_names import POOLED_BY, RMSE, TABLE_FILES, built_in_columns
from cfisac_ray.results.columns import BY_ROUND
from cfisac_ray.results.estimates import Estimate
from cfisac_ray.results.plot_settings import PlotSettings
from cfisac_ray.results.reader import user_columns
from cfisac_ray.results.reference_optimum import GAPS

MOST_LINES = 24
MOST_SCATTERED = 2000
#: Against one of these, a line has a point for each of its values.
COUNTERS = ("drop", "realization", "user", "target", "look", "round", "first_drop")


@dataclass
class Line:
    variant: Variant  # its `point` has what tells this line from the protocol's others
    x: list[Any] = field(default_factory=list)
    y: list[Estimate] = field(default_factory=list)
    cdf: Cdf | None = None
    #: The largest share of runs or rows that any of its points lacks.
    missing: float = 0.0
    is_thinned: bool = False


class PlotData:
    """Raises `InputError` if the study lacks what the plot names."""

    def __init__(self, study: Study, plot: PlotSettings) -> None:
        self.study, self.plot, self._columns = study, plot, study.tables
        self._of_variants = ["protocol", "variant", *study.sweep_keys]
        asked = {plot.y: "y"} | {name: "where" for name in plot.where if name != plot.y}
        asked |= {name: key for key in ("x", "by") if (name := getattr(plot, key))}
        self._wanted = {name: key for name, key in asked.items() if name not in self._of_variants}
        if plot.y not in self._wanted:
            raise InputError(f"y: {plot.y} is a setting and no result; give it as x")
        self.table = self._columns.table_with(self._wanted, plot.table)
        self.variants = self._chosen_variants()
        self.x = plot.x or self._default_x()
        self.statistic = plot.statistic or ("mean" if plot.kind == "line" else None)
        self._check_statistic()
        #: For a plot of a gap: the variants with runs that lack a certified bound, and their share.
        self.uncertified: dict[Variant, float] = {}
        self.lines = self._lines()

    def is_users_own(self, column: str) -> bool:
        own = user_columns(self.study.results, TABLE_FILES[self.table])
        return column in own or column not in built_in_columns(self.table)

    def _default_x(self) -> str:
        if self.plot.kind == "cdf":
            return ""
        if self.table in BY_ROUND:
            return "round"
        keys = varying_keys(self.variants)
        if len(keys) > 1:
            raise InputError(f"x: the study sweeps {', '.join(keys)}; name one, or a column")
        return keys[0] if keys else "protocol"

    def _check_statistic(self) -> None:
        y, threshold, keys = self.plot.y, self.plot.threshold, self.study.sweep_keys
        if self.statistic == "linear_mean" and not (y.endswith("_db") or self.is_users_own(y)):
            raise InputError(f"statistic: linear_mean is for decibels, and {y} is not in dB")
        if isinstance(threshold, str) and threshold not in keys:
            hint = nearest(threshold, keys)
            raise InputError(f"threshold: {threshold!r} is no number and no swept key{hint}")

    def _chosen_variants(self) -> list[Variant]:
        """A swept key in `where` keeps the protocols that it does not concern."""
        study, chosen = self.study, self.study.distinct
        for key, given in self.plot.where.items():
            if key == "protocol":
                found = (paired.labelled(self._columns.variants, x, "where") for x in _list(given))
                labels = [first["label"] for first, *_ in found]
                chosen = [each for label in labels for each in chosen if each.label == label]
            elif key == "variant":
                chosen = [each for each in chosen if each.number in _list(given)]
            elif key in study.sweep_keys:
                swept = values_of(study.variants, key)
                values = [given] if given in swept else _list(given)
                if strangers := [each for each in values if each not in swept]:
                    raise InputError(
                        f"where: {key} was never {words.setting(strangers[0])}; its values are "
                        + ", ".join(map(words.setting, swept))
                    )
                chosen = [v for v in chosen if key not in v.point or v.point[key] in values]
        return [each for own in by_label(chosen) for each in along_their_key(own)]

    def _rows(self) -> Iterator[tuple[Variant, pd.DataFrame]]:
        """One variant at a time, or one pair with a baseline, and split as `by` asks."""
        plot = self.plot
        for variant in self.variants:
            rows = self._columns.of(self.table, variant.facts, list(self._wanted))
            if not pd.api.types.is_numeric_dtype(rows[plot.y]):
                raise InputError(f"y: {plot.y} holds text; give it as x or by, or in where")
            for column in plot.where.keys() & self._wanted.keys():
                rows = rows[rows[column].isin(_list(plot.where[column]))]
            for pair, values in self._differences(variant, rows):
                if plot.by is None or plot.by not in self._wanted:
                    yield pair, values
                    continue
                for value, part in values.groupby(plot.by, sort=False):
                    value = value.item() if isinstance(value, np.generic) else value
                    yield replace(pair, point=pair.point | {plot.by: value}), part

    def _differences(
        self, variant: Variant, rows: pd.DataFrame
    ) -> Iterator[tuple[Variant, pd.DataFrame]]:
        if self.plot.baseline is None:
            yield variant, rows
            return
        records = [each.facts for each in self.study.distinct]
        baselines = paired.labelled(records, self.plot.baseline, "baseline")
        for other in paired.counterparts(variant.facts, baselines):
            is_kept = all(
                other["point"][key] in [given, *_list(given)]
                for key, given in self.plot.where.items()
                if key in other["point"]
            )
            if is_kept and other["label"] != variant.label:
                values = paired.minus_baseline(self._columns, self.table, rows, other, self.plot.y)
                yield replace(variant, point=other["point"] | variant.point), values

    def _lines(self) -> list[Line]:
        along = {own[0].label: self._key_along(own) for own in by_label(self.variants)}
        lines: dict[str, Line] = {}
        for variant, rows in self._rows():
            rest = {key: each for key, each in variant.point.items() if key != along[variant.label]}
            line = lines.setdefault(
                identity([variant.label, rest]), Line(replace(variant, point=rest))
            )
            if len(lines) > MOST_LINES:
                raise InputError(f"it has more than {MOST_LINES} lines; choose some with where")
            known = rows[rows[self.plot.y].notna()]
            line.missing = max(line.missing, self._missing_share(variant, rows, known))
            if self._is_gap and len(known) < len(rows):
                self.uncertified[variant] = 1 - len(known) / len(rows)
            if len(known):
                self._add(line, variant, known)
        if not (drawn := [line for line in lines.values() if line.y or line.cdf]):
            chosen = " that `where` keeps" if self.plot.where else ""
            samples = "; only the first sample_drops drops are recorded" * (self.table in BY_ROUND)
            raise InputError(f"no scored run{chosen} has a value of {self.plot.y}{samples}")
        #: The protocols that have no line.
        self.absent = sorted(
            {line.variant.label for line in lines.values()} - {each.variant.label for each in drawn}
        )
        return drawn

    def _key_along(self, own: Sequence[Variant]) -> str | None:
        """The swept key in which the points of one line of a protocol differ."""
        if self.x in self.study.sweep_keys:
            return self.x
        is_result = self.x in self._wanted and self.x not in COUNTERS
        if is_result and self.statistic and self.table not in BY_ROUND and not self._is_text:
            keys = [key for key in varying_keys(own) if key != self.plot.by]
            return keys[-1] if keys else None
        return None

    @property
    def _is_text(self) -> bool:
        return self.x in (
            "status",
            "choices",
            "source",
            "destination",
            "type",
            "outcome",
            "node",
            "phase",
        )

    @property
    def _is_gap(self) -> bool:
        return self.plot.y in (gap.column for gap in GAPS) and self.plot.baseline is None

    def _missing_share(self, variant: Variant, rows: pd.DataFrame, known: pd.DataFrame) -> float:
        scored = variant.summary.scored_runs / variant.summary.counts["runs"]
        # A drop with no certified bound has no gap for any protocol, which favours none.
        return 1 - scored * (1 if self._is_gap or rows.empty else len(known) / len(rows))

    def _add(self, line: Line, variant: Variant, rows: pd.DataFrame) -> None:
        if self.plot.kind == "cdf":
            line.cdf = thinned_cdf(rows[self.plot.y].to_numpy(float))
            return
        if self.statistic is None and len(rows) > MOST_SCATTERED:
            rows, line.is_thinned = rows.sample(MOST_SCATTERED, random_state=0), True
        for x, part, point in self._points(variant, rows):
            if self.statistic is None:
                line.x += [x] * len(part) if self.x in self._of_variants else part[self.x].tolist()
                line.y += map(Estimate, part[self.plot.y].tolist())
            else:
                line.x.append(x)
                line.y.append(self._estimate(part, point))

    def _points(
        self, variant: Variant, rows: pd.DataFrame
    ) -> Iterator[tuple[Any, pd.DataFrame, dict[str, Any]]]:
        """The place of each on the x axis, its rows, and the swept values there."""
        x, point = self.x, variant.point
        if x in ("protocol", "variant"):
            yield variant.label if x == "protocol" else variant.number, rows, point
        elif x in point:
            yield point[x], rows, point
        elif x in self.study.sweep_keys:  # it ran once, and that stands for every value
            for value in values_of(self.variants, x) or values_of(self.study.variants, x):
                yield value, rows, point | {x: value}
        elif self.statistic is None:
            yield None, rows, point
        elif x in COUNTERS or not pd.api.types.is_numeric_dtype(rows[x]):
            for value, part in rows.groupby(x, sort=x in COUNTERS):
                yield value, part, point
        else:
            by_round = self.table in BY_ROUND
            for part in [each for _, each in rows.groupby("round")] if by_round else [rows]:
                yield self._mean(part, x).value, part, point

    def _estimate(self, rows: pd.DataFrame, point: dict[str, Any]) -> Estimate:
        values, drops = _values(rows, self.plot.y)
        if self.statistic == "share_under":
            threshold = self._threshold(point)
            return (
                Estimate() if isnan(threshold) else estimates.share_under(values, drops, threshold)
            )
        if self.statistic in ("median", "percentile"):
            percent = 50 if self.plot.percentile is None else self.plot.percentile
            return estimates.percentile(values, drops, percent)
        if self.statistic == "linear_mean":
            return estimates.linear_mean(values, drops)
        if self.plot.baseline is None:
            return self._mean(rows, self.plot.y)
        return estimates.mean(values, drops)

    def _mean(self, rows: pd.DataFrame, column: str) -> Estimate:
        values, drops = _values(rows, column)
        if column not in POOLED_BY or self.is_users_own(column):
            return estimates.mean(values, drops)
        looks = rows[POOLED_BY[column]].to_numpy(float)
        if self.is_users_own(POOLED_BY[column]):
            looks = np.ones(len(rows))
        return estimates.pooled(values, drops, looks, column == RMSE)

    def _threshold(self, point: dict[str, Any]) -> float:
        given = self.plot.threshold
        value = (self.plot.where | point).get(given) if isinstance(given, str) else given
        if not isinstance(value, int | float):
            return nan
        # An optimum sits on its floor, and rounding must not make an outage of that.
        return value - FLOOR_TOLERANCE_DB * self.plot.y.endswith("sinr_db")


def _values(rows: pd.DataFrame, column: str) -> tuple[Any, Any]:
    return rows[column].to_numpy(float), rows["drop"].to_numpy(int)


def _list(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]
