"""Opens a channel file of any format, and finds its variables by name."""

import math
import re
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from cfisac_ray.arrays import Complex
from cfisac_ray.errors import InputError
from cfisac_ray.files import contents, matlab5, numpy_format
from cfisac_ray.files.contents import Node, Numbers, Unusable, Variables
from cfisac_ray.files.nesting import Entry, descend, list_entries

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB73_HEADER_BYTES = 512
# What zipfile, zlib, NumPy's header parser and h5py raise on bytes that make no sense.
_DAMAGE = (
    EOFError,
    LookupError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    struct.error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
_STEP = re.compile(r"\.[^.{}]+|\{\d{1,18}\}")


class ChannelFile:
    """An open file. A variable's name may step into structs, `a.b`, and cells, `a{1}`."""

    def __init__(self, format_name: str, variables: Variables) -> None:
        self.format_name = format_name
        self.is_matlab = format_name.startswith("MATLAB")
        self._variables = variables
        self._roots: dict[str, Node] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def find(self, name: str, key: str, *, may_be_logical: bool = False) -> Numbers:
        """The array `name`, not yet loaded. `key` is the setting that asked for it."""
        node = self._look_up(name)
        if isinstance(node, Numbers) and node.is_logical and not may_be_logical:
            node = Unusable("logical, not numeric")
        if node is None:
            raise InputError(f"channel.{key}: there is no variable {name!r}.\n{self.listing()}")
        if not isinstance(node, Numbers):
            what = node.what if isinstance(node, Unusable) else "a struct (name one of its fields)"
            raise InputError(f"channel.{key}: {name!r} is {what}.\n{self.listing()}")
        return replace(node, load=partial(_load, node, name))

    def peek(self, name: str) -> Numbers | None:
        """For the shape of `name`, if it is a numeric array."""
        node = self._look_up(name)
        return node if isinstance(node, Numbers) and not node.is_logical else None

    @cached_property
    def entries(self) -> list[Entry]:
        return [entry for name in self._variables for entry in self._entries_of(name)]

    def listing(self, most: int | None = 30) -> str:
        """The variables and their shapes, as lines of a message. Arrays come first."""
        entries = sorted(self.entries, key=lambda entry: math.prod(entry.shape or ()) <= 1)
        names = [printable(entry.name) for entry in entries[:most]]
        width = min(max(map(len, names), default=0), 40)
        lines = [
            f"  {name:{width}}  {printable(entry.description)}"
            for name, entry in zip(names, entries, strict=False)
        ]
        if len(entries) > len(names):
            lines.append(f"  and {len(entries) - len(names)} more, which `cfisac inspect` lists")
        return "\n".join(["The file holds:", *lines])

    def _entries_of(self, name: str) -> list[Entry]:
        try:
            root = self._roots.get(name) or self._root(name)
        except InputError:  # it matters only if the variable is asked for
            return [Entry(name, "damaged or truncated")]
        return list_entries(name, root)

    def _look_up(self, name: str) -> Node | None:
        name = name if name in self else name.removeprefix("/")  # as HDF5's tools show a path
        root = name if name in self else re.split(r"[.{]", name)[0]
        steps = _STEP.findall(name[len(root) :])
        if root not in self or root + "".join(steps) != name:
            return None
        if root not in self._roots:
            self._roots[root] = self._root(root)
        return descend(self._roots[root], steps)

    def _root(self, name: str) -> Node:
        with _reading(repr(name)):
            try:
                return self._variables[name]()
            except contents.TooLarge as error:
                return Unusable(str(error))


@contextmanager
def open_channel_file(path: Path) -> Iterator[ChannelFile]:
    """Tells the format from the first bytes. Any InputError raised within gets the file's name."""
    try:
        with ExitStack() as stack:
            yield _open(path, stack)
    except InputError as error:
        raise type(error)(f"{printable(str(path))}: {error}") from None


def printable(text: str) -> str:
    """Names come from the file, so they must not be able to start a line or steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _open(path: Path, stack: ExitStack) -> ChannelFile:
    try:
        if path.exists() and not path.is_file():
            raise OSError(0, "it is a folder" if path.is_dir() else "it is not a regular file")
        stream = stack.enter_context(path.open("rb"))
        start = stream.read(_MATLAB73_HEADER_BYTES + len(_HDF5_SIGNATURE))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the channel file (channel.path): {cause}") from None

    with _reading("the file"):
        if start.startswith(b"\x93NUMPY"):
            name, variables = "NumPy .npy", numpy_format.npy_variables(stream)
        elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            name, variables = "NumPy .npz", numpy_format.npz_variables(archive)
        elif start[_MATLAB73_HEADER_BYTES:] == _HDF5_SIGNATURE:
            from cfisac_ray.files import matlab73

            name, variables = "MATLAB v7.3", matlab73.variables(_open_hdf5(path, stack))
        elif start.startswith(_HDF5_SIGNATURE):
            from cfisac_ray.files import hdf5

            name, variables = "HDF5", hdf5.variables(_open_hdf5(path, stack))
        elif order := matlab5.BYTE_ORDERS.get(start[124 : matlab5.HEADER_BYTES]):
            name, variables = "MATLAB v5", matlab5.variables(stream, order)
        else:
            raise InputError(_why_unreadable(start))
    if not variables:
        raise InputError(f"the file holds no {name} variables")
    return ChannelFile(name, variables)


def _open_hdf5(path: Path, stack: ExitStack) -> Any:
    import h5py

    return stack.enter_context(h5py.File(path, "r", locking=False))


def _why_unreadable(start: bytes) -> str:
    if not start:
        return "the file is empty"
    causes = {
        b"MATLAB": "the file is damaged or truncated: it ends within its MATLAB header",
        b"version https://git-lfs": "this is a Git LFS pointer; fetch the data with `git lfs pull`",
        b"# Created by Octave": "this is Octave's text format; save it with `save -v7`",
        b"\x1f\x8b": "this is a gzip file; unpack it first",
        b"\x80": "this looks like a pickle, which is never loaded; save arrays with numpy.savez",
        _HDF5_SIGNATURE[:4]: "the file is damaged or truncated: it has no whole HDF5 signature",
    }
    unknown = "this is not a .npz, .npy, HDF5 or MATLAB file (saved with -v6, -v7 or -v7.3)"
    return next((cause for mark, cause in causes.items() if start.startswith(mark)), unknown)


@contextmanager
def _reading(subject: str) -> Iterator[None]:
    try:
        yield
    except contents.TooLarge as error:
        raise InputError(f"{subject} is {error}") from None
    except InputError:
        raise
    except _DAMAGE as error:
        detail = printable(str(error))[:200]
        raise InputError(f"{subject} is damaged or truncated ({detail})") from None


def _load(numbers: Numbers, name: str) -> Complex:
    with _reading(f"{name!r}, of shape {numbers.shape},"):
        contents.check_shape(numbers.shape)
        return numbers.load()
