"""A file that cannot be used gets one message with its name, the key and the cause."""

import gzip
import pickle
import re

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from channel_file_support import (
    FORMATS,
    NATIVE_AXES,
    POWERS,
    gaussian,
    inspected,
    matlab73_file,
    native_variables,
    read,
    refusal,
    save,
    with_value,
)

H = gaussian(2, 3, 4, 5)
DESCRIBED = {"axes": NATIVE_AXES, **POWERS}
ANGLES = {
    "target_azimuth_deg": 10,
    "array": "linear",
    "conjugate": False,
    "conjugate_steering": False,
    "sensing_gain": 1,
}


def test_a_missing_file_and_a_folder(tmp_path):
    message = refusal(tmp_path / "none.npz")
    assert "none.npz" in message and "No such file" in message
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
        (b"\x89HDF\r\n\x1a\n", "cannot read the file"),
        (b"Octave-1-L", "save -v7"),
        (b"CDF\x01", "netCDF 3"),
        (b"HDF5-based Julia Data Format", "reverses the axes"),
        (gzip.compress(b"data", mtime=0), "unpack it first"),
        (pickle.dumps([1]), "pickle, which is never loaded"),
    ],
)
def test_a_file_of_another_kind(tmp_path, content, cause):
    (tmp_path / "h.mat").write_bytes(content)
    assert cause in refusal(tmp_path / "h.mat")


