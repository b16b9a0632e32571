"""Joins the shards into the result files, holding little more than one shard in memory."""

from contextlib import ExitStack
from pathlib import Path

import pyarrow as pa

from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.cells import sweep_cell
from cfisac_ray.results.checks import file_record, study_files
from cfisac_ray.results.layout import FAILURES_FILE, FORMAT_1_COLUMNS, PRECODERS_FOLDER
from cfisac_ray.results.manifest import (
    Manifest,
    TracebackRecord,
    VariantRecord,
    sweep_types,
    table_files,
    write_manifest,
)
from cfisac_ray.results.shard_store import ShardStore, StoredShard
from cfisac_ray.results.shards import TRACEBACKS_KEPT, USER_PREFIX
from cfisac_ray.results.writers import (
    CsvWriter,
    NodesWriter,
    ParquetWriter,
    PrecoderWriter,
    TableWriter,
)


def merge(folder: Path, manifest: Manifest, store: ShardStore) -> None:
    """Its last act marks the folder as finished."""
    variants, types = manifest["provenance"]["variants"], sweep_types(manifest)
    shards = [store.shards(variant["variant"]) for variant in variants]
    user_columns = _user_columns(shards)
    leading = pa.schema([("protocol", "string"), *types.items()])

    with ExitStack() as files:
        writers: dict[str, TableWriter] = {}
        for name in table_files(manifest):
            csv_writer = NodesWriter if name == "nodes.csv" else CsvWriter
            writer = csv_writer if name.endswith(".csv") else ParquetWriter
            writers[name] = writer(files, folder / name, name, leading, user_columns.get(name, []))
        for variant, own_shards in zip(variants, shards, strict=True):
            swept = [sweep_cell(variant["point"].get(key), kind) for key, kind in types.items()]
            for each in writers.values():
                each.start_variant(variant["variant"], [variant["label"], *swept])
            _write_variant(folder, variant, own_shards, writers)

    provenance = manifest["provenance"].copy()
    provenance["files"] = {name: file_record(folder / name) for name in study_files(manifest)}
    provenance["tracebacks"] = _write_failures(folder / FAILURES_FILE, variants, shards)
    provenance["user_columns"] = {
        name: [column.removeprefix(USER_PREFIX) for column in columns]
        for name, columns in user_columns.items()
    }
    write_manifest(folder, {**manifest, "provenance": provenance})


def _user_columns(shards: list[list[StoredShard]]) -> dict[str, list[str]]:
    """By file, in the order in which they first appear."""
    columns: dict[str, dict[str, None]] = {}
    for shard in (each for own in shards for each in own):
        for name, own_columns in shard.notes.user_columns.items():
            columns.setdefault(name, {}).update(dict.fromkeys(own_columns))
    return {name: list(columns[name]) for name in FORMAT_1_COLUMNS if name in columns}


def _write_variant(
    folder: Path, variant: VariantRecord, shards: list[StoredShard], writers: dict[str, TableWriter]
) -> None:
    with ExitStack() as files:
        precoders = None
        if name := variant["precoders_file"]:
            streams = max(each.notes.streams for each in shards)
            precoders = PrecoderWriter(files, folder / PRECODERS_FOLDER / name, variant, streams)
        for stored in shards:
            shard = stored.read()
            for name, table in shard.tables.items():
                writers[name].write(table)
            if precoders is not None and shard.precoders is not None:
                precoders.write(shard.precoders)
    for writer in writers.values():
        writer.end_variant()


def _write_failures(
    path: Path, variants: list[VariantRecord], shards: list[list[StoredShard]]
) -> list[TracebackRecord]:
    """The tracebacks of each variant's first drops that have one."""
    records = [
        TracebackRecord(variant=number, drop=each.drop, text=each.text)
        for number, own in enumerate(shards)
        for each in [each for shard in own for each in shard.notes.tracebacks][:TRACEBACKS_KEPT]
    ]
    if records:
        sections = (f"{variants[each['variant']]['label']}: {each['text']}" for each in records)
        with atomically(path) as draft:
            draft.write_text("\n".join(sections), encoding="utf-8", errors="backslashreplace")
    return records
