"""A finished result folder as pandas tables. Reading never runs a plug-in."""

import csv
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv as arrow_csv

from cfisac_ray.arrays import Real
from cfisac_ray.errors import InputError
from cfisac_ray.results.cells import unescaped
from cfisac_ray.results.checks import what_is_lacking
from cfisac_ray.results.layout import (
    FAILURES_FILE,
    FORMAT_1_COLUMNS,
    LOOKS,
    REQUIRED_COLUMNS,
    SENSING_LINKS,
    SENSING_RUNS,
    optional_columns,
)
from cfisac_ray.results.manifest import (
    Manifest,
    is_finished,
    read_manifest,
    sweep_types,
    table_files,
)
from cfisac_ray.results.summary import VariantSummary, summarise, summary_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CSV_BLOCK_BYTES = 1 << 20
#: A summary holds all runs in memory, and one score of one variant's users.
MAX_SUMMARISED_RUNS, MAX_SUMMARISED_USERS = 1_500_000, 50_000_000


class Results:
    """The tables of a study. Each is read when first used; docs/results.md lists the columns."""

    def __init__(self, path: str | Path) -> None:
        #: The result folder.
        self.path = Path(path).expanduser().absolute()
        #: The contents of scenario.json.
        self.scenario: Manifest = read_manifest(self.path)
        if not is_finished(self.path, self.scenario):
            is_older = "depends_on" not in self.scenario["provenance"]
            how = " with the version of cfisac-ray that began it" if is_older else ""
            raise InputError(
                f"{path}: the study is unfinished; run the same command{how} to resume it"
            )

    def __repr__(self) -> str:
        return f"Results({str(self.path)!r})"

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row per protocol, sweep point, drop and realization."""
        runs = read_table(self, "runs.csv")
        # The first release left users at −∞ dB out of this mean.
        runs["mean_sinr_db"] = runs.mean_sinr_db.mask(np.isneginf(runs.min_sinr_db), -np.inf)
        return runs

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
    def sensing_runs(self) -> pd.DataFrame:
        """A row per run that had precoders to sense with: the status and reason of its sensing."""
        return read_table(self, SENSING_RUNS)

    @cached_property
    def looks(self) -> pd.DataFrame:
        """A row per look and target of each run that sensed: the truth, and what was declared."""
        return read_table(self, LOOKS)

    @cached_property
    def sensing_links(self) -> pd.DataFrame:
        """A row per run, phase of sensing, and direction of a link that carried something."""
        return read_table(self, SENSING_LINKS)

    @cached_property
    def timings(self) -> pd.DataFrame:
        """Wall times per batch, and the compute time of each node."""
        return read_table(self, "timings.csv")

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """Where each node ran."""
        return read_table(self, "nodes.csv")

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row per protocol and sweep point: means, intervals, percentiles and status counts."""
        return summary_table(self._summaries, self.scenario)

    def plot(
        self,
        y: str,
        x: str | None = None,
        *,
        kind: str = "line",
        statistic: str | None = None,
        where: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
        **keys: Any,
    ) -> "Axes":
        """Draw any column, with a line for each protocol, and return the Matplotlib axes.

        Args:
            y: a column of any table, one of your own scores, or a recorded trace.
            x: a swept key or a column; by default the only swept key, or else the protocol.
            kind: "line", "cdf" or "scatter".
            statistic: "mean", which a line has by default; "linear_mean", "median", "percentile"
                with the key `percentile`, or "share_under" with the key `threshold`.
            where: the rows to keep, as a value or a list of values by column or swept key.
            ax: the axes to draw on; by default those of a new figure, one column wide.
            **keys: any other key of `[[report.plots]]`, such as `y_label`, `log_y` or `baseline`.

        Raises:
            InputError: if the study lacks a column, protocol or value that is named.
        """
        from cfisac_ray.report.plots import plot_results

        keys |= {"y": y, "x": x, "kind": kind, "statistic": statistic, "where": where or {}}
        return plot_results(self, keys, ax)

    def difference(self, protocol: str, baseline: str, y: str = "min_sinr_db") -> pd.DataFrame:
        """One protocol's `y` minus another's, on the same drops, with a row per sweep point.

        Args:
            protocol: the label of the protocol whose `y` comes first.
            baseline: the label of the protocol whose `y` is subtracted.
            y: a column of the runs, the users or the targets, or one of your own scores.

        Returns:
            The mean `difference`, the half-width `difference_ci` of its 95% interval over drops,
            `difference_median`, and the `share_higher` of differences above zero. `paired_runs`
            counts the runs in which both have a value, and `unpaired_runs` the rest.
        """
        from cfisac_ray.results.columns import Columns
        from cfisac_ray.results.paired import difference_table

        return difference_table(Columns(self), protocol, baseline, y)

    @cached_property
    def _summaries(self) -> list[VariantSummary]:
        runs, by_user = self.runs, partial(_values_by_user, self)
        sensing = self.sensing_runs if senses(self) else None
        return summarise(runs, self.scenario, user_columns(self, "runs.csv"), by_user, sensing)


