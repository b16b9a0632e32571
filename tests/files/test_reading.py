"""However a channel is saved, the same drops come back."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from channel_file_support import (
    FORMATS,
    MATLAB_FORMATS,
    NATIVE_AXES,
    POWERS,
    bits,
    cells,
    gaussian,
    native_variables,
    read,
    refusal,
    save,
    unit_rows,
)
from support import reference, run_inline

import cfisac_ray

H = gaussian(2, 3, 4, 5)
DESCRIBED = {"axes": NATIVE_AXES, **POWERS}
TARGET = {"conjugate": False, "sensing_gain": 0.5, **POWERS}
SCIPY_FILES = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"


def test_the_reference_file_is_read_as_it_is():
    drops, stored = read(reference("low_rank.npz")), np.load(reference("low_rank.npz"))
    assert all(np.array_equal(drops[name], stored[name]) for name in ("H", "steering", *POWERS))
    assert np.allclose(drops["large_scale_gain"], 1 / 3)


@pytest.mark.parametrize("file_format", FORMATS)
def test_every_format_and_axis_order_gives_the_same_bits(tmp_path, file_format):
    native = native_variables(targets=2)
    expected = read(save(tmp_path, file_format, native))
    assert all(np.array_equal(expected[name], values) for name, values in native.items())
    for order in [(3, 2, 1, 0), (1, 2, 3, 0), (2, 0, 3, 1)]:
        variables = {"G": native["H"].transpose(order), "a": native["steering"].transpose(order)}
        axes = [NATIVE_AXES[axis] for axis in order]
        steering_axes = [axis.replace("users", "targets") for axis in axes]
        keys = {"variable": "G", "axes": axes, "steering": "a", "steering_axes": steering_axes}
        found = read(save(tmp_path, file_format, variables), **keys, **TARGET)
        assert bits(found) == bits(expected)


@pytest.mark.parametrize("dtype", [">c16", "<c8", ">f8", "<f2", ">i2"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_and_memory_order(tmp_path, dtype, order):
    values = (100 * (H if "c" in dtype else H.real)).astype(dtype, order=order)
    np.save(tmp_path / "h.npy", values)
    found = read((tmp_path / "h.npy").rename(tmp_path / "H.TXT"), **DESCRIBED)["H"]
    assert found.dtype == np.complex128 and np.array_equal(found, values)


@pytest.mark.parametrize("file_format", MATLAB_FORMATS)
def test_cells_and_structs(tmp_path, file_format):
    per_link = np.frompyfunc(lambda row: {"channel": row[:, None]}, 1, 1)
    nested = np.empty((2, 3), object)
    for index in np.ndindex(2, 3):
        nested[index] = {"user": per_link(cells(H[index]))}
    mixed = np.empty((2, 2), object)
    mixed[0, 0], mixed[1, 0], mixed[0, 1], mixed[1, 1] = "text", H, H[0], H[1]
    variables = {
        "per_drop": cells(H),
        "per_link": cells(H, 3),
        "nested": nested,
        "mixed": mixed,
        "sim": {"note": "text", "radio": {"H": H, "sigma2": 0.01}},
    }
    path = save(tmp_path, file_format, variables)
    for name in ("per_drop", "per_link", "nested.user.channel", "mixed{2}", "sim.radio.H"):
        keys = {"variable": name, "noise_power": "sim.radio.sigma2", "max_power": 1}
        drops = read(path, axes=NATIVE_AXES, **keys)
        assert np.array_equal(drops["H"], H) and drops["noise_power"] == 0.01
    message = refusal(path, variable="mixed", **DESCRIBED)
    assert "differ in kind" in message and "mixed{2}" in message


def test_a_struct_array(tmp_path):
    drops = np.empty(2, [("H", object), ("label", object)])
    for index in range(2):
        drops[index] = (H[index], "text")
    scipy.io.savemat(tmp_path / "s.mat", {"drop": drops})
    assert np.array_equal(read(tmp_path / "s.mat", **DESCRIBED)["H"], H)


@pytest.mark.parametrize("file_format", MATLAB_FORMATS)
def test_a_cell_axis_of_size_one_cannot_shift_the_names(tmp_path, file_format):
    path = save(tmp_path, file_format, {"H": cells(H[0, :1], 2)})
    assert "shape (4, 5)" in refusal(path, axes=["aps", "users", "antennas"], **POWERS)
    assert np.array_equal(read(path, axes=["users", "antennas"], **POWERS)["H"], H[:1, :1])


@pytest.mark.parametrize("file_format", MATLAB_FORMATS)
def test_trailing_axes_that_matlab_dropped(tmp_path, file_format):
    path = save(tmp_path, file_format, {"H": H[:1, :1].T})
    assert np.array_equal(read(path, axes=NATIVE_AXES[::-1], **POWERS)["H"], H[:1, :1])
    for sizes in ({"antennas": 1}, {"antennas": 1, "users": 1}, {"targets": 0}):
        native = native_variables(**sizes)
        found = read(save(tmp_path, file_format, native))
        assert all(np.array_equal(found[name], native[name]) for name in ("H", "steering"))


def test_a_workspace_may_hold_matlab_strings(tmp_path):
    """They are objects with no shape, on which SciPy's list of variables fails."""
    path = save(tmp_path, "v6", {"H": H})
    names = b"".join(struct.pack("<HH4s", 1, 4, name) for name in (b"note", b"MCOS", b"text"))
    body = struct.pack("<4I", 6, 8, 17, 0) + names + struct.pack("<II", 14, 0)
    path.write_bytes(path.read_bytes() + 2 * (struct.pack("<II", 14, len(body)) + body))
    assert np.array_equal(read(path, **DESCRIBED)["H"], H)


