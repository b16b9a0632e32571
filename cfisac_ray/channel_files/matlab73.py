"""MATLAB's v7.3 MAT-files: HDF5, with every array's axes in reverse order."""

import math
from functools import partial
from typing import Any

import h5py
import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.channel_files import contents
from cfisac_ray.channel_files.contents import (
    Cells,
    EntryCounter,
    Node,
    Numbers,
    Struct,
    Unusable,
    Variables,
)

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "canonical empty")
_ELSEWHERE = Unusable("a link to data elsewhere, which is not followed")


def variables(file: h5py.File) -> Variables:
    # MATLAB keeps the contents of cells and objects in groups whose names start with '#'.
    return {name: partial(_variable, file, name) for name in file if not name.startswith("#")}


def _variable(file: h5py.File, name: str) -> Node:
    return _member(file, file, name, EntryCounter(), 0)


def _member(file: h5py.File, group: Any, name: str, counter: EntryCounter, depth: int) -> Node:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        return _ELSEWHERE
    return _node(file, group[name], counter, depth)


def _node(file: h5py.File, item: Any, counter: EntryCounter, depth: int) -> Node:
    matlab_class = item.attrs.get("MATLAB_class", "")
    if isinstance(matlab_class, bytes):
        matlab_class = matlab_class.decode(errors="replace")
    if "MATLAB_sparse" in item.attrs:
        return contents.SPARSE
    if matlab_class not in ("", "cell", "struct") and not matlab_class.startswith(_NUMERIC_CLASSES):
        others = {"char": contents.TEXT, "logical": contents.LOGICAL}
        return others.get(matlab_class, contents.OBJECT)
    if isinstance(item, h5py.Group):
        # A struct array is a group too: each of its fields is stored as a cell array would be.
        counter.add(len(item), depth)
        return Struct({name: _member(file, item, name, counter, depth + 1) for name in item})
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return contents.OBJECT
    if item.is_virtual or item.external:
        return _ELSEWHERE
    # A chunk is expanded whole, and may be far larger than its array.
    contents.check_bytes(math.prod(item.chunks or ()) * item.dtype.itemsize)

    shape = item.shape[::-1]
    if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
        counter.add(math.prod(shape), depth)
        entries = [_node(file, file[entry], counter, depth + 1) for entry in np.ravel(item[()])]
        return Cells(shape, entries)
    parts = item.dtype.names
    is_pair = parts == ("real", "imag") and all(item.dtype[part].kind in "iuf" for part in parts)
    if not is_pair and item.dtype.kind not in "iufc":
        return Unusable(f"of type {item.dtype}")
    if item.attrs.get("MATLAB_empty"):
        return _empty(item)
    return Numbers(shape, is_pair or item.dtype.kind == "c", partial(_load, file, item.ref))


def _empty(item: Any) -> Numbers:
    """In place of an empty array, MATLAB stores its shape."""
    shape = tuple(int(size) for size in np.ravel(item[()])) if item.size <= 64 else ()
    if min(shape, default=1) != 0:
        raise ValueError("an empty array's shape is not valid")
    return Numbers(shape, False, partial(np.empty, shape))


def _load(file: h5py.File, reference: h5py.Reference) -> Complex:
    stored = np.asarray(file[reference][()]).T
    if not stored.dtype.names:
        return stored
    values = stored["real"].astype(np.complex128)
    values.imag = stored["imag"]
    return values