def senses(results: Results) -> bool:
    return SENSING_RUNS in table_files(results.scenario)


def variant_summaries(results: Results) -> list[VariantSummary]:
    """What `summary` is made from. Here no user's score can hide a built-in one."""
    return results._summaries


def run_count(manifest: Manifest) -> int:
    return sum(each["drops"] * each["realizations"] for each in manifest["provenance"]["variants"])


def can_summarise(manifest: Manifest) -> bool:
    """Within 6 GB."""
    variants = manifest["provenance"]["variants"]
    users = max(each["drops"] * each["realizations"] * each["users"] for each in variants)
    return run_count(manifest) <= MAX_SUMMARISED_RUNS and users <= MAX_SUMMARISED_USERS


def failed_runs(results: Results) -> pd.DataFrame:
    """The `variant` and `reason` of those that failed, or whose sensing did. A runs.csv that is too
    long to hold is read in parts."""
    keys = ["variant", "drop", "realization"]
    wanted, path = [*keys, "reason"], results.path / "runs.csv"
    try:
        if can_summarise(results.scenario):
            failed = [results.runs.loc[results.runs.status == "failed", wanted]]
        else:
            columns = [*wanted, "status"]
            with pd.read_csv(
                path, usecols=columns, keep_default_na=False, chunksize=200_000
            ) as parts:
                failed = [part.loc[part.status == "failed", wanted] for part in parts]
        if senses(results):
            path = results.path / SENSING_RUNS
            failed.append(
                pd.read_parquet(path, columns=wanted, filters=[("status", "=", "failed")])
            )
    except InputError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    return pd.concat(failed).drop_duplicates(keys)


def read_table(results: Results, name: str) -> pd.DataFrame:
    """One of the files in `layout`, checked. An optional column that it lacks is NaN."""
    if name not in table_files(results.scenario):
        raise InputError(f"{results.path}: the study has no [sensing], so it has no {name}")
    path = results.path / name
    try:
        is_csv = name.endswith(".csv")
        table = _read_csv(path, results.scenario, name) if is_csv else pd.read_parquet(path)
    except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
        cause = "missing" if isinstance(error, FileNotFoundError) else f"cannot be read: {error}"
        raise InputError(f"{path}: {cause}") from None
    required = [*REQUIRED_COLUMNS[name], *(["variant"] if name != "nodes.csv" else [])]
    if missing := [column for column in required if column not in table]:
        raise InputError(f"{path}: the column {missing[0]!r} is missing; was the file edited?")

    def runs() -> pd.DataFrame | None:
        try:
            return results.runs if name != "nodes.csv" or can_summarise(results.scenario) else None
        except InputError:
            return None

    if lack := what_is_lacking(name, table, results.scenario, runs):
        raise InputError(f"{path}: {lack}")
    for column in optional_columns(name):
        if column not in table:
            table.insert(table.columns.get_loc("variant"), column, float("nan"))
    return table


