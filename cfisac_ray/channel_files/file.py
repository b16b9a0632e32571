"""Opens a channel file of any format, and finds its variables by name."""

import math
import re
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.channel_files import contents, matlab5, numpy_format
from cfisac_ray.channel_files.contents import Cells, Node, Numbers, Struct, Unusable, Variables
from cfisac_ray.errors import InputError

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB73_HEADER_BYTES = 512
_LISTED_CELLS = 4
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
_RAGGED = Unusable(
    "a cell or struct array whose entries differ in shape or kind (name one, as in name{1})"
)


@dataclass(frozen=True)
class Entry:
    """A line of a file's table of contents."""

    name: str
    description: str
    shape: tuple[int, ...] | None = None  # None where it cannot be used
    is_complex: bool = False


class ChannelFile:
    """An open file. A variable's name may step into structs, `a.b`, and cells, `a{1}`."""

    def __init__(self, format_name: str, variables: Variables) -> None:
        self.format_name = format_name
        self.is_matlab = format_name.startswith("MATLAB")
        self._variables = variables
        self._roots: dict[str, Node] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def find(self, name: str, key: str) -> Numbers:
        """The array `name`, not yet loaded. `key` is the setting that asked for it."""
        node = self._look_up(name)
        if node is None:
            raise InputError(f"channel.{key}: there is no variable {name!r}.\n{self.listing()}")
        if not isinstance(node, Numbers):
            what = node.what if isinstance(node, Unusable) else "a struct (name one of its fields)"
            raise InputError(f"channel.{key}: {name!r} is {what}.\n{self.listing()}")
        return replace(node, load=partial(_load, node, name))

    def peek(self, name: str) -> Numbers | None:
        """For the shape of `name`, if it is an array."""
        node = self._look_up(name)
        return node if isinstance(node, Numbers) else None

    @cached_property
    def entries(self) -> list[Entry]:
        return [
            entry
            for name in self._variables
            for entry in _entries(name, self._roots.get(name) or self._root(name))
        ]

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

    def _look_up(self, name: str) -> Node | None:
        root = name if name in self else re.split(r"[.{]", name)[0]
        steps = _STEP.findall(name[len(root) :])
        if root not in self or root + "".join(steps) != name:
            return None
        if root not in self._roots:
            self._roots[root] = self._root(root)
        return _descend(self._roots[root], steps)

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
        raise InputError(f"{printable(str(path))}: {error}") from None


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
            import h5py

            from cfisac_ray.channel_files import matlab73

            hdf5 = stack.enter_context(h5py.File(path, "r", locking=False))
            name, variables = "MATLAB v7.3", matlab73.variables(hdf5)
        elif order := matlab5.BYTE_ORDERS.get(start[124 : matlab5.HEADER_BYTES]):
            name, variables = "MATLAB v5", matlab5.variables(stream, order)
        else:
            raise InputError(_why_unreadable(start))
    if not variables:
        raise InputError(f"the file holds no {name} variables")
    return ChannelFile(name, variables)


def _why_unreadable(start: bytes) -> str:
    if not start:
        return "the file is empty"
    causes = {
        b"MATLAB": "the file is damaged or truncated: it ends within its MATLAB header",
        b"version https://git-lfs": "this is a Git LFS pointer; fetch the data with `git lfs pull`",
        b"# Created by Octave": "this is Octave's text format; save it with `save -v7`",
        b"\x1f\x8b": "this is a gzip file; unpack it first",
        b"\x80": "this looks like a pickle, which is never loaded; save arrays with numpy.savez",
        _HDF5_SIGNATURE: "this is HDF5, but not a MATLAB v7.3 file; save it with numpy.savez",
    }
    unknown = "this is not a .npz, .npy or MATLAB file (saved with -v6, -v7 or -v7.3)"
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


def _descend(node: Node, steps: list[str]) -> Node | None:
    """Follow the steps, through every entry of the cells that they do not index."""
    if isinstance(node, Unusable):
        return node
    if isinstance(node, Cells):
        if steps and steps[0].startswith("{"):
            index = int(steps[0][1:-1]) - 1
            return _descend(node.items[index], steps[1:]) if 0 <= index < len(node.items) else None
        return _stack(node.shape, [_descend(item, steps) for item in node.items])
    if not steps:
        return node
    if isinstance(node, Struct) and steps[0][1:] in node.fields:
        return _descend(node.fields[steps[0][1:]], steps[1:])
    return None


def _stack(shape: tuple[int, ...], items: list[Node | None]) -> Node | None:
    """One array, with the cell array's axes first.

    Axes of size one are left out. MATLAB adds and drops them freely, so between a cell's axes and
    its contents' they would shift the user's names onto the wrong axes.
    """
    if not items:
        return Unusable("an empty cell or struct array")
    arrays = [item for item in items if isinstance(item, Numbers)]
    if not arrays:
        return items[0]
    inner = _squeezed(arrays[0].shape)
    if len(arrays) < len(items) or any(_squeezed(array.shape) != inner for array in arrays):
        return _RAGGED
    is_complex = any(array.is_complex for array in arrays)

    def load() -> Complex:
        values = np.empty((len(arrays), *inner), np.complex128 if is_complex else np.float64)
        for index, array in enumerate(arrays):
            values[index] = array.load().reshape(inner)
        return values.reshape(_squeezed(shape) + inner, order="F")

    return Numbers(_squeezed(shape) + inner, is_complex, load, from_cells=True)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _entries(name: str, root: Node, steps: tuple[str, ...] = ()) -> Iterator[Entry]:
    node, label = _descend(root, list(steps)), name + "".join(steps)
    if isinstance(node, Numbers):
        kind = "complex" if node.is_complex else "real"
        size = "number" if math.prod(node.shape) == 1 else f"{node.shape}"
        note = ", from cells or a struct array" if node.from_cells else ""
        yield Entry(label, f"{kind} {size}{note}", node.shape, node.is_complex)
    elif isinstance(node, Struct):
        for field in node.fields:
            yield from _entries(name, root, (*steps, f".{field}"))
    elif node is _RAGGED:
        yield Entry(label, "entries that differ in shape or kind")
        yield from _first_cells(name, root, steps)
    elif isinstance(node, Unusable):
        yield Entry(label, node.what)


def _first_cells(name: str, node: Node, steps: tuple[str, ...]) -> Iterator[Entry]:
    """The first few entries of the outermost cell array that the steps pass."""
    if isinstance(node, Cells):
        for number, item in enumerate(node.items[:_LISTED_CELLS], start=1):
            yield from _entries(f"{name}{{{number}}}", item, steps)
    elif isinstance(node, Struct):
        yield from _first_cells(name + steps[0], node.fields[steps[0][1:]], steps[1:])
