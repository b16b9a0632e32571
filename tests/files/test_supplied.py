"""Statistics, estimates, clusters and extras from a file."""

import numpy as np
import pytest
from channel_file_support import (
    POWERS,
    bits,
    covariances,
    gaussian,
    inspected,
    native_variables,
    read,
    refusal,
    save,
    with_value,
)

R = covariances(2, 3, 4, 5)
H = gaussian(2, 3, 4, 5)
GAIN = np.random.default_rng(2).uniform(0.1, 10, (3, 4))
SERVING = np.broadcast_to(np.arange(3)[:, None] != np.arange(4), (2, 3, 4))
NEWER = {"H_estimate": 0.9 * H, "covariance": R, "error_covariance": R / 9, "serving": SERVING}
NAMED = {"estimate": "H_estimate", **{name: name for name in list(NEWER)[1:]}}


@pytest.mark.parametrize("file_format", ["npz", "v7", "v7.3"])
def test_these_variables_count_only_when_they_are_named(tmp_path, file_format):
    path = save(tmp_path, file_format, native_variables() | NEWER)
    unnamed = read(path)
    assert bits(unnamed) == bits(read(save(tmp_path, "npz", native_variables())))
    assert all(f'{key} = "{name}"' in unnamed.warnings[0] for key, name in NAMED.items())

    drops = read(path, **NAMED)
    assert not drops.warnings
    assert all(np.array_equal(drops[name], values) for name, values in NEWER.items())
    assert np.allclose(drops["large_scale_gain"], np.einsum("dnkmm->dnk", R).real / 5)


def test_the_monographs_workspace(tmp_path):
    """Stacked columns for hᴴw, R as M × M × L × K, and D in doubles."""
    columns = gaussian(15, 7, 4)
    variables = {"H": columns, "Hhat": columns / 2, "R": R[0].transpose(2, 3, 0, 1)}
    path = save(tmp_path, "v7", variables | {"C": variables["R"] / 4, "D": SERVING[0] * 1.0})
    keys = {
        "axes": ["stacked_antennas", "realizations", "users"],
        "antennas_per_ap": 5,
        "conjugate": True,
        "estimate": "Hhat",
        "covariance": "R",
        "error_covariance": "C",
        "covariance_axes": ["rows", "columns", "aps", "users"],
        "serving": "D",
        "serving_axes": ["aps", "users"],
        "select": {"antennas": [4, 0], "users": [3, 1]},
    }
    drops = read(path, realizations=6, **keys, **POWERS)
    assert drops["H_estimate"][0, 2, 0, 0, 5] == columns[14, 5, 3].conj() / 2
    assert np.array_equal(drops["H_estimate"], drops["H"] / 2)
    assert np.array_equal(drops["covariance"][0], R[0][np.ix_(range(3), [3, 1], [4, 0], [4, 0])])
    assert np.array_equal(drops["serving"][0], SERVING[0][:, [3, 1]])


def sample_covariance(channel):
    return np.einsum("...ir,...jr->...ij", channel.conj(), channel) / channel.shape[-1]


def test_fading_is_drawn_from_covariances_alone(tmp_path):
    path = save(tmp_path, "v7", {"covariance": R, **POWERS})
    assert "antennas = 5, targets = 0, fading is drawn" in inspected(path)
    drops = read(path, realizations=10_000)
    assert np.abs(sample_covariance(drops["H"]) - R).max() < 0.04 * np.abs(R).max()
    assert np.allclose(read(path, realizations=2)["H"], drops["H"][..., :2])
    assert not np.allclose(read(path, seed=4)["H"], drops["H"][..., 0])
    assert not drops.warnings


@pytest.mark.parametrize(
    "keys",
    [
        {"large_scale_gain": "g", "large_scale_gain_axes": ["users", "aps"], "antennas_per_ap": 2},
        {"large_scale_gain_db": "g_db", "axes": ["users", "aps"], "network": {"antennas": 2}},
    ],
)
def test_fading_is_drawn_from_gains_alone(tmp_path, keys):
    gain = with_value(GAIN, (0, 1), 0)
    with np.errstate(divide="ignore"):
        path = save(tmp_path, "npz", {"g": gain.T, "g_db": 10 * np.log10(gain.T)})
    drops = read(path, realizations=20_000, **keys, **POWERS)
    assert np.allclose(drops["large_scale_gain"][0], gain, rtol=1e-14, atol=0)
    errors = sample_covariance(drops["H"][0]) - gain[..., None, None] * np.eye(2)
    assert (np.abs(errors) <= 0.04 * gain[..., None, None]).all()


def test_a_channel_can_be_set_aside_for_its_statistics(tmp_path):
    path = save(tmp_path, "npz", {"H": H, "covariance": R, **POWERS})
    alone = read(save(tmp_path, "npz", {"covariance": R, **POWERS}), realizations=3)
    assert bits(read(path, realizations=3, variable="")) == bits(alone)


def test_a_pool_keeps_each_users_arrays_together(tmp_path):
    path = save(tmp_path, "npz", native_variables() | NEWER)
    drops = read(path, network={"users": 2}, **NAMED)
    for index in range(2):
        users = [list(H[index, 0, :, 0]).index(x) for x in drops["H"][index, 0, :, 0]]
        for name, values in NEWER.items():
            assert np.array_equal(drops[name][index], values[index][:, users])


@pytest.mark.parametrize("file_format", ["npz", "v7", "v7.3"])
def test_extras(tmp_path, file_format):
    offsets = gaussian(2, 3, 6)
    path = save(tmp_path, file_format, native_variables() | {"offset": offsets, "x": offsets[0]})
    keys = {"select": {"aps": [2, 0]}}
    drops = read(path, extras=["offset"], **keys)
    assert np.array_equal(drops["extras_offset"], offsets[:, [2, 0]])
    drops = read(path, extras=["x"], extras_axes=["aps"], **keys)
    assert np.array_equal(drops["extras_x"], [offsets[0, [2, 0]]] * 2)
    assert "it must have drops = 2" in refusal(path, extras=["x"])