def user_columns(results: Results, name: str) -> list[str]:
    """The columns of a file that score plug-ins wrote. One may have a built-in column's name."""
    provenance, path = results.scenario["provenance"], results.path / name
    if "user_columns" in provenance:
        return provenance["user_columns"].get(name, [])
    known = {"protocol", "variant", *provenance["sweep_keys"], *REQUIRED_COLUMNS[name]}
    header = _csv_header(path) if name.endswith(".csv") else pq.read_schema(path).names
    return [column for column in header if column not in known]


def damage(results: Results, names: Iterable[str]) -> Iterator[str]:
    """What is wrong with each of these files that cannot be read whole."""
    for name in names:
        try:
            if name in REQUIRED_COLUMNS:
                read_table(results, name)
            else:
                _test_archive(results.path / name)
        except InputError as error:
            yield str(error)


def suspect_files(results: Results) -> list[str]:
    """Those that are missing, or not of the size that was written. It reads none of them."""
    records = results.scenario["provenance"].get("files", {})
    return [
        name
        for name in {**FORMAT_1_COLUMNS, **records}
        if not (path := results.path / name).is_file()
        or (name in records and path.stat().st_size != records[name]["bytes"])
    ]


def first_failure(results: Results) -> str:
    """The first entry of failures.txt, or "": `LABEL: reason` on one line, then the traceback."""
    path = results.path / FAILURES_FILE
    return path.read_text(encoding="utf-8").split("\n\n")[0] if path.exists() else ""


def _values_by_user(results: Results, column: str) -> Iterator[tuple[int, Real]]:
    """One variant's at a time. A folder that has lost users.parquet still has a summary."""

    def parts(file: pq.ParquetFile) -> Iterator[tuple[int, Real]]:
        for batch in file.iter_batches(columns=["variant", column], use_threads=False):
            numbers, values = (batch[each].to_numpy(False) for each in ("variant", column))
            for number in pd.unique(numbers).tolist():
                yield number, values[numbers == number]

    with suppress(OSError, KeyError, pa.ArrowException):
        if column not in user_columns(results, "users.parquet"):
            with pq.ParquetFile(results.path / "users.parquet") as file:
                for number, own in groupby(parts(file), itemgetter(0)):
                    yield number, np.concatenate([values for _, values in own])


def _test_archive(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            is_whole = archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        is_whole = False
    if not is_whole:
        raise InputError(f"{path}: {'cannot be read' if path.exists() else 'missing'}")


def _csv_header(path: Path) -> list[str]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [unescaped(cell) for cell in next(csv.reader(file), [])]


def _read_csv(path: Path, manifest: Manifest, name: str) -> pd.DataFrame:
    swept, header = sweep_types(manifest), _csv_header(path)
    types = {"protocol": "string", **swept, **FORMAT_1_COLUMNS[name], "variant": "int64"}
    # Types are stated, so that a label such as "NA" or "1" stays text.
    conversion = arrow_csv.ConvertOptions(
        column_types={column: types.get(column, "double") for column in header}, null_values=[""]
    )

    def read(block_bytes: int) -> pd.DataFrame:
        reading = arrow_csv.ReadOptions(
            column_names=header, skip_rows_after_names=1, use_threads=False, block_size=block_bytes
        )
        parsing = arrow_csv.ParseOptions(newlines_in_values=True)
        return arrow_csv.read_csv(path, reading, parsing, conversion).to_pandas()

    whole_file = min(path.stat().st_size + 1, 2**31 - 1)
    # Arrow drops half of a quoted "\r\n" that straddles two blocks, and refuses a longer row.
    try:
        table = read(whole_file if _has_quoted_returns(path) else _CSV_BLOCK_BYTES)
    except pa.ArrowInvalid:
        table = read(whole_file)
    for column in table:
        if types.get(column) == "string":
            text = table[column].str.removeprefix("'")
            table[column] = text.where(text != "") if column in swept else text
    return table


def _has_quoted_returns(path: Path) -> bool:
    has_quote = has_return = False
    with path.open("rb") as file:
        while block := file.read(_CSV_BLOCK_BYTES):
            has_quote, has_return = has_quote or b'"' in block, has_return or b"\r" in block
    return has_quote and has_return
