"""Messages to packets and back. Nothing else passes between nodes.

`Layout` defines the bytes. Iterative protocols mostly send a few real numbers and one short real
vector, so that case has a shortcut through `struct`, which gives the very same bytes.
"""

import struct
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.fronthaul.array_shortcut import ArrayShortcut, has_shortcut
from cfisac_ray.fronthaul.layout import Layout, UnsendableError, kind_of, real_vector_header
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS, FloatingPoint

_SHORT_VECTOR = 64
_PACK_DOUBLES = [struct.Struct(f"{length}d").pack for length in range(_SHORT_VECTOR + 1)]
_new = tuple.__new__  # makes a Packet in half the time that its own constructor takes
_FLOAT64 = np.dtype(np.float64)
# Bounded, since a notebook defines its message types anew each time a cell is run.
_once_per_type = lru_cache(maxsize=256)
layout_of: Callable[[Any], Layout] = _once_per_type(Layout)


class Packet(NamedTuple):
    """Only the payload is on the wire."""

    kind: str  # the message type that the payload's first byte stands for
    payload: bytes
    number_format: str  # it belongs to the link
    scalars: int
    saturated: int  # how many of the scalars did not fit the format
    stack: dict[str, Any] | None = None  # by array: its rounded values in all messages of a stack


class Codec:
    """Knows the message types of one batch, whose names may mean other classes in another."""

    def __init__(self) -> None:
        self._layouts: dict[str, Layout] = {}
        self._encoders: dict[tuple[type, str], Callable[[Any], Packet]] = {}
        self._decoders: dict[tuple[str, str], Callable[[bytes], Any]] = {}

    def encode(self, message: Any, number_format: str) -> Packet:
        encoder = self._encoders.get((type(message), number_format))
        if encoder is None:
            if not isinstance(message, Message) or type(message) is Message:
                raise UnsendableError(
                    f"only subclasses of Message can be sent, not {type(message).__name__}; "
                    "assign beams to self.precoder, and call a script's helpers with yield from"
                )
            layout = layout_of(type(message))
            self._layouts[layout.kind] = layout
            encoder = self._encoders[type(message), number_format] = _encoder(layout, number_format)
        return encoder(message)

    def decode(self, packet: Packet) -> Any:
        kind, payload, number_format, _, _, _ = packet
        decoder = self._decoders.get((kind, number_format))
        if decoder is None:
            layout = self._layouts.get(kind) or layout_of(_find_type(kind))
            decoder = self._decoders[kind, number_format] = _decoder(layout, number_format)
        return decoder(payload)


def _find_type(kind: str) -> type[Message]:
    """The newest class of this kind, for a message that another process encoded."""
    with suppress(ImportError):
        import_module(kind.partition(":")[0])
    candidates = Message.__subclasses__()
    for candidate in candidates:
        candidates.extend(candidate.__subclasses__())
    for candidate in reversed(candidates):
        if kind_of(candidate) == kind:
            return candidate
    raise UnsendableError(f"the receiver does not know {kind}: define it at a module's top level")


def _shortcut_code(layout: Layout, number_format: str) -> str | None:
    array_format = NUMBER_FORMATS[number_format][1]
    if layout.exact or layout.complexes or len(layout.arrays) > 1:
        return None
    return array_format.code if isinstance(array_format, FloatingPoint) else None


def _general_path(layout: Layout, number_format: str) -> Layout | ArrayShortcut:
    return ArrayShortcut(layout, number_format) if has_shortcut(layout, number_format) else layout


@_once_per_type
def _encoder(layout: Layout, number_format: str) -> Callable[[Any], Packet]:
    kind, reals, code = layout.kind, layout.reals, _shortcut_code(layout, number_format)
    vector_name = layout.arrays[0] if layout.arrays else None
    packers: dict[int, tuple[bytes, Callable[..., bytes]]] = {}
    general = _general_path(layout, number_format)

    def encode(message: Any) -> Packet:
        payload, scalars, saturated = general.encode(message, number_format)
        return Packet(kind, payload, number_format, scalars, saturated)

    def encode_short(message: Any) -> Packet:
        fields = message.__dict__
        values = []
        for name in reals:  # quicker than a comprehension on Python 3.11
            values.append(fields[name])
        if vector_name is not None:
            vector = fields[vector_name]
            if not (
                type(vector) is np.ndarray
                and vector.dtype is _FLOAT64
                and vector.ndim == 1
                and len(vector) <= _SHORT_VECTOR
            ):
                return encode(message)
            values += vector.tolist()
        count = len(values)
        if count not in packers:
            shape = real_vector_header(count - len(reals)) if vector_name else b""
            packers[count] = layout.type_byte + shape, struct.Struct(f"<{count}{code}").pack
        head, pack = packers[count]
        try:
            # One sum finds NaN, infinity, and anything that is not a real number.
            total = sum(values, 0.0)
            if isinstance(total, float) and isfinite(total):
                return _new(Packet, (kind, head + pack(*values), number_format, count, 0, None))
        except (OverflowError, TypeError, ValueError, struct.error):
            pass
        return encode(message)

    return encode if code is None else encode_short


@_once_per_type
def _decoder(layout: Layout, number_format: str) -> Callable[[bytes], Any]:
    message_type, reals = layout.message_type, layout.reals
    code = _shortcut_code(layout, number_format)
    vector_name = layout.arrays[0] if layout.arrays else None
    general = _general_path(layout, number_format)
    head_size, real_count = (3 if vector_name else 1), len(reals)
    positions = list(enumerate(reals))
    unpackers: dict[bytes, Callable[[bytes], tuple[float, ...]]] = {}
    if code is not None:
        for length in range(_SHORT_VECTOR + 1 if vector_name else 1):
            head = layout.type_byte + (real_vector_header(length) if vector_name else b"")
            unpackers[head] = struct.Struct(f"<{head_size}x{real_count + length}{code}").unpack

    def decode(payload: bytes) -> Any:
        unpack = unpackers.get(payload[:head_size])
        if unpack is None:
            return general.decode(payload, number_format)
        try:
            values = unpack(payload)
        except struct.error:  # the general path says what is wrong
            return layout.decode(payload, number_format)
        message = object.__new__(message_type)
        fields = message.__dict__
        for position, name in positions:
            fields[name] = values[position]
        if vector_name is not None:
            # On top of bytes it is read-only, and is made sooner than from a tuple.
            vector = values[real_count:]
            fields[vector_name] = np.frombuffer(_PACK_DOUBLES[len(vector)](*vector))
        return message

    return decode
