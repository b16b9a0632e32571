"""The bytes of one message type.

In order: a type byte; each `int` and `bool` field as a zigzag varint; for each array a byte
(element kind × 16 + dimensions) and its shape as varints; the `float` and then the `complex`
fields; each array's values in C order. A complex number is its real, then its imaginary part.
"""

import dataclasses
import math
import numbers
import zlib
from typing import Any

import numpy as np

from cfisac_ray.fronthaul.message import Message
from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS

_REAL, _COMPLEX = 0, 1
_EXACT_DTYPES = {2: "?", 3: "<i1", 4: "<i2", 5: "<i4", 6: "<i8", 7: "<u8"}
_MAX_DIMENSIONS = 15
_LARGEST = float(np.finfo(np.float64).max)
_PER_DROP, _WIDEBAND, _PARTLY_WIDEBAND = " per drop", ") wideband", ") partly wideband"
_DATA = " data"
_SCALAR_KINDS = {
    **dict.fromkeys(("float", "float32", "float64", "floating"), "float"),
    **dict.fromkeys(("complex", "complex64", "complex128"), "complex"),
    **dict.fromkeys(("int", "int32", "int64", "integer"), "int"),
    **dict.fromkeys(("bool", "bool_"), "bool"),
}


class UnsendableError(ValueError):
    """A node returned something that the fronthaul cannot carry."""


def kind_of(message_type: type[Any]) -> str:
    """A name for a message type that is the same in every process."""
    fields = [field.name for field in dataclasses.fields(message_type)]
    # A field of that name is a value that is sent, and says nothing of the type.
    wideband = "wideband" not in fields and getattr(message_type, "wideband", None)
    band = _WIDEBAND if wideband is True else _PARTLY_WIDEBAND if type(wideband) is tuple else ")"
    marks = band + _DATA * message_type.__data__ + _PER_DROP * message_type.__per_drop__
    return f"{message_type.__module__}:{message_type.__name__}({','.join(fields)}{marks}"


def is_wideband(kind: str) -> bool:
    return _WIDEBAND in kind


def is_partly_wideband(kind: str) -> bool:
    return _PARTLY_WIDEBAND in kind


def is_per_drop(kind: str) -> bool:
    return kind.endswith(_PER_DROP)


def is_data(kind: str) -> bool:
    return _DATA in kind.rpartition(")")[2]


def short_name(kind: str) -> str:
    return kind.partition(":")[2].partition("(")[0]


def real_vector_header(length: int) -> bytes:
    return bytes([_REAL * 16 + 1]) + _varint(length)


