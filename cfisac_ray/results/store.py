"""Everything that a folder holds of a study, drop by drop, and how it becomes the tables.

A drop's results lie in the finished tables or in a shard, and the newest count. Nothing is changed
on disk but by adding a shard, until `write` makes all the files anew from what counts.
"""

import json
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cfisac_ray.errors import InputError
from cfisac_ray.results import layout
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.cells import sweep_cell
from cfisac_ray.results.finished import FinishedTables, FinishedVariant, file_record, schema_of
from cfisac_ray.results.manifest import (
    Manifest,
    TracebackRecord,
    VariantRecord,
    is_finished,
    sweep_types,
    table_files,
    write_manifest,
)
from cfisac_ray.results.shards import TRACEBACKS_KEPT, StoredShard, notes_in
from cfisac_ray.results.writers import PrecoderWriter, TableWriter

Source = StoredShard | FinishedVariant
#: Consecutive drops, and where their results are.
Piece = tuple[range, Source]

_NOWHERE = -1
_WARNINGS_FILE, _INPUTS_FILE = "warnings.json", "inputs.json"


class StoredVariant:
    """Where each of one variant's drops is stored."""

    def __init__(self) -> None:
        self._sources: list[Source] = []
        self._source_of_drop = np.full(0, _NOWHERE)
        #: The kinds of failure in each drop in which a run or its sensing failed.
        self.failures: dict[int, set[str]] = {}

    def add(self, source: Source) -> None:
        self._places(source.drops)[:] = len(self._sources)
        self._sources.append(source)
        for drop in source.drops if self.failures else ():
            self.failures.pop(drop, None)
        for drop, kind in source.notes.failures:
            self.failures.setdefault(drop, set()).add(kind)

    def forget_failures(self, is_retried: Callable[[set[str]], bool]) -> None:
        for drop in [drop for drop, kinds in self.failures.items() if is_retried(kinds)]:
            self._source_of_drop[drop] = _NOWHERE
            del self.failures[drop]

    def count(self, drops: range) -> int:
        return int((self._places(drops) != _NOWHERE).sum())

    def pieces(self, drops: range) -> list[Piece]:
        stretches = self._stretches(drops)
        return [(own, self._sources[place]) for own, place in stretches if place != _NOWHERE]

    def gaps(self, drops: range) -> list[range]:
        return [own for own, place in self._stretches(drops) if place == _NOWHERE]

    def _stretches(self, drops: range) -> Iterator[tuple[range, int]]:
        places = self._places(drops)
        edges = [0, *(np.flatnonzero(np.diff(places)) + 1).tolist(), len(places)]
        return ((drops[first:stop], places[first]) for first, stop in pairwise(edges))

    def _places(self, drops: range) -> Any:
        if (known := len(self._source_of_drop)) < drops.stop:
            more = np.full(max(drops.stop - known, known), _NOWHERE)
            self._source_of_drop = np.concatenate([self._source_of_drop, more])
        return self._source_of_drop[drops.start : drops.stop]


