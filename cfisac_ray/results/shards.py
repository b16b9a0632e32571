"""The results of one protocol on some consecutive drops, until the study is merged.

Workers do all the formatting that they can. So the rows of a CSV file are kept as text, and the
driver only puts the protocol's label and sweep point around them.
"""

import io
import json
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cfisac_ray.arrays import Complex
from cfisac_ray.results.cells import csv_cell
from cfisac_ray.results.layout import FORMAT_1_COLUMNS, SENSING_RUNS, columns_of
from cfisac_ray.statuses import Verdict

Columns = Mapping[str, Any]

#: Marks the column of a score plug-in, which may have the name of a built-in one.
USER_PREFIX = "user:"
#: In a table for a CSV file, the column with the cells of all the columns of format 1.
CELLS = "cells"
TRACEBACKS_KEPT = 3

#: The column that says which drop a row belongs to, where that is not `drop`.
DROP_COLUMNS = {"timings.csv": "last_drop", "nodes.csv": None}

_NOTES, _PRECODERS = "notes.json", "precoders.npy"
_IPC = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_IPC_READ = pa.ipc.IpcReadOptions(use_threads=False)


class Traceback(NamedTuple):
    drop: int
    text: str


class ShardNotes(NamedTuple):
    """What the driver must know of a shard without reading its tables."""

    user_columns: dict[str, list[str]]  # by file
    streams: int  # of the saved precoders
    failed: list[int]  # the drops in which a run or its sensing failed
    hung: list[int]
    host_faults: list[int]
    tracebacks: list[Traceback]
    shared_state: Sequence[str] = ()


