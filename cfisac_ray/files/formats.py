"""The variables of NumPy, MATLAB and HDF5 files. The first bytes choose the library."""

import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import psutil
from numpy.lib import format as npy

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.errors import InputError


@dataclass(frozen=True, slots=True)
class Numbers:
    """A numeric array that is not yet loaded, with the shape that its own program shows."""

    shape: tuple[int, ...]
    load: Callable[[], Complex]
    dtype: np.dtype[Any] | None = None  # None if only loading tells
    from_cells: bool = False
    ragged: frozenset[int] = frozenset()  # the axes on which shorter parts are filled with zeros


# A struct is a dict of nodes, and a cell or struct array is an object array of them. What cannot
# be used is a string, which completes the sentence "The variable is ...".
Node = Numbers | dict[str, Any] | np.ndarray[Any, Any] | str
Variables = dict[str, Callable[[], Node]]

TEXT = "text"
_SPARSE = "a sparse matrix (save it with full())"
_OBJECT = "a MATLAB object (save its numbers as a plain array)"
_ELSEWHERE = "a link to data elsewhere, which is not followed"
_SAVED_IN_TURNS = "holds several saves, one after another. Stack the arrays, and save them once"

_MATLAB5 = (b"\x00\x01IM", b"\x01\x00MI")  # the version and the byte order, at byte 124
_MATLAB73 = (b"\x00\x02IM", b"\x02\x00MI")
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "canonical empty")
_JULIA = "this is Julia's format, which reverses the axes; save it with NPZ.jl or MAT.jl"
_OCTAVE = "this is one of Octave's own formats; save it with `save -v7`"
_NOT_READ = {
    b"version https://git-lfs": "this is a Git LFS pointer; fetch the data with `git lfs pull`",
    b"# Created by Octave": _OCTAVE,
    b"Octave-1-": _OCTAVE,
    b"HDF5-based Julia": _JULIA,
    b"Julia data file": _JULIA,
    b"CDF": "this is netCDF 3; convert it with `nccopy -k nc4`",
    b"\x1f\x8b": "this is a gzip file; unpack it first",
    b"\x80": "this looks like a pickle, which is never loaded; save arrays with numpy.savez",
}
# HDF5 long had no complex type, so each program stores a pair of fields under names of its own.
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))
_NETCDF_UNWRITTEN = 9.969209968386869e36
# A value is held as it was stored, as complex128, and once more while it is rearranged.
_BYTES_PER_VALUE = 3 * 16


def open_variables(path: Path, stack: ExitStack) -> tuple[str, Variables]:
    """The name of the format, and the variables, which can be loaded until `stack` closes."""
    if not path.is_file():
        cause = "it is a folder or a device" if path.exists() else "No such file"
        raise InputError(f"cannot read the channel file (channel.path): {cause}")
    stream = stack.enter_context(path.open("rb"))
    start = stream.read(128)
    if not start:
        raise InputError("the file is empty")
    if start.startswith(npy.MAGIC_PREFIX):
        return "NumPy .npy", {"array": partial(_npy, lambda: path.open("rb"))}
    if start.startswith(b"PK"):
        return "NumPy .npz", _npz(stack.enter_context(zipfile.ZipFile(stream)))
    if start[124:] in _MATLAB5 and not start.startswith(b"\x89HDF"):
        return "MATLAB v5", _matlab5(stream)
    for mark, cause in _NOT_READ.items():
        if start.startswith(mark):
            raise InputError(cause)

    import h5py

    if not h5py.is_hdf5(path):
        raise InputError(
            "this is not a .npz, .npy, HDF5 or MATLAB file (saved with -v6, -v7 or -v7.3), or it "
            "is truncated. Save the arrays with numpy.savez, or with MATLAB's save"
        )
    file = stack.enter_context(h5py.File(path, "r", locking=False))
    if start.startswith(b"MATLAB") and start[124:] in _MATLAB73:
        # MATLAB keeps the contents of cells and objects in groups whose names start with '#'.
        names = [name for name in file if not name.startswith("#")]
        return "MATLAB v7.3", {name: partial(_matlab73, file, name) for name in names}
    return "HDF5", _hdf5(file)


