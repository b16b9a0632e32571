"""A result folder as pandas tables. Reading never runs a plug-in, or changes the folder."""

from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.compute as pc

from cfisac_ray.errors import InputError
from cfisac_ray.results.cells import plain_text
from cfisac_ray.results.finished import FinishedTables
from cfisac_ray.results.folder import Scratch
from cfisac_ray.results.layout import FAILURES_FILE, LOOKS, ROLES, RUNS, SENSING_LINKS, SENSING_RUNS
from cfisac_ray.results.manifest import Manifest, is_finished, read_manifest, run_count, table_files
from cfisac_ray.results.store import Store
from cfisac_ray.results.upgrade import upgrade

#: A summary holds all runs in memory, and one score of one variant's users.
MAX_SUMMARISED_RUNS, MAX_SUMMARISED_USERS = 1_500_000, 50_000_000


class Stored:
    """The tables of a study, each read when first used. Summaries and reports are made of it."""

    def __init__(self, path: str | Path | Scratch) -> None:
        self._source = path if isinstance(path, Scratch) else Path(path).expanduser().absolute()
        #: The result folder.
        self.path = self._source.path if isinstance(self._source, Scratch) else self._source
        manifest = read_manifest(self.path)
        if manifest["format_version"] == 1:
            self.tables = upgrade(self.path, manifest)
        elif is_finished(manifest):
            self.tables = FinishedTables(self.path, manifest)
        else:
            self._scratch = Scratch()
            self.tables = _tables_so_far(self.path, manifest, self._scratch.path)
        #: The contents of scenario.json.
        self.scenario: Manifest = self.tables.manifest
        provenance = self.scenario["provenance"]
        logged = [*provenance.get("warnings", ()), *provenance.get("run_warnings", ())]
        #: The warnings that were given while the study was planned and run.
        self.warnings: list[str] = list(dict.fromkeys(logged))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.path)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy opens the folder anew, and takes a temporary one along."""
        return type(self), (self._source,)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row per protocol, sweep point, drop and realization."""
        return read_table(self, RUNS)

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
    def roles(self) -> pd.DataFrame:
        """In a study that selects, a row per drop and AP: its role, and whom it serves."""
        return read_table(self, ROLES)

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


def senses(results: Stored) -> bool:
    return SENSING_RUNS in table_files(results.scenario)


def can_summarise(manifest: Manifest) -> bool:
    """Within 6 GB."""
    variants = manifest["provenance"]["variants"]
    users = max(each["drops"] * each["realizations"] * each["users"] for each in variants)
    return run_count(manifest) <= MAX_SUMMARISED_RUNS and users <= MAX_SUMMARISED_USERS


def failed_runs(results: Stored) -> pd.DataFrame:
    """The keys, `reason` and `failure_kind` of those that failed, or whose sensing did."""
    keys, has_failed = ["variant", "drop", "realization"], pc.field("status") == "failed"
    failed = [
        results.tables.read(name, [*keys, "reason", "failure_kind"], has_failed).to_pandas()
        for name in ([RUNS, SENSING_RUNS] if senses(results) else [RUNS])
    ]
    return pd.concat(failed).drop_duplicates(keys)


def read_table(results: Stored, name: str) -> pd.DataFrame:
    """One of the tables in `layout`."""
    return results.tables.read(name).to_pandas()


def first_failure(results: Stored) -> str:
    """The first entry of failures.txt, or "": `LABEL: reason` on one line, then the traceback."""
    path = results.tables.folder / FAILURES_FILE
    text = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
    return plain_text(text.split("\n\n")[0])


def _tables_so_far(folder: Path, manifest: Manifest, scratch: Path) -> FinishedTables:
    """Of an unfinished study. They are written to `scratch`."""
    store = Store(folder, manifest)
    begun = store.begun_part(manifest)
    if not run_count(begun):
        raise InputError(
            f"{folder}: the study is unfinished and has no results yet; run the same command to "
            "resume it"
        )
    store.warnings.append(
        f"The study is unfinished: these are {run_count(begun):,} of its {run_count(manifest):,} "
        "runs. The command that began it resumes it."
    )
    store.write(scratch, begun)
    return FinishedTables(scratch, read_manifest(scratch))
