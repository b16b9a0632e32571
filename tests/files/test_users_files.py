"""Files as researchers have them: rays, split parts, an array for each AP, pools of users."""

import h5py
import numpy as np
import pytest
from channel_file_support import (
    MATLAB_FORMATS,
    NATIVE_AXES,
    POWERS,
    bits,
    gaussian,
    inspected,
    native_variables,
    read,
    refusal,
    save,
    scenario_of,
)

import cfisac_ray

H = gaussian(2, 3, 4, 5)
DESCRIBED = {"axes": NATIVE_AXES, **POWERS}
LINKS = {"axes": ["aps", "users", "antennas"], **POWERS}


def test_paths_are_added_up(tmp_path):
    rays = gaussian(4, 2, 3, 5, 6).astype(np.complex64)
    path = save(tmp_path, "v7", {"a": rays})
    keys = {"axes": ["users", "clusters", "aps", "antennas", "paths"], **POWERS}
    drops = read(path, **keys, sum_axes=["paths", "clusters"])
    assert np.allclose(drops["H"][0], np.einsum("kcnmp->nkm", rays.astype(complex)), 1e-14, 0)
    assert not drops.warnings
    some = read(path, **keys, sum_axes=["paths", "clusters"], select={"paths": [0, 5]})
    assert np.allclose(some["H"][0], np.einsum("kcnmp->nkm", rays[..., [0, 5]]), atol=1e-5)


@pytest.mark.parametrize("file_format", MATLAB_FORMATS)
def test_each_link_may_have_its_own_number_of_paths(tmp_path, file_format):
    """As from QuaDRiGa. MATLAB drops the axis of a single path, and a blocked link is []."""
    coefficients, expected = np.empty((3, 2), object), np.zeros((2, 3, 4), complex)
    for (user, ap), paths in np.ndenumerate([[6, 1], [9, 2], [0, 4]]):
        rays = gaussian(1, 4, paths, seed=paths)
        coefficients[user, ap] = rays if paths else np.zeros((0, 0))
        expected[ap, user] = rays.sum(axis=(0, 2))
    path = save(tmp_path, file_format, {"coeff": coefficients})
    keys = {"axes": ["users", "aps", "antennas", "paths"], **POWERS}
    assert np.allclose(read(path, sum_axes=["paths"], **keys)["H"][0], expected)
    assert "differ in shape along axis 3" in refusal(path, select={"paths": 0}, **keys)

    coefficients[0, 0] = gaussian(1, 3, 6)  # an antenna is missing, which is not a zero
    path = save(tmp_path, file_format, {"coeff": coefficients})
    assert "differ in shape along axis 2" in refusal(path, sum_axes=["paths"], **keys)


@pytest.mark.parametrize("axis", ["paths", "ray", "num_paths", "taps", "mpcs"])
def test_the_advice_for_paths_is_to_add_them_up(tmp_path, axis):
    path = save(tmp_path, "npz", {"a": H})
    keys = {"axes": ["users", "aps", "antennas", axis], **POWERS}
    assert f'sum_axes = ["{axis}"]' in refusal(path, **keys)
    (warning,) = read(path, **keys, select={axis: 1}).warnings
    assert "only one entry of 5" in warning and "sum_axes" in warning


def test_an_array_for_each_ap(tmp_path):
    links = gaussian(12, 4, 5)
    by_name = dict(sorted((f"ap{number}", values) for number, values in enumerate(links)))
    with h5py.File(tmp_path / "h.h5", "w") as file:
        for name, values in by_name.items():
            file.update({f"{name}/re": values.real, f"{name}/im": values.imag})
    for path, keys in [
        (save(tmp_path, "npz", by_name), {"variable": "ap*"}),
        (save(tmp_path, "v7.3", {"sim": by_name}), {"variable": "sim.ap*"}),
        (tmp_path / "h.h5", {"variable": "/ap*/re", "imaginary": "/ap*/im"}),
    ]:
        drops = read(path, **keys, **LINKS)
        assert np.array_equal(drops["H"][0], links) and not drops.warnings

    path = save(tmp_path, "v7", by_name | {"ap_mean": links.mean(axis=0)})
    assert np.array_equal(read(path, variable=["ap7", "ap2"], **LINKS)["H"][0], links[[7, 2]])
    (warning,) = read(path, variable="ap*", **LINKS).warnings
    assert "differ in more than a number" in warning


@pytest.mark.parametrize("file_format", ["npz", "v7"])
def test_parts_in_two_variables(tmp_path, file_format):
    native = native_variables()
    vectors = native.pop("steering")
    split = {"H": H.real, "H2": H.imag, "a_re": vectors.real, "a_im": vectors.imag}
    path = save(tmp_path, file_format, native | split)
    keys = {"steering": "a_re", "steering_axes": ["drops", "aps", "targets", "antennas"]}
    drops = read(path, imaginary="H2", steering_imaginary="a_im", **keys)
    assert bits(drops) == bits(read(save(tmp_path, "npz", native_variables())))
    assert not drops.warnings
    of_channel, of_steering, _ = read(path, steering_norm="normalize", **keys).warnings
    assert "'H' is real, and is read without 'H2'" in of_channel
    assert "without 'a_im'" in of_steering and "steering_imaginary" in of_steering
    for other in ("H", "a_im"):
        assert "two real arrays of one shape" in refusal(path, imaginary=other, **keys)


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (np.abs(H) * 1e-9, "large_scale_gain"),
        (-100 - np.abs(H), "large_scale_gain_db"),
        (np.abs(H).astype(complex), "large_scale_gain"),
        (H.real, 'imaginary = "VARIABLE"'),
    ],
)
def test_a_real_channel_runs_with_a_warning(tmp_path, values, advice):
    path = save(tmp_path, "npz", {"G": values})
    drops = read(path, **DESCRIBED)
    (warning,) = drops.warnings
    assert np.array_equal(drops["H"], values) and advice in warning and str(path) in warning
    assert not read(path, imaginary="", **DESCRIBED).warnings


