"""Plain HDF5 files. A variable is a dataset, named by its path, with the axes that h5py shows."""

import math
from functools import partial
from typing import Any

import h5py
import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.files import contents
from cfisac_ray.files.contents import EntryCounter, Node, Numbers, Unusable, Variables

ELSEWHERE = Unusable("a link to data elsewhere, which is not followed")
# HDF5 long had no complex type, so each program stores a pair of fields under names of its own.
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))


def variables(file: h5py.File) -> Variables:
    found: Variables = {}
    counter, groups, seen = EntryCounter(), [("", file["/"])], {file["/"]}
    for prefix, group in groups:
        counter.add(len(group), prefix.count("/"))
        for name in group:
            if not is_stored_here(group, name):
                found[f"{prefix}{name}"] = lambda: ELSEWHERE
            elif not isinstance(item := group[name], h5py.Group):
                found[f"{prefix}{name}"] = partial(_variable, file, item.ref)
            elif item not in seen:  # a group may hold itself
                seen.add(item)
                groups.append((f"{prefix}{name}/", item))
    return found


def is_stored_here(group: Any, name: str) -> bool:
    return isinstance(group.get(name, getlink=True), h5py.HardLink)


def why_unusable(item: Any) -> Unusable | None:
    """What must be ruled out before any of an item's values are read."""
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return Unusable("not an array")
    if item.is_virtual or item.external:
        return ELSEWHERE
    # A chunk is expanded whole, and may be far larger than its array.
    contents.check_bytes(math.prod(item.chunks or ()) * item.dtype.itemsize)
    return None


def numbers(file: h5py.File, item: h5py.Dataset) -> Numbers | Unusable:
    dtype = item.dtype
    parts = tuple(name.lower() for name in dtype.names or ())
    is_pair = parts in _PART_NAMES and all(dtype[name].kind in "iuf" for name in dtype.names)
    if not is_pair and dtype.kind not in "biufc":
        return contents.TEXT if h5py.check_string_dtype(dtype) else Unusable(f"of type {dtype}")
    load = partial(_load, file, item.ref)
    return Numbers(item.shape, is_pair or dtype.kind == "c", load, is_logical=dtype.kind == "b")


def _variable(file: h5py.File, reference: h5py.Reference) -> Node:
    item = file[reference]
    return why_unusable(item) or numbers(file, item)


def _load(file: h5py.File, reference: h5py.Reference) -> Complex:
    stored = np.asarray(file[reference][()])
    if not stored.dtype.names:
        return stored
    real, imaginary = stored.dtype.names
    return contents.joined(stored[real], stored[imaginary])
