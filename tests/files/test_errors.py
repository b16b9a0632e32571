"""A file that cannot be used gets one message with its name, the key and the cause."""

import gzip
import io
import pickle
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from channel_file_support import (
    FORMATS,
    NATIVE_AXES,
    POWERS,
    channels,
    gaussian,
    matlab73_file,
    native_variables,
    read,
    refusal,
    save,
    with_value,
)
from pydantic import ValidationError

from cfisac_ray.errors import InputError
from cfisac_ray.files.inspection import describe
from cfisac_ray.files.settings import FileChannel

H = gaussian(2, 3, 4, 5)
DESCRIBED = {"axes": NATIVE_AXES, **POWERS}
ANGLES = {"target_azimuth_deg": 10, "array": "linear", "conjugate": False, "sensing_gain": 1}


def refusal_in_little_memory(path, **keys):
    tracemalloc.start()
    try:
        message = refusal(path, **keys)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()
    return message


def test_a_missing_file_and_a_folder(tmp_path):
    assert "channel.path): No such file" in refusal(tmp_path / "none.npz")
    assert "it is a folder" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "the file is empty"),
        (b"1,2,3\n4,5,6\n", "not a .npz, .npy, HDF5 or MATLAB file"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"# Created by Octave 9.2\n", "save -v7"),
        (b"MATLAB 5.0 MAT-file", "truncated"),
        (b"PK\x05\x06" + bytes(18), "holds no NumPy .npz variables"),
        (b"\x89HDF\r\n\x1a\n", "truncated"),
        (gzip.compress(b"data", mtime=0), "unpack it first"),
        (pickle.dumps([1]), "pickle, which is never loaded"),
    ],
)
def test_a_file_of_another_kind(tmp_path, content, cause):
    (tmp_path / "h.mat").write_bytes(content)
    assert cause in refusal(tmp_path / "h.mat")