def with_all_arrays(users):
    rng = np.random.default_rng(1)
    counts = {"ap": 3, "receiver": 1, "user": users, "target": 2}
    return {
        **native_variables(users=users, targets=2),
        **{f"{kind}_positions": rng.random((2, count, 3)) for kind, count in counts.items()},
        "large_scale_gain": rng.random((2, 3, users)),
        "sensing_gain": rng.random((2, 3, 2)),
    }


@pytest.mark.parametrize("file_format", ["npz", "v7"])
def test_a_selection_holds_for_every_array(tmp_path, file_format):
    held = with_all_arrays(users=6)
    held["H"][:, :, 1] = np.nan  # a position that was not measured
    path = save(tmp_path, file_format, held)
    drops = read(path, select={"users": [5, 0], "aps": [2, 1], "drops": 1, "targets": 1})
    links = np.ix_([1], [2, 1], [5, 0])
    assert np.array_equal(drops["H"], held["H"][links])
    assert np.array_equal(drops["large_scale_gain"], held["large_scale_gain"][links])
    assert np.array_equal(drops["steering"], held["steering"][1:, [2, 1], 1:])
    assert np.array_equal(drops["sensing_gain"][..., 0], held["sensing_gain"][1:, [2, 1], 1:])
    assert np.array_equal(drops["user_positions"], held["user_positions"][1:, [5, 0]])
    assert np.array_equal(drops["ap_positions"], held["ap_positions"][1:, [2, 1]])
    assert "aps = 0, users = 1, antennas = 0" in refusal(path, select={"users": [3, 2, 1]})


def test_a_selection_does_not_hide_sizes_that_disagree(tmp_path):
    path = save(tmp_path, "npz", native_variables() | {"large_scale_gain": np.ones((2, 3, 9))})
    assert "users = 9, where the rest has users = 4" in refusal(path, select={"users": [0, 1]})


def test_each_drop_draws_its_users_from_a_pool(tmp_path):
    pool = np.arange(1100) + 1j * np.arange(4)[:, None]
    path, keys = save(tmp_path, "npz", {"G": pool}), {"axes": ["aps", "users"], **POWERS}
    assert "network.users" in refusal(path, **keys)
    drawn = read(path, network={"users": 40}, drops=500, **keys)["H"][..., 0]
    users = drawn[:, 0].real.astype(int)
    assert np.array_equal(drawn, pool[:, users].transpose(1, 0, 2))
    assert all(len(set(each)) == 40 for each in users)
    counts = np.bincount(users.ravel(), minlength=1100)
    assert counts.min() > 0 and 0.85 < counts.var() / counts.mean() < 1.15
    other = read(path, network={"users": 40}, drops=1, seed=2, **keys)["H"][..., 0]
    assert not np.array_equal(other, drawn[:1])


def test_a_drawn_user_keeps_its_gain_and_position(tmp_path):
    held = with_all_arrays(users=40)
    drops = read(save(tmp_path, "npz", held), network={"users": 3})
    users = [list(held["H"][1, 0, :, 0]).index(x) for x in drops["H"][1, 0, :, 0]]
    assert np.array_equal(drops["large_scale_gain"][1], held["large_scale_gain"][1][:, users])
    assert np.array_equal(drops["user_positions"][1], held["user_positions"][1, users])


@pytest.mark.parametrize("key", ["variable", "large_scale_gain"])
def test_users_with_no_channel_are_counted_and_never_drawn(tmp_path, key):
    links = np.abs(gaussian(2, 10))
    links[:, :6] = links[0, 6] = 0  # one AP is enough for a user
    path = save(tmp_path, "npz", {"G": links})
    keys = {key: "G", "axes": ["aps", "users"], "imaginary": "", **POWERS}
    drops = read(path, network={"users": 3, "antennas": 1}, drops=30, **keys)
    assert drops["H"].any(axis=(1, 3)).all() and not drops["H"].all()
    assert "6 of the 10 users have no channel from any AP. They are not drawn" in drops.warnings[0]
    (warning,) = read(path, network={"antennas": 1}, **keys).warnings
    assert "6 of the 10 users" in warning and "−∞" in warning
    assert "only 4 of the users" in refusal(path, network={"users": 5, "antennas": 1}, **keys)


def test_a_native_file_gets_a_warning_of_its_unused_arrays(tmp_path):
    assert not read(save(tmp_path, "v7", native_variables()), steering="").warnings
    extra = {"Hhat": H, "user_positions": np.ones((2, 4, 3)), "title": "text", "carrier": 3.5e9}
    path = save(tmp_path, "v7", native_variables() | extra)
    for text in (*read(path).warnings, inspected(path)):
        assert "not used: 'Hhat', 'user_positions'" in text


def test_a_sweep_warns_once_and_its_stored_scenario_draws_the_same_users(tmp_path, caplog):
    path = save(tmp_path, "npz", {"G": gaussian(4, 300, 2).real})
    scenario = scenario_of(path, drops=4, network={"users": 3}, **LINKS)
    scenario["sweep"] = {"channel.csi_nmse_db": [-10, -20]}
    first = cfisac_ray.run(scenario, tmp_path / "out", backend="inline", report=False)
    assert caplog.text.count("'G' is real") == 1
    again = cfisac_ray.run(tmp_path / "out" / "scenario.json", backend="inline")
    assert again.runs.min_sinr_db.equals(first.runs.min_sinr_db)
    assert again.runs.min_sinr_db.nunique() == 8
