"""The shards of a study on disk, and which drops they cover."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans
from cfisac_ray.results.atomic import atomically, remove
from cfisac_ray.results.manifest import VariantRecord
from cfisac_ray.results.shards import Shard, ShardNotes, notes_if_whole, read_notes, read_shard


class StoredShard(NamedTuple):
    drops: range
    path: Path
    notes: ShardNotes

    def read(self) -> Shard:
        return read_shard(self.path, self.drops)


class ShardStore:
    """A file is named after its variant's fingerprint and its drops, so it stays valid when the
    study grows, and another study never takes it for its own."""

    def __init__(self, folder: Path, variants: Sequence[VariantRecord]) -> None:
        self._folder, self._variants = folder, variants
        self._shards: list[dict[int, StoredShard]] = [{} for _ in variants]  # by first drop
        self._is_stored = [np.zeros(variant["drops"], bool) for variant in variants]
        numbers = {variant["fingerprint"]: variant["variant"] for variant in variants}
        for path in sorted(folder.glob("*.zip")):
            if (name := re.fullmatch(r"(\w+)-(\d+)-(\d+)", path.stem)) and name[1] in numbers:
                variant, drops = numbers[name[1]], range(int(name[2]), int(name[3]) + 1)
                if drops in self.gaps(variant, drops) and (notes := notes_if_whole(path)):
                    self._enter(variant, StoredShard(drops, path, notes))

    def shards(self, variant: int) -> list[StoredShard]:
        """In the order of their drops."""
        return [shard for _, shard in sorted(self._shards[variant].items())]

    def stored_drops(self, variant: int) -> int:
        return int(self._is_stored[variant].sum())

    def gaps(self, variant: int, drops: range) -> list[range]:
        """The stretches of these drops that have no shard."""
        return list(_stretches(~self._is_stored[variant][drops.start : drops.stop], drops.start))

    def add(self, variant: int, drops: range, shard: bytes) -> ShardNotes:
        name = f"{self._variants[variant]['fingerprint']}-{drops[0]}-{drops[-1]}.zip"
        with atomically(self._folder / name) as draft:
            draft.write_bytes(shard)
        stored = StoredShard(drops, self._folder / name, read_notes(shard))
        self._enter(variant, stored)
        return stored.notes

    def discard(self, variant: int, unwanted: Callable[[StoredShard], Collection[int]]) -> None:
        """Removes the drops that `unwanted` names in each shard, and keeps the rest of it."""
        for stored in self.shards(variant):
            drops = stored.drops
            if not (removed := unwanted(stored)):
                continue
            del self._shards[variant][drops.start]
            self._is_stored[variant][drops.start : drops.stop] = False
            if kept := list(_stretches(~np.isin(drops, list(removed)), drops.start)):
                shard = stored.read()
                for part in kept:
                    self.add(variant, part, shard.part(part).to_bytes())
            remove(stored.path)

    def _enter(self, variant: int, stored: StoredShard) -> None:
        self._shards[variant][stored.drops.start] = stored
        self._is_stored[variant][stored.drops.start : stored.drops.stop] = True


def _stretches(flags: Booleans, first: int) -> Iterator[range]:
    """Those in which the flags are true, counting from `first`."""
    edges = (np.flatnonzero(np.diff(flags, prepend=False, append=False)) + first).tolist()
    return map(range, edges[::2], edges[1::2])
