"""Files as researchers have them: rays, split parts, pools of users, workspaces, plain HDF5."""

import json
import pickle
import subprocess
import sys
import tomllib

import h5py
import numpy as np
import pytest
from channel_file_support import (
    FORMATS,
    NATIVE_AXES,
    POWERS,
    bits,
    channels,
    gaussian,
    native_variables,
    read,
    refusal,
    save,
)

import cfisac_ray
from cfisac_ray.files.inspection import describe
from cfisac_ray.study.scenario.plan import make_plan

H = gaussian(2, 3, 4, 5)
DESCRIBED = {"axes": NATIVE_AXES, **POWERS}


def suggested(path):
    keys = tomllib.loads(describe(path))["channel"]
    return {key: keys[key] for key in ("variable", "imaginary") if key in keys}


@pytest.mark.parametrize("file_format", FORMATS)
def test_paths_are_added_up(tmp_path, file_format):
    rays = gaussian(4, 2, 3, 5, 6).astype(np.complex64)
    path = save(tmp_path, file_format, {"a": rays})
    keys = {"axes": ["users", "clusters", "aps", "antennas", "paths"], **POWERS}
    source = read(path, **keys, sum_axes=["paths", "clusters"])
    assert np.allclose(channels(source)[0], np.einsum("kcnmp->nkm", rays.astype(complex)), 1e-14, 0)
    assert not source.notes
    some = read(path, **keys, sum_axes=["paths", "clusters"], select={"paths": [0, 5]})
    assert np.allclose(channels(some)[0], np.einsum("kcnmp->nkm", rays[..., [0, 5]]), atol=1e-5)


@pytest.mark.parametrize("axis", ["paths", "ray", "num_paths", "taps", "mpcs"])
def test_the_advice_for_paths_is_to_add_them_up(tmp_path, axis):
    path = save(tmp_path, "npz", {"a": H})
    keys = {"axes": ["users", "aps", "antennas", axis], **POWERS}
    message = refusal(path, **keys)
    assert f'sum_axes = ["{axis}"]' in message and "select" not in message
    (note,) = read(path, **keys, select={axis: 1}).notes
    assert "only entry 1 of 5" in note and "sum_axes" in note


@pytest.mark.parametrize("axis", ["user_antennas", "array", "user", "subcarriers"])
def test_a_name_that_is_taken_is_not_suggested(tmp_path, axis):
    path = save(tmp_path, "npz", {"H": H})
    message = refusal(path, axes=["antennas", axis, "aps", "users"], **POWERS)
    assert message.endswith(f'. Add select = {{ "{axis}" = 0 }} to take one entry')


@pytest.mark.parametrize("file_format", FORMATS)
def test_parts_in_two_variables(tmp_path, file_format):
    native = native_variables()
    vectors = native.pop("steering")
    split = {"H": H.real, "H2": H.imag, "a_re": vectors.real, "a_im": vectors.imag}
    path = save(tmp_path, file_format, native | split)
    keys = {"steering": "a_re", "steering_axes": ["drops", "aps", "targets", "antennas"]}
    source = read(path, imaginary="H2", steering_imaginary="a_im", **keys)
    assert bits(source) == bits(read(save(tmp_path, "npz", native_variables())))
    assert not source.notes
    notes = read(path, imaginary="H2", steering_norm="normalize", **keys).notes
    assert 'steering = "a_re" and steering_imaginary = "a_im"' in notes[0]


@pytest.mark.parametrize(
    ("real", "imaginary"),
    [
        *[("H_re", "H_im"), ("Hre", "Him"), ("H_real", "H_imag"), ("Hreal", "Himag")],
        *[("realH", "imagH"), ("Re_H", "Im_H"), ("Hr", "Hi"), ("H_I", "H_Q")],
        ("measured_re", "measured_im"),
    ],
)
def test_a_part_alone_gets_a_warning_that_names_the_other(tmp_path, real, imaginary):
    path = save(tmp_path, "npz", {imaginary: H.imag, real: H.real, "other": H.real})
    for name, values in ((real, H.real), (imaginary, H.imag)):
        source = read(path, variable=name, **DESCRIBED)
        assert np.array_equal(channels(source), values)
        assert f'variable = "{real}" and imaginary = "{imaginary}"' in source.notes[0]
    assert suggested(path) == {"variable": real, "imaginary": imaginary}


