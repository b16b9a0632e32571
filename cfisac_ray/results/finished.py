"""Reads the Parquet tables of a finished study, each only if it is as it was written."""

import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cfisac_ray.arrays import Complex
from cfisac_ray.errors import InputError
from cfisac_ray.results import layout
from cfisac_ray.results.manifest import (
    FileRecord,
    Manifest,
    VariantRecord,
    located,
    sweep_types,
    table_files,
)
from cfisac_ray.results.shards import Notes, Traceback, rows_of

if TYPE_CHECKING:
    import pyarrow.dataset as ds


def schema_of(name: str, manifest: Manifest) -> pa.Schema:
    """All the columns of a study's table. A user's score replaces the built-in one of its name."""
    if name == layout.NODES:
        return pa.schema(layout.columns_of(name).items())
    own = dict.fromkeys(manifest["provenance"]["user_columns"].get(name, ()), "double")
    built_in = {key: kind for key, kind in layout.columns_of(name).items() if key not in own}
    columns = {"protocol": "string", **sweep_types(manifest), **built_in, **own, "variant": "int64"}
    return pa.schema(columns.items())


def file_record(path: Path) -> FileRecord:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
        return FileRecord(bytes=file.tell(), crc32=checksum)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns what goes wrong with the file into an error that names it."""
    try:
        yield
    except (OSError, UnicodeError, pa.ArrowException) as error:
        cause = f"cannot be read: {error}" if path.exists() else "missing"
        raise InputError(f"{path}: {cause}") from None


class _RowGroup(NamedTuple):
    number: int
    first_drop: int
    last_drop: int


class FinishedTables:
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self._checked: dict[str, int] = {}  # when each file was written
        self._datasets: dict[str, ds.Dataset] = {}
        self._indexes: dict[str, tuple[pq.FileMetaData, dict[int, list[_RowGroup]]]] = {}
        self._last_read: dict[str, tuple[int, pa.Table]] = {}

    def path(self, file: str) -> Path:
        """Raises if the file differs from its checksum. The host's tables have none."""
        path, records = located(self.folder, file), self.manifest["provenance"]["files"]
        if file in records:
            with reading(path):
                written = path.stat().st_mtime_ns
                if self._checked.get(file) != written and file_record(path) != records[file]:
                    raise InputError(f"{path}: damaged, or changed since the study was loaded")
            self._checked[file] = written
        return path

    def read(
        self, name: str, columns: Sequence[str] | None = None, where: pc.Expression | None = None
    ) -> pa.Table:
        """Rows are in the order of their variants and drops. A filter on `variant` reads little."""
        dataset, wanted = self.dataset(name), None if columns is None else list(columns)
        with reading(self.folder / layout.stored_as(name)):
            return dataset.to_table(wanted, where, batch_readahead=0, use_threads=False)

    def dataset(self, name: str) -> "ds.Dataset":
        """With every column of `schema_of`. One that is newer than the folder is empty."""
        if name not in table_files(self.manifest):
            section = "selection" if name == layout.ROLES else "sensing"
            raise InputError(f"{self.folder}: the study has no [{section}], so it has no {name}")
        self.path(layout.stored_as(name))  # the study may have grown since the last read
        if name not in self._datasets:
            self._datasets[name] = self._opened(name)
        return self._datasets[name]

    def damaged_files(self) -> list[str]:
        """Those that are missing, or not of the size that was written. It reads none of them."""
        return [
            file
            for file, record in self.manifest["provenance"]["files"].items()
            if not (path := located(self.folder, file)).is_file()
            or path.stat().st_size != record["bytes"]
        ]

    def _opened(self, name: str) -> "ds.Dataset":
        import pyarrow.dataset as ds  # it brings in pandas

        path = self.path(layout.stored_as(name))
        with reading(path):
            return ds.dataset(path, schema_of(name, self.manifest), format="parquet")

    def require_whole(self) -> None:
        for file in self.manifest["provenance"]["files"]:
            self.path(file)
        for name in layout.HOST_TABLES:
            self.whole(name)

    def whole(self, name: str, columns: list[str] | None = None) -> pa.Table:
        path = self.path(layout.stored_as(name))
        with reading(path), pq.ParquetFile(path) as file:
            return file.read(columns, use_threads=False)

    def variants(self) -> Iterator["FinishedVariant"]:
        provenance = self.manifest["provenance"]
        failures: dict[int, set[tuple[int, str]]] = defaultdict(set)
        for name in {layout.RUNS, layout.SENSING_RUNS}.intersection(table_files(self.manifest)):
            runs = self.whole(name, ["variant", "drop", "status", "failure_kind"])
            for row in runs.filter(pc.equal(runs["status"], "failed")).to_pylist():
                failures[row["variant"]].add((row["drop"], row["failure_kind"]))
        tracebacks: dict[int, list[Traceback]] = defaultdict(list)
        for each in provenance["tracebacks"]:
            tracebacks[each["variant"]].append(Traceback(each["drop"], each["text"]))
        for variant in provenance["variants"]:
            number = variant["variant"]
            streams = self.precoders(variant).shape[-1] if variant["precoders_file"] else 0
            own = sorted(failures[number]), tracebacks[number]
            yield FinishedVariant(self, variant, Notes(provenance["user_columns"], streams, *own))

    def rows(self, name: str, variant: int, drops: range) -> Iterator[pa.Table]:
        """A row group at a time. The last one is kept, since the next drops often lie in it too."""
        file = layout.stored_as(name)
        if name not in self._indexes:
            metadata = pq.read_metadata(self.path(file))
            self._indexes[name] = metadata, _row_groups(metadata, layout.drop_column(name))
        metadata, groups = self._indexes[name]
        for number, first_drop, last_drop in groups[variant]:
            if first_drop < drops.stop and last_drop >= drops.start:
                if name not in self._last_read or self._last_read[name][0] != number:
                    with pq.ParquetFile(self.path(file), metadata=metadata) as parquet:
                        table = parquet.read_row_group(number, use_threads=False)
                    self._last_read[name] = number, table
                table = self._last_read[name][1]
                first, stop = np.searchsorted(table["variant"].to_numpy(), [variant, variant + 1])
                yield rows_of(drops, name, table[first:stop])

    def precoders(self, variant: VariantRecord) -> Complex:
        """(drops, R, N, M, S), mapped from the archive, in which they lie uncompressed."""
        with self.path(f"{layout.PRECODERS_FOLDER}/{variant['precoders_file']}").open("rb") as file:
            file.seek(file.read(1000).index(np.lib.format.MAGIC_PREFIX))
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            shape = (variant["drops"], variant["realizations"], *shape[-3:])
            return np.memmap(file, dtype, "r", file.tell(), shape)


class FinishedVariant:
    """One variant's part of the tables. It is read as a `StoredShard` is."""

    def __init__(self, tables: FinishedTables, variant: VariantRecord, notes: Notes) -> None:
        self._tables, self.variant, self.notes = tables, variant, notes
        self.drops = range(variant["drops"])

    def tables(self, names: Collection[str], drops: range) -> Iterator[tuple[str, pa.Table]]:
        for name in table_files(self._tables.manifest):
            if name in names and name != layout.NODES:
                for table in self._tables.rows(name, self.variant["variant"], drops):
                    yield name, table

    def precoders(self, drops: range) -> Complex:
        return self._tables.precoders(self.variant)[drops.start : drops.stop]


def _row_groups(metadata: pq.FileMetaData, drop_column: str) -> dict[int, list[_RowGroup]]:
    """Those that may hold rows of each variant."""
    of_variant, of_drop = map(metadata.schema.names.index, ("variant", drop_column))
    groups: dict[int, list[_RowGroup]] = defaultdict(list)
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        variants, drops = (group.column(each).statistics for each in (of_variant, of_drop))
        for variant in range(variants.min, variants.max + 1):
            groups[variant].append(_RowGroup(number, drops.min, drops.max))
    return groups
