"""A shortcut for messages of real numbers and of real or complex arrays, such as a precoder.

Messages whose arrays have the same shapes have the same header. So the first goes through `Layout`,
and its header is kept for the others, whose values are packed in one call. The bytes are the same.
"""

import struct
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.fronthaul.layout import Layout
from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS, FloatingPoint

_MOST_SHAPES = 1024
_DOUBLES = (np.dtype(np.float64), np.dtype(np.complex128))


class _Form(NamedTuple):
    header: bytes
    scalars: int  # in the arrays
    #: Each one's name, shape and type, and its offset in bytes among the unpacked values.
    arrays: list[tuple[str, tuple[int, ...], np.dtype[Any], int]]


def has_shortcut(layout: Layout, number_format: str) -> bool:
    if layout.exact or layout.complexes or not layout.arrays:
        return False
    # Block floating point starts a new block with each array.
    return len(layout.arrays) == 1 or isinstance(NUMBER_FORMATS[number_format][1], FloatingPoint)


class ArrayShortcut:
    """Stands in for a `layout` in one number format, where `has_shortcut` holds."""

    def __init__(self, layout: Layout, number_format: str) -> None:
        self._layout = layout
        scalar_format, self._format = NUMBER_FORMATS[number_format]
        self._reals = struct.Struct(f"<{len(layout.reals)}{scalar_format.code}")
        self._largest_real = scalar_format.limit
        self._safe_energy = min(self._format.limit, 1e150) ** 2
        self._headers: dict[tuple[Any, ...], bytes] = {}  # by the arrays' types and shapes
        self._forms: dict[int, _Form] = {}  # by the payload's length

    def encode(self, message: Any, number_format: str) -> tuple[bytes, int, int]:
        layout, fields = self._layout, message.__dict__
        parts, shapes, reals = [], [], [fields[name] for name in layout.reals]
        for each in reals:
            if not (isinstance(each, float) and abs(each) <= self._largest_real):
                return layout.encode(message, number_format)
        for name in layout.arrays:
            if not _is_plain(array := fields[name]):
                return layout.encode(message, number_format)
            parts.append(array.ravel().view("d"))
            shapes.append((array.dtype, array.shape))
        values = np.concatenate(parts) if len(parts) > 1 else parts[0]
        header = self._headers.get(tuple(shapes))
        # One sum of squares finds NaN, and anything that might saturate.
        if header is not None and values.size and np.vdot(values, values) < self._safe_energy:
            body = self._reals.pack(*reals) + self._format.pack_in_range(values)
            return header + body, len(reals) + values.size, 0
        encoded = layout.encode(message, number_format)
        if len(self._headers) < _MOST_SHAPES:
            self._headers[tuple(shapes)] = self._header_of(encoded[0], values.size)
        return encoded

    def decode(self, payload: bytes, number_format: str) -> Any:
        layout, form = self._layout, self._forms.get(len(payload))
        if form is None or not payload.startswith(form.header):
            message = layout.decode(payload, number_format)
            self._keep_form(payload, message)
            return message
        values = self._format.unpack(payload[len(form.header) + self._reals.size :], form.scalars)
        values.setflags(write=False)
        message = object.__new__(layout.message_type)
        fields = message.__dict__
        if layout.reals:
            fields.update(
                zip(layout.reals, self._reals.unpack_from(payload, len(form.header)), strict=True)
            )
        for name, shape, dtype, offset in form.arrays:
            fields[name] = np.ndarray(shape, dtype, values, offset)
        return message

    def _keep_form(self, payload: bytes, message: Any) -> None:
        scalars, arrays = 0, []
        for name in self._layout.arrays:
            if not _is_plain(array := getattr(message, name)):
                return
            arrays.append((name, array.shape, array.dtype, 8 * scalars))
            scalars += array.nbytes // 8
        if scalars and len(self._forms) < _MOST_SHAPES:
            self._forms[len(payload)] = _Form(self._header_of(payload, scalars), scalars, arrays)

    def _header_of(self, payload: bytes, scalars: int) -> bytes:
        return payload[: len(payload) - self._reals.size - self._format.size(scalars)]


def _is_plain(array: Any) -> bool:
    return type(array) is np.ndarray and array.dtype in _DOUBLES and array.ndim > 0