def require_memory(shape: tuple[int, ...]) -> None:
    needed, memory = math.prod(shape) * _BYTES_PER_VALUE, psutil.virtual_memory().total
    if needed > memory:
        raise MemoryError(
            f"an array of the shape {shape} needs about {needed / 1e9:,.0f} GB of memory, and "
            f"this machine has {memory / 1e9:.0f} GB"
        )


def joined(real: Real, imaginary: Real) -> Complex:
    values = real.astype(complex)
    values.imag = imaginary
    return values


def _numbers(shape: tuple[int, ...], dtype: np.dtype[Any], load: Callable[[], Any]) -> Node:
    parts = dtype.names or ()
    if tuple(name.lower() for name in parts) in _PART_NAMES:

        def load_parts() -> Complex:
            stored = load()
            return joined(stored[parts[0]], stored[parts[1]])

        return Numbers(shape, load_parts, np.dtype(complex))
    if dtype.kind not in "biufc":
        return TEXT if dtype.kind in "SU" else f"of type {dtype}"
    return Numbers(shape, load, dtype)


def _npz(archive: zipfile.ZipFile) -> Variables:
    members = archive.infolist()
    if min((member.header_offset for member in members), default=0) > 0:
        raise InputError(f"the file {_SAVED_IN_TURNS}")
    return {
        member.filename.removesuffix(".npy"): partial(_npy, partial(archive.open, member))
        for member in members
        if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX/")
    }


def _npy(opened: Callable[[], IO[bytes]]) -> Node:
    with opened() as stream:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return "pickled Python objects, which are never loaded (save plain arrays)"

    def load() -> Complex:
        with opened() as stream:
            values = npy.read_array(stream, allow_pickle=False)
            rest = stream.read(len(npy.MAGIC_PREFIX))
        if rest == npy.MAGIC_PREFIX:
            raise ValueError(f"the file {_SAVED_IN_TURNS}")
        if rest:
            raise ValueError("more values follow than its header declares")
        return values

    return _numbers(shape, dtype, load)


def _matlab5(stream: IO[bytes]) -> Variables:
    from scipy.io.matlab import varmats_from_mat

    variables: Variables = {}
    # One variable at a time, since `whosmat` fails on a whole file that holds a string or a table.
    # SciPy calls each of those "None", and their data has no name.
    for name, own_file in varmats_from_mat(stream):
        if name in variables:
            raise InputError(f"{name!r} is there twice: the file {_SAVED_IN_TURNS}")
        if name not in ("None", ""):
            variables[name] = partial(_matlab5_variable, own_file)
    return variables


def _matlab5_variable(own_file: IO[bytes]) -> Node:
    from scipy.io import loadmat, whosmat

    [(name, shape, matlab_class)] = whosmat(own_file)

    def load() -> Any:
        values = loadmat(own_file, struct_as_record=False)[name]
        if not isinstance(values, np.ndarray):  # `whosmat` calls a sparse one logical, if it is
            raise ValueError(f"it is {_SPARSE}")
        if matlab_class == "logical":
            return values.astype(bool)
        # MATLAB stores whole numbers in the narrowest type that holds them.
        is_narrowed = matlab_class in ("double", "single") and values.dtype.kind in "iu"
        return values.astype(float) if is_narrowed else values

    if matlab_class in ("cell", "struct"):
        require_memory(shape)
        return _from_scipy(load())
    if matlab_class.startswith(_MATLAB_NUMBERS):
        return Numbers(shape, load)
    return {"char": TEXT, "sparse": _SPARSE}.get(matlab_class, _OBJECT)