@pytest.mark.parametrize(
    ("file", "variable", "first_row"),
    [
        ("testcomplex_6.1_SOL2", None, np.exp(1j * np.pi / 4 * np.arange(9))),  # big-endian
        ("testcomplex_7.4_GLNX86", None, np.exp(1j * np.pi / 4 * np.arange(9))),  # compressed
        ("testcell_7.4_GLNX86", "testcell{4}", [1, 2, 3]),
        ("teststruct_7.4_GLNX86", "teststruct.doublefield", [2**0.5, np.e, np.pi]),
        ("testhdf5_7.4_GLNX86", None, np.pi / 4 * np.arange(9)),
    ],
)
def test_files_that_matlab_itself_wrote(file, variable, first_row):
    path = SCIPY_FILES / f"{file}.mat"
    if not path.exists():
        pytest.skip("SciPy is installed without its test data")
    axes = ["antennas"] if "cell" in file else ["users", "antennas"]
    assert np.allclose(read(path, variable=variable, axes=axes, **POWERS)["H"], [[[first_row]]])


@pytest.mark.parametrize("user_block", [0, 512, 1024])
@pytest.mark.parametrize("parts", [None, ("Re", "Im")])
def test_plain_hdf5_keeps_its_axes_behind_any_user_block(tmp_path, user_block, parts):
    stored = H if parts is None else H.view([(name, float) for name in parts])
    with h5py.File(path := tmp_path / "h.mat", "w", userblock_size=user_block) as file:
        file.create_dataset("3.5 GHz/run/H", data=stored, compression="gzip")
        file["3.5 GHz/loop"], file["title"] = file["3.5 GHz"], "text"
    for name in (None, "/3.5 GHz/run/H"):
        assert np.array_equal(read(path, variable=name, **DESCRIBED)["H"], H)


def test_packed_netcdf_values_are_unpacked_and_missing_ones_are_refused(tmp_path):
    counts = np.round(100 * H).view(float).reshape(*H.shape, 2).astype(np.int16)
    counts[0, 0, 3] = -32768
    with h5py.File(path := tmp_path / "h.nc", "w") as file:
        file["h"], file["noise"] = counts, np.int16(4)
        file["h"].attrs.update(scale_factor=[0.25], add_offset=[3.0], _FillValue=[-32768])
        file["noise"].attrs["scale_factor"] = 0.5
    keys = {"axes": [*NATIVE_AXES, "real_imag"], "noise_power": "noise", "max_power": 1}
    assert "holds nan at drops = 0, aps = 0, users = 3" in refusal(path, **keys)
    drops = read(path, select={"users": [0, 1, 2]}, **keys)
    assert np.array_equal(drops["H"], np.round(100 * H[:, :, :3]) / 4 + (3 + 3j))
    assert drops["noise_power"] == 2