@pytest.mark.parametrize("file_format", [*FORMATS, "npy"])
def test_truncated_and_damaged_files(tmp_path, file_format):
    if file_format == "npy":
        np.save(path := tmp_path / "h.npy", H)
    else:
        path = save(tmp_path, file_format, {"H": H})
    whole = path.read_bytes()
    for length in range(7, len(whole), len(whole) // 40):
        path.write_bytes(whole[:length])
        assert "truncated" in refusal(path, **DESCRIBED)

    has_checksum = file_format in ("npz", "compressed npz", "v7")
    refused = 0
    for position in range(0, len(whole), 1 + len(whole) // 200):
        damaged = bytearray(whole)
        damaged[position] ^= 0x55
        path.write_bytes(damaged)
        try:
            source = read(path, **DESCRIBED)
        except InputError:
            refused += 1
        else:
            assert not has_checksum or np.array_equal(channels(source), H)
    assert refused


def test_pickled_objects_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    objects = np.array([Trap(), Trap()])
    np.save(tmp_path / "h.npy", objects)
    for path in (tmp_path / "h.npy", save(tmp_path, "npz", {"H": objects, **POWERS})):
        assert "pickled Python objects" in refusal(path, **DESCRIBED)
        assert "pickled Python objects" in describe(path)
    assert np.array_equal(
        channels(read(save(tmp_path, "npz", {"H": H, "x": objects, **POWERS}))), H
    )
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("file_format", ["npz", "v7", "v7.3"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"H": with_value(H, (1, 2, 0, 4), np.nan)}, "nan at drops = 1, aps = 2, users = 0, ante"),
        ({"H": with_value(H, (0, 0, 0, 0), complex(0, np.inf))}, "'H' holds inf at drops = 0"),
        ({"H": H * 1e200}, "at most 1e+100"),
        ({"H": H * 0}, "'H' holds only zeros"),
        ({"H": H[:0]}, "drops = 0; the limits are 1 to"),
        ({"H": H[0]}, "not in the native layout"),
        ({"H": "text"}, "'H' is text"),
        ({"H": np.ones((1, 1, 1025, 2))}, "users = 1,025; the limits are 1 to 1,024"),
        ({"H": np.ones((1, 10_001, 1, 2))}, "aps = 10,001; the limits"),
        ({"H": np.ones((1, 1, 1, 4097))}, "antennas = 4,097; the limits"),
        ({"steering": np.ones((2, 3, 65, 5))}, "targets = 65; the limits"),
        ({"steering": np.ones((2, 3, 1, 4))}, "it must have antennas = 5"),
        ({"steering": np.ones((2, 1, 1, 5))}, "it must have aps = 3"),
        ({"steering": np.full((2, 3, 1, 5), np.nan)}, "'steering' holds nan"),
        ({"noise_power": -94.0}, "channel.noise_power is -94; it is a linear power"),
        ({"noise_power": np.nan}, "'noise_power' holds nan"),
        ({"noise_power": np.ones(4)}, "must be one number"),
        ({"max_power": 0.0}, "channel.max_power is 0"),
        ({"max_power": 1j}, "'max_power' is complex"),
        ({"sensing_gain": -3.0}, "channel.sensing_gain holds -3"),
        ({"sensing_gain": np.ones((2, 4, 1))}, "it must have aps = 3"),
        ({"large_scale_gain": -np.ones((2, 3, 4))}, "channel.large_scale_gain holds -1"),
        ({"large_scale_gain": np.ones((2, 4, 3))}, "it must have aps = 3"),
    ],
)
def test_bad_contents(tmp_path, file_format, change, cause):
    assert cause in refusal(save(tmp_path, file_format, native_variables() | change))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"variable": "h"}, "channel.variable: there is no variable 'h'"),
        ({"variable": "H.x"}, "there is no variable 'H.x'"),
        ({"noise_power": None}, "channel.noise_power: the file does not give it"),
        ({"max_power": None}, "channel.max_power: the file does not give it"),
        ({"axes": ["aps", "users", "antennas"]}, "channel.axes: 'H' has the shape (2, 3, 4, 5)"),
        ({"axes": [*NATIVE_AXES, "realizations"]}, "Give one name for each axis"),
        ({"axes": ["drops", "aps", "user", "antennas"]}, "Did you mean 'users'?"),
        ({"axes": ["drops", "aps", "targets", "antennas"]}, "cannot have an axis of targets"),
        ({"axes": ["tones", "aps", "users", "antennas"]}, 'select = { "tones" = 0 }'),
        ({"axes": ["tones", "aps", "users", "antennas"], "select": {"tones": 2}}, "has 2 entries"),
        ({"select": {"tones": 0}}, "channel.select.tones: no axis has that name"),
        ({"select": {"users": [0, 4]}}, "select.users takes entry 4, but that axis has 4"),
        ({"select": {"realizations": [0]}}, "channel.select.realizations: no axis has that name"),
        ({"select": {"real_imag": 0}}, "both parts are used"),
        ({"axes": ["tones", *NATIVE_AXES[1:]], "select": {"tones": [0, 1]}}, "must be one index"),
        ({"sum_axes": ["paths"]}, "no axis in channel.axes is named 'paths'"),
        ({"sum_axes": ["users"]}, "users cannot be added up"),
        ({"imaginary": "a"}, "'H' and 'a' must be two real arrays"),
        ({"imaginary": "b"}, "channel.imaginary: there is no variable 'b'"),
        ({"steering_imaginary": "a"}, 'it needs steering = "VARIABLE"'),
        ({"axes": ["drops", "real_imag", "users", "antennas"]}, "size 2 in a real array"),
        ({"axes": ["drops", "aps", "users", "stacked_antennas"]}, "name neither"),
        ({"axes": ["drops", "realizations", "users", "stacked_antennas"]}, "Add antennas_per_ap"),
        (
            {"axes": ["drops", "realizations", "users", "stacked_antennas"], "antennas_per_ap": 2},
            "antennas_per_ap = 2 does not divide 5",
        ),
        ({"antennas_per_ap": 5}, "no axis is named stacked_antennas"),
        ({"steering": "a"}, 'steering_axes = ["?", "?"]'),
        ({"steering": "a", "steering_axes": ["?", "?"]}, 'Replace each "?"'),
        ({"steering_axes": ["aps", "antennas"]}, 'it needs steering = "VARIABLE"'),
        ({"sensing_gain": 1}, "channel.sensing_gain: there is no target"),
        (ANGLES | {"conjugate": None}, "channel.conjugate: with a target"),
        (ANGLES | {"sensing_gain": None}, "channel.sensing_gain: a target needs"),
        (ANGLES | {"sensing_gain": [1, 2]}, "it must have aps = 3"),
        (ANGLES | {"target_azimuth_deg": [1, 2]}, "channel.target_azimuth_deg has the shape (2,)"),
        (ANGLES | {"target_azimuth_deg": 400}, "from -360 to 360"),
        (ANGLES | {"target_zenith_deg": -5}, "channel.target_zenith_deg: angles must be"),
        (ANGLES | {"target_angle_axes": ["aps"]}, "channel.target_angle_axes: it needs"),
    ],
)
def test_a_description_that_does_not_fit(tmp_path, keys, cause):
    assert cause in refusal(save(tmp_path, "npz", {"H": H, "a": H[0, :, 0]}), **DESCRIBED | keys)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"axes": "users"}, "give a list of names"),
        ({"axes": ["users", "Users"]}, "names two axes"),
        ({"select": {"tones": -1}}, "tones: give an index, counted from 0"),
        ({"select": {"users": []}}, "give an index"),
        ({"select": {"users": [1.5]}}, "give an index"),
        ({"select": {"users": [1, 1]}}, "listed twice"),
        ({"select": {"tones": True}}, "give an index"),
        ({"noise_power": -94}, "linear power, not dB"),
        ({"noise_power": float("nan")}, "must be finite"),
        ({"noise_power": True}, "give a number|true and false"),
        ({"noise_power": [1, 2]}, "give a number"),
        ({"sensing_gain": [[1, 2], [3]]}, "an equally long list"),
        ({"target_azimuth_deg": 10}, "needs array"),
        ({"array": "linear"}, "no effect without target_azimuth_deg"),
        (ANGLES | {"steering": "a"}, "not both"),
    ],
)
def test_bad_settings_get_one_error(keys, cause):
    with pytest.raises(ValidationError, match=cause) as caught:
        FileChannel(path="h.npz", **keys)
    assert caught.value.error_count() == 1


