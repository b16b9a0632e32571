"""The results of one protocol on one batch of drops, as one file, until the study is merged."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cfisac_ray.arrays import Complex
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.layout import COLUMNS, FAILURES_FILE

Columns = Mapping[str, Any]

_PRECODERS = "precoders.npy"


@dataclass
class Shard:
    tables: dict[str, Columns]  # by file name; an empty table may be left out
    tracebacks: str = ""
    precoders: Complex | None = field(default=None, repr=False)


@cache
def schema_of(name: str) -> pa.Schema:
    return pa.schema([(column, pa.type_for_alias(kind)) for column, kind in COLUMNS[name].items()])


def named(names: list[str], indices: Any) -> pa.Array:
    """A text column from indices into a few names, without a Python string per row."""
    return pa.array(names, pa.string()).take(indices)


def write_shard(path: Path, shard: Shard) -> None:
    with atomically(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, columns in shard.tables.items():
            schema = schema_of(name)
            for score in [column for column in columns if column not in COLUMNS[name]]:
                schema = schema.append(pa.field(score, pa.float64()))
            # `from_pandas` makes NaN, our "no value", an empty cell.
            arrays = [pa.array(columns[each.name], each.type, from_pandas=True) for each in schema]
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, schema) as writer:
                writer.write_batch(pa.RecordBatch.from_arrays(arrays, schema=schema))
            archive.writestr(name, memoryview(sink.getvalue()))
        archive.writestr(FAILURES_FILE, shard.tracebacks.encode(errors="backslashreplace"))
        if shard.precoders is not None:
            with archive.open(_PRECODERS, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, shard.precoders)


def is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False


def read_table(path: Path, name: str) -> pa.Table | None:
    with zipfile.ZipFile(path) as archive:
        if name not in archive.namelist():
            return None
        return pa.ipc.open_stream(archive.read(name)).read_all()


def read_tracebacks(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        return archive.read(FAILURES_FILE).decode()


def read_precoders(path: Path) -> Complex:
    with zipfile.ZipFile(path) as archive, archive.open(_PRECODERS) as member:
        return np.lib.format.read_array(member)
