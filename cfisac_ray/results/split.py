"""Cuts the files of a finished study into shards again, so that the study can grow.

It is the inverse of `merge`, and like it holds little more than one shard in memory.
"""

import csv
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from math import prod
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cfisac_ray.arrays import Complex
from cfisac_ray.results.cells import quoted, unescaped
from cfisac_ray.results.layout import FORMAT_1_COLUMNS, PRECODERS_FOLDER
from cfisac_ray.results.manifest import Manifest, VariantRecord, table_files
from cfisac_ray.results.shards import DROP_COLUMNS, USER_PREFIX, Shard, Traceback, csv_table
from cfisac_ray.slicing import in_slices

_ROWS_AT_ONCE = 20_000


def split(
    folder: Path, manifest: Manifest, drops_per_shard: list[int]
) -> Iterator[tuple[VariantRecord, Shard]]:
    """The files must be as they were written. `drops_per_shard` is by variant."""
    provenance = manifest["provenance"]
    with ExitStack() as files:
        files.enter_context(cells_of_any_length())
        cursors = {}
        for name in table_files(manifest):
            read = _csv_tables if name.endswith(".csv") else _parquet_tables
            user_columns = provenance["user_columns"].get(name, [])
            tables = read(folder / name, name, len(provenance["sweep_keys"]), user_columns)
            cursors[name] = _Cursor(files.enter_context(closing(tables)))  # type: ignore[type-var]
        nodes = cursors.pop("nodes.csv").rest()
        # It has no checksum, so it may have been sorted and saved again.
        timings = pa.concat_tables(cursors["timings.csv"].rest())
        in_order = timings.sort_by([("variant", "ascending"), ("drop", "ascending")])
        cursors["timings.csv"] = _Cursor(iter([in_order]))

        for variant, size in zip(provenance["variants"], drops_per_shard, strict=True):
            number, count = variant["variant"], variant["drops"]
            tracebacks = [
                Traceback(each["drop"], each["text"])
                for each in provenance["tracebacks"]
                if each["variant"] == number
            ]
            precoders = _precoders(folder, variant, size)
            for drops in in_slices(range(count), size):
                taken = {name: each.take(number, drops.stop) for name, each in cursors.items()}
                taken["nodes.csv"] = nodes if drops.start == 0 else []
                rows = {name: pa.concat_tables(parts) for name, parts in taken.items() if parts}
                own_tracebacks = [each for each in tracebacks if each.drop in drops]
                yield variant, Shard(drops, rows, own_tracebacks, next(precoders, None))


@contextmanager
def cells_of_any_length() -> Iterator[None]:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


class _Cursor:
    """Hands out the rows of a file, which are in the order of their variants and drops."""

    def __init__(self, tables: Iterator[pa.Table]) -> None:
        self._tables, self._table = tables, next(tables, None)

    def take(self, variant: int, stop: int) -> list[pa.Table]:
        """The next rows, as far as they are of this variant and of drops before `stop`."""
        parts = []
        while (table := self._table) is not None:
            own = np.searchsorted(table["variant"].to_numpy(), variant, side="right")
            count = np.searchsorted(table["drop"].to_numpy()[:own], stop)
            if count:
                parts.append(table[:count].drop_columns("variant"))
            if count < len(table):
                self._table = table[count:]
                break
            self._table = next(self._tables, None)
        return parts

    def rest(self) -> list[pa.Table]:
        return [] if self._table is None else [self._table, *self._tables]


def _marked(columns: list[str], user_columns: list[str]) -> list[str]:
    own = set(user_columns)
    return [USER_PREFIX + each if each in own else each for each in columns]


def _parquet_tables(
    path: Path, name: str, swept_keys: int, user_columns: list[str]
) -> Iterator[pa.Table]:
    with pq.ParquetFile(path) as file:
        columns = file.schema_arrow.names[1 + swept_keys :]
        for group in range(file.num_row_groups):
            table = file.read_row_group(group, use_threads=False).select(columns).combine_chunks()
            yield table.rename_columns(_marked(columns, user_columns))


def _csv_tables(
    path: Path, name: str, swept_keys: int, user_columns: list[str]
) -> Iterator[pa.Table]:
    """The cells stay the text that they are, so no number is rounded again."""
    first = 0 if name == "nodes.csv" else 1 + swept_keys
    with path.open(encoding="utf-8-sig", newline="") as file:
        reader = filter(None, csv.reader(file))  # an editor may leave a blank line
        columns = _marked(next(reader)[first:], user_columns)
        while rows := list(islice(reader, _ROWS_AT_ONCE)):
            text = dict(zip(columns, list(zip(*rows, strict=True))[first:], strict=True))
            values = {key: list(map(unescaped, text.get(key, ()))) for key in ("status", "reason")}
            numbers = {
                key: np.array(text[key], int)
                for key in ("variant", DROP_COLUMNS.get(name, "drop"))
                if key in text
            }
            text.pop("variant", None)
            for key, kind in FORMAT_1_COLUMNS[name].items():
                if kind == "string":
                    text[key] = tuple(map(quoted, text[key]))
            cells = {key: pa.array(each, pa.string()) for key, each in text.items()}
            table = csv_table(name, cells, {**values, **numbers})
            if "variant" in numbers:
                table = table.append_column("variant", pa.array(numbers["variant"]))
            yield table


def _precoders(folder: Path, variant: VariantRecord, size: int) -> Iterator[Complex]:
    if not variant["precoders_file"]:
        return
    path = folder / PRECODERS_FOLDER / variant["precoders_file"]
    with zipfile.ZipFile(path) as archive, archive.open("W.npy") as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        of_drop = (variant["realizations"], *shape[-3:])
        while data := member.read(size * prod(of_drop) * dtype.itemsize):
            yield np.frombuffer(data, dtype).reshape(-1, *of_drop)
