"""Any columns of one variant, from whichever table holds them or worked out from others."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.errors import InputError
from cfisac_ray.results.column_names import DERIVED, POOLED_BY, SUMS, TABLE_FILES, no_such_column
from cfisac_ray.results.finished import schema_of
from cfisac_ray.results.manifest import VariantRecord, objective_of, table_files
from cfisac_ray.results.reader import Stored
from cfisac_ray.results.reference_optimum import (
    GAPS,
    Gap,
    is_aged,
    judged_objective,
    optima_by_sweep_point,
    reference_optimum,
)
from cfisac_ray.results.statistics import percentiles
from cfisac_ray.statuses import UNSCORED

#: What tells one variant's rows apart, in the tables where two variants have the same rows.
ROW_KEYS = {
    "runs": ["drop", "realization"],
    "users": ["drop", "realization", "user"],
    "targets": ["drop", "realization", "target"],
    "sensing_targets": ["drop", "realization", "target"],
}
#: These follow a few sampled drops round by round.
BY_ROUND = ("rounds", "traces")
_RUN = ROW_KEYS["runs"]
_GAPS = {gap.column: gap for gap in GAPS}


class Columns:
    def __init__(self, results: Stored) -> None:
        self.results = results
        self.variants = results.scenario["provenance"]["variants"]
        self.sweep_keys = results.scenario["provenance"]["sweep_keys"]
        self._row_numbers: dict[str, Mapping[Any, Any]] = {}
        self._arrays: dict[str, Any] = {}
        self._over_users: dict[str, dict[int, list[float]]] = {}
        self._rounds: dict[int, pd.DataFrame] = {}

    def names(self, table: str) -> list[str]:
        """Each recorded trace counts as a column."""
        file = TABLE_FILES[table]
        if file not in table_files(self.results.scenario):
            return []
        if table == "traces":
            return ["drop", "round", "node", *self._trace_names]
        return [*schema_of(file, self.results.scenario).names, *DERIVED.get(table, ())]

    def own_scores(self, table: str) -> list[str]:
        """The columns that score plug-ins wrote. Each replaces any built-in one of its name."""
        return self.results.scenario["provenance"]["user_columns"].get(TABLE_FILES[table], [])

    def table_with(self, wanted: Mapping[str, str], table: str | None = None) -> str:
        """The first that has all these columns. Each maps to the key that asked for it."""
        tables = [table] if table else list(TABLE_FILES)
        for each in tables:
            if wanted.keys() <= set(self.names(each)):
                return each
        known = [name for each in tables for name in self.names(each)]
        for name, key in wanted.items():
            if name not in known:
                place = f" in the table {table}" if table else ""
                cause = no_such_column(name, [*known, *self.sweep_keys])
                raise InputError(f"{key}{place}: {cause}")
        places = [
            f"{name} is in {' and '.join(each for each in tables if name in self.names(each))}"
            for name in wanted
        ]
        raise InputError(f"no one table has all the columns: {'; '.join(places)}")

    def of(self, table: str, variant: VariantRecord, columns: Sequence[str]) -> pd.DataFrame:
        """These columns and `drop`, at least. The table `runs` has only scored runs."""
        wanted = list(dict.fromkeys(["drop", *columns]))
        if table == "runs":
            return pd.DataFrame({name: self.of_runs(variant, name) for name in wanted})
        if table == "traces":
            return self._traces(variant, columns)
        if table == "rounds":
            rows = self._by_round(variant)
            gaps = {name: self._gap(rows, variant, _GAPS[name]) for name in _GAPS.keys() & wanted}
            return rows.assign(**gaps)
        if table in ("timings", "links"):
            rows = getattr(self.results, table).iloc[self._rows(table, variant)]
            return rows.assign(drop=rows.first_drop) if table == "timings" else rows
        return self.stored_rows(TABLE_FILES[table], variant, wanted).to_pandas()

    def of_runs(self, variant: VariantRecord, name: str) -> Any:
        """An array with a value for each scored run."""
        runs = self.results.runs
        if name in runs:
            rows = self._rows("runs", variant)
            return self._array(name)[rows[self._is_scored[rows]]]
        if name in SUMS:
            return sum(self.of_runs(variant, part) for part in SUMS[name])
        gap = _GAPS[name]
        scores = [gap.score, gap.other_score] if self.optimum(variant, gap) else []
        arrays = {each: self.of_runs(variant, each) for each in (*_RUN, *scores)}
        return self._gap(arrays, variant, gap)

    def all_runs(self, variant: VariantRecord, name: str) -> Any:
        """A stored column, also of the runs that have no score."""
        return self._array(name)[self._rows("runs", variant)]

    def over_users(self, variant: VariantRecord, name: str) -> Sequence[float]:
        """The median and the 5% point of a built-in column of the users, or NaN."""
        if name not in self._over_users:
            self._over_users[name] = {}
            with suppress(InputError):  # a folder that has lost users.parquet still has a summary
                for number, own in groupby(self._users_in_parts(name), itemgetter(0)):
                    values = np.concatenate([part for _, part in own])
                    self._over_users[name][number] = percentiles(values, (50, 5))
        return self._over_users[name].get(variant["variant"], (np.nan, np.nan))

    def _users_in_parts(self, name: str) -> Iterator[tuple[int, Real]]:
        """Variants' numbers and values, in one pass over a table that may not fit in memory."""
        if name in self.own_scores("users"):
            return
        for batch in self.results.tables.dataset("users.parquet").to_batches(["variant", name]):
            numbers, values = (batch[each].to_numpy(False) for each in ("variant", name))
            for number in pd.unique(numbers).tolist():
                yield number, values[numbers == number]

    def looks(self, variant: VariantRecord, pooled: str) -> Real:
        """How many looks each scored run's value of a pooled column stands for."""
        name, own = POOLED_BY[pooled], self.own_scores("runs")
        looks = self.of_runs(variant, name).astype(float)
        if name == "located_targets" and (name in own or np.isnan(looks).all()):
            name = "looks_with_target"  # the same count, unless the scheme sends lists
            looks = self.of_runs(variant, name).astype(float)
        return np.ones(len(looks)) if name in own else looks

    def optimum(self, variant: VariantRecord, gap: Gap) -> VariantRecord | None:
        return reference_optimum(variant, self._optima.get(variant["world"], []), gap)

    def distance(self, rows: Any, optimum: VariantRecord, gap: Gap) -> Real:
        """How far each row's score is under the bound of its run; NaN where there is none.

        `rows` has the keys of runs and their scores, as a table or as a dict of arrays.
        """
        score = judged_objective(optimum).maximises
        if score not in rows or {score, gap.bound} & set(self.own_scores("runs")):
            return np.full(len(rows["drop"]), np.nan)
        drops, realizations, values = (self.all_runs(optimum, x) for x in (*_RUN, gap.bound))
        # Of an unfinished study, one variant may have more drops than another.
        count = 1 + max(drops.max(initial=0), np.max(np.asarray(rows["drop"]), initial=0))
        bounds = np.full((count, optimum["realizations"]), np.nan)
        bounds[drops, realizations] = np.where(np.isfinite(values), values, np.nan)
        return bounds[rows["drop"], rows["realization"]] - np.asarray(rows[score], float)

    def stored_rows(
        self,
        file: str,
        variant: VariantRecord,
        columns: Sequence[str] | None,
        where: pc.Expression | None = None,
    ) -> pa.Table:
        """From a Parquet file. A row group holds rows of one variant, so few are read."""
        is_own = pc.field("variant") == variant["variant"]
        return self.results.tables.read(file, columns, is_own if where is None else is_own & where)

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            self._arrays[name] = self.results.runs[name].to_numpy()
        return self._arrays[name]

    def _rows(self, table: str, variant: VariantRecord) -> Integers:
        if table not in self._row_numbers:
            self._row_numbers[table] = getattr(self.results, table).groupby("variant").indices
        return self._row_numbers[table].get(variant["variant"], np.empty(0, int))

    def _gap(self, rows: Any, variant: VariantRecord, gap: Gap) -> Real:
        optimum = self.optimum(variant, gap)
        return self.distance(rows, optimum, gap) if optimum else np.full(len(rows["drop"]), np.nan)

    def _by_round(self, variant: VariantRecord) -> pd.DataFrame:
        if (number := variant["variant"]) not in self._rounds:
            stored = self.stored_rows(TABLE_FILES["rounds"], variant, None).to_pandas()
            self._rounds[number] = _carried_forward(stored, ["drop"]).assign(realization=0)
        return self._rounds[number]

    def _traces(self, variant: VariantRecord, columns: Sequence[str]) -> pd.DataFrame:
        keys, is_wanted = ["drop", "node", "round"], pc.field("name").isin(list(columns))
        stored = self.stored_rows(
            TABLE_FILES["traces"], variant, [*keys, "name", "value"], is_wanted
        )
        rows = stored.to_pandas().drop_duplicates([*keys, "name"], keep="last")
        rows = rows[~rows["name"].isin(keys)].pivot(index=keys, columns="name", values="value")
        rows = rows.reindex(columns=[name for name in columns if name not in keys])
        return _carried_forward(rows.reset_index(), ["drop", "node"])

    @cached_property
    def _is_scored(self) -> Any:
        return ~self.results.runs.status.isin(UNSCORED).to_numpy()

    @cached_property
    def _optima(self) -> dict[int, list[VariantRecord]]:
        variants = self.variants
        if self.results.scenario["format_version"] == 1:  # those bounds ignored the ageing
            variants = [v for v in variants if not (is_aged(v) and objective_of(v).error_aware)]
        return optima_by_sweep_point(variants)

    @cached_property
    def _trace_names(self) -> list[str]:
        return (
            self.results.tables.read(TABLE_FILES["traces"], ["name"])["name"].unique().to_pylist()
        )


def _carried_forward(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A run that has ended keeps its last values, so that every round has the same runs in it.

    For the same reason, the rounds before every drop has a value are left out.
    """
    if rows.empty:
        return rows
    start = rows.groupby("drop")["round"].min().max()
    rounds = pd.DataFrame({"round": np.unique(rows["round"][rows["round"] >= start])})
    grid = rounds.merge(rows[keys].drop_duplicates(), how="cross")
    ordered = rows.assign(is_known=True).sort_values("round", kind="stable")
    filled = pd.merge_asof(grid, ordered, on="round", by=keys)
    return filled[filled.pop("is_known").notna()]
