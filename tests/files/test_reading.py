"""However a channel is saved, the same drops come back."""

import itertools
import subprocess
import sys
from pathlib import Path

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
    channels,
    gaussian,
    native_variables,
    read,
    save,
    unit_rows,
)
from support import reference, run_inline

from cfisac_ray.errors import InputError
from cfisac_ray.files.file import open_channel_file
from cfisac_ray.radio.drop import Sizes

H = gaussian(2, 3, 4, 5)
TARGET = {"conjugate": False, "sensing_gain": 0.5, **POWERS}
SCIPY_FILES = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"


def test_the_reference_file_is_read_as_it_is():
    path = reference("low_rank.npz")
    source, stored = read(path), np.load(path)
    assert (source.sizes, source.available_drops) == (Sizes(10, 3, 6, 1, receivers=1), 20)
    assert source.equal_channel_gains and source.equal_sensing_gains
    drop = source.drop(0, 7)
    assert np.array_equal(drop.channel[0], stored["H"][7])
    assert np.array_equal(drop.steering, stored["steering"][7])
    assert np.array_equal(drop.echo_gain, np.full((10, 1, 1), 0.5))
    assert np.allclose(drop.large_scale_gain, 1 / 3)
    assert (drop.noise_power, drop.max_power, drop.fading) == (0.01, 1.0, None)


@pytest.mark.parametrize("file_format", FORMATS)
def test_every_format_and_axis_order_gives_the_same_bits(tmp_path, file_format):
    native = native_variables(targets=2)
    source = read(save(tmp_path, "npz", native))
    assert np.array_equal(channels(source), native["H"])
    expected = bits(source)
    assert bits(read(save(tmp_path, file_format, native))) == expected
    for order in itertools.permutations(range(4)):
        variables = {"G": native["H"].transpose(order), "a": native["steering"].transpose(order)}
        axes = [NATIVE_AXES[axis] for axis in order]
        source = read(
            save(tmp_path, file_format, variables),
            variable="G",
            axes=axes,
            steering="a",
            steering_axes=[axis.replace("users", "targets") for axis in axes],
            **TARGET,
        )
        assert bits(source) == expected


def test_every_format_gives_the_same_scores(tmp_path):
    native = native_variables(drops=3, antennas=6)

    def scores(path, **keys):
        runs = run_inline("splitopt", channel={"model": "file", "path": str(path), **keys}).runs
        return runs[["min_sinr_db", "sensing_snr_db"]].to_numpy()

    expected = scores(save(tmp_path, "npz", native))
    assert expected.shape == (3, 2) and np.isfinite(expected).all()
    for file_format in FORMATS:
        variables = {"H": native["H"].T.conj(), "steering": native["steering"]}
        keys = {
            **TARGET,
            "axes": ["antennas", "users", "aps", "drops"],
            "steering_axes": ["drops", "aps", "targets", "antennas"],
            "conjugate": True,
        }
        assert np.array_equal(scores(save(tmp_path, file_format, variables), **keys), expected)


