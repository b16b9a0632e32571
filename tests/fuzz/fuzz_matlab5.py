"""Fuzz target: any bytes after a MAT-5 header are read, or refused with an InputError."""

import struct
import sys
import tempfile
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from cfisac_ray.errors import InputError
from cfisac_ray.files import contents
from cfisac_ray.files.file import open_channel_file
from cfisac_ray.files.inspection import describe

BIG_ENDIAN, COMPRESSED = 1, 2


def matlab5_bytes(data):
    """The first byte holds flags. Compressing here lets mutations get past zlib's checksum."""
    flags, body = int.from_bytes(data[:1]), data[1:]
    order, mark = (">", b"\1\0MI") if flags & BIG_ENDIAN else ("<", b"\0\1IM")
    if flags & COMPRESSED:
        packed = zlib.compress(body, 1)
        body = struct.pack(order + "II", 15, len(packed)) + packed
    return b"MATLAB 5.0 MAT-file".ljust(124) + mark + body


def check(data, folder):
    path = folder / "input.mat"
    path.write_bytes(matlab5_bytes(data))
    with warnings.catch_warnings(action="error"), suppress(InputError):
        describe(path)
        with open_channel_file(path) as file:
            for entry in file.entries[:20]:
                with suppress(InputError):
                    numbers = file.find(entry.name, "variable", may_be_logical=True)
                    assert numbers.load().shape == numbers.shape


def seeds(folder):
    channel = np.arange(1, 9).reshape(1, 2, 2, 2) * (1 + 1j)
    cell, ragged = np.empty((2, 1), object), np.empty((1, 3), object)
    cell[:, 0] = [{"h": channel[0, 0], "n": np.int16(3)}] * 2
    ragged[0] = [cell, "text", np.ones((0, 2), "f4")]
    native = {"H": channel, "noise_power": 1.0, "max_power": 2, "sensing_gain": 0.5}
    links = np.ones((1, 2, 2))
    newer = {"H_estimate": channel, "covariance": links[..., None, None] * np.eye(2)}
    newer |= {"serving": links > 0, "pilots": [[0, 1]]}
    for variables in (
        native | {"steering": np.full((1, 2, 1, 2), 0.5 + 0.5j)},
        native
        | newer
        | {"cfisac_export": 1, "csi_nmse_db": -9, "variance": links, "extras_x": [[1, 2]]},
        {"covariance": newer["covariance"], "noise_power": 1.0, "max_power": 2},
        {"cell": cell},
        {"ragged": ragged},
        {"s": {"a": {"b": cell}, "mask": channel.real > 2}},
        {"records": np.array([(1.0, 2j), (3.0, 4j)], [("x", object), ("y", object)])},
        {"sparse": scipy.sparse.eye(2).tocsc(), "H_re": channel.real, "H_im": channel.imag},
    ):
        for do_compression in (False, True):
            scipy.io.savemat(folder / "seed.mat", variables, do_compression=do_compression)
            yield b"\0" + (folder / "seed.mat").read_bytes()[128:]


if __name__ == "__main__":
    from fuzzing import fuzz

    # With small limits, whatever escapes them soon meets the fuzzer's limit on time or memory.
    contents.MAX_BYTES, contents.MAX_ENTRIES = 2**22, 10_000
    with tempfile.TemporaryDirectory() as scratch:
        modules = [name for name in sys.modules if name.startswith("cfisac_ray.files.")]
        fuzz(lambda data: check(data, Path(scratch)), seeds(Path(scratch)), modules)