PLACE = "at drops = 1, aps = 2, users = 3 (counted from 0)"
INDEFINITE = np.eye(5) - 0.21


@pytest.mark.parametrize("scale", [1, 1e-30])
@pytest.mark.parametrize("name", ["covariance", "error_covariance"])
@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (with_value(R, (1, 2, 3, 0, 1), 9), f"is not Hermitian {PLACE}"),
        (with_value(R, (1, 2, 3, 0, 0), 1 + 0.1j), f"is not Hermitian {PLACE}"),
        (with_value(R, (1, 2, 3), INDEFINITE), f"is not positive semidefinite {PLACE}"),
        (R[..., :4], "it must have columns = 5"),
        (R[..., :4, :4], "it must have rows = 5"),
        (R.swapaxes(1, 2), "it must have aps = 3"),
        (R[0], "its axes need names"),
    ],
)
def test_a_bad_covariance_gets_one_message(tmp_path, name, values, cause, scale):
    path = save(tmp_path, "npz", native_variables() | NEWER | {name: scale * values})
    message = refusal(path, **NAMED)
    assert repr(name) in message and cause in message


def test_rounding_does_not_spoil_a_covariance(tmp_path):
    rows = gaussian(1, 3, 4, 1, 64).astype(np.complex64)
    rank_one = rows.conj().swapaxes(-1, -2) @ rows
    rank_one[..., 0, 1] *= np.float32(1 + 2e-7)
    rank_one[0, 0, 0] = 0
    drops = read(save(tmp_path, "npz", {"covariance": rank_one, **POWERS}))
    found = drops["covariance"]
    assert np.allclose(found, found.conj().swapaxes(-1, -2), rtol=0, atol=1e-10)
    assert np.isfinite(drops["H"]).all() and not drops["H"][0, 0, 0].any()


@pytest.mark.parametrize(
    ("change", "keys", "cause"),
    [
        (
            {"serving": with_value(SERVING, (1, slice(None), 2), False)},
            {},
            "'serving' has no AP for the user at drops = 1, users = 2",
        ),
        (
            {},
            {"select": {"aps": 1, "users": [3, 1]}},
            "has no AP for the user at drops = 0, users = 1",
        ),
        ({"serving": 2 * SERVING}, {}, "'serving' holds 2 at drops = 0, aps = 0, users = 1"),
        ({"serving": SERVING[..., :3]}, {}, "it must have users = 4"),
        ({"H_estimate": H[:1]}, {}, "it must have drops = 2"),
        ({}, {"estimate": None}, 'channel.error_covariance: it needs estimate = "VARIABLE"'),
        ({}, {"variable": ""}, "channel.estimate: it needs the channel"),
        (
            {"large_scale_gain": np.full((2, 3, 4), 1e-9)},
            {},
            "A covariance includes its link's gain",
        ),
        ({}, {"serving": "", "serving_axes": ["aps"]}, "channel.serving_axes: it has no effect"),
    ],
)
def test_other_arrays_that_do_not_fit(tmp_path, change, keys, cause):
    path = save(tmp_path, "npz", native_variables() | NEWER | change)
    assert cause in refusal(path, **NAMED | keys)


@pytest.mark.parametrize(
    ("variables", "keys", "cause"),
    [
        ({"large_scale_gain": GAIN[None]}, {}, "Add antennas_per_ap = M"),
        ({"large_scale_gain": GAIN}, {"antennas_per_ap": 2}, "its axes need names"),
        ({"large_scale_gain": -GAIN[None]}, {"antennas_per_ap": 2}, "large_scale_gain_db takes dB"),
        ({"large_scale_gain": 0 * GAIN[None]}, {"antennas_per_ap": 2}, "holds only zeros"),
        ({"large_scale_gain_db": 1e4 * GAIN[None]}, {"antennas_per_ap": 2}, "the limit is 1,000"),
        ({"covariance": R}, {"antennas_per_ap": 2}, "it must have rows = 2"),
        ({"covariance": R[..., :4]}, {}, "it must have columns = 5"),
        ({"G": H}, {"variable": ""}, "so name one of covariance"),
    ],
)
def test_statistics_that_do_not_suffice(tmp_path, variables, keys, cause):
    assert cause in refusal(save(tmp_path, "v7", variables | POWERS), **keys)


@pytest.mark.parametrize(
    ("covariance", "keys", "warning"),
    [
        (R, {}, None),
        (R.conj(), {"conjugate": True}, None),
        (R.conj(), {}, "swap rows and columns"),
        (R * 1e6, {}, "must be in the same units"),
    ],
)
def test_a_channel_is_held_against_its_covariance(tmp_path, covariance, keys, warning):
    drawn = read(save(tmp_path, "npz", {"covariance": R, **POWERS}), realizations=20)
    path = save(tmp_path, "npz", {"H": drawn["H"], "R": covariance, **POWERS})
    notes = read(path, covariance="R", **keys).warnings
    assert [warning in note for note in notes] == [True] if warning else not notes


def test_other_doubts(tmp_path):
    path = save(tmp_path, "npz", {"large_scale_gain_db": 110 + GAIN[None], "G": H, **POWERS})
    losses, unused = read(path, antennas_per_ap=1).warnings
    assert "change their sign" in losses and "not used: 'G'" in unused
    (note,) = read(save(tmp_path, "npz", native_variables()), network={"receive_aps": 3}).warnings
    assert "network.receive_aps = 3 has no effect" in note