def _from_scipy(value: Any) -> Node:
    if hasattr(value, "_fieldnames"):
        return {name: _from_scipy(getattr(value, name)) for name in value._fieldnames}
    if type(value) is not np.ndarray:
        return _SPARSE if hasattr(value, "toarray") else _OBJECT
    if not value.dtype.hasobject:
        return _numbers(value.shape, value.dtype, value.view)
    if value.size == 1 and hasattr(value.flat[0], "_fieldnames"):
        return _from_scipy(value.flat[0])
    return _cells(_from_scipy, value)


def _cells(node_of: Callable[[Any], Node], entries: np.ndarray[Any, Any]) -> Node:
    nodes = np.empty(entries.shape, object)
    for index, entry in np.ndenumerate(entries):
        nodes[index] = node_of(entry)
    return nodes


def _matlab73(parent: Any, key: Any) -> Node:
    """MATLAB stores every array with its axes in reverse order."""
    import h5py

    item = parent[key]
    matlab_class = np.asarray(item.attrs.get("MATLAB_class", ""), "U").item()
    if "MATLAB_sparse" in item.attrs:
        return _SPARSE
    if matlab_class not in ("", "cell", "struct") and not matlab_class.startswith(_MATLAB_NUMBERS):
        return TEXT if matlab_class == "char" else _OBJECT
    if isinstance(item, h5py.Group):
        # A struct array is a group too: each of its fields is stored as a cell array would be.
        return {name: _matlab73(item, name) for name in item}
    if item.attrs.get("MATLAB_empty"):
        shape = tuple(np.ravel(item).tolist())  # which is stored in place of the values
        return Numbers(shape, partial(np.zeros, shape))
    if h5py.check_ref_dtype(item.dtype):
        require_memory(item.shape)
        return _cells(partial(_matlab73, item.file), item[()].T)
    stored = _dataset(parent, key)
    if not isinstance(stored, Numbers):
        return stored
    dtype = np.dtype(bool) if matlab_class == "logical" else stored.dtype
    return Numbers(stored.shape[::-1], lambda: np.asarray(stored.load().T, dtype), dtype)


def _hdf5(file: Any) -> Variables:
    """A variable is a dataset, named by its path, with the axes that h5py shows."""
    import h5py

    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    variables: Variables = {}
    for name, link in links.items():
        if not isinstance(link, h5py.HardLink):
            variables[name] = lambda: _ELSEWHERE
        elif "OCTAVE_NEW_FORMAT" in file[name].attrs:
            raise InputError(_OCTAVE)
        elif isinstance(file[name], h5py.Dataset):
            variables[name] = partial(_dataset, file, name)
    return variables


def _dataset(parent: Any, key: Any) -> Node:
    import h5py

    item = parent[key]
    if item.shape is None or h5py.check_string_dtype(item.dtype):
        return TEXT
    if item.is_virtual or item.external:
        return _ELSEWHERE
    storage = item.id.get_create_plist()
    for number, *_ in map(storage.get_filter, range(storage.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            return (
                f"compressed with the HDF5 filter {number}, which h5py does not have (save it "
                "with gzip, or import hdf5plugin before you call cfisac_ray.run)"
            )
    if "_Unsigned" in item.attrs:
        return "of netCDF's type _Unsigned (save it as floats)"
    return _numbers(item.shape, item.dtype, partial(_unpacked, parent, key))


def _unpacked(parent: Any, key: Any) -> Complex:
    """By netCDF's conventions, which xarray follows. A missing value becomes NaN."""
    item = parent[key]
    values, attributes = np.asarray(item[()]), item.attrs
    marks = [attributes[name] for name in ("_FillValue", "missing_value") if name in attributes]
    if "DIMENSION_LIST" in attributes and values.dtype.kind == "f":
        marks.append(_NETCDF_UNWRITTEN)
    if marks and (is_missing := np.isin(values, np.hstack(marks))).any():
        values = np.where(is_missing, np.nan, values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        if values.dtype.names:
            raise ValueError("its two parts are scaled; save them as plain numbers")
        scale = np.asarray(attributes.get("scale_factor", 1), float).reshape(())
        values = values * scale + np.asarray(attributes.get("add_offset", 0), float).reshape(())
    return values