def test_parts_in_a_struct_and_parts_that_do_not_fit(tmp_path):
    path = save(tmp_path, "v7", {"H": {"real": H.real, "imag": H.imag}, "x": H.imag[0]})
    assert np.array_equal(channels(read(path, **suggested(path), **DESCRIBED)), H)
    assert "must have that of" in refusal(path, variable="H.real", imaginary="x", **DESCRIBED)
    assert "two real arrays" in refusal(path, variable="x", imaginary="x", **DESCRIBED)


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
    source = read(path, **DESCRIBED)
    assert np.array_equal(channels(source), values)
    assert len(source.notes) == 1 and advice in source.notes[0] and str(path) in source.notes[0]
    assert not read(path, imaginary="", **DESCRIBED).notes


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
    drop = read(path, select={"users": [5, 0], "aps": [2, 1], "drops": 1, "targets": 1}).drop(0, 0)
    links = np.ix_([2, 1], [5, 0])
    assert np.array_equal(drop.channel[0], held["H"][1][links])
    assert np.array_equal(drop.large_scale_gain, held["large_scale_gain"][1][links])
    assert np.array_equal(drop.steering, held["steering"][1, [2, 1], 1:])
    assert np.array_equal(drop.sensing_gain, held["sensing_gain"][1, [2, 1], 1:])
    assert np.array_equal(drop.positions.users, held["user_positions"][1, [5, 0]])
    assert np.array_equal(drop.positions.aps, held["ap_positions"][1, [2, 1]])
    assert "aps = 0, users = 1, antennas = 0" in refusal(path, select={"users": [3, 2, 1]})


def test_a_selection_does_not_hide_sizes_that_disagree(tmp_path):
    path = save(tmp_path, "npz", native_variables() | {"large_scale_gain": np.ones((2, 3, 9))})
    assert "users = 9, where the rest has users = 4" in refusal(path, select={"users": [0, 1]})


def test_aps_are_selected_from_stacked_antennas(tmp_path):
    path = save(tmp_path, "npz", {"G": H[0].transpose(1, 0, 2).reshape(4, 15)})
    keys = {"axes": ["users", "stacked_antennas"], "antennas_per_ap": 5, **POWERS}
    source = read(path, **keys, select={"aps": np.array([2]), "antennas": range(2)})
    assert np.array_equal(channels(source)[0], H[0, 2:, :, :2])


def test_each_drop_draws_its_users_from_a_pool(tmp_path):
    pool = np.arange(1100) + 1j * np.arange(4)[:, None]
    path, keys = save(tmp_path, "npz", {"G": pool}), {"axes": ["aps", "users"], **POWERS}
    assert "network.users" in refusal(path, **keys) and "select" in refusal(path, **keys)
    source = read(path, network={"users": 20}, **keys)
    assert (source.sizes.users, source.available_drops) == (20, None)
    drawn = np.array([source.drop(1, index).channel[0, :, :, 0] for index in range(1000)])
    users = drawn[:, 0].real.astype(int)
    assert np.array_equal(drawn, pool[:, users].transpose(1, 0, 2))
    assert all(len(set(each)) == 20 for each in users)
    counts = np.bincount(users.ravel(), minlength=1100)
    assert counts.min() > 0 and 0.85 < counts.var() / counts.mean() < 1.15
    assert bits(source, range(2), seed=1) != bits(source, range(2), seed=2)

    listed = read(path, network={"users": 2}, select={"users": [0, 10, 20]}, **keys)
    assert {x for i in range(20) for x in listed.drop(1, i).channel[0, 0, :, 0]} == {0, 10, 20}


def test_a_drawn_user_keeps_its_gain_and_position_also_in_a_part(tmp_path):
    held = with_all_arrays(users=400)
    source = read(save(tmp_path, "npz", held), network={"users": 3})
    assert source.available_drops == 2
    drop = source.drop(7, 1)
    users = [list(held["H"][1, 0, :, 0]).index(x) for x in drop.channel[0, 0, :, 0]]
    assert np.array_equal(drop.large_scale_gain, held["large_scale_gain"][1][:, users])
    assert np.array_equal(drop.positions.users, held["user_positions"][1, users])
    for drops in (range(2), range(1, 2)):
        for part in (source.part(drops), source.part(drops, seed=7)):
            assert bits(part, drops, seed=7) == bits(source, drops, seed=7)
        assert len(pickle.dumps(part)) < len(pickle.dumps(source)) / 20


