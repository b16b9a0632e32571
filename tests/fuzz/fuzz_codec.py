"""Fuzz target: any payload is decoded or refused, and any message comes back or is refused."""

import struct
from contextlib import suppress

import numpy as np

from cfisac_ray.fronthaul.codec import Codec, Packet
from cfisac_ray.fronthaul.layout import Layout, UnsendableError
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS


class Short(Message):
    level: float
    values: np.ndarray


class Scalars(Message):
    level: float
    other: float


class Mixed(Message):
    count: int
    flag: bool
    level: float
    phasor: complex
    values: np.ndarray
    more: np.ndarray


class OneArray(Message):
    values: np.ndarray


LAYOUTS = [Layout(each) for each in (Short, Scalars, Mixed, OneArray)]
FORMATS = list(NUMBER_FORMATS)
DTYPES = ["d", "f", "e", "D", "F", ">d", "g", "?", "b", ">h", "i", "q", "Q"]
CODEC = Codec()


def check(data):
    """The first three bytes choose the direction, the message type and the number format."""
    direction, kind, number = data[:3].ljust(3, b"\0")
    layout, number_format = LAYOUTS[kind % len(LAYOUTS)], FORMATS[number % len(FORMATS)]
    with np.errstate(all="ignore"):
        if direction % 2:
            check_payload(layout, number_format, data[3:])
        else:
            check_message(layout, number_format, make_message(layout, data[3:]))


def check_payload(layout, number_format, payload):
    with suppress(UnsendableError):
        got = CODEC.decode(Packet(layout.kind, payload, number_format, 0, 0))
        # No value can take less than two bits.
        assert sum(np.size(getattr(got, name)) for name in layout.arrays) <= 4 * len(payload)


def check_message(layout, number_format, sent):
    try:
        packet = CODEC.encode(sent, number_format)
    except UnsendableError:
        return
    _, payload, _, scalars, saturated, _ = packet
    assert (payload, scalars, saturated) == layout.encode(sent, number_format)
    got = CODEC.decode(packet)
    # A shortcut may be taken only from the second message of a shape on.
    assert CODEC.encode(sent, number_format) == packet
    assert CODEC.encode(got, number_format).scalars == scalars
    again = CODEC.decode(packet)
    for name, value in vars(sent).items():
        received = getattr(got, name)
        assert np.shape(received) == np.shape(value)
        assert np.array_equal(getattr(again, name), received)
        is_whole = name in layout.arrays and np.asarray(value).dtype.kind in "biu"
        if is_whole or name in dict(layout.exact):
            assert np.asarray(received).tolist() == np.asarray(value).tolist()
        else:
            assert np.isfinite(received).all()


def make_message(layout, data):
    stream = iter(data)

    def take(count):
        return bytes(next(stream, 0) for _ in range(count))

    def whole():
        return int.from_bytes(take(take(1)[0]), signed=True)

    def array():
        dtype, axes = np.dtype(DTYPES[take(1)[0] % len(DTYPES)]), take(1)[0] % 4
        shape = [size % (100 if axes == 1 else 6) for size in take(axes)]
        values = np.frombuffer(take(int(np.prod(shape)) * dtype.itemsize), dtype).reshape(shape)
        return values.view("B") > 0 if dtype.kind == "b" else values

    def double():
        return struct.unpack("<d", take(8))[0]

    def anything():
        makers = (double, array, whole, lambda: array()[()], lambda: [array(), array()])
        return makers[take(1)[0] % len(makers)]()

    fields = {name: anything() for name in layout.reals + layout.arrays}
    fields |= {name: whole() if kind == "int" else take(1) > b"\0" for name, kind in layout.exact}
    for name in layout.complexes:
        fields[name] = anything() if take(1) > b"\0" else complex(double(), double())
    return layout.message_type(**fields)


def seeds():
    values = np.linspace(-2, 2, 30)
    messages = Short(1.5, values), Scalars(1, 2), Mixed(-9, True, 1, 2j, values * 1j, np.arange(3))
    for kind, message in enumerate([*messages, OneArray(values * 1j)]):
        for number in (0, 1, 2, 5):
            yield bytes([1, kind, number]) + CODEC.encode(message, FORMATS[number])[1]
            yield bytes([0, kind, number, 0, *struct.pack("<d", 1.5), 1, 0, 1, 3]) + bytes(80)


if __name__ == "__main__":
    from fuzzing import fuzz

    names = ("array_shortcut", "codec", "layout", "number_formats")
    fuzz(check, seeds(), [__name__, *(f"cfisac_ray.fronthaul.{name}" for name in names)])
