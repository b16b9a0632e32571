"""Joins the shards into the result files, holding one shard in memory at a time."""

import csv
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cfisac_ray.results import shards
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.cells import escaped, sweep_cell
from cfisac_ray.results.layout import COLUMNS, FAILURES_FILE, PRECODERS_FOLDER
from cfisac_ray.results.manifest import Manifest, sweep_types

_TRACEBACKS_PER_VARIANT = 3


def merge(folder: Path, manifest: Manifest, paths_by_variant: Sequence[Sequence[Path]]) -> None:
    variants = manifest["provenance"]["variants"]
    types = sweep_types(manifest)
    leading = pa.schema([("protocol", "string"), *types.items()])
    labels = [
        [each["label"], *(sweep_cell(each["point"].get(key), kind) for key, kind in types.items())]
        for each in variants
    ]

    def tables(name: str) -> Iterator[tuple[int, pa.Table]]:
        for variant, paths in enumerate(paths_by_variant):
            for path in paths:
                if (table := shards.read_table(path, name)) is not None:
                    yield variant, table

    for name in COLUMNS:
        with atomically(folder / name) as draft:
            if name == "nodes.csv":
                rows = (row for _, table in tables(name) for row in _rows(table, COLUMNS[name]))
                _write_csv(draft, list(COLUMNS[name]), dict.fromkeys(rows))
            elif name.endswith(".csv"):
                columns = dict.fromkeys(COLUMNS[name])
                if name == "runs.csv":
                    for _, table in tables(name):
                        columns |= dict.fromkeys(table.column_names)
                cells = [tuple(map(_cell, each)) for each in labels]
                rows = (
                    (*cells[variant], *row, variant)
                    for variant, table in tables(name)
                    for row in _rows(table, columns)
                )
                _write_csv(draft, [*leading.names, *columns, "variant"], rows)
            else:
                _write_parquet(draft, name, leading, labels, tables(name))

    _write_failures(folder / FAILURES_FILE, variants, paths_by_variant)
    for variant, paths in zip(variants, paths_by_variant, strict=True):
        if variant["precoders_file"]:
            _write_precoders(folder / PRECODERS_FOLDER / variant["precoders_file"], paths)


def _cell(value: Any) -> Any:
    return escaped(value) if isinstance(value, str) else value


def _rows(table: pa.Table, names: Iterable[str]) -> Iterator[tuple[Any, ...]]:
    columns = []
    for name in names:
        if name not in table.column_names:
            columns.append([None] * len(table))
            continue
        column = table[name]
        values = column.to_pylist() if column.null_count else column.to_numpy().tolist()
        if pa.types.is_string(column.type):
            cells = {text: _cell(text) for text in set(values)}
            values = [cells[text] for text in values]
        columns.append(values)
    return zip(*columns, strict=True)


def _write_csv(path: Path, header: list[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(escaped, header))
        writer.writerows(rows)


def _write_parquet(
    path: Path,
    name: str,
    leading: pa.Schema,
    labels: list[list[Any]],
    tables: Iterable[tuple[int, pa.Table]],
) -> None:
    schema = pa.schema([*leading, *shards.schema_of(name), ("variant", "int64")])
    with pq.ParquetWriter(path, schema, compression="zstd") as writer:
        for variant, table in tables:
            front = [
                pa.repeat(pa.scalar(value, column.type), len(table))
                for value, column in zip(labels[variant], leading, strict=True)
            ]
            columns = [*front, *table.columns, pa.repeat(variant, len(table))]
            writer.write_table(pa.Table.from_arrays(columns, schema=schema))


def _write_failures(
    path: Path, variants: list[dict[str, Any]], paths_by_variant: Sequence[Sequence[Path]]
) -> None:
    sections = []
    for variant, paths in zip(variants, paths_by_variant, strict=True):
        texts = list(filter(None, map(shards.read_tracebacks, paths)))
        sections += [f"{variant['label']}: {text}" for text in texts[:_TRACEBACKS_PER_VARIANT]]
    if sections:
        with atomically(path) as draft:
            draft.write_text("\n".join(sections), encoding="utf-8")


def _write_precoders(path: Path, shard_paths: Sequence[Path]) -> None:
    shapes = [shards.read_precoders(each).shape for each in shard_paths]
    streams = max(shape[-1] for shape in shapes)
    shape = (sum(shape[0] for shape in shapes), *shapes[0][1:-1], streams)
    with (
        atomically(path) as draft,
        zipfile.ZipFile(draft, "w") as archive,
        archive.open("W.npy", "w", force_zip64=True) as member,
    ):
        header = {"descr": "<c16", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
        for each in shard_paths:
            block = shards.read_precoders(each)
            padding = [(0, 0)] * (block.ndim - 1) + [(0, streams - block.shape[-1])]
            member.write(np.pad(block, padding).astype("<c16").tobytes())