def test_select_stacked_antennas_and_real_and_imaginary_parts(tmp_path):
    stored = np.zeros((7, 15, 2, 4, 1, 2))
    for drop, ap, user, antenna in np.ndindex(H.shape):
        value = H[drop, ap, user, antenna]
        stored[6, 5 * ap + antenna, :, user, 0, drop] = value.real, value.imag
    path = save(tmp_path, "npz", {"csi": stored})
    axes = ["Subcarriers", "stacked_antennas", "real_imag", "USERS", "user_antennas", "drops"]
    keys = {"axes": axes, "antennas_per_ap": 5, **POWERS}
    assert np.array_equal(read(path, select={"subcarriers": 6}, **keys)["H"], H)
    some = read(path, select={"subcarriers": 6, "aps": 2, "antennas": [0, 1]}, **keys)
    assert np.array_equal(some["H"], H[:, 2:, :, :2])


def test_axes_of_size_one_need_no_name_and_missing_axes_have_size_one(tmp_path):
    path = save(tmp_path, "npz", {"H": H[0, 0].reshape(1, 4, 1, 5)})
    assert np.array_equal(read(path, axes=["users", "antennas"], **POWERS)["H"], H[:1, :1])


def test_realizations_and_the_large_scale_gain(tmp_path):
    stored = gaussian(2, 3, 4, 5, 6)
    path = save(tmp_path, "npz", {"H": stored, **POWERS})
    drops = read(path, realizations=4)
    assert np.array_equal(drops["H"], stored[..., :4])
    assert np.allclose(drops["large_scale_gain"], np.mean(np.abs(stored) ** 2, axis=(3, 4)))
    assert "7 are needed, but the file holds 6" in refusal(path, realizations=7)

    beta = np.arange(1.0, 13).reshape(4, 3)
    path = save(tmp_path, "npz", {"H": H, "beta": beta, **POWERS})
    drops = read(path, large_scale_gain="beta", large_scale_gain_axes=["users", "aps"])
    assert np.array_equal(drops["large_scale_gain"], [beta.T, beta.T])


class SeesGains(cfisac_ray.Protocol):
    class access_point(cfisac_ray.AccessPoint):
        def start(self):
            return None

    class server(cfisac_ray.CentralServer):
        def start(self):
            network = self.network
            seen = f"{network.equal_channel_gains} {network.equal_sensing_gains}"
            raise cfisac_ray.Inapplicable(seen)


@pytest.mark.parametrize("unit", [1e-7, 1e9])
def test_equal_gains_are_judged_over_the_whole_file_in_any_units(tmp_path, unit):
    def flags(rows, gain):
        native = native_variables(targets=2)
        native |= {"H": np.complex64(unit * rows), "sensing_gain": unit**2 * gain}
        channel = {"path": str(save(tmp_path, "npz", native))}
        return run_inline(SeesGains, channel=channel).runs.reason[0]

    rows, gain = unit_rows(H), np.ones((2, 3, 2)) * [1, 9]
    assert flags(rows, gain) == "True True"
    rows[1, 2, 3] *= 1.001
    gain[1, 2, 0] *= 1.001
    assert flags(rows, gain) == "False False"


def test_the_two_conjugations_are_separate(tmp_path):
    native = native_variables()
    path, steering = save(tmp_path, "npz", native), native["steering"]
    drops = read(path, conjugate=True)
    assert np.array_equal(drops["H"], H.conj()) and np.array_equal(drops["steering"], steering)
    drops = read(path, conjugate_steering=True)
    assert np.array_equal(drops["H"], H) and np.array_equal(drops["steering"], steering.conj())


