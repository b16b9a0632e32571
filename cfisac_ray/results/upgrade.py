"""Presents a folder of format 1 as one of today's format. It only reads the folder.

Format 1 kept four tables in CSV files alone. Its first release also had no checksums, and recorded
neither objectives nor which columns are those of users.
"""

import csv
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from pyarrow import csv as arrow_csv

from cfisac_ray.errors import InputError
from cfisac_ray.objective import TRADE_OFF
from cfisac_ray.results import layout
from cfisac_ray.results.cells import plain_text
from cfisac_ray.results.finished import FinishedTables, reading, schema_of
from cfisac_ray.results.manifest import Manifest, is_finished, run_count
from cfisac_ray.statuses import STATUSES, UNSCORED

#: In the first release, users' columns lay between these and `variant`.
_LAST_BUILT_IN = {
    layout.RUNS: "choices",
    "users.parquet": "hardening_rate_bps_hz",
    "targets.parquet": "detection_probability",
    layout.TIMINGS: "scoring_s",
}
#: By a part of the reason.
_FAILURE_KINDS = {
    ": one step passed the time limit of ": "hang",
    "not run, since ": "stopped",
    "; running the study again tries these drops again": "host",
}
_FLOOR_TOLERANCE_DB = 0.01
_RUN_KEYS = ["variant", "drop", "realization"]


def upgrade(folder: Path, stored: Manifest) -> FinishedTables:
    manifest = deepcopy(stored)
    provenance = manifest["provenance"]
    is_first_release = "depends_on" not in provenance
    if (folder / layout.PARTIAL_FOLDER).exists() if is_first_release else not is_finished(stored):
        raise InputError(
            f"{folder}: the study is unfinished; run the same command with the version of "
            "cfisac-ray that began it to resume it"
        )
    provenance.setdefault("files", {})
    for variant in provenance["variants"]:
        variant.setdefault("objective", _objective(variant["parameters"]))
    if is_first_release:
        provenance["user_columns"] = {name: _user_columns(folder, name) for name in _LAST_BUILT_IN}
    return _UpgradedTables(folder, manifest)