class Layout:
    """A message type's fields, sorted once by how they travel."""

    def __init__(self, message_type: type[Any]) -> None:
        self.message_type = message_type
        self.name = message_type.__name__
        self.kind = kind_of(message_type)
        self.type_byte = bytes([zlib.crc32(self.name.encode()) & 0xFF])
        kinds = {field.name: _field_kind(field.type) for field in dataclasses.fields(message_type)}
        self.exact = [(name, kind) for name, kind in kinds.items() if kind in ("int", "bool")]
        self.reals = [name for name, kind in kinds.items() if kind == "float"]
        self.complexes = [name for name, kind in kinds.items() if kind == "complex"]
        self.arrays = [name for name, kind in kinds.items() if kind == "array"]

    def encode(self, message: Message, number_format: str) -> tuple[bytes, int, int]:
        """The bytes, the count of scalars in them, and how many of those saturated."""
        scalar_format, array_format = NUMBER_FORMATS[number_format]
        head = [self.type_byte]
        for name, _ in self.exact:
            whole = int(self._scalar(message, name, numbers.Integral, "an integer or a boolean"))
            head.append(_varint(2 * whole if whole >= 0 else -2 * whole - 1))
        values = [self._scalar(message, name, numbers.Real, "a real number") for name in self.reals]
        for name in self.complexes:
            value = complex(self._scalar(message, name, numbers.Complex, "a number"))
            values += [value.real, value.imag]
        packed, saturated = scalar_format.pack(np.array(values, np.float64))
        body, scalars = [packed], len(self.exact) + len(values)

        for name in self.arrays:
            array = self._array(message, name)
            if array.dtype.kind in "fc":
                element = _COMPLEX if array.dtype.kind == "c" else _REAL
                flat = np.ascontiguousarray(array, "D" if element else "d").ravel().view("d")
                packed, overflowed = array_format.pack(flat)
                scalars, saturated = scalars + flat.size, saturated + overflowed
            else:
                element = narrowest_exact_element(array)
                packed = array.astype(_EXACT_DTYPES[element]).tobytes()
                scalars += array.size
            head += [bytes([element * 16 + array.ndim]), *map(_varint, array.shape)]
            body.append(packed)
        return b"".join(head + body), scalars, saturated

    def decode(self, payload: bytes, number_format: str) -> Any:
        try:
            return self._decode(payload, number_format)
        except ValueError as error:  # NumPy's too, for a shape that no array can have
            raise UnsendableError(f"these bytes are no {self.name}: {error}") from None

    def _decode(self, payload: bytes, number_format: str) -> Any:
        scalar_format, array_format = NUMBER_FORMATS[number_format]
        message = object.__new__(self.message_type)
        fields, reader = message.__dict__, _Reader(payload)
        if reader.byte() != self.type_byte[0]:
            raise ValueError("they start with another type byte")
        for name, kind in self.exact:
            zigzag = reader.varint()
            whole = -(zigzag + 1) // 2 if zigzag & 1 else zigzag // 2
            fields[name] = bool(whole) if kind == "bool" else whole
        headers = []
        for _ in self.arrays:
            element, dimensions = divmod(reader.byte(), 16)
            headers.append((element, [reader.varint() for _ in range(dimensions)]))

        count = len(self.reals) + 2 * len(self.complexes)
        values = iter(scalar_format.unpack(reader.take(scalar_format.size(count)), count).tolist())
        fields.update({name: next(values) for name in self.reals})
        fields.update({name: complex(next(values), next(values)) for name in self.complexes})

        for name, (element, shape) in zip(self.arrays, headers, strict=True):
            count = math.prod(shape)
            if element in _EXACT_DTYPES:
                dtype = np.dtype(_EXACT_DTYPES[element])
                array = np.frombuffer(reader.take(count * dtype.itemsize), dtype)
                array = array.astype(np.int64) if dtype.kind == "i" else array
            elif element in (_REAL, _COMPLEX):
                count *= 2 if element == _COMPLEX else 1
                array = array_format.unpack(reader.take(array_format.size(count)), count)
                array = array.view("D") if element == _COMPLEX else array
            else:
                raise ValueError(f"an array has elements of the unknown kind {element}")
            array.flags.writeable = False
            fields[name] = array.reshape(shape) if shape else array.item()
        reader.finish()
        return message

    def _scalar(self, message: Message, name: str, expected: type, wanted: str) -> Any:
        value = getattr(message, name)
        if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
            value = value.item()
        if not isinstance(value, expected):
            raise UnsendableError(
                f"{self.name}.{name} must be {wanted}, not {type(value).__name__}"
            )
        if isinstance(value, int) and expected is not numbers.Integral and abs(value) > _LARGEST:
            return math.inf if value > 0 else -math.inf  # it saturates, as any large value does
        if value != value:
            raise UnsendableError(f"{self.name}.{name} is NaN")
        return value

    def _array(self, message: Message, name: str) -> Any:
        value = getattr(message, name)
        try:
            array = np.asarray(value)
        except ValueError:
            raise UnsendableError(f"{self.name}.{name} has rows of different lengths") from None
        if array.dtype.kind not in "biufc" or array.ndim > _MAX_DIMENSIONS:
            raise UnsendableError(
                f"{self.name}.{name} must be a number or an array of numbers, "
                f"not {type(value).__name__} of {array.dtype}"
            )
        if np.isnan(array).any():
            raise UnsendableError(f"{self.name}.{name} holds NaN")
        return array


class _Reader:
    def __init__(self, payload: bytes) -> None:
        self._payload, self._at = payload, 0

    def take(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._payload):
            raise ValueError("they end early")
        return self._payload[self._at - count : self._at]

    def byte(self) -> int:
        self._at += 1
        try:
            return self._payload[self._at - 1]
        except IndexError:
            raise ValueError("they end early") from None

    def finish(self) -> None:
        if self._at < len(self._payload):
            raise ValueError(f"{len(self._payload) - self._at} are left over")

    def varint(self) -> int:
        value = shift = 0
        while (byte := self.byte()) & 0x80:
            value, shift = value | (byte & 0x7F) << shift, shift + 7
        return value | byte << shift


def _varint(value: int) -> bytes:
    groups = bytearray()
    while value >= 0x80:
        groups.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*groups, value])


def _field_kind(annotation: Any) -> str:
    """By name, so that postponed (string) annotations need no evaluating."""
    name = annotation if isinstance(annotation, str) else getattr(annotation, "__name__", "")
    return _SCALAR_KINDS.get(name.rpartition(".")[2], "array")


def narrowest_exact_element(array: Any) -> int:
    if array.dtype.kind == "b":
        return 2
    least, most = int(array.min(initial=0)), int(array.max(initial=0))
    return next(
        element
        for element, dtype in _EXACT_DTYPES.items()
        if dtype != "?" and np.iinfo(dtype).min <= least and most <= np.iinfo(dtype).max
    )