@pytest.mark.parametrize("file_format", [*FORMATS, "npy"])
def test_a_truncated_file(tmp_path, file_format):
    if file_format == "npy":
        np.save(path := tmp_path / "h.npy", H)
    else:
        path = save(tmp_path, file_format, {"H": H})
    whole = path.read_bytes()
    for length in (7, 150, len(whole) // 2, len(whole) - 20):
        path.write_bytes(whole[:length])
        message = refusal(path, **DESCRIBED)
        assert str(path) in message and ("cannot read" in message or "truncated" in message)


@pytest.mark.parametrize("file_format", ["npz", "compressed npz", "v7"])
def test_a_damaged_value_fails_the_checksum(tmp_path, file_format):
    path = save(tmp_path, file_format, {"H": H})
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 0x55
    path.write_bytes(damaged)
    assert re.search("cannot read|unreadable", refusal(path, **DESCRIBED))


@pytest.mark.parametrize(
    "write",
    [
        np.save,
        lambda stream, values: np.savez(stream, H=values),
        lambda stream, values: scipy.io.savemat(stream, {"H": values}),
    ],
)
def test_several_saves_into_one_file_are_not_taken_for_one(tmp_path, write):
    with (tmp_path / "h").open("wb") as stream:
        for drop in H:
            write(stream, drop)
    assert "several saves" in refusal(tmp_path / "h", axes=NATIVE_AXES[1:], **POWERS)


def test_pickled_objects_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    objects = np.array([Trap(), Trap()])
    np.save(tmp_path / "h.npy", objects)
    for path in (tmp_path / "h.npy", save(tmp_path, "npz", {"H": objects, **POWERS})):
        assert "pickled Python objects" in refusal(path, **DESCRIBED)
        assert "pickled Python objects" in inspected(path)
    assert np.array_equal(read(save(tmp_path, "npz", {"H": H, "x": objects, **POWERS}))["H"], H)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("file_format", ["npz", "v7.3"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"H": with_value(H, (1, 2, 0, 4), np.nan)}, "nan at drops = 1, aps = 2, users = 0, ante"),
        ({"H": with_value(H, (0, 0, 0, 0), complex(0, np.inf))}, "'H' holds inf at drops = 0"),
        ({"H": H * 1e200}, "at most 1e+100"),
        ({"H": H * 0}, "holds only zeros"),
        ({"H": H[:0]}, "drops = 0; it needs at least 1"),
        ({"H": H[0]}, "not in the native layout"),
        ({"H": "text"}, "'H' is text"),
        ({"H": np.ones((1, 1, 1025, 2))}, "users = 1,025; the limit is 1,024"),
        ({"H": np.ones((1, 10_001, 1, 2))}, "aps = 10,001; the limit"),
        ({"H": np.ones((1, 1, 1, 4097))}, "antennas = 4,097; the limit"),
        ({"steering": np.ones((2, 3, 65, 5))}, "targets = 65; the limit"),
        ({"steering": np.ones((2, 3, 1, 4))}, "it must have antennas = 5"),
        ({"steering": np.ones((2, 1, 1, 5))}, "it must have aps = 3"),
        ({"steering": np.full((2, 3, 1, 5), np.nan)}, "'steering' holds nan"),
        ({"noise_power": -94.0}, "channel.noise_power is -94; it is a linear power"),
        ({"noise_power": np.nan}, "'noise_power' holds nan"),
        ({"noise_power": np.ones(4)}, "must be one number"),
        ({"max_power": 0.0}, "channel.max_power is 0"),
        ({"max_power": 1j}, "'max_power' is complex"),
        ({"sensing_gain": -3.0}, "'sensing_gain' holds -3"),
        ({"sensing_gain": np.ones((2, 4, 1))}, "it must have aps = 3"),
        ({"large_scale_gain": -np.ones((2, 3, 4))}, "'large_scale_gain' holds -1"),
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
        ({"noise_power": -94}, "linear power, not dB"),
        ({"max_power": None}, "channel.max_power: the file does not give it"),
        ({"axes": ["aps", "users", "antennas"]}, "channel.axes: 'H' has the shape (2, 3, 4, 5)"),
        ({"axes": [*NATIVE_AXES, "realizations"]}, "Give one name for each of its axes"),
        ({"axes": ["drops", "aps", "user", "antennas"]}, "did you mean 'users'?"),
        ({"axes": ["drops", "aps", "targets", "antennas"]}, "cannot have an axis of targets"),
        ({"axes": ["tones", "aps", "users", "antennas"]}, 'select = { "tones" = 0 }'),
        ({"axes": ["tones", "aps", "users", "antennas"], "select": {"tones": 2}}, "has 2 entries"),
        ({"select": {"tones": 0}}, "channel.select.tones: no axis has that name"),
        ({"select": {"users": [0, 4]}}, "select.users takes entry 4, but that axis has 4"),
        ({"select": {"realizations": [0]}}, "channel.select.realizations: no axis has that name"),
        ({"select": {"real_imag": 0}}, "real_imag not at all"),
        ({"axes": ["tones", *NATIVE_AXES[1:]], "select": {"tones": [0, 1]}}, "take one entry"),
        ({"sum_axes": ["paths"]}, "no axis in channel.axes is named 'paths'"),
        ({"sum_axes": ["users"]}, "users cannot be added up"),
        ({"imaginary": "a"}, "'H' and 'a' must be two real arrays"),
        ({"imaginary": "b"}, "channel.imaginary: there is no variable 'b'"),
        ({"steering_imaginary": "a"}, "steering_imaginary: it has no effect"),
        ({"axes": ["drops", "real_imag", "users", "antennas"]}, "size 2 in a real array"),
        ({"axes": ["real_imag", "aps", "users", "antennas"]}, "is complex, so it has no axis"),
        ({"variable": ["H", "a"], "axes": ["x", *NATIVE_AXES]}, "differ in shape"),
        ({"variable": "G*"}, "there is no variable 'G*'"),
        ({"axes": ["drops", "aps", "users", "stacked_antennas"]}, "name neither"),
        ({"axes": ["drops", "realizations", "users", "stacked_antennas"]}, "antennas_per_ap"),
        (
            {"axes": ["drops", "realizations", "users", "stacked_antennas"], "antennas_per_ap": 2},
            "antennas_per_ap that divides 5",
        ),
        ({"antennas_per_ap": 5}, "antennas_per_ap: it has no effect"),
        ({"steering": "a"}, 'steering_axes = ["?", "?"]'),
        ({"steering": "a", "steering_axes": ["?", "?"]}, "Give one name for each"),
        ({"steering_axes": ["aps", "antennas"]}, "steering_axes: it has no effect"),
        ({"sensing_gain": 1}, "channel.sensing_gain: there is no target"),
        (ANGLES | {"conjugate": None}, "channel.conjugate: with a target"),
        (ANGLES | {"conjugate_steering": None}, "true for Sionna RT, QuaDRiGa and DeepMIMO"),
        (ANGLES | {"sensing_gain": None}, "channel.sensing_gain: a target needs"),
        (ANGLES | {"sensing_gain": [1, 2]}, "it must have aps = 3"),
        (ANGLES | {"target_azimuth_deg": [1, 2]}, "channel.target_azimuth_deg has the shape (2,)"),
        (ANGLES | {"target_azimuth_deg": 400}, "from -360 to 360"),
        (ANGLES | {"target_zenith_deg": -5}, "channel.target_zenith_deg holds -5"),
        (ANGLES | {"target_angle_axes": ["aps"]}, "channel.target_angle_axes: it has no"),
    ],
)
def test_a_description_that_does_not_fit(tmp_path, keys, cause):
    assert cause in refusal(save(tmp_path, "npz", {"H": H, "a": H[0, :, 0]}), **DESCRIBED | keys)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"variable": ["H", "H"]}, "a list of different names"),
        ({"axes": "users"}, "give a list of names"),
        ({"axes": ["users", "Users"]}, "names two axes"),
        ({"select": {"tones": -1}}, "tones: give an index, counted from 0"),
        ({"select": {"users": []}}, "give an index"),
        ({"select": {"users": [1.5]}}, "give an index"),
        ({"select": {"users": [1, 1]}}, "different ones"),
        ({"select": {"tones": True}}, "give an index"),
        ({"noise_power": float("nan")}, "must be finite"),
        ({"noise_power": True}, "noise_power"),
        ({"noise_power": [1, 2]}, "give a number"),
        ({"sensing_gain": [[1, 2], [3]]}, "an equally long list"),
        ({"target_azimuth_deg": 10}, "needs array"),
        ({"array": "linear"}, "no effect without target_azimuth_deg"),
        (ANGLES | {"steering": "a"}, "not both"),
    ],
)
def test_bad_settings(keys, cause):
    assert cause in refusal("h.npz", **keys)


