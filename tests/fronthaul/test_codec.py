import dataclasses
import struct

import numpy as np
import pytest
from fuzz import fuzz_codec
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from cfisac_ray import Message
from cfisac_ray.fronthaul.codec import Codec
from cfisac_ray.fronthaul.layout import Layout, UnsendableError
from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS


class Report(Message):
    level: float
    values: np.ndarray


class Everything(Message):
    count: int
    flag: bool
    level: "float"
    phasor: complex
    matrix: np.ndarray
    indices: np.ndarray


class Empty(Message):
    pass


def carried(message, number_format):
    """Through two codecs, as between two processes."""
    return Codec().decode(Codec().encode(message, number_format))


def test_the_bytes_of_a_message_are_as_documented():
    _, payload, _, scalars, _, _ = Codec().encode(Report(1.5, np.array([2.0, -3.0])), "float32")
    assert payload[1:] == bytes([1, 2]) + struct.pack("<3f", 1.5, 2, -3)
    assert scalars == 3
    assert len(Codec().encode(Empty(), "bfp4")[1]) == 1


@given(
    count=st.integers(-(2**80), 2**80),
    flag=st.booleans(),
    matrix=arrays.arrays(
        complex,
        arrays.array_shapes(min_side=0),
        elements=st.complex_numbers(max_magnitude=1e300, allow_infinity=False),
    ),
    indices=arrays.arrays(st.sampled_from([np.int64, np.uint64, np.int8, bool]), (5,)),
)
def test_float64_keeps_everything(count, flag, matrix, indices):
    sent = Everything(count, flag, 0.1, 0.3 - 0.7j, matrix.T, indices)
    got = carried(sent, "float64")
    assert (got.count, got.flag, got.level, got.phasor) == (count, flag, 0.1, 0.3 - 0.7j)
    assert np.array_equal(got.matrix, matrix.T) and got.indices.tolist() == indices.tolist()
    assert Codec().encode(sent, "float64")[3] == 5 + 2 * matrix.size + 5


@pytest.mark.parametrize("number_format", NUMBER_FORMATS)
def test_integers_are_never_rounded(number_format):
    sent = Everything(2**53 + 1, True, 0, 0, np.zeros(0), np.array([2**62 + 1, -70_001]))
    got = carried(sent, number_format)
    assert (got.count, got.flag) == (2**53 + 1, True)
    assert got.indices.tolist() == [2**62 + 1, -70_001]


@pytest.mark.parametrize("name", ["float64", "float32", "float16"])
@given(level=st.floats(allow_nan=False), values=st.lists(st.floats(allow_nan=False), max_size=70))
def test_the_shortcut_and_the_general_path_round_as_numpy_does(name, level, values):
    message = Report(level, np.array(values))
    packet = Codec().encode(message, name)
    assert packet[1] == Layout(Report).encode(message, name)[0]
    largest = float(np.finfo(name).max)
    expected = np.clip([level, *values], -largest, largest).astype(name).astype(float).tolist()
    for got in (Codec().decode(packet), Layout(Report).decode(packet[1], name)):
        assert [got.level, *got.values] == expected


@pytest.mark.parametrize("bits", range(2, 17))
def test_block_floating_point(bits):
    values = np.random.default_rng(bits).normal(size=53) * np.repeat([1, 1e-6, 1e9], 24)[:53]
    packet = Codec().encode(Report(0.1, values), f"bfp{bits}")
    last_block = 1 + -(-5 * bits // 8)
    assert len(packet[1]) == 3 + 2 + 2 * (3 * bits + 1) + last_block
    got = Codec().decode(packet)
    assert got.level == float(np.float16(0.1))
    for first in range(0, 53, 24):
        block = values[first : first + 24]
        step = 2.0 ** np.ceil(np.log2(np.abs(block).max() / (2 ** (bits - 1) - 1)))
        assert got.values[first : first + 24].tolist() == (np.round(block / step) * step).tolist()
    assert carried(got, f"bfp{bits}").values.tolist() == got.values.tolist()


@pytest.mark.parametrize(
    ("name", "huge", "largest"), [("float16", 1e6, 65504), ("bfp4", np.inf, 7 * 2.0**127)]
)
def test_overflow_saturates_and_is_counted(name, huge, largest):
    packet = Codec().encode(Report(-1e6, np.array([huge, 0.0])), name)
    got = Codec().decode(packet)
    assert (got.level, got.values.tolist(), packet[4]) == (-65504, [largest, 0], 2)


@pytest.mark.parametrize("length", [1, 100])
@pytest.mark.parametrize(("value", "saturated"), [(65519.9, 0), (65520.0, 1)])
def test_saturation_starts_at_one_value_for_short_and_long_vectors(length, value, saturated):
    packet = Codec().encode(Report(0.0, np.full(length, value)), "float16")
    assert (Codec().decode(packet).values[0], packet[4]) == (65504, saturated * length)


def test_a_whole_number_past_every_float_saturates():
    packet = Codec().encode(Everything(0, True, -(10**400), 10**400, [], []), "float16")
    got = Codec().decode(packet)
    assert (got.level, got.phasor, packet[4]) == (-65504, 65504, 2)


@pytest.mark.parametrize("number_format", ["float16", "bfp4"])
@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        (b"", "end early"),
        (b"\x01\x1e" + bytes(5), "end early"),
        (b"\x01" + b"\xff" * 9, "end early"),
        (b"\x01\xff\xff\xff\xff\x7f" + bytes(9), "end early"),  # 34 billion values
        (b"\x01\x00" + bytes(3), "1 are left over"),
        (b"\xf1\x00" + bytes(2), "unknown kind 15"),
        (b"\x02\x00" + b"\xff" * 20 + b"\x01" + bytes(2), "dimension"),
    ],
)
def test_a_malformed_payload_is_refused(number_format, rest, cause):
    packet = Codec().encode(Report(0.0, np.zeros(0)), number_format)
    with pytest.raises(UnsendableError, match=f"these bytes are no Report: .*{cause}"):
        Codec().decode(packet._replace(payload=packet.payload[:1] + rest))


