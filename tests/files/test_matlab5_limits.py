"""Small MAT-5 files that would take very long to list, or much memory."""

import struct
import zlib

import numpy as np
import pytest
from channel_file_support import POWERS, channels, native_variables, read, refusal, save
from fuzz import fuzz_matlab5

from cfisac_ray.files import contents
from cfisac_ray.files.inspection import describe


def element(kind, payload):
    return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


def matrix(matlab_class, shape, body=b"", name=b""):
    heading = element(6, struct.pack("<II", matlab_class, 0)) + element(
        5, struct.pack("<2i", *shape)
    )
    return element(14, heading + element(1, name) + body)


def structs(fields, entries, shape=(1, 1), name=b""):
    width = max(map(len, fields), default=0) + 1
    names = element(1, b"".join(field.ljust(width, b"\0") for field in fields))
    return matrix(2, shape, element(5, struct.pack("<i", width)) + names + entries, name)


def written(folder, variable):
    path = folder / "h.mat"
    path.write_bytes(fuzz_matlab5.matlab5_bytes(bytes([fuzz_matlab5.COMPRESSED]) + variable))
    return path


WIDE = structs([b"f%d" % number for number in range(400)], element(14, b"") * 400)


@pytest.mark.parametrize(
    "variable",
    [
        pytest.param(
            matrix(1, (401, 1), WIDE + matrix(4, (0, 0)) * 400, b"v"), id="fields × cells"
        ),
        pytest.param(structs([b"n" * 4000], WIDE, name=b"v"), id="fields × a long name"),
    ],
)
def test_a_listing_does_not_grow_with_the_square_of_a_variable(tmp_path, monkeypatch, variable):
    monkeypatch.setattr(contents, "MAX_ENTRIES", 1000)
    text = describe(written(tmp_path, variable))
    assert "too large to list in full" in text and len(text) < 10_000


def test_structs_with_no_fields_are_not_counted_out(tmp_path):
    path = written(tmp_path, structs([], b"", (999_999, 1), b"v"))
    assert "there is no variable 'v{1}'" in refusal(path, variable="v{1}", **POWERS)


def test_a_damaged_variable_matters_only_when_it_is_read(tmp_path):
    native = native_variables()
    path, packed = save(tmp_path, "v7", native), zlib.compress(matrix(1, (2, 1), name=b"notes"))
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    assert np.array_equal(channels(read(path)), native["H"])
    assert "'notes' is damaged" in refusal(path, variable="notes")


def test_the_fuzz_target_accepts_its_seeds_and_their_neighbours(tmp_path):
    rng = np.random.default_rng(0)
    for seed in fuzz_matlab5.seeds(tmp_path):
        for place in rng.integers(0, len(seed), 15):
            fuzz_matlab5.check(seed[:place] + rng.bytes(1) + seed[place + 1 :], tmp_path)