def test_settings_survive_json():
    settings = FileChannel(path="h.mat", **DESCRIBED | ANGLES | {"sensing_gain": [[1, 2]]})
    assert FileChannel.model_validate_json(settings.model_dump_json()) == settings


@pytest.mark.parametrize("file_format", FORMATS)
def test_an_ambiguous_file_gets_its_shapes_and_the_lines_to_add(tmp_path, file_format):
    message = refusal(save(tmp_path, file_format, {"G": H, "beta": np.ones((3, 4))}))
    for part in ("(2, 3, 4, 5)", "(3, 4)", 'variable = "G"', 'axes = ["?", "?", "?", "?"]'):
        assert part in message
    assert "noise_power = " in message
    for variables in ({"H": H}, {"H": H[0], **POWERS}):
        assert "channel.axes" in refusal(save(tmp_path, file_format, variables), **POWERS)


def test_matlab_variables_that_are_no_array(tmp_path):
    variables = {"s": {"x": H}, "sparse": scipy.sparse.eye(3).tocsc(), "mask": H.real > 0}
    scipy.io.savemat(tmp_path / "h.mat", variables)
    for name, cause in (("s", "a struct"), ("sparse", "a sparse matrix"), ("mask", "logical")):
        assert f"{name!r} is {cause}" in refusal(tmp_path / "h.mat", variable=name, **DESCRIBED)


@pytest.mark.parametrize("stray", ["Steering", "steer_vectors", "sensing_gain"])
def test_a_misnamed_steering_variable_is_not_overlooked(tmp_path, stray):
    path = tmp_path / "typo.npz"
    np.savez(path, H=np.ones((1, 1, 1, 2)), noise_power=1, max_power=1, **{stray: 1})
    assert f"the file has {stray!r}" in refusal(path)
    assert read(path, steering="").sizes.targets == 0


def test_a_drop_that_the_file_does_not_hold(tmp_path):
    with pytest.raises(InputError, match="the file holds 2, so there is no drop 2"):
        read(save(tmp_path, "npz", native_variables())).drop(0, 2)