@pytest.mark.parametrize("file_format", FORMATS)
def test_an_ambiguous_file_gets_its_shapes_and_the_lines_to_add(tmp_path, file_format):
    message = refusal(save(tmp_path, file_format, {"G": H, "beta": np.ones((3, 4))}))
    for part in ("complex (2, 3, 4, 5)", "real (3, 4)", "variable = ", "cfisac inspect"):
        assert part in message
    for variables in ({"H": H}, {"H": H[0], **POWERS}):
        assert "channel.axes" in refusal(save(tmp_path, file_format, variables), **POWERS)


def test_matlab_variables_that_are_no_array(tmp_path):
    variables = {"s": {"x": H}, "sparse": scipy.sparse.eye(3).tocsc(), "mask": H.real > 0}
    scipy.io.savemat(tmp_path / "h.mat", variables | {"D": variables["sparse"] > 0})
    assert "a sparse matrix" in refusal(tmp_path / "h.mat", variable="D", **DESCRIBED)
    for name, cause in (("s", "a struct"), ("sparse", "a sparse matrix"), ("mask", "logical")):
        assert f"{name!r} is {cause}" in refusal(tmp_path / "h.mat", variable=name, **DESCRIBED)


@pytest.mark.parametrize("stray", ["Steering", "steer_vectors", "sensing_gain"])
def test_a_misnamed_steering_variable_is_not_overlooked(tmp_path, stray):
    path = tmp_path / "typo.npz"
    np.savez(path, H=np.ones((1, 1, 1, 2)), noise_power=1, max_power=1, **{stray: 1})
    assert f"the file has {stray!r}" in refusal(path)
    assert not read(path, steering="")["steering"].size


def test_an_array_too_large_for_this_machine_is_refused_from_its_header(tmp_path):
    shape = (10**8, 100, 10, 10)
    with (tmp_path / "h.npy").open("wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
    with matlab73_file(tmp_path / "h.mat") as file:
        file.create_dataset("H", shape[::-1], float, compression="gzip")
    for name in ("h.npy", "h.mat"):
        assert "48,000 GB of memory" in refusal(tmp_path / name, **DESCRIBED)


def test_octaves_hdf5_is_not_read_with_its_axes_reversed(tmp_path):
    with h5py.File(tmp_path / "h.mat", "w") as file:
        file.update({"G/type": "complex matrix", "G/value": H.T})
        file["G"].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    assert "save -v7" in refusal(tmp_path / "h.mat", **DESCRIBED)


def test_a_filter_that_h5py_lacks_is_named(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        packing = {"chunks": H.shape, "compression": 32999, "allow_unknown_filter": True}
        dataset = file.create_dataset("H", H.shape, complex, **packing)
        dataset.id.write_direct_chunk((0, 0, 0, 0), H.tobytes())
    assert "compressed with the HDF5 filter 32999" in refusal(tmp_path / "h.h5", **DESCRIBED)


def test_an_hdf5_file_cannot_point_to_other_files(tmp_path):
    other = save(tmp_path, "v7.3", {"H": H})
    with h5py.File(path := tmp_path / "h.h5", "w") as file:
        file["link"] = h5py.ExternalLink(str(other), "H")
        file.create_dataset("raw", (2, 2, 2, 2), float, external=[(str(other), 0, 128)])
    for name in ("link", "raw"):
        assert f"{name!r} is a link to data elsewhere" in refusal(path, variable=name, **DESCRIBED)