def test_steering_from_angles(tmp_path):
    path = save(tmp_path, "v7", {"H": H, "phi": np.array([[0.0, 30, -30], [90, 0, 30]])})
    keys = {"axes": NATIVE_AXES, "array": "linear", "conjugate_steering": False, **TARGET}
    for angles, sines in [
        ({"target_azimuth_deg": [0, 30, -30]}, [[0], [0.5], [-0.5]]),
        ({"target_azimuth_deg": [[90, 30]], "target_zenith_deg": 30}, [[0.5, 0.25]] * 3),
        ({"target_azimuth_deg": "phi", "target_angle_axes": ["drops", "aps"]}, [[1], [0], [0.5]]),
    ]:
        expected = np.exp(1j * np.pi * np.multiply.outer(sines, np.arange(5))) / np.sqrt(5)
        assert np.allclose(read(path, **angles, **keys)["steering"][1], expected)


def test_a_beam_to_a_ray_traced_user_lights_the_target_behind_it(tmp_path):
    """The channel is e^(−j2πd/λ), as from a ray tracer, to a far user at 30°."""
    user, elements = 1e6 * np.exp(1j * np.radians(30)), 0.5j * np.arange(4)
    path = save(tmp_path, "npz", {"h": np.exp(-2j * np.pi * np.abs(user - elements))})
    channel = {"path": str(path), "axes": ["antennas"], "array": "linear", **TARGET}
    channel |= {"target_azimuth_deg": 30, "conjugate_steering": True}
    [snr_db] = run_inline("mr", channel=channel).runs.sensing_snr_db
    assert snr_db == pytest.approx(10 * np.log10(0.5 * 1 / 0.01))  # ζ²P/σ²


def test_sensing_gain_per_ap_and_target(tmp_path):
    path = save(tmp_path, "npz", native_variables(targets=2))
    for given, expected in [
        ([1, 2, 3], [[1, 1], [2, 2], [3, 3]]),
        ([[1, 2]], [[1, 2]] * 3),
        ([[1, 2], [3, 4], [5, 6]], [[1, 2], [3, 4], [5, 6]]),
    ]:
        assert np.array_equal(read(path, sensing_gain=given)["sensing_gain"][1, ..., 0], expected)


@pytest.mark.parametrize(
    ("sizes", "network"),
    [({}, {"receive_aps": 4}), ({}, {"aps": 3, "receive_aps": 4}), ({"aps": 1}, {"aps": 1})],
)
def test_the_defaults_of_the_network_do_not_refuse_a_file(tmp_path, sizes, network):
    native = native_variables(**sizes)
    native["sensing_gain"] = np.ones((*native["steering"].shape[:3], 4))
    channel = {"path": str(save(tmp_path, "npz", native))}
    assert set(run_inline("mr", channel=channel, network=network).runs.status) == {"ok"}


def test_steering_of_another_norm_needs_a_decision(tmp_path):
    vectors = gaussian(2, 3, 1, 5, seed=3)
    path = save(tmp_path, "npz", native_variables() | {"steering": vectors})
    assert "must have norm 1" in refusal(path)
    drops = read(path, steering_norm="normalize")
    assert np.allclose(drops["steering"], unit_rows(vectors)) and drops["sensing_gain"] == 0.5

    vectors[1, 2] = 0
    path = save(tmp_path, "npz", native_variables() | {"steering": vectors})
    drops = read(path, steering_norm="gain")
    assert np.allclose(np.linalg.norm(drops["steering"], axis=-1), 1)
    assert np.allclose(np.sqrt(drops["sensing_gain"]) * drops["steering"], np.sqrt(0.5) * vectors)
    assert "a vector of zeros" in refusal(path, steering_norm="normalize")


def test_rounding_in_a_steering_vectors_norm_is_taken_out(tmp_path):
    native = native_variables()
    drops = read(save(tmp_path, "v7", native | {"steering": np.complex64(native["steering"])}))
    assert np.abs(np.linalg.norm(drops["steering"], axis=-1) - 1).max() < 1e-12
