"""A shard: the results of one variant on some consecutive drops, as a worker hands them over.

It is a ZIP archive of Arrow tables, and waits in the folder until the study is finished.
"""

import io
import json
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cfisac_ray.arrays import Complex
from cfisac_ray.results.cells import plain_text
from cfisac_ray.results.layout import NODES, RUNS, SENSING_RUNS, columns_of, drop_column

Columns = Mapping[str, Any]

TRACEBACKS_KEPT = 3

_NOTES, _PRECODERS = "notes.json", "precoders.npy"
_IPC = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_IPC_READ = pa.ipc.IpcReadOptions(use_threads=False)


class Traceback(NamedTuple):
    drop: int
    text: str


class Notes(NamedTuple):
    """What the driver must know of some results without reading their tables."""

    user_columns: dict[str, list[str]]  # by table
    streams: int  # of the saved precoders
    failures: list[tuple[int, str]]  # the drop and the kind, where a run or its sensing failed
    tracebacks: list[Traceback]


@dataclass
class Shard:
    tables: dict[str, pa.Table]  # an empty one may be left out
    precoders: Complex | None  # (drops, R, N, M, S); NaN in a run with no score
    notes: Notes

    @classmethod
    def from_columns(
        cls,
        tables: Mapping[str, Columns],
        user_columns: Mapping[str, Columns],
        tracebacks: Sequence[Traceback],
        precoders: Complex | None,
    ) -> "Shard":
        """Rows are in the order of their drops, and a built-in column that is not given is empty.

        `user_columns` are, by table, real numbers under names that the layout need not know.
        """
        made = {
            name: _table(name, each, user_columns.get(name, {})) for name, each in tables.items()
        }
        first_of_drop = {each.drop: plain_text(each.text) for each in reversed(tracebacks)}
        failures = {
            (row["drop"], row["failure_kind"])
            for name in made.keys() & {RUNS, SENSING_RUNS}
            for row in _failed_rows(made[name]).to_pylist()
        }
        notes = Notes(
            user_columns={name: list(own) for name, own in user_columns.items() if own},
            streams=0 if precoders is None else precoders.shape[-1],
            failures=sorted(failures),
            tracebacks=sorted(map(Traceback._make, first_of_drop.items()))[:TRACEBACKS_KEPT],
        )
        return cls(made, precoders, notes)

    @classmethod
    def joined(cls, shards: Sequence["Shard"]) -> "Shard":
        """Of drops that follow one another. A column that some lack is empty there."""
        if len(shards) == 1:
            return shards[0]
        parts: dict[str, list[pa.Table]] = defaultdict(list)
        user_columns: dict[str, dict[str, None]] = defaultdict(dict)
        for shard in shards:
            for name, table in shard.tables.items():
                parts[name].append(table)
            for name, own in shard.notes.user_columns.items():
                user_columns[name] |= dict.fromkeys(own)
        notes = Notes(
            user_columns={name: list(own) for name, own in user_columns.items()},
            streams=max(shard.notes.streams for shard in shards),
            failures=[each for shard in shards for each in shard.notes.failures],
            tracebacks=[x for shard in shards for x in shard.notes.tracebacks][:TRACEBACKS_KEPT],
        )
        saved = [
            np.pad(each, [(0, 0)] * 4 + [(0, notes.streams - each.shape[-1])])
            for each in (shard.precoders for shard in shards)
            if each is not None
        ]
        tables = {
            name: pa.concat_tables(own, promote_options="default").combine_chunks()
            for name, own in parts.items()
        }
        return cls(tables, np.concatenate(saved) if saved else None, notes)

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr(_NOTES, json.dumps(self.notes._asdict()))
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


def notes_in(shard: Path | bytes) -> Notes:
    """Raises `zipfile.BadZipFile` if the shard's file is damaged."""
    with _opened(shard) as archive:
        if isinstance(shard, Path) and (damaged := archive.testzip()):
            raise zipfile.BadZipFile(damaged)
        notes = Notes(**json.loads(archive.read(_NOTES)))
    return notes._replace(tracebacks=[Traceback(*each) for each in notes.tracebacks])


def _opened(shard: Path | bytes) -> zipfile.ZipFile:
    return zipfile.ZipFile(shard if isinstance(shard, Path) else io.BytesIO(shard))


@dataclass(frozen=True)
class StoredShard:
    content: Path | bytes
    drops: range
    notes: Notes

    def tables(self, names: Collection[str], drops: range) -> Iterator[tuple[str, pa.Table]]:
        with _opened(self.content) as archive:
            for name in archive.namelist():
                if name in names:
                    table = pa.ipc.open_stream(archive.read(name), options=_IPC_READ).read_all()
                    yield name, table if name == NODES else rows_of(drops, name, table)

    def precoders(self, drops: range) -> Complex:
        with _opened(self.content) as archive, archive.open(_PRECODERS) as member:
            first = self.drops.start
            return np.lib.format.read_array(member)[drops.start - first : drops.stop - first]


def rows_of(drops: range, name: str, table: pa.Table) -> pa.Table:
    first, stop = np.searchsorted(table[drop_column(name)].to_numpy(), [drops.start, drops.stop])
    return table[first:stop]


def named(names: list[str], indices: Any) -> pa.Array:
    """A text column from indices into a few names, without a Python string per row."""
    return pa.array(names, pa.string()).take(indices)


def rows_to_columns(name: str, rows: Iterable[Sequence[Any]]) -> Columns:
    """From rows of the table's built-in columns, in their order."""
    return dict(zip(columns_of(name), zip(*rows, strict=True), strict=True))


def _failed_rows(runs: pa.Table) -> pa.Table:
    return runs.select(["drop", "failure_kind"]).filter(pc.equal(runs["status"], "failed"))


def _table(name: str, columns: Columns, user_columns: Columns) -> pa.Table:
    length, given = len(next(iter(columns.values()))), {**columns, **user_columns}
    if "reason" in columns:
        plain = {reason: plain_text(reason) for reason in set(columns["reason"])}
        given["reason"] = [plain[reason] for reason in columns["reason"]]
    arrays = {}
    for column, alias in (columns_of(name) | dict.fromkeys(user_columns, "double")).items():
        kind = pa.type_for_alias(alias)
        if column in given:
            array = pa.array(given[column], kind, from_pandas=True)  # NaN is our "no value"
        else:
            array = pa.nulls(length, kind)
        arrays[column] = array.fill_null("") if alias == "string" and array.null_count else array
    return pa.table(arrays)