HUGE = (100_000, 100, 10, 10)


def npy_header(shape):
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def matlab5_file(path, matlab_class, shape, declared, padding=0):
    """One compressed variable H, with a heading and then `padding` zero bytes."""
    heading = struct.pack("<6I4i", 6, 8, matlab_class, 0, 5, 16, *shape) + b"\1\0\1\0H\0\0\0"
    packed = zlib.compress(struct.pack("<II", 14, declared) + heading + bytes(padding), 1)
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    path.write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)
    return path


def test_numpy_files_are_sized_from_their_headers(tmp_path):
    (tmp_path / "h.npy").write_bytes(npy_header(HUGE))
    assert "the limit is 1,073,741,824" in refusal_in_little_memory(tmp_path / "h.npy", **DESCRIBED)
    for shape, method, cause in [
        (HUGE, zipfile.ZIP_DEFLATED, "it would take 16,000,000,000 bytes"),
        (H.shape, zipfile.ZIP_DEFLATED, "declares 960 bytes, and 20,000,000 follow"),
        (H.shape, zipfile.ZIP_BZIP2, "packed in a way that NumPy does not write"),
    ]:
        with zipfile.ZipFile(tmp_path / "h.npz", "w", method) as archive:
            archive.writestr("H.npy", npy_header(shape) + bytes(20_000_000))
        assert cause in refusal_in_little_memory(tmp_path / "h.npz", **DESCRIBED)


def test_one_drop_has_a_limit(tmp_path):
    (tmp_path / "h.npy").write_bytes(npy_header((1, 1000, 200, 256)))
    assert "51,200,000 values in one drop" in refusal(tmp_path / "h.npy", **DESCRIBED)


@pytest.mark.parametrize(
    ("matlab_class", "shape", "declared", "cause"),
    [
        (6, HUGE, 1000, "it would take 16,000,000,000 bytes"),
        (6, H.shape, 2**31, "it would take 2,147,483,648 bytes"),
        (6, H.shape, 1000, "do not end where its header says"),
        (1, H.shape, 2**31, "it would take 2,147,483,648 bytes"),
        (1, HUGE, 1000, "more than 1,000,000 cells"),
    ],
)
def test_v5_files_are_sized_from_their_headers(tmp_path, matlab_class, shape, declared, cause):
    path = matlab5_file(tmp_path / "h.mat", matlab_class, shape, declared, padding=20_000_000)
    assert cause in refusal_in_little_memory(path, **DESCRIBED)


def test_v73_files_are_sized_from_their_headers(tmp_path):
    with matlab73_file(path := tmp_path / "h.mat") as file:
        file.create_dataset("huge", HUGE[::-1], float, compression="gzip")
        file.create_dataset("chunk", (2,) * 4, float, maxshape=(None,) * 4, chunks=(128,) * 4)
        file.create_dataset("many", HUGE, h5py.ref_dtype, compression="gzip")
        part = file.create_dataset("#refs#/a", (100, 100, 100), float, compression="gzip")
        file.create_dataset("repeated", data=[[part.ref]] * 100, dtype=h5py.ref_dtype)
        loop = file.create_dataset("loop", (1, 1), h5py.ref_dtype)
        loop[0, 0] = loop.ref
    for name, cause in [
        ("huge", "it would take 16,000,000,000 bytes"),
        ("chunk", "it would take 2,147,483,648 bytes"),
        ("many", "more than 1,000,000 cells"),
        ("repeated", "it would take 1,600,000,000 bytes"),
        ("loop", "nested more than 32 deep"),
    ]:
        first_line = refusal_in_little_memory(path, variable=name, **DESCRIBED).split("\n")[0]
        assert name in first_line and cause in first_line


def test_a_v73_file_cannot_point_to_other_files(tmp_path):
    other = save(tmp_path, "v7.3", {"H": H})
    with matlab73_file(path := tmp_path / "h.mat") as file:
        file["link"] = h5py.ExternalLink(str(other), "H")
        file.create_dataset("raw", (2, 2, 2, 2), float, external=[(str(other), 0, 128)])
    for name in ("link", "raw"):
        assert f"{name!r} is a link to data elsewhere" in refusal(path, variable=name, **DESCRIBED)
