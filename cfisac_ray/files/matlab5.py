"""MATLAB's Level 5 MAT-files, which `save -v6` and `save -v7` write.

SciPy's reader neither shows what a cell or struct holds before it loads it, nor bounds what it
allocates on the way. So this one walks the tags itself; the tests compare the two.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.files import contents
from cfisac_ray.files.contents import Cells, EntryCounter, Node, Numbers, Struct, Variables

HEADER_BYTES = 128
BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # by the header's last four bytes

_TAG_BYTES = 8
_START_BYTES = 4_096  # enough for a variable's class, shape and name
_MATRIX, _COMPRESSED = 14, 15
_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CELL, _STRUCT, _CHAR, _SPARSE, _DOUBLE, _SINGLE, _OPAQUE = 1, 2, 4, 5, 6, 7, 17
_NUMERIC = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


class _Elements:
    """Reads tagged elements one after another."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order = data, order

    def take(self) -> tuple[int, memoryview]:
        kind, size = struct.unpack_from(self.order + "II", self.data)
        if kind >> 16:  # up to four bytes are packed into the tag itself
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, _TAG_BYTES
        else:
            start, end = _TAG_BYTES, _TAG_BYTES + size + -size % 8
        if start + size > min(end, len(self.data)):
            raise ValueError("an element ends early")
        payload, self.data = self.data[start : start + size], self.data[end:]
        return kind, payload

    def numbers(self) -> Real:
        kind, payload = self.take()
        if kind not in _DTYPES:
            raise ValueError(f"numbers have the unknown type {kind}")
        return np.frombuffer(payload, self.order + _DTYPES[kind])


@dataclass(frozen=True)
class _Heading:
    flags: int
    shape: tuple[int, ...]
    name: str

    @property
    def matlab_class(self) -> int:
        return self.flags & 0xFF


def variables(stream: IO[bytes], order: str) -> Variables:
    found: Variables = {}
    position, end = HEADER_BYTES, stream.seek(0, io.SEEK_END)
    while position < end:
        stream.seek(position)
        kind, size = struct.unpack(order + "II", stream.read(_TAG_BYTES))
        if kind not in (_MATRIX, _COMPRESSED):
            raise ValueError(f"no variable starts at byte {position:,}")
        if position + _TAG_BYTES + size > end:
            raise ValueError(f"it ends {position + _TAG_BYTES + size - end:,} bytes early")
        start, expanded = stream.read(min(size, _START_BYTES)), size
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(start, _START_BYTES)
            expanded, start = struct.unpack_from(order + "II", start)[1], start[_TAG_BYTES:]
        heading = _heading(_Elements(memoryview(start), order))
        if heading.name:  # MATLAB keeps its objects' data in a variable with no name
            body = partial(_body, stream, order, position, expanded)
            found[heading.name] = partial(_node, heading, body)
        position += _TAG_BYTES + size
    return found


def _body(stream: IO[bytes], order: str, position: int, expanded: int) -> _Elements:
    """What follows the heading of the variable at `position`."""
    stream.seek(position)
    kind, size = struct.unpack(order + "II", stream.read(_TAG_BYTES))
    contents.check_bytes(max(size, expanded))
    data = memoryview(stream.read(size))
    if kind == _COMPRESSED:
        inflater = zlib.decompressobj()
        # The room to spare lets zlib reach its checksum.
        data = memoryview(inflater.decompress(data, expanded + 2 * _TAG_BYTES))[_TAG_BYTES:]
        if not inflater.eof:
            raise ValueError("its compressed data do not end where its header says")
    elements = _Elements(data, order)
    _heading(elements)
    return elements


def _heading(elements: _Elements) -> _Heading:
    flags = int(elements.numbers()[0])
    sizes = [] if flags & 0xFF == _OPAQUE else elements.numbers()[:65].tolist()
    if len(sizes) > 64 or not all(isinstance(size, int) and size >= 0 for size in sizes):
        raise ValueError("a variable's shape is not valid")
    return _Heading(flags, tuple(sizes), _text(elements.take()[1]))


def _text(data: memoryview) -> str:
    return bytes(data[:_START_BYTES]).partition(b"\0")[0].decode(errors="replace")


def _node(
    heading: _Heading,
    body: Callable[[], _Elements],
    counter: EntryCounter | None = None,
    depth: int = 0,
) -> Node:
    if heading.matlab_class in _NUMERIC:
        is_complex = bool(heading.flags & _COMPLEX_FLAG)
        load = partial(_load, body, heading, is_complex)
        is_logical = bool(heading.flags & _LOGICAL_FLAG)
        return Numbers(heading.shape, is_complex, load, is_logical=is_logical)
    if heading.matlab_class not in (_CELL, _STRUCT):
        others = {_CHAR: contents.TEXT, _SPARSE: contents.SPARSE}
        return others.get(heading.matlab_class, contents.OBJECT)

    counter, count = counter or EntryCounter(), math.prod(heading.shape)
    counter.add(count, depth)
    elements = body()
    if heading.matlab_class == _CELL:
        return Cells(heading.shape, [_entry(elements, counter, depth) for _ in range(count)])
    width, packed = max(int(elements.numbers()[0]), 1), elements.take()[1]
    counter.add(max(count, 1) * (len(packed) // width), depth)
    names = [_text(packed[at : at + width]) for at in range(0, len(packed), width)]
    if not names:  # a few bytes could otherwise stand for a million empty structs
        return Struct({})
    structs: list[Node] = [
        Struct({name: _entry(elements, counter, depth) for name in names}) for _ in range(count)
    ]
    return structs[0] if count == 1 else Cells(heading.shape, structs)


def _entry(elements: _Elements, counter: EntryCounter, depth: int) -> Node:
    kind, payload = elements.take()
    if kind != _MATRIX:
        raise ValueError("a cell or field holds no array")
    if not payload:
        return Numbers((0, 0), False, partial(np.empty, (0, 0)))
    inner = _Elements(payload, elements.order)
    heading = _heading(inner)
    return _node(heading, partial(_Elements, inner.data, inner.order), counter, depth + 1)


def _load(body: Callable[[], _Elements], heading: _Heading, is_complex: bool) -> Complex:
    elements, shape = body(), heading.shape
    real = elements.numbers().reshape(shape, order="F")
    if not is_complex:
        # MATLAB stores whole numbers in the narrowest type that holds them.
        is_narrowed = heading.matlab_class in (_DOUBLE, _SINGLE) and real.dtype.kind != "f"
        return real.astype(np.float64) if is_narrowed else real
    return contents.joined(real, elements.numbers().reshape(shape, order="F"))
