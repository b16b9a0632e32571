"""Writes a study's files piece by piece. Their bytes do not depend on where the pieces end."""

import zipfile
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from cfisac_ray.arrays import Complex
from cfisac_ray.results import layout
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.cells import ACTIVE_START, escaped
from cfisac_ray.results.manifest import VariantRecord

_ROW_GROUP, _LEAST_ROW_GROUP = 65_536, 4_096
#: Their rows hold whole messages, which may be large.
_SMALL_ROW_GROUPS = {"samples/messages.parquet": 1_000, layout.SENSING_MESSAGES: 1_000}


class TableWriter:
    """Writes a table's Parquet file, and its CSV export if it has one.

    A row group ends at a fixed length or with its variant, so that one variant is quick to read.
    Small variants share one, since each costs a millisecond.
    """

    def __init__(self, files: ExitStack, folder: Path, name: str, schema: pa.Schema) -> None:
        self._schema, self._types = schema, {each.name: each.type for each in schema}
        self._group_rows = _SMALL_ROW_GROUPS.get(name, _ROW_GROUP)
        self._held: list[pa.Table] = []
        self._held_rows = 0
        # Scores hardly repeat, and trying a dictionary on them would double the driver's work.
        is_scores = name in (*layout.SCORE_FILES.values(), layout.LOOKS)
        repeating = [each.name for each in schema if not (is_scores and each.type == "double")]
        draft = files.enter_context(atomically(folder / layout.stored_as(name)))
        self._parquet = files.enter_context(
            pq.ParquetWriter(draft, schema, compression="zstd", use_dictionary=repeating)
        )
        self._csv = None
        if name in layout.EXPORTED_FROM:
            draft = files.enter_context(atomically(folder / name))
            sink = files.enter_context(pa.OSFile(str(draft), "wb"))
            exported = _as_cells(schema.empty_table()).schema
            self._csv = files.enter_context(csv.CSVWriter(sink, exported))

    def write(
        self, table: pa.Table, constants: Mapping[str, Any] = {}, emptied: Collection[str] = ()
    ) -> None:
        """`constants` are the columns that name the variant, with their values. The columns in
        `emptied`, and those that the table lacks, get no values."""
        given = set(table.column_names).difference(emptied, constants)
        columns = [
            table[name]
            if name in given
            else pa.repeat(pa.scalar(constants.get(name), kind), len(table))
            for name, kind in self._types.items()
        ]
        self._held.append(pa.Table.from_arrays(columns, schema=self._schema))
        self._held_rows += len(table)
        while self._held_rows >= self._group_rows:
            self._write_group(self._group_rows)

    def end_variant(self) -> None:
        if self._held_rows >= _LEAST_ROW_GROUP:
            self.flush()

    def flush(self) -> None:
        if self._held_rows:
            self._write_group(self._held_rows)

    def _write_group(self, rows: int) -> None:
        held = pa.concat_tables(self._held)
        self._held, self._held_rows = [held[rows:]], len(held) - rows
        group = held[:rows].combine_chunks()
        self._parquet.write_table(group)
        if self._csv is not None:
            self._csv.write_table(_as_cells(group))


def _as_cells(table: pa.Table) -> pa.Table:
    """So that a spreadsheet runs no text as a formula."""
    columns = [
        pc.replace_substring_regex(each, ACTIVE_START, r"'\1") if each.type == "string" else each
        for each in table.columns
    ]
    return pa.table(columns, names=list(map(escaped, table.column_names)))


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
        """Of some drops, (drops, R, N, M, S), which need not fit in memory together."""
        for of_drop in precoders:
            padded = np.zeros((*of_drop.shape[:-1], self._streams), "<c16")
            padded[..., : of_drop.shape[-1]] = of_drop
            padded[np.isnan(of_drop[..., 0])] = np.nan
            self._member.write(padded.tobytes())
