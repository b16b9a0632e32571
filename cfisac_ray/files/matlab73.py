"""MATLAB's v7.3 MAT-files: HDF5, with every array's axes in reverse order."""

import math
from functools import partial
from typing import Any

import h5py
import numpy as np

from cfisac_ray.files import contents, hdf5
from cfisac_ray.files.contents import Cells, EntryCounter, Node, Numbers, Struct, Variables

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical", "canonical empty")


def variables(file: h5py.File) -> Variables:
    # MATLAB keeps the contents of cells and objects in groups whose names start with '#'.
    return {name: partial(_variable, file, name) for name in file if not name.startswith("#")}


def _variable(file: h5py.File, name: str) -> Node:
    return _member(file, file, name, EntryCounter(), 0)


def _member(file: h5py.File, group: Any, name: str, counter: EntryCounter, depth: int) -> Node:
    if not hdf5.is_stored_here(group, name):
        return hdf5.ELSEWHERE
    return _node(file, group[name], counter, depth)


def _node(file: h5py.File, item: Any, counter: EntryCounter, depth: int) -> Node:
    matlab_class = item.attrs.get("MATLAB_class", "")
    if isinstance(matlab_class, bytes):
        matlab_class = matlab_class.decode(errors="replace")
    if "MATLAB_sparse" in item.attrs:
        return contents.SPARSE
    if matlab_class not in ("", "cell", "struct") and not matlab_class.startswith(_NUMERIC_CLASSES):
        return contents.TEXT if matlab_class == "char" else contents.OBJECT
    if isinstance(item, h5py.Group):
        # A struct array is a group too: each of its fields is stored as a cell array would be.
        counter.add(len(item), depth)
        return Struct({name: _member(file, item, name, counter, depth + 1) for name in item})
    if unusable := hdf5.why_unusable(item):
        return unusable

    shape = item.shape[::-1]
    if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
        counter.add(math.prod(shape), depth)
        entries = [_node(file, file[entry], counter, depth + 1) for entry in np.ravel(item[()])]
        return Cells(shape, entries)
    stored = hdf5.numbers(file, item)
    if not isinstance(stored, Numbers):
        return stored
    if item.attrs.get("MATLAB_empty"):
        return _empty(item)
    is_logical = stored.is_logical or matlab_class == "logical"
    return Numbers(shape, stored.is_complex, lambda: stored.load().T, is_logical=is_logical)


def _empty(item: Any) -> Numbers:
    """In place of an empty array, MATLAB stores its shape."""
    shape = tuple(int(size) for size in np.ravel(item[()])) if item.size <= 64 else ()
    if min(shape, default=1) != 0:
        raise ValueError("an empty array's shape is not valid")
    return Numbers(shape, False, partial(np.empty, shape))
