"""Each writes one result file, shard by shard. Its bytes do not depend on where shards end."""

import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cfisac_ray.arrays import Complex
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.cells import csv_cell
from cfisac_ray.results.layout import (
    LOOKS,
    REQUIRED_COLUMNS,
    SCORE_FILES,
    SENSING_MESSAGES,
    columns_of,
    optional_columns,
)
from cfisac_ray.results.manifest import VariantRecord
from cfisac_ray.results.shards import CELLS, USER_PREFIX

_ROW_GROUP = 65_536
#: Its rows hold whole messages, which may be large.
_SMALL_ROW_GROUPS = {"samples/messages.parquet": 1_000, SENSING_MESSAGES: 1_000}


class TableWriter:
    """`leading` has the columns before the file's own: the protocol and the swept keys."""

    def __init__(self, name: str, leading: pa.Schema, user_columns: Sequence[str]) -> None:
        # A user's score takes the place of a later built-in one of its name.
        built_in = [
            each for each in optional_columns(name) if USER_PREFIX + each not in user_columns
        ]
        self._later = [*built_in, *user_columns]
        self._leading = leading
        self._own = [*REQUIRED_COLUMNS[name], *(e.removeprefix(USER_PREFIX) for e in self._later)]

    def start_variant(self, number: int, leading_values: Sequence[Any]) -> None:
        self._variant, self._leading_values = number, leading_values

    def write(self, table: pa.Table) -> None:
        raise NotImplementedError

    def end_variant(self) -> None:
        """Called after the last of a variant's tables."""


class CsvWriter(TableWriter):
    def __init__(
        self, files: ExitStack, path: Path, name: str, leading: pa.Schema, user_columns: list[str]
    ) -> None:
        super().__init__(name, leading, user_columns)
        self._file = files.enter_context(files.enter_context(atomically(path)).open("wb"))
        self._write_line(self._header())

    def write(self, table: pa.Table) -> None:
        start = ",".join(map(csv_cell, self._leading_values))
        given = set(table.column_names)
        later = [table[each] if each in given else "" for each in self._later]
        lines = pc.binary_join_element_wise(start, table[CELLS], *later, f"{self._variant}\n", ",")
        self._file.writelines(lines.cast(pa.binary()).to_numpy())

    def _header(self) -> list[str]:
        return [*self._leading.names, *self._own, "variant"]

    def _write_line(self, cells: Sequence[str]) -> None:
        self._file.write((",".join(map(csv_cell, cells)) + "\n").encode())


class NodesWriter(CsvWriter):
    """A row for each node and process, whatever it ran there."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._seen: set[str] = set()

    def write(self, table: pa.Table) -> None:
        for line in table[CELLS].to_pylist():
            if line not in self._seen:
                self._seen.add(line)
                self._file.write(f"{line}\n".encode())

    def _header(self) -> list[str]:
        return self._own


class ParquetWriter(TableWriter):
    """A row group has a fixed length, and holds rows of one variant."""

    def __init__(
        self, files: ExitStack, path: Path, name: str, leading: pa.Schema, user_columns: list[str]
    ) -> None:
        super().__init__(name, leading, user_columns)
        types = columns_of(name)
        own = [(each, pa.type_for_alias(types.get(each, "double"))) for each in self._own]
        self._schema = pa.schema([*leading, *own, ("variant", pa.int64())])
        self._sources = [*REQUIRED_COLUMNS[name], *self._later]
        self._group_rows = _SMALL_ROW_GROUPS.get(name, _ROW_GROUP)
        self._held: list[pa.Table] = []
        draft = files.enter_context(atomically(path))
        # Scores hardly repeat, and trying a dictionary on them would double the driver's work.
        is_scores = name in (*SCORE_FILES.values(), LOOKS)
        repeating = [
            each.name for each in self._schema if not (is_scores and each.type == "double")
        ]
        writer = pq.ParquetWriter(draft, self._schema, compression="zstd", use_dictionary=repeating)
        self._writer = files.enter_context(writer)

    def write(self, table: pa.Table) -> None:
        for lacking in set(self._sources).difference(table.column_names):
            table = table.append_column(lacking, pa.nulls(len(table), pa.float64()))
        self._held.append(table.select(self._sources))
        if sum(map(len, self._held)) >= self._group_rows:
            held = pa.concat_tables(self._held)
            whole_groups = len(held) - len(held) % self._group_rows
            for first in range(0, whole_groups, self._group_rows):
                self._write_group(held[first : first + self._group_rows])
            self._held = [held[whole_groups:]]

    def end_variant(self) -> None:
        if any(map(len, self._held)):
            self._write_group(pa.concat_tables(self._held))
        self._held = []

    def _write_group(self, table: pa.Table) -> None:
        front = [
            pa.repeat(pa.scalar(value, column.type), len(table))
            for value, column in zip(self._leading_values, self._leading, strict=True)
        ]
        columns = [*front, *table.combine_chunks().columns, pa.repeat(self._variant, len(table))]
        self._writer.write_table(pa.Table.from_arrays(columns, schema=self._schema))


class PrecoderWriter:
    """One variant's file: `W`, of shape (drops, [realizations,] N, M, streams)."""

    def __init__(self, files: ExitStack, path: Path, variant: VariantRecord, streams: int) -> None:
        self._streams = streams
        archive = files.enter_context(zipfile.ZipFile(files.enter_context(atomically(path)), "w"))
        self._member = files.enter_context(archive.open("W.npy", "w", force_zip64=True))
        realizations = [variant["realizations"]] if variant["realizations"] > 1 else []
        shape = (variant["drops"], *realizations, variant["tx_aps"], variant["antennas"], streams)
        header = {"descr": "<c16", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(self._member, header)

    def write(self, precoders: Complex) -> None:
        padded = np.zeros((*precoders.shape[:-1], self._streams), "<c16")
        padded[..., : precoders.shape[-1]] = precoders
        padded[np.isnan(precoders[..., 0])] = np.nan
        self._member.write(padded.tobytes())
