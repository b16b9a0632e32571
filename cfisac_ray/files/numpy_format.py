"""NumPy's .npy and .npz files. Nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO

from numpy.lib import format as npy

from cfisac_ray.arrays import Complex
from cfisac_ray.files.contents import TEXT, Node, Numbers, Unusable, Variables

NPY_VARIABLE = "array"
_LONGEST_HEADER = 16_384


def npy_variables(stream: IO[bytes]) -> Variables:
    def rewound() -> AbstractContextManager[IO[bytes]]:
        stream.seek(0)
        return nullcontext(stream)

    return {NPY_VARIABLE: partial(_array, rewound, stream.seek(0, io.SEEK_END))}


def npz_variables(archive: zipfile.ZipFile) -> Variables:
    return {
        member.filename.removesuffix(".npy"): partial(_member, archive, member)
        for member in archive.infolist()
        if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX/")
    }


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Node:
    # zipfile puts no bound on how far one read expands with the other methods.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return Unusable("packed in a way that NumPy does not write (use numpy.savez_compressed)")
    return _array(partial(archive.open, member), member.file_size)


def _array(opened: Callable[[], AbstractContextManager[IO[bytes]]], size: int) -> Node:
    with opened() as stream:
        header = io.BytesIO(stream.read(_LONGEST_HEADER))
    first_version = npy.read_magic(header) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(header)
    if dtype.hasobject:
        return Unusable("pickled Python objects, which are never loaded (save plain arrays)")
    if dtype.kind not in "biufc":
        return TEXT if dtype.kind in "SU" else Unusable(f"of type {dtype}")
    if min(shape, default=0) < 0:
        raise ValueError(f"its header gives the shape {shape}")

    def load() -> Complex:
        declared, present = math.prod(shape) * dtype.itemsize, size - header.tell()
        if declared != present:
            raise ValueError(f"its header declares {declared:,} bytes, and {present:,} follow")
        with opened() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return Numbers(shape, dtype.kind == "c", load, is_logical=dtype.kind == "b")
