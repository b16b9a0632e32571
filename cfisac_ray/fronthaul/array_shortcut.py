"""A shortcut for messages that are one real or complex array, such as a channel or a precoder.

Arrays of one shape all have the same header. So the first goes through `Layout`, and its header
is kept for the others. The bytes are the very same.
"""

from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.fronthaul.layout import Layout
from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS

_MOST_SHAPES = 1024
_DOUBLES = (np.dtype(np.float64), np.dtype(np.complex128))


class _Form(NamedTuple):
    header: bytes
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    scalars: int


class ArrayShortcut:
    """Stands in for a `layout` of one array and nothing else, in one number format."""

    def __init__(self, layout: Layout, number_format: str) -> None:
        self._layout, (self._name,) = layout, layout.arrays
        self._format = NUMBER_FORMATS[number_format][1]
        self._safe_energy = min(self._format.limit, 1e150) ** 2
        self._headers: dict[tuple[np.dtype[Any], tuple[int, ...]], bytes] = {}
        self._forms: dict[int, _Form] = {}  # by the payload's length

    def encode(self, message: Any, number_format: str) -> tuple[bytes, int, int]:
        array = getattr(message, self._name)
        if not _is_plain(array):
            return self._layout.encode(message, number_format)
        header, values = self._headers.get((array.dtype, array.shape)), array.ravel().view("d")
        # One sum of squares finds NaN, and anything that might saturate.
        if header is not None and np.vdot(values, values) < self._safe_energy:
            return header + self._format.pack_in_range(values), values.size, 0
        encoded = self._layout.encode(message, number_format)
        if len(self._headers) < _MOST_SHAPES:
            self._headers[array.dtype, array.shape] = self._header_of(encoded[0], array)
        return encoded

    def decode(self, payload: bytes, number_format: str) -> Any:
        form = self._forms.get(len(payload))
        if form is None or not payload.startswith(form.header):
            message = self._layout.decode(payload, number_format)
            array = getattr(message, self._name)
            if _is_plain(array) and len(self._forms) < _MOST_SHAPES:
                header = self._header_of(payload, array)
                self._forms[len(payload)] = _Form(
                    header, array.dtype, array.shape, array.nbytes // 8
                )
            return message
        values = self._format.unpack(payload[len(form.header) :], form.scalars)
        values.setflags(write=False)
        message = object.__new__(self._layout.message_type)
        message.__dict__[self._name] = np.ndarray(form.shape, form.dtype, values)
        return message

    def _header_of(self, payload: bytes, array: Any) -> bytes:
        return payload[: -self._format.size(array.nbytes // 8)]


def _is_plain(array: Any) -> bool:
    return type(array) is np.ndarray and array.dtype in _DOUBLES and min(array.ndim, array.size) > 0