@pytest.mark.parametrize("dtype", ["<c16", ">c16", "<c8", ">c8", ">f8", "<f4", "<f2", ">i2"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_and_memory_order(tmp_path, dtype, order):
    values = (100 * (H if "c" in dtype else H.real)).astype(dtype, order=order)
    np.save(tmp_path / "h.npy", values)
    source = read((tmp_path / "h.npy").rename(tmp_path / "H.NPY"), axes=NATIVE_AXES, **POWERS)
    plain = save(tmp_path, "npz", {"H": values.astype(complex, order="C"), **POWERS})
    assert bits(source) == bits(read(plain))
    assert source.drop(0, 0).channel.dtype == np.complex128
    assert np.array_equal(channels(source), values)


@pytest.mark.parametrize("file_format", FORMATS)
def test_single_precision_keeps_equal_gains_and_unit_steering(tmp_path, file_format):
    native = native_variables()
    native |= {"H": np.complex64(unit_rows(H)), "steering": np.complex64(native["steering"])}
    source = read(save(tmp_path, file_format, native))
    assert source.equal_channel_gains
    assert np.array_equal(channels(source), native["H"])
    assert np.abs(np.linalg.norm(source.drop(0, 1).steering, axis=-1) - 1).max() < 1e-12


@pytest.mark.parametrize("file_format", MATLAB_FORMATS)
def test_cells_and_structs(tmp_path, file_format):
    expected = bits(read(save(tmp_path, "npz", {"H": H, **POWERS})))
    per_link = np.frompyfunc(lambda row: {"channel": row[:, None]}, 1, 1)
    nested = np.empty((2, 3), object)
    for index in np.ndindex(2, 3):
        nested[index] = {"user": per_link(cells(H[index]))}
    ragged = np.empty(2, object)
    ragged[0], ragged[1] = H[0], H
    variables = {
        "per_drop": cells(H),
        "per_link": cells(H, 3),
        "nested": nested,
        "ragged": ragged,
        "sim": {"note": "text", "radio": {"H": H, "sigma2": 0.01}},
    }
    path = save(tmp_path, file_format, variables)
    for name in ("per_drop", "per_link", "nested.user.channel", "ragged{2}", "sim.radio.H"):
        keys = {"variable": name, "noise_power": "sim.radio.sigma2", "max_power": 1}
        assert bits(read(path, axes=NATIVE_AXES, **keys)) == expected
    with pytest.raises(InputError, match=r"(?s)'ragged' is .* differ in shape.*ragged\{2\}"):
        read(path, variable="ragged", axes=NATIVE_AXES, **POWERS)


def test_a_struct_array(tmp_path):
    drops = np.empty(2, [("H", object), ("label", object)])
    for index in range(2):
        drops[index] = (H[index], "text")
    scipy.io.savemat(tmp_path / "s.mat", {"drop": drops})
    assert np.array_equal(channels(read(tmp_path / "s.mat", axes=NATIVE_AXES, **POWERS)), H)


@pytest.mark.parametrize("file_format", MATLAB_FORMATS)
def test_a_cell_axis_of_size_one_cannot_shift_the_names(tmp_path, file_format):
    path = save(tmp_path, file_format, {"H": cells(H[0, :1], 2)})
    with pytest.raises(InputError, match=r"shape \(4, 5\)"):
        read(path, axes=["aps", "users", "antennas"], **POWERS)
    assert read(path, axes=["users", "antennas"], **POWERS).sizes == Sizes(1, 5, 4, 0)


@pytest.mark.parametrize("file_format", MATLAB_FORMATS)
def test_trailing_axes_that_matlab_dropped(tmp_path, file_format):
    path = save(tmp_path, file_format, {"H": H[:1, :1].T})
    assert np.array_equal(channels(read(path, axes=NATIVE_AXES[::-1], **POWERS)), H[:1, :1])
    for sizes in ({"antennas": 1}, {"antennas": 1, "users": 1}, {"targets": 0}):
        native = native_variables(**sizes)
        expected = bits(read(save(tmp_path, "npz", native)))
        assert bits(read(save(tmp_path, file_format, native))) == expected


def test_select_stacked_antennas_and_real_and_imaginary_parts(tmp_path):
    stored = np.zeros((7, 15, 2, 4, 1, 2))
    for drop, ap, user, antenna in np.ndindex(H.shape):
        value = H[drop, ap, user, antenna]
        stored[6, 5 * ap + antenna, :, user, 0, drop] = value.real, value.imag
    source = read(
        save(tmp_path, "npz", {"csi": stored}),
        axes=["Subcarriers", "stacked_antennas", "real_imag", "USERS", "user_antennas", "drops"],
        select={"subcarriers": 6},
        antennas_per_ap=5,
        **POWERS,
    )
    assert np.array_equal(channels(source), H)


def test_axes_of_size_one_need_no_name_and_missing_axes_have_size_one(tmp_path):
    path = save(tmp_path, "npz", {"H": H[0, 0].reshape(1, 4, 1, 5)})
    source = read(path, axes=["users", "antennas"], **POWERS)
    assert np.array_equal(channels(source), H[:1, :1])
    drop = source.drop(0, 0)
    assert (drop.steering.shape, drop.echo_gain.shape) == ((1, 0, 5), (1, 0, 1))


def test_realizations_and_the_large_scale_gain(tmp_path):
    stored = gaussian(2, 3, 4, 5, 6)
    path = save(tmp_path, "npz", {"H": stored, **POWERS})
    drop = read(path, realizations=4).drop(0, 1)
    assert np.array_equal(drop.channel, np.moveaxis(stored[1], -1, 0)[:4])
    assert np.allclose(drop.large_scale_gain, np.mean(np.abs(stored[1]) ** 2, axis=(2, 3)))
    with pytest.raises(InputError, match="realizations = 7, but 'H' holds 6"):
        read(path, realizations=7)

    beta = np.arange(1.0, 13).reshape(4, 3)
    path = save(tmp_path, "npz", {"H": H, "beta": beta, **POWERS})
    source = read(path, large_scale_gain="beta", large_scale_gain_axes=["users", "aps"])
    assert np.array_equal(source.drop(0, 1).large_scale_gain, beta.T)


@pytest.mark.parametrize("unit", [1, 1e-7, 1e9])
def test_equal_gains_are_judged_over_the_whole_file_in_any_units(tmp_path, unit):
    def flags(rows, gain):
        native = native_variables(targets=2) | {"H": unit * rows, "sensing_gain": unit**2 * gain}
        source = read(save(tmp_path, "npz", native))
        return source.equal_channel_gains, source.equal_sensing_gains

    rows, gain = unit_rows(H), np.ones((2, 3, 2)) * [1, 9]
    assert flags(rows, gain) == (True, True)
    rows[1, 2, 3] *= 1.001
    assert flags(rows, gain) == (False, True)
    gain[1, 2, 0] *= 1.001
    assert flags(rows, gain) == (False, False)


def test_the_two_conjugations_are_separate(tmp_path):
    native = native_variables()
    path = save(tmp_path, "npz", native)
    drop = read(path, conjugate=True).drop(0, 0)
    assert np.array_equal(drop.channel[0], H[0].conj())
    assert np.array_equal(drop.steering, native["steering"][0])
    drop = read(path, conjugate_steering=True).drop(0, 0)
    assert np.array_equal(drop.channel[0], H[0])
    assert np.array_equal(drop.steering, native["steering"][0].conj())


def test_steering_from_angles(tmp_path):
    angles = np.array([[0.0, 30, -30], [90, 0, 30]])
    path = save(tmp_path, "v7", {"H": H, "phi": angles})
    keys = {"axes": NATIVE_AXES, "array": "linear", **TARGET}

    def expected(sines):
        return np.exp(1j * np.pi * np.multiply.outer(sines, np.arange(5))) / np.sqrt(5)

    drop = read(path, target_azimuth_deg=[0, 30, -30], **keys).drop(0, 1)
    assert np.allclose(drop.steering, expected([[0], [0.5], [-0.5]]))
    drop = read(path, target_azimuth_deg=[[90, 30]], target_zenith_deg=30, **keys).drop(0, 1)
    assert np.allclose(drop.steering, expected([[0.5, 0.25]] * 3))
    source = read(path, target_azimuth_deg="phi", target_angle_axes=["drops", "aps"], **keys)
    assert np.allclose(source.drop(0, 1).steering, expected([[1], [0], [0.5]]))


def test_sensing_gain_per_ap_and_target(tmp_path):
    path = save(tmp_path, "npz", native_variables(targets=2))
    for given, expected in [
        (2, [[2, 2]] * 3),
        ([1, 2, 3], [[1, 1], [2, 2], [3, 3]]),
        ([[1, 2]], [[1, 2]] * 3),
        ([[1, 2], [3, 4], [5, 6]], [[1, 2], [3, 4], [5, 6]]),
    ]:
        assert np.array_equal(read(path, sensing_gain=given).drop(0, 1).sensing_gain, expected)
    assert read(path, steering="").sizes.targets == 0


def test_steering_of_another_norm_needs_a_decision(tmp_path):
    vectors = gaussian(2, 3, 1, 5, seed=3)
    path = save(tmp_path, "npz", native_variables() | {"steering": vectors})
    with pytest.raises(InputError, match=r"steering_norm: .* scales the sensing SNR"):
        read(path)
    drop = read(path, steering_norm="normalize").drop(0, 1)
    assert np.allclose(drop.steering, unit_rows(vectors[1])) and np.all(drop.sensing_gain == 0.5)

    vectors[1, 2] = 0
    path = save(tmp_path, "npz", native_variables() | {"steering": vectors})
    drop = read(path, steering_norm="gain").drop(0, 1)
    assert np.allclose(np.linalg.norm(drop.steering, axis=-1), 1)
    assert np.allclose(np.sqrt(drop.echo_gain) * drop.steering, np.sqrt(0.5) * vectors[1])
    with pytest.raises(InputError, match="a vector of zeros"):
        read(path, steering_norm="normalize")


def test_writing_to_a_drop_does_not_change_the_source(tmp_path):
    source = read(save(tmp_path, "npz", native_variables()))
    before, drop = bits(source), source.drop(0, 0)
    for values in (drop.channel, drop.steering, drop.echo_gain, drop.large_scale_gain):
        values[...] = 0
    assert bits(source) == before


@pytest.mark.parametrize("version", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
@pytest.mark.parametrize(
    "name", ["testcomplex", "test3dmatrix", "testminus", "teststruct.complexfield", "testcell{4}"]
)
def test_files_written_by_matlab_agree_with_scipy(version, name):
    """Big-endian, little-endian and compressed."""
    root = name.split(".")[0].split("{")[0]
    path = SCIPY_FILES / f"{root}_{version}.mat"
    if not path.exists():
        pytest.skip("SciPy is installed without its test data")
    expected = scipy.io.loadmat(path)[root]
    if name != root:
        expected = expected[0, 0]["complexfield"] if "." in name else expected[0, 3]
    with open_channel_file(path) as file:
        assert np.array_equal(file.find(name, "variable").load(), expected)


def test_a_v73_file_written_by_matlab():
    path = SCIPY_FILES / "testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("SciPy is installed without its test data")
    source = read(path, axes=["users", "antennas"], **POWERS)
    assert source.sizes == Sizes(1, 9, 1, 0)
    assert np.allclose(channels(source).ravel(), np.arange(9) * np.pi / 4)


def test_the_settings_load_no_reader():
    code = "import sys, cfisac_ray.files.settings; print({'h5py', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