class Store:
    """Variants go by their fingerprints, so results stay valid when the study grows."""

    def __init__(self, folder: Path, stored: Manifest | None) -> None:
        """With no `stored` manifest, the folder counts as empty."""
        self._partial = folder / layout.PARTIAL_FOLDER
        self._variants: dict[str, StoredVariant] = defaultdict(StoredVariant)
        self._finished: FinishedTables | None = None
        self._next_shard = 0
        self._discarded: set[str] = set()  # and not yet marked as such on disk
        #: Why the finished tables cannot be used, if that is so.
        self.damage = ""
        #: What was logged while the stored runs were made.
        self.warnings: list[str] = []
        #: By path, the state of each file that plug-ins read for them; empty if it had several.
        self.input_files: dict[str, str] = {}
        if stored is not None:
            if is_finished(stored):
                self._take_tables(FinishedTables(folder, stored))
            self._take_shards()

    def of(self, variant: VariantRecord) -> StoredVariant:
        return self._variants[variant["fingerprint"]]

    def discard(self, variant: VariantRecord) -> None:
        """Its first new shard comes after a mark, so that a stop never mixes old runs with new."""
        self._variants.pop(variant["fingerprint"], None)
        self._discarded.add(variant["fingerprint"])

    def borrow(self, tables: FinishedTables) -> None:
        """Takes from another folder the variants of which this one has nothing."""
        for each in tables.variants():
            if not self.of(each.variant).count(each.drops):
                self.of(each.variant).add(each)
        self.warnings = [
            *dict.fromkeys(self.warnings + tables.manifest["provenance"]["run_warnings"])
        ]

    def add(self, variant: VariantRecord, drops: range, content: bytes) -> StoredShard:
        if (fingerprint := variant["fingerprint"]) in self._discarded:
            with atomically(self._partial / f"{self._next_shard:09}-{fingerprint}.stale") as draft:
                draft.touch()
            self._discarded.remove(fingerprint)
            self._next_shard += 1
        name = f"{self._next_shard:09}-{variant['fingerprint']}-{drops[0]}-{drops[-1]}.zip"
        shard = StoredShard(self._partial / name, drops, notes_in(content))
        scores = {score for own in shard.notes.user_columns.values() for score in own}
        if clash := scores.intersection(variant["point"]):
            raise InputError(f"scores: {min(clash)!r} is a swept key, and cannot name a score")
        with atomically(self._partial / name) as draft:
            draft.write_bytes(content)
        self._next_shard += 1
        self.of(variant).add(shard)
        return shard

    def add_warning(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            with atomically(self._partial / _WARNINGS_FILE) as draft:
                draft.write_text(json.dumps(self.warnings), encoding="utf-8")

    def add_input_files(self, states: dict[str, str]) -> None:
        if new := states.items() - self.input_files.items():
            self.input_files |= {x: "" if x in self.input_files else state for x, state in new}
            with atomically(self._partial / _INPUTS_FILE) as draft:
                draft.write_text(json.dumps(self.input_files), encoding="utf-8")

    def is_all_in_tables(self, manifest: Manifest) -> bool:
        """Whether the finished tables hold every drop, and no shard holds a newer one."""
        for variant in manifest["provenance"]["variants"]:
            drops = range(variant["drops"])
            pieces = self.of(variant).pieces(drops)
            if [own for own, source in pieces if isinstance(source, FinishedVariant)] != [drops]:
                return False
        return True

    def begun_part(self, manifest: Manifest) -> Manifest:
        """The study cut down to the first drops that are stored.

        The protocols of a sweep point keep the same drops, so that they can be compared. One that
        has none is left out.
        """
        begun: list[VariantRecord] = []
        drops_by_world: dict[int, int] = {}
        for variant in manifest["provenance"]["variants"]:
            gaps = self.of(variant).gaps(range(variant["drops"]))
            if drops := gaps[0].start if gaps else variant["drops"]:
                world = variant["world"]
                drops_by_world[world] = min(drops, drops_by_world.get(world, drops))
                begun.append(variant.copy())
        for number, variant in enumerate(begun):
            variant["variant"], variant["drops"] = number, drops_by_world[variant["world"]]
        return {**manifest, "provenance": {**manifest["provenance"], "variants": begun}}

    def write(self, folder: Path, manifest: Manifest) -> None:
        """Writes all the files of a study whose drops are stored."""
        variants = manifest["provenance"]["variants"]
        pieces = [self.of(each).pieces(range(each["drops"])) for each in variants]
        provenance = manifest["provenance"].copy()
        provenance["run_warnings"] = self.warnings
        provenance["input_files"] = dict(sorted(self.input_files.items()))
        provenance["user_columns"] = _user_columns(pieces)
        provenance["tracebacks"] = _tracebacks(pieces)
        manifest = {**manifest, "provenance": provenance}

        self._write_tables(folder, manifest, pieces)
        files = [
            layout.stored_as(name)
            for name in table_files(manifest)
            if name not in layout.HOST_TABLES
        ]
        for variant, own in zip(variants, pieces, strict=True):
            if name := variant["precoders_file"]:
                files.append(f"{layout.PRECODERS_FOLDER}/{Path(name).name}")
                _write_precoders(folder / files[-1], variant, own)
        provenance["files"] = {file: file_record(folder / file) for file in files}
        if records := provenance["tracebacks"]:
            sections = (f"{variants[each['variant']]['label']}: {each['text']}" for each in records)
            with atomically(folder / layout.FAILURES_FILE) as draft:
                draft.write_text("\n".join(sections), encoding="utf-8", errors="backslashreplace")
        write_manifest(folder, manifest)

    def _take_tables(self, tables: FinishedTables) -> None:
        try:
            tables.require_whole()
        except InputError as error:
            self.damage = str(error)
            return
        self._finished = tables
        self.warnings = list(tables.manifest["provenance"]["run_warnings"])
        self.input_files = dict(tables.manifest["provenance"].get("input_files", {}))
        for each in tables.variants():
            self.of(each.variant).add(each)

    def _take_shards(self) -> None:
        for path in sorted(self._partial.glob("*.*")):
            if name := re.fullmatch(r"(\d+)-(\w+)\.stale", path.name):
                self._next_shard = int(name[1]) + 1
                self._variants.pop(name[2], None)
            elif name := re.fullmatch(r"(\d+)-(\w+)-(\d+)-(\d+)\.zip", path.name):
                self._next_shard = int(name[1]) + 1
                with suppress(OSError, KeyError, zipfile.BadZipFile):  # its drops are run again
                    drops = range(int(name[3]), int(name[4]) + 1)
                    self._variants[name[2]].add(StoredShard(path, drops, notes_in(path)))
        with suppress(FileNotFoundError):
            self.warnings = json.loads((self._partial / _WARNINGS_FILE).read_bytes())
        with suppress(FileNotFoundError):
            self.input_files = json.loads((self._partial / _INPUTS_FILE).read_bytes())

    def _write_tables(self, folder: Path, manifest: Manifest, pieces: list[list[Piece]]) -> None:
        provenance, swept = manifest["provenance"], sweep_types(manifest)
        nodes = [] if self._finished is None else [self._finished.whole(layout.NODES)]
        with ExitStack() as files:
            writers = {
                name: TableWriter(files, folder, name, schema_of(name, manifest))
                for name in table_files(manifest)
            }
            for variant, own in zip(provenance["variants"], pieces, strict=True):
                constants = {
                    key: sweep_cell(variant["point"].get(key), swept[key]) for key in swept
                }
                constants |= {"protocol": variant["label"], "variant": variant["variant"]}
                for drops, source in own:
                    for name, table in source.tables(layout.TABLES, drops):
                        if name == layout.NODES:
                            nodes += [] if table in nodes else [table]
                            continue
                        # Where a user's score has a column, the built-in one may not fill in.
                        users = set(provenance["user_columns"].get(name, ()))
                        emptied = users.difference(source.notes.user_columns.get(name, ()))
                        writers[name].write(table, constants, emptied)
                for writer in writers.values():
                    writer.end_variant()
            writers[layout.NODES].write(_distinct_rows(nodes, schema_of(layout.NODES, manifest)))
            for writer in writers.values():
                writer.flush()


def _distinct_rows(tables: list[pa.Table], schema: pa.Schema) -> pa.Table:
    rows = {tuple(row.values()): row for table in tables for row in table.to_pylist()}
    return pa.Table.from_pylist(list(rows.values()), schema)


def _user_columns(pieces: list[list[Piece]]) -> dict[str, list[str]]:
    """By table, in the order in which they first appear."""
    columns: dict[str, dict[str, None]] = defaultdict(dict)
    for _, source in (piece for own in pieces for piece in own):
        for name, own_columns in source.notes.user_columns.items():
            columns[name] |= dict.fromkeys(own_columns)
    return {name: list(columns[name]) for name in layout.TABLES if name in columns}


def _tracebacks(pieces: list[list[Piece]]) -> list[TracebackRecord]:
    """Those of each variant's first drops that have one."""
    records = []
    for number, own in enumerate(pieces):
        found = [x for drops, source in own for x in source.notes.tracebacks if x.drop in drops]
        for drop, text in found[:TRACEBACKS_KEPT]:
            records.append(TracebackRecord(variant=number, drop=drop, text=text))
    return records


def _write_precoders(path: Path, variant: VariantRecord, pieces: list[Piece]) -> None:
    with ExitStack() as files:
        streams = max(source.notes.streams for _, source in pieces)
        writer = PrecoderWriter(files, path, variant, streams)
        for drops, source in pieces:
            writer.write(source.precoders(drops))