class _UpgradedTables(FinishedTables):
    def path(self, file: str) -> Path:
        """With no check, since format 1 let other programs save its files again."""
        return self.folder / file

    def _opened(self, name: str) -> ds.Dataset:
        path, schema = self.path(name), schema_of(name, self.manifest)
        with reading(path):
            if name in layout.EXPORTED_FROM:
                rows = _read_csv(path, schema, self.manifest["provenance"]["sweep_keys"])
            elif name in (layout.TRACES, layout.SENSING_RUNS):
                with pq.ParquetFile(path) as file:
                    rows = file.read().to_pandas()
            else:
                return ds.dataset(path, schema, format="parquet")
            rows = self._brought_up_to_date(name, rows).reindex(columns=schema.names)
            return ds.dataset(pa.Table.from_pandas(rows, schema).replace_schema_metadata())

    def _brought_up_to_date(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        if name == layout.NODES:
            return rows
        keys = ["variant", layout.drop_column(name), "realization"]
        keys = [key for key in keys if key in schema_of(name, self.manifest).names]
        of_runs = ["status", "reason", "min_sinr_db", "wire_bytes"] if name == layout.RUNS else []
        if missing := [column for column in keys + of_runs if column not in rows]:
            raise InputError(f"{self.folder / name}: the column {missing[0]!r} is missing")
        rows = rows.sort_values(keys, kind="stable", ignore_index=True)  # it may have been sorted
        if name == layout.TRACES:
            rows["phase"] = "precoding"
        if name in (layout.RUNS, layout.SENSING_RUNS):
            rows["reason"] = rows.reason.map(plain_text)
            if "failure_kind" not in rows:  # a user's score may have any later column's name
                rows["failure_kind"] = rows.reason.map(_kind).where(rows.status == "failed", "")
        if name == layout.RUNS:
            self._complete_runs(rows)
        return rows

    def _complete_runs(self, runs: pd.DataFrame) -> None:
        if len(runs) != (written := run_count(self.manifest)):
            cause = f"{len(runs)} rows, where the study wrote {written}"
            raise InputError(f"{self.folder / layout.RUNS}: {cause}")
        if unknown := set(runs.status).difference(STATUSES):
            raise InputError(f"{self.folder / layout.RUNS}: {min(unknown)!r} is no status")
        # The first release left users at −∞ dB out of this mean.
        runs.loc[np.isneginf(runs.min_sinr_db), "mean_sinr_db"] = -np.inf
        if "floor_met" not in runs:
            variants = self.manifest["provenance"]["variants"]
            floors = np.array([each["objective"].get("sinr_floor_db") for each in variants], float)
            floor_db = floors[runs.variant]
            is_met = runs.min_sinr_db >= floor_db - _FLOOR_TOLERANCE_DB
            has_floor = ~np.isnan(floor_db) & ~runs.status.isin(UNSCORED)
            runs["floor_met"] = is_met.astype(float).where(has_floor)
        with suppress(InputError):  # a damaged links.csv is named when it is asked for
            links = self.read(layout.LINKS, [*_RUN_KEYS, "source", "destination", "wire_bytes"])
            for column, values in _wire_bytes(links.to_pandas(), runs).items():
                if column not in runs:
                    runs[column] = values


def _wire_bytes(links: pd.DataFrame, runs: pd.DataFrame) -> dict[str, pd.Series]:
    """At the CS and on the busiest link, in both directions. Empty where links lack rows."""
    is_reversed = links.source > links.destination
    links["near"] = links.source.mask(is_reversed, links.destination)
    links["far"] = links.destination.mask(is_reversed, links.source)
    links["at_cs"] = links.wire_bytes * ((links.near == "cs") | (links.far == "cs"))
    by_link = links.groupby([*_RUN_KEYS, "near", "far"])[["wire_bytes", "at_cs"]].sum()
    by_run = by_link.groupby(_RUN_KEYS).agg(
        total=("wire_bytes", "sum"), cs=("at_cs", "sum"), busiest=("wire_bytes", "max")
    )
    found = runs[_RUN_KEYS].join(by_run, on=_RUN_KEYS).fillna(0)
    found = found.where(found.total == runs.wire_bytes)
    return {"cs_wire_bytes": found.cs, "busiest_link_wire_bytes": found.busiest}


def _objective(parameters: dict[str, Any]) -> dict[str, Any]:
    floor_db, tradeoff = parameters.get("sinr_floor_db"), parameters.get("tradeoff")
    if isinstance(floor_db, int | float):
        return {"maximises": "sensing_snr_db", "sinr_floor_db": floor_db}
    if isinstance(tradeoff, int | float):
        return {"maximises": TRADE_OFF, "tradeoff": tradeoff}
    return {"maximises": "min_sinr_db"}


def _kind(reason: str) -> str:
    return next((kind for text, kind in _FAILURE_KINDS.items() if text in reason), "")


def _user_columns(folder: Path, name: str) -> list[str]:
    """A damaged file has none, and is named when it is read."""
    try:
        is_csv = name in layout.EXPORTED_FROM
        header = _header(folder / name) if is_csv else pq.read_schema(folder / name).names
        return header[header.index(_LAST_BUILT_IN[name]) + 1 : header.index("variant")]
    except (OSError, ValueError):
        return []


def _header(path: Path) -> list[str]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [cell.removeprefix("'") for cell in next(csv.reader(file), [])]


def _read_csv(path: Path, schema: pa.Schema, sweep_keys: list[str]) -> pd.DataFrame:
    # In one block, since Arrow drops half of a quoted "\r\n" that straddles two.
    whole_file = min(path.stat().st_size + 1, 2**31 - 1)
    rows = arrow_csv.read_csv(
        path,
        arrow_csv.ReadOptions(
            column_names=_header(path), skip_rows_after_names=1, block_size=whole_file
        ),
        arrow_csv.ParseOptions(newlines_in_values=True),
        # Types are stated, so that a label such as "NA" or "1" stays text.
        arrow_csv.ConvertOptions(column_types=schema, null_values=[""]),
    ).to_pandas()
    for column in (each.name for each in schema if each.type == "string" and each.name in rows):
        text = rows[column].str.removeprefix("'")
        rows[column] = text.where(text != "") if column in sweep_keys else text
    return rows
