"""A finished result folder as pandas tables. Reading never runs a plug-in."""

import csv
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import pandas as pd
from pyarrow import csv as arrow_csv

from cfisac_ray.errors import InputError
from cfisac_ray.results.cells import unescaped
from cfisac_ray.results.layout import COLUMNS, FAILURES_FILE, PARTIAL_FOLDER
from cfisac_ray.results.manifest import Manifest, read_manifest, sweep_types
from cfisac_ray.results.summary import summarise


class Results:
    """The tables of a study. Each is read when first used; docs/results.md lists the columns."""

    def __init__(self, path: str | Path) -> None:
        #: The result folder.
        self.path = Path(path).expanduser().absolute()
        #: The contents of scenario.json.
        self.scenario: Manifest = read_manifest(self.path)
        if (self.path / PARTIAL_FOLDER).exists():
            raise InputError(f"{path}: the study is unfinished; run the same command to resume it")

    def __repr__(self) -> str:
        return f"Results({str(self.path)!r})"

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row per protocol, sweep point, drop and realization."""
        return read_table(self, "runs.csv")

    @cached_property
    def links(self) -> pd.DataFrame:
        """A row per run and direction of a link that carried something."""
        return read_table(self, "links.csv")

    @cached_property
    def users(self) -> pd.DataFrame:
        """A row per user of each scored run."""
        return read_table(self, "users.parquet")

    @cached_property
    def targets(self) -> pd.DataFrame:
        """A row per target of each scored run."""
        return read_table(self, "targets.parquet")

    @cached_property
    def messages(self) -> pd.DataFrame:
        """A row per message and link."""
        return read_table(self, "messages.parquet")

    @cached_property
    def timings(self) -> pd.DataFrame:
        """Wall times per batch."""
        return read_table(self, "timings.csv")

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """Where each node ran."""
        return read_table(self, "nodes.csv")

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row per protocol and sweep point: means, 95% intervals and counts of each status."""
        return summarise(self.runs, self.scenario)


def read_table(results: Results, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """One of `layout.COLUMNS`' files, or some of its columns."""
    path = results.path / name
    try:
        table = (
            _read_csv(path, results.scenario, name, columns)
            if name.endswith(".csv")
            else pd.read_parquet(path, columns=columns and list(columns))
        )
    except (OSError, ValueError) as error:
        cause = "missing" if isinstance(error, FileNotFoundError) else f"cannot be read: {error}"
        raise InputError(f"{path}: {cause}") from None
    if missing := [column for column in columns or COLUMNS[name] if column not in table]:
        raise InputError(f"{path}: the column {missing[0]!r} is missing; was the file edited?")
    if name == "runs.csv":
        variants = results.scenario["provenance"]["variants"]
        expected = sum(each["drops"] * each["realizations"] for each in variants)
        if len(table) != expected:
            raise InputError(f"{path}: {len(table)} rows, where the study wrote {expected}")
    return table


def first_failure(results: Results) -> str:
    """The first entry of failures.txt, or "": `LABEL: reason` on one line, then the traceback."""
    path = results.path / FAILURES_FILE
    return path.read_text(encoding="utf-8").split("\n\n")[0] if path.exists() else ""


def _read_csv(
    path: Path, manifest: Manifest, name: str, columns: Sequence[str] | None
) -> pd.DataFrame:
    swept = sweep_types(manifest)
    types = {"protocol": "string", **swept, **COLUMNS[name], "variant": "int64"}
    with path.open(encoding="utf-8-sig", newline="") as file:
        header = [unescaped(cell) for cell in next(csv.reader(file), [])]
    # Types are stated, so that a label such as "NA" or "1" stays text.
    conversion = arrow_csv.ConvertOptions(
        column_types={column: types.get(column, "double") for column in header},
        include_columns=[column for column in columns or header if column in header],
        null_values=[""],
    )
    reading = arrow_csv.ReadOptions(column_names=header, skip_rows=1, use_threads=False)
    table = arrow_csv.read_csv(path, reading, convert_options=conversion).to_pandas()
    for column in table:
        if types.get(column) == "string":
            text = table[column].str.removeprefix("'")
            table[column] = text.where(text != "") if column in swept else text
    return table
