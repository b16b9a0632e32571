"""Any columns of one variant, from whichever table holds them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cfisac_ray.errors import InputError
from cfisac_ray.results.column_names import DERIVED, TABLE_FILES, TOTALS, no_such_column
from cfisac_ray.results.layout import columns_of
from cfisac_ray.results.manifest import VariantRecord, objective_of, table_files
from cfisac_ray.results.reader import Results, user_columns
from cfisac_ray.results.reference_optimum import GAPS, Gap, optima_by_sweep_point, reference_optimum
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


class Columns:
    def __init__(self, results: Results) -> None:
        self.results = results
        self.variants = results.scenario["provenance"]["variants"]
        self.sweep_keys = results.scenario["provenance"]["sweep_keys"]
        self._row_numbers: dict[str, Mapping[Any, Any]] = {}

    def names(self, table: str) -> list[str]:
        """Each recorded trace counts as a column."""
        file = TABLE_FILES[table]
        if file not in table_files(self.results.scenario):
            return []
        if table == "traces":
            return ["drop", "round", "node", *self._trace_names]
        stored = getattr(self.results, table) if file.endswith(".csv") else self.stored_names(file)
        return [*stored, *DERIVED.get(table, ())]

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
        """With `drop`, and with the table's `ROW_KEYS`. The table `runs` has only scored runs."""
        file = TABLE_FILES[table]
        if table == "traces":
            return self._traces(variant, columns)
        if table == "rounds":
            stored = [name for name in columns_of(file) if name in self.stored_names(file)]
            rows = _carried_forward(self.stored_rows(file, variant, stored).to_pandas(), ["drop"])
            return self._with_gaps(rows.assign(realization=0), variant, columns)
        if table == "timings":
            rows = self._csv_rows(table, variant)
            return rows.assign(drop=rows.first_drop)
        if table == "runs":
            rows = self._csv_rows(table, variant)
            rows = rows[~rows.status.isin(UNSCORED)]
            totals = {name: rows[f"{name}_up"] + rows[f"{name}_down"] for name in TOTALS}
            return self._with_gaps(rows.assign(**totals), variant, columns)
        if table == "links":
            return self._csv_rows(table, variant)
        wanted = dict.fromkeys([*ROW_KEYS.get(table, ["drop"]), *columns])
        return self.stored_rows(file, variant, list(wanted)).to_pandas()

    def stored_rows(
        self,
        file: str,
        variant: VariantRecord,
        columns: Sequence[str],
        where: pc.Expression | None = None,
    ) -> pa.Table:
        """From a Parquet file. A row group holds rows of one variant, so few are read."""
        is_own = pc.field("variant") == variant["variant"]
        return self.results.tables.read(file, columns, is_own if where is None else is_own & where)

    def stored_names(self, file: str) -> list[str]:
        return self.results.tables.dataset(file).schema.names

    def _csv_rows(self, table: str, variant: VariantRecord) -> pd.DataFrame:
        whole = getattr(self.results, table)
        if table not in self._row_numbers:
            self._row_numbers[table] = whole.groupby("variant").indices
        return whole.iloc[self._row_numbers[table].get(variant["variant"], [])]

    def _with_gaps(
        self, rows: pd.DataFrame, variant: VariantRecord, columns: Sequence[str]
    ) -> pd.DataFrame:
        gaps = [gap for gap in GAPS if gap.column in columns]
        return rows.assign(**{gap.column: self._gap(rows, variant, gap) for gap in gaps})

    def _gap(self, rows: pd.DataFrame, variant: VariantRecord, gap: Gap) -> Any:
        """NaN where there is no certified bound to hold a row against."""
        optimum = reference_optimum(variant, self._optima.get(variant["world"], []), gap)
        score = objective_of(optimum).maximises if optimum else ""
        if not optimum or score not in rows or score in user_columns(self.results, "runs.csv"):
            return np.nan
        keys = ROW_KEYS["runs"]
        bounds = self._csv_rows("runs", optimum)[[*keys, gap.bound]]
        bound = rows[keys].merge(bounds, how="left", on=keys)[gap.bound].to_numpy()
        return np.where(np.isfinite(bound), bound, np.nan) - rows[score].to_numpy()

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
    def _optima(self) -> dict[int, list[VariantRecord]]:
        return optima_by_sweep_point(self.variants)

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
