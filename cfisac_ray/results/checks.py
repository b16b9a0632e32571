"""Tells a table that was cut short or changed from a whole one.

A folder's tables vouch for one another, so these checks also hold for one that was saved again by
a spreadsheet, and for one that is too old to have checksums.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from cfisac_ray.results.layout import (
    HOST_FILES,
    LOOKS,
    PRECODERS_FOLDER,
    SENSING_LINKS,
    SENSING_MESSAGES,
    SENSING_RUNS,
    SENSING_TARGETS,
)
from cfisac_ray.results.manifest import FileRecord, Manifest, table_files
from cfisac_ray.statuses import UNSCORED

if TYPE_CHECKING:
    import pandas as pd


def study_files(manifest: Manifest) -> list[str]:
    """The files whose bytes depend on the study alone."""
    precoders = (variant["precoders_file"] for variant in manifest["provenance"]["variants"])
    tables = [name for name in table_files(manifest) if name not in HOST_FILES]
    return tables + [f"{PRECODERS_FOLDER}/{name}" for name in precoders if name]


def file_record(path: Path) -> FileRecord:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
        return FileRecord(bytes=file.tell(), crc32=checksum)


def changed_files(folder: Path, manifest: Manifest) -> list[str]:
    """Of those that have a checksum."""
    return [
        name
        for name, record in manifest["provenance"].get("files", {}).items()
        if not (folder / name).is_file() or file_record(folder / name) != record
    ]


def what_is_lacking(
    name: str, table: "pd.DataFrame", manifest: Manifest, runs: Callable[[], "pd.DataFrame | None"]
) -> str | None:
    """Of a table with all its columns. `runs` gives runs.csv, unless that is damaged itself."""
    variants = manifest["provenance"]["variants"]
    if name == "runs.csv":
        expected = [each["drops"] * each["realizations"] for each in variants]
        if len(table) != sum(expected):
            return f"{len(table)} rows, where the study wrote {sum(expected)}"
        if table.variant.value_counts().to_dict() != dict(enumerate(expected)):
            return "its last row is cut short, or the column 'variant' was changed"
        return None
    if name == "timings.csv":
        ends = set(zip(table.variant, table.last_drop + 1, strict=True))
        is_whole = all((each["variant"], each["drops"]) in ends for each in variants)
        return None if is_whole else "the rows of some drops are missing"
    if name.startswith("samples/") or name == SENSING_MESSAGES or (all_runs := runs()) is None:
        return None
    if name in (LOOKS, SENSING_TARGETS, SENSING_LINKS):
        return _what_sensing_lacks(name, table, manifest, all_runs)

    if name in ("links.csv", "messages.parquet"):
        written = all_runs.groupby("variant").wire_bytes.sum()
        found = table.groupby("variant").wire_bytes.sum().reindex(written.index, fill_value=0)
        if (found != written).any():
            return (
                f"rows are missing or changed: its {len(table)} rows hold {found.sum():,} wire "
                f"bytes, where runs.csv has {written.sum():,}"
            )
        return None
    scored = all_runs.variant[~all_runs.status.isin(UNSCORED)].value_counts().to_dict()
    if name == SENSING_RUNS:
        rows = sum(count for number, count in scored.items() if "sensing" in variants[number])
        return None if len(table) >= rows else f"{len(table)} rows, where {rows} runs were scored"
    if name == "nodes.csv":
        aps = max((variants[number]["tx_aps"] for number in scored), default=0)
        is_whole = {f"ap{ap}" for ap in range(aps)} <= set(table.node)
        return None if is_whole else "the rows of some nodes are missing"
    rows = sum(
        count * variants[number]["users" if name == "users.parquet" else "targets"]
        for number, count in scored.items()
    )
    return None if len(table) == rows else f"{len(table)} rows, where the study wrote {rows}"


def _what_sensing_lacks(
    name: str, table: "pd.DataFrame", manifest: Manifest, runs: "pd.DataFrame"
) -> str | None:
    provenance = manifest["provenance"]
    column = "sensing_setup_bytes"
    if column in provenance.get("user_columns", {}).get("runs.csv", ()):
        return None  # a user's score has taken the place of what vouches for them
    if name == SENSING_LINKS:
        is_whole = table.bytes[table.phase == "set-up"].sum() == runs[column].sum()
        return None if is_whole else "rows are missing or changed"
    rows = 0
    for number, count in runs.variant[runs[column].notna()].value_counts().items():
        variant = provenance["variants"][number]
        rows += count * variant["targets"] * (variant["sensing"]["looks"] if name == LOOKS else 1)
    return None if len(table) == rows else f"{len(table)} rows, where the study wrote {rows}"