@dataclass
class Shard:
    drops: range
    tables: dict[str, pa.Table]  # by file name; an empty table may be left out
    tracebacks: list[Traceback]
    precoders: Complex | None  # (drops, R, N, M, S); NaN in a run with no score
    shared_state: Sequence[str] = ()  # what the nodes changed on their classes or in their modules

    @classmethod
    def from_columns(
        cls,
        drops: range,
        tables: Mapping[str, Columns],
        tracebacks: Sequence[Traceback],
        precoders: Complex | None,
    ) -> "Shard":
        """A built-in column that is not given is empty."""
        first_of_drop = {each.drop: each for each in reversed(tracebacks)}
        kept = sorted(first_of_drop.values())[:TRACEBACKS_KEPT]
        return cls(
            drops, {name: _table(name, each) for name, each in tables.items()}, kept, precoders
        )

    def part(self, drops: range) -> "Shard":
        def rows(table: pa.Table) -> pa.Table:
            if "drop" not in table.column_names:
                return table
            first, stop = np.searchsorted(table["drop"].to_numpy(), [drops.start, drops.stop])
            return table[first:stop]

        offsets = slice(drops.start - self.drops.start, drops.stop - self.drops.start)
        return Shard(
            drops,
            {name: rows(table) for name, table in self.tables.items()},
            [each for each in self.tracebacks if each.drop in drops],
            None if self.precoders is None else self.precoders[offsets],
        )

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr(_NOTES, json.dumps(self.notes()._asdict()))
            for name, table in self.tables.items():
                if len(table):
                    sink = pa.BufferOutputStream()
                    with pa.ipc.new_stream(sink, table.schema, options=_IPC) as writer:
                        writer.write_table(table)
                    archive.writestr(name, memoryview(sink.getvalue()))
            if self.precoders is not None:
                with archive.open(_PRECODERS, "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, self.precoders)
        return buffer.getvalue()

    def notes(self) -> ShardNotes:
        verdicts = []
        for runs in (self.tables[each] for each in {"runs.csv", SENSING_RUNS} & set(self.tables)):
            failed = runs.filter(pc.equal(runs["status"], "failed"))
            reasons = zip(failed["drop"].to_pylist(), failed["reason"].to_pylist(), strict=True)
            verdicts += [(drop, Verdict("failed", reason)) for drop, reason in reasons]
        user_columns = {
            name: [each for each in table.column_names if each.startswith(USER_PREFIX)]
            for name, table in self.tables.items()
        }
        return ShardNotes(
            user_columns={name: columns for name, columns in user_columns.items() if columns},
            streams=0 if self.precoders is None else self.precoders.shape[-1],
            failed=sorted({drop for drop, _ in verdicts}),
            hung=sorted({drop for drop, verdict in verdicts if verdict.has_hung}),
            host_faults=sorted({drop for drop, verdict in verdicts if verdict.is_host_fault}),
            tracebacks=self.tracebacks,
            shared_state=self.shared_state,
        )


def read_shard(file: Path | IO[bytes], drops: range) -> Shard:
    tables, precoders = {}, None
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            if name == _PRECODERS:
                with archive.open(name) as member:
                    precoders = np.lib.format.read_array(member)
            elif name != _NOTES:
                tables[name] = pa.ipc.open_stream(archive.read(name), options=_IPC_READ).read_all()
        return Shard(drops, tables, _notes_in(archive).tracebacks, precoders)


def read_notes(data: bytes) -> ShardNotes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return _notes_in(archive)


def notes_if_whole(path: Path) -> ShardNotes | None:
    try:
        with zipfile.ZipFile(path) as archive:
            return _notes_in(archive) if archive.testzip() is None else None
    except (OSError, KeyError, zipfile.BadZipFile):
        return None


def named(names: list[str], indices: Any) -> pa.Array:
    """A text column from indices into a few names, without a Python string per row."""
    return pa.array(names, pa.string()).take(indices)


def rows_to_columns(name: str, rows: Iterable[Sequence[Any]]) -> Columns:
    """From rows of the file's built-in columns, in their order."""
    return dict(zip(columns_of(name), zip(*rows, strict=True), strict=True))


def csv_table(name: str, cells: Mapping[str, pa.Array], values: Columns) -> pa.Table:
    """How a shard keeps a CSV file's rows. `cells` are as they stand in the file, and `values`
    has at least the row's drop, and a run's status and reason."""
    fixed = FORMAT_1_COLUMNS[name]
    table = {CELLS: pc.binary_join_element_wise(*(cells[column] for column in fixed), ",")}
    table |= {column: each for column, each in cells.items() if column not in fixed}
    if drop_column := DROP_COLUMNS.get(name, "drop"):
        table["drop"] = pa.array(values[drop_column], pa.int64())
    if name == "runs.csv":
        table |= {key: pa.array(values[key], pa.string()) for key in ("status", "reason")}
    return pa.table(table)


def _table(name: str, columns: Columns) -> pa.Table:
    own = [column for column in columns if column.startswith(USER_PREFIX)]
    length = len(next(iter(columns.values())))
    arrays = {
        # `from_pandas` makes NaN, our "no value", an empty cell.
        column: pa.array(columns[column], pa.type_for_alias(kind), from_pandas=True)
        if column in columns
        else pa.nulls(length, pa.type_for_alias(kind))
        for column, kind in (columns_of(name) | dict.fromkeys(own, "double")).items()
    }
    if name.endswith(".csv"):
        return csv_table(name, {key: _cells(each) for key, each in arrays.items()}, columns)
    return pa.table(arrays)


def _cells(values: pa.Array) -> pa.Array:
    if pa.types.is_integer(values.type) or values.null_count == len(values):
        return values.cast(pa.string()).fill_null("")
    # Arrow's own text for a float is not Python's. Many columns repeat a few values.
    distinct = values.dictionary_encode()
    write = repr if pa.types.is_floating(values.type) else csv_cell
    cells = pa.array(map(write, distinct.dictionary.to_pylist()), pa.string())
    return cells.take(distinct.indices).fill_null("")


def _notes_in(archive: zipfile.ZipFile) -> ShardNotes:
    notes = ShardNotes(**json.loads(archive.read(_NOTES)))
    return notes._replace(tracebacks=[Traceback(*each) for each in notes.tracebacks])
