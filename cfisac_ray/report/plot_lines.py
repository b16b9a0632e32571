"""The numbers of a plot: which rows form a line, and each point's statistic."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import isnan, nan
from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.arrays import Real
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.objective import FLOOR_TOLERANCE_DB
from cfisac_ray.report import words
from cfisac_ray.report.variants import (
    Study,
    Variant,
    along_their_key,
    by_label,
    identity,
    missed_floors,
    values_of,
    varying_keys,
)
from cfisac_ray.results import paired, statistics
from cfisac_ray.results.column_names import POOLED_BY, ROOTS, built_in_columns
from cfisac_ray.results.columns import BY_ROUND, ROW_KEYS
from cfisac_ray.results.plot_settings import PlotSettings
from cfisac_ray.results.reference_optimum import GAPS, is_aged
from cfisac_ray.results.statistics import Estimate

MOST_LINES = 24
MOST_SCATTERED = 2000
#: Against one of these, a line has a point for each of its values.
COUNTERS = ("drop", "realization", "user", "target", "look", "round", "first_drop")
_TEXTS = ("status", "choices", "source", "destination", "type", "outcome", "node", "phase")
_STEPS = 500

#: Some rows of a table, as an array for each column.
_Rows = dict[str, Any]


class NoValues(InputError):
    """The plot is sound, but would have no line."""


@dataclass
class Line:
    variant: Variant  # its `point` has what tells this line from the protocol's others
    x: list[Any] = field(default_factory=list)
    y: list[Estimate] = field(default_factory=list)
    #: The largest share of runs or rows that any of its points lacks.
    missing: float = 0.0

    @property
    def key(self) -> str:
        """The same in every panel of a figure."""
        return identity([self.variant.label, self.variant.point])

    @property
    def is_finite(self) -> bool:
        values = [x for x in self.x if isinstance(x, float)] + [each.value for each in self.y]
        return bool(np.isfinite(values).all())


class PlotData:
    """Raises `InputError` if the study lacks what the plot names.

    A preset chooses the `variants` itself, and may name the keys `along` which the points of a line
    differ.
    """

    def __init__(
        self,
        study: Study,
        plot: PlotSettings,
        variants: Sequence[Variant] | None = None,
        along: Sequence[str] | None = None,
    ) -> None:
        self.study, self.plot, self._columns = study, plot, study.tables
        self._along = along
        self._most_lines = MOST_LINES if variants is None else np.inf
        self.keys = [*study.sweep_keys, *(key for each in variants or () for key in each.point)]
        self._of_variants = {"protocol", "variant", *self.keys}
        asked = {plot.y: "y"} | {name: "where" for name in plot.where if name != plot.y}
        asked |= {name: key for key in ("x", "by") if (name := getattr(plot, key))}
        self._wanted = {name: key for name, key in asked.items() if name not in self._of_variants}
        if plot.y not in self._wanted:
            raise InputError(f"y: {plot.y} is a setting and no result; give it as x")
        self.table = self._columns.table_with(self._wanted, plot.table)
        self.variants = self._chosen_variants() if variants is None else list(variants)
        self.x = plot.x or self._default_x()
        self.statistic = plot.statistic or ("mean" if plot.kind == "line" else None)
        self._check_statistic()
        self._is_thinned = False
        self._all_lines = self._lines()
        self.lines = [line for line in self._all_lines if line.y]
        if not self.lines:
            chosen = " that `where` keeps" if plot.where else ""
            samples = "; only the first sample_drops drops are recorded" * (self.table in BY_ROUND)
            raise NoValues(f"no scored run{chosen} has a value of {plot.y}{samples}")
        self._order_points()

    def warnings(self) -> Iterator[str]:
        """What the figure cannot show."""
        y, drawn = self.plot.y, {line.variant.label for line in self.lines}
        absent = {line.variant.label for line in self._all_lines} - drawn
        if absent and self.table != "traces":
            yield f"With no value of {y}, these have no line: {', '.join(sorted(absent))}."
        if partial := [line for line in self.lines if line.missing]:
            cause = "no score or no certified bound" if self._is_gap else "no value"
            yield f"Runs with {cause} are left out of {_labels(partial)}."
        # Missing a floor buys sensing SNR. A plot of the SINR shows the miss by itself.
        is_of_sensing = "sensing" in y or self.table in ("targets", "sensing_targets")
        if is_of_sensing and (text := missed_floors(self.variants)):
            yield text.strip()
        if self.plot.kind == "cdf":
            if any(line.y[0].value > 0 or line.y[-1].value < 1 for line in self.lines):
                yield "What a line lacks at 0 is its share at −∞, and at 1 its share at ∞."
        elif undrawn := [line for line in self.lines if not line.is_finite]:
            advice = " One outage makes a mean in dB infinite; try the median."
            advice *= self.statistic == "mean"
            yield f"Points that are not finite are left out of {_labels(undrawn)}.{advice}"
        if self._is_thinned:
            yield f"Of each variant, at most {MOST_SCATTERED:,} random rows are drawn."

    @property
    def _is_gap(self) -> bool:
        return any(gap.column == self.plot.y for gap in GAPS) and not self.is_users_own(self.plot.y)

    def _order_points(self) -> None:
        """Unless all x are numbers, all become texts. A line runs up the numbers of a swept key."""
        # With the values that it lacks, since another panel on the same axis may have them.
        values = values_of(self.variants, self.x) + [x for line in self.lines for x in line.x]
        are_numbers = all(isinstance(x, int | float) and not isinstance(x, bool) for x in values)
        for line in self.lines:
            if not are_numbers:
                line.x = list(map(words.setting, line.x))
            elif self.x in self.keys:
                order = np.argsort(line.x, kind="stable")
                line.x, line.y = [line.x[i] for i in order], [line.y[i] for i in order]

    def is_users_own(self, column: str) -> bool:
        own = self._columns.own_scores(self.table)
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
        is_aged_gap = self._is_gap and any(is_aged(each.facts) for each in self.variants)
        if is_aged_gap and (self.statistic != "mean" or self.x in ("drop", "realization")):
            raise InputError(
                f"y: the channel ages, so each bound is for another instant than its score, and "
                f"only the mean of {y} over the drops holds"
            )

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
        keys = ROW_KEYS.get(self.table, []) if plot.baseline else []
        for variant in self.variants:
            rows = self._columns.of(self.table, variant.facts, [*keys, *self._wanted])
            for name in filter(self._is_pooled, self._wanted):
                rows[f"{name} looks"] = self._columns.looks(variant.facts, name)
            if not pd.api.types.is_numeric_dtype(rows[plot.y]):
                raise InputError(f"y: {plot.y} holds text; give it as x or by, or in where")
            for column in plot.where.keys() & self._wanted.keys():
                rows = rows[rows[column].isin(_list(plot.where[column]))]
            for pair, values in self._differences(variant, rows):
                if plot.by is None or plot.by not in self._wanted:
                    yield pair, values
                    continue
                for value, part in values.groupby(plot.by, sort=False):
                    yield replace(pair, point=pair.point | {plot.by: _plain(value)}), part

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
        along = {own[0].label: self._keys_along(own) for own in by_label(self.variants)}
        lines: dict[str, Line] = {}
        for variant, rows in self._rows():
            rest = {key: x for key, x in variant.point.items() if key not in along[variant.label]}
            line = Line(replace(variant, point=rest))
            line = lines.setdefault(line.key, line)
            if len(lines) > self._most_lines:
                raise InputError(f"it has more than {MOST_LINES} lines; choose some with where")
            known = rows[rows[self.plot.y].notna()]
            kept = len(known) / len(rows) if len(rows) else 1
            line.missing = max(line.missing, 1 - (1 - variant.summary.unscored_share) * kept)
            if len(known):
                self._add(line, variant, known)
        return list(lines.values())

    def _keys_along(self, own: Sequence[Variant]) -> Sequence[str]:
        """The swept keys in which the points of one line of a protocol differ."""
        if self._along is not None:
            return self._along
        if self.x in self.keys:
            return [self.x]
        is_result = self.x in self._wanted and self.x not in (*COUNTERS, *_TEXTS)
        if is_result and self.statistic and self.table not in BY_ROUND:
            return [key for key in varying_keys(own) if key != self.plot.by][-1:]
        return []

    def _is_pooled(self, column: str) -> bool:
        return self.table == "runs" and column in POOLED_BY and not self.is_users_own(column)

    def _add(self, line: Line, variant: Variant, table: pd.DataFrame) -> None:
        if self.plot.kind == "cdf":
            values, shares = thinned_cdf(table[self.plot.y].to_numpy(float))
            line.x, line.y = values.tolist(), list(map(Estimate, shares))
            return
        if self.statistic is None and len(table) > MOST_SCATTERED:
            table, self._is_thinned = table.sample(MOST_SCATTERED, random_state=0), True
        for x, rows, point in self._points(variant, table):
            if self.statistic is None:
                values = rows[self.plot.y].tolist()
                line.x += rows[self.x].tolist() if self.x in self._wanted else [x] * len(values)
                line.y += map(Estimate, values)
            else:
                line.x.append(x)
                line.y.append(self._estimate(rows, point))

    def _points(
        self, variant: Variant, table: pd.DataFrame
    ) -> Iterator[tuple[Any, _Rows, dict[str, Any]]]:
        """The place of each on the x axis, its rows, and the swept values there."""
        x, point = self.x, variant.point
        rows = {name: table[name].to_numpy() for name in table}

        def parts(column: str) -> Iterator[tuple[Any, _Rows]]:
            groups = table.groupby(column, sort=column in COUNTERS).indices
            for value, chosen in groups.items():
                yield _plain(value), {name: each[chosen] for name, each in rows.items()}

        if x in ("protocol", "variant"):
            yield variant.label if x == "protocol" else variant.number, rows, point
        elif x in point:
            yield point[x], rows, point
        elif x in self.keys:  # it ran once, and that stands for every value
            for value in values_of(self.variants, x) or values_of(self.study.variants, x):
                yield value, rows, point | {x: value}
        elif self.statistic is None:
            yield None, rows, point
        elif x in COUNTERS or not pd.api.types.is_numeric_dtype(table[x]):
            for value, part in parts(x):
                yield value, part, point
        else:
            for _, part in parts("round") if self.table in BY_ROUND else [(None, rows)]:
                yield self._described(part, x).mean, part, point

    def _estimate(self, rows: _Rows, point: dict[str, Any]) -> Estimate:
        values, drops = rows[self.plot.y].astype(float), rows["drop"].astype(int)
        if self.statistic == "share_under":
            limit = self._threshold(point)
            return Estimate() if isnan(limit) else statistics.share_under(values, drops, limit)
        if self.statistic in ("median", "percentile"):
            percent = 50 if self.plot.percentile is None else self.plot.percentile
            return statistics.percentile(values, drops, percent)
        if self.statistic == "linear_mean":
            return statistics.linear_mean(values, drops)
        if self.plot.baseline is None:
            return self._described(rows, self.plot.y).estimate
        return statistics.describe(values, drops).estimate

    def _described(self, rows: _Rows, column: str) -> statistics.Statistics:
        values, drops = rows[column].astype(float), rows["drop"].astype(int)
        if self._is_pooled(column):
            return statistics.describe_pooled(
                values, drops, rows[f"{column} looks"], column in ROOTS
            )
        return statistics.describe(values, drops)

    def _threshold(self, point: dict[str, Any]) -> float:
        given = self.plot.threshold
        value = (self.plot.where | point).get(given) if isinstance(given, str) else given
        if not isinstance(value, int | float):
            return nan
        # An optimum sits on its floor, and rounding must not make an outage of that.
        return value - FLOOR_TOLERANCE_DB * self.plot.y.endswith("sinr_db")


def thinned_cdf(samples: Real) -> tuple[Real, Real]:
    """The corners of the empirical CDF, at most 1/500 apart. Its ends may be infinite."""
    ordered = np.sort(samples[~np.isnan(samples)])
    first, stop = np.searchsorted(ordered, -np.inf, "right"), np.searchsorted(ordered, np.inf)
    ranks = np.unique(np.linspace(first, stop - 1, _STEPS + 1).round().astype(int))
    ranks = ranks[(first <= ranks) & (ranks < stop)]
    start = ordered[0] if len(ranks) else -np.inf
    values, counts = np.r_[start, ordered[ranks]], np.r_[first, ranks + 1]
    if stop < len(ordered) or not len(ranks):
        values, counts = np.r_[values, np.inf], np.r_[counts, stop]
    return values, counts / len(ordered)


def _labels(lines: Sequence[Line]) -> str:
    return ", ".join(dict.fromkeys(line.variant.label for line in lines))


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _list(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]