def test_the_fuzz_target_accepts_its_seeds_and_their_neighbours():
    rng = np.random.default_rng(0)
    for seed in fuzz_codec.seeds():
        fuzz_codec.check(seed)
        for place in rng.integers(3, len(seed), 20):
            fuzz_codec.check(seed[:place] + rng.bytes(1) + seed[place + 1 :])


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (Report(np.nan, np.zeros(2)), "Report.level is NaN"),
        (Report(1.0, np.array([np.nan])), "Report.values holds NaN"),
        (Report(np.complex128(1j), np.zeros(2)), "must be a real number"),
        (Report(np.ones(1), np.zeros(2)), "must be a real number"),
        (Report("1", np.zeros(2)), "must be a real number"),
        (Report(1.0, "text"), "array of numbers"),
        (Report(1.0, None), "array of numbers"),
        (Report(1.0, [[1.0], [2.0, 3.0]]), "Report.values has rows of different lengths"),
        (Everything(1.5, True, 0, 0, np.zeros(1), np.zeros(1)), "must be an integer"),
        (3.0, "only subclasses of Message"),
    ],
)
def test_what_cannot_be_sent_is_named(message, cause):
    with pytest.raises(UnsendableError, match=cause):
        Codec().encode(message, "float32")


@pytest.mark.parametrize("length", [3, 300])
def test_the_receiver_gets_a_frozen_copy(length):
    sent = Report(1.0, np.ones(length))
    got = carried(sent, "float64")
    assert not np.shares_memory(got.values, sent.values)
    with pytest.raises(ValueError, match="read-only"):
        got.values[0] = 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        got.level = 2


class Block(Message):
    values: np.ndarray


@pytest.mark.parametrize("number_format", ["float64", "float32", "float16"])
def test_one_array_has_the_same_bytes_however_often_its_shape_was_seen(number_format):
    codec, layout, rng = Codec(), Layout(Block), np.random.default_rng(0)
    for scale in (1, 1, 1e-9, 3e4, 1e39, 1e300, np.inf, 1):
        real = scale * rng.uniform(-1, 1, (4, 6))
        for values in (real, real.T, real[:, ::2], real.view(complex), real.view(complex).T):
            packet = codec.encode(Block(values), number_format)
            general = layout.encode(Block(values), number_format)
            assert (packet.payload, packet.scalars, packet.saturated) == general
            received = codec.decode(packet).values
            expected = layout.decode(packet.payload, number_format).values
            np.testing.assert_array_equal(received, expected, strict=True)
            assert not received.flags.writeable
    with pytest.raises(UnsendableError, match="NaN"):
        codec.encode(Block(np.full((4, 6), np.nan)), number_format)


class Several(Message):
    level: float
    matrix: np.ndarray
    rest: np.ndarray


@pytest.mark.parametrize("bits", range(2, 17))
@pytest.mark.parametrize("count", [0, 5, 24, 53, 12_301])
def test_blocks_are_their_exponents_and_then_their_mantissas_bit_by_bit(bits, count):
    largest = 2 ** (bits - 1) - 1
    mantissas = np.random.default_rng(bits).integers(-largest, largest + 1, count)
    mantissas[::24] = largest
    exponents = (np.arange(-(-count // 24)) * 37).astype(np.int8)
    values = np.ldexp(mantissas.astype(float), exponents.repeat(24)[:count])
    text = "".join(f"{each + largest:0{bits}b}" for each in mantissas.tolist())
    octets = bytes(int(text[at : at + 8].ljust(8, "0"), 2) for at in range(0, len(text), 8))
    packet = Codec().encode(Block(values), f"bfp{bits}")
    assert packet.payload.endswith(exponents.tobytes() + octets)
    assert Codec().decode(packet).values.tolist() == values.tolist()


@pytest.mark.parametrize("number_format", ["float32", "float16", "bfp9"])
def test_a_number_and_an_array_have_the_same_bytes_however_often_they_were_seen(number_format):
    codec, layout = Codec(), Layout(Report)
    for level in (0.1, -0.3, 1e-7, 65510.0, 1e6, 1e39, 2, 0.1):
        sent = Report(level, np.linspace(-1, 2, 70))
        packet = codec.encode(sent, number_format)
        general = layout.encode(sent, number_format)
        assert (packet.payload, packet.scalars, packet.saturated) == general
        received, expected = codec.decode(packet), layout.decode(packet.payload, number_format)
        assert [received.level, *received.values] == [expected.level, *expected.values]


@pytest.mark.parametrize("number_format", ["float64", "float32", "float16", "bfp8"])
def test_several_arrays_have_the_same_bytes_however_often_their_shapes_were_seen(number_format):
    codec, layout, rng = Codec(), Layout(Several), np.random.default_rng(0)
    for level in (0.5, np.float64(2), 3, 1e39, 0.5):
        real = rng.uniform(-1, 1, (4, 6))
        for matrix, rest in [(real.view(complex).T, real[0]), (real, real[:0]), (real[0], real)]:
            sent = Several(level, matrix, rest)
            packet = codec.encode(sent, number_format)
            general = layout.encode(sent, number_format)
            assert (packet.payload, packet.scalars, packet.saturated) == general
            received = vars(codec.decode(packet))
            for name, expected in vars(layout.decode(packet.payload, number_format)).items():
                np.testing.assert_array_equal(received[name], expected, strict=True)
            assert type(received["level"]) is float
            assert not received["rest"].flags.writeable