@pytest.mark.parametrize(
    ("variables", "variable"),
    [
        ({"H_direct": H, "phase_shifts": gaussian(16, 16), "sigma2": 1.0}, "H_direct"),
        ({"H_train": H, "W_train": H}, "H_train"),
        ({"x": H, "precoders": gaussian(20, 20), "userPos": np.ones((900, 3))}, "x"),
        ({"sim": {"channel": H, "pilots": H}, "y": H}, "sim.channel"),
        ({"positions": np.ones((6, 3)), "rays": {"p": np.ones((8, 0))}}, None),
        ({"positions": np.ones((6, 3))}, None),
        ({"distances": np.ones((6, 3)), "W": H}, None),
    ],
)
def test_inspect_suggests_only_what_looks_like_a_channel(tmp_path, variables, variable):
    assert suggested(save(tmp_path, "v7", variables)).get("variable") == variable


def test_inspect_lists_the_arrays_that_could_be_the_channel(tmp_path):
    path = save(tmp_path, "npz", {"H_train": H, "H_test": H, "W": H})
    lines = describe(path).split("\n")
    assert [line for line in lines if "variable =" in line] == [
        '# variable = "H_train"',
        '# variable = "H_test"',
    ]
    assert '# variable = "H_test"' in refusal(path, **DESCRIBED)


@pytest.mark.parametrize("parts", [None, ("real", "imag"), ("Re", "Im")])
def test_plain_hdf5(tmp_path, parts):
    stored = H if parts is None else H.view([(name, float) for name in parts])
    with h5py.File(path := tmp_path / "h.h5", "w") as file:
        file.create_dataset("3.5 GHz/run/H", data=stored, compression="gzip")
        file["3.5 GHz/loop"], file["title"] = file["3.5 GHz"], "text"
    assert suggested(path) == {"variable": "3.5 GHz/run/H"}
    for name in (None, "3.5 GHz/run/H", "/3.5 GHz/run/H"):
        assert np.array_equal(channels(read(path, variable=name, **DESCRIBED)), H)


def test_plain_hdf5_in_the_native_layout_and_its_links(tmp_path):
    with h5py.File(path := tmp_path / "h.h5", "w") as file:
        file.update(native_variables())
        file["group/link"] = h5py.ExternalLink(str(save(tmp_path, "v7.3", {"H": H})), "H")
        file.create_dataset("huge", (100_000, 100, 10, 10), float, compression="gzip")
    assert bits(read(path)) == bits(read(save(tmp_path, "npz", native_variables())))
    assert "a link to data elsewhere" in refusal(path, variable="group/link", **DESCRIBED)
    assert "16,000,000,000 bytes" in refusal(path, variable="huge", steering="", **DESCRIBED)
    path.write_bytes(path.read_bytes()[:900])
    assert "truncated" in refusal(path)


@pytest.mark.parametrize("file_format", FORMATS)
def test_a_native_file_gets_a_note_of_its_unused_arrays(tmp_path, file_format):
    assert not read(save(tmp_path, file_format, native_variables()), steering="").notes
    extra = {"Hhat": H, "user_positions": np.ones((2, 4, 3)), "title": "text", "carrier": 3.5e9}
    path = save(tmp_path, file_format, native_variables() | extra)
    (note,) = read(path).notes
    assert "not used: 'Hhat', 'user_positions'." in note and note in describe(path)


def swept_pool(folder):
    path = save(folder, "npz", {"G": gaussian(4, 300, 2).real})
    channel = {"model": "file", "path": str(path), "axes": ["aps", "users", "antennas"], **POWERS}
    sweep = {"channel.csi_nmse_db": [-10, -20]}
    return {
        "protocols": ["mr"],
        "drops": 4,
        "network": {"users": 3},
        "channel": channel,
        "sweep": sweep,
    }


def test_a_sweep_holds_its_file_once_and_warns_once(tmp_path, caplog):
    scenario = swept_pool(tmp_path)
    cfisac_ray.run(scenario, backend="inline")
    assert ["'G' is real" in record.getMessage() for record in caplog.records] == [True]
    first, second = (point.source.arrays for point in make_plan(scenario).sweep_points)
    assert all(first[name] is second[name] for name in first)


def test_the_command_warns_once_and_stores_a_scenario_that_draws_the_same_users(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps(swept_pool(tmp_path)))
    command = [sys.executable, "-m", "cfisac_ray", "run", str(tmp_path / "study.json")]
    done = subprocess.run(
        [*command, "--backend", "inline", "--no-report", "--out", str(tmp_path / "out")],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and done.stderr.count("'G' is real") == 1
    again = cfisac_ray.run(
        tmp_path / "out" / "scenario.json", overrides={"batch_drops": 1}, backend="inline"
    )
    assert again.runs.min_sinr_db.equals(cfisac_ray.load(tmp_path / "out").runs.min_sinr_db)
    assert again.runs.min_sinr_db.nunique() == 8
