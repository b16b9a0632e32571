"""Messages that stand for one message in each realization of a stack.

The first of them is the packet's payload, so it gives the size and the scalar fields of them all.
Each is rounded by itself, as if it had travelled alone.
"""

from typing import Any

import numpy as np

from cfisac_ray.fronthaul.codec import Codec, Packet, layout_of
from cfisac_ray.fronthaul.layout import UnsendableError, narrowest_exact_element
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS


class StackCodec:
    """For the nodes of a stacked algorithm. A type that is sent once a drop has no stack axis."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        #: Of the stack that the running node has; None if its class knows of no stacks.
        self.size: int | None = None

    def encode(self, message: Any, number_format: str) -> Packet:
        size, is_message = self.size, isinstance(message, Message) and type(message) is not Message
        if size is None or not is_message or (message.__per_drop__ and size == 1):
            return self._codec.encode(message, number_format)
        name = type(message).__name__
        if message.__per_drop__:
            raise UnsendableError(f"{name} is sent once a drop, so not after realization 0")
        first = object.__new__(type(message))
        vars(first).update(vars(message))
        arrays = {}
        for field in layout_of(type(message)).arrays:
            arrays[field] = array = np.asarray(getattr(message, field))
            if array.shape[:1] != (size,):
                raise UnsendableError(
                    f"{name}.{field} has shape {array.shape}; its first axis must be that of the "
                    f"stack, of length {size}"
                )
            vars(first)[field] = array[0]
        packet = self._codec.encode(first, number_format)
        if size == 1:
            return packet
        return Packet(*packet[:-1], {at: _rounded(arrays[at], number_format) for at in arrays})

    def decode(self, packet: Packet) -> Any:
        message = self._codec.decode(packet)
        if self.size is None or message.__per_drop__:
            return message
        fields, (_, _, number_format, _, _, stack) = vars(message), packet  # may be a plain tuple
        for field in layout_of(type(message)).arrays:
            first = np.asarray(fields[field])
            if stack is None:
                array = first[None]
            elif first.dtype.kind in "fc":
                rows = NUMBER_FORMATS[number_format][1].restore(stack[field])
                array = rows.view(first.dtype).reshape(self.size, *first.shape)
            else:
                array = stack[field].astype(first.dtype)
            array.flags.writeable = False
            fields[field] = array
        return message


def _rounded(array: Any, number_format: str) -> Any:
    """It refuses what the meter would count differently from one realization to the next."""
    if array.dtype.kind not in "fc":
        if len({narrowest_exact_element(row) for row in array}) > 1:
            raise UnsendableError("the integers of a stack need different numbers of bytes")
        return array.copy()
    array_format = NUMBER_FORMATS[number_format][1]
    values = np.ascontiguousarray(array, "D" if array.dtype.kind == "c" else "d")
    rows = values.reshape(len(values), -1).view("d")
    limit = min(array_format.limit, 1e150)
    # One sum of squares clears nearly every stack.
    if not (np.vdot(rows, rows) < limit**2 or np.abs(rows).max() <= limit):
        raise UnsendableError(f"a stack holds NaN, or a value too large for {number_format}")
    return array_format.round(rows)
