"""What a channel plug-in may return."""

import numpy as np
import pytest
from channel_file_support import covariances, gaussian, unit_rows, with_value

from cfisac_ray.errors import InputError
from cfisac_ray.files.function import PluginChannel, PluginDrops
from cfisac_ray.radio.settings import NetworkSettings

H, R = gaussian(3, 4, 5), covariances(3, 4, 5)
STEERING = unit_rows(gaussian(3, 1, 5))
GAIN = np.arange(1.0, 13).reshape(3, 4)
SERVING = np.arange(3)[:, None] != np.arange(4)
POSITIONS = {"ap_positions": np.ones((3, 3)), "user_positions": np.zeros((4, 3))}


def source_of(model, realizations=1):
    sizes = NetworkSettings(aps=5, receive_aps=2, users=4, antennas=5).sizes(realizations)
    return PluginDrops(PluginChannel(model=model), model, sizes)


def drop_of(arrays, realizations=1):
    return source_of(lambda sizes, rng: arrays, realizations).drop(1, 0)


def test_a_plug_in_knows_the_drop_and_the_receivers():
    source = source_of(lambda sizes, rng: H * (10 * sizes.drop + sizes.receivers))
    assert np.array_equal(source.drop(1, 7).channel[0], 72 * H)


def test_all_that_a_plug_in_may_supply_arrives_as_a_copy():
    arrays = {"H": H, "H_estimate": H / 2, "covariance": R, "error_covariance": R / 4, **POSITIONS}
    extras = {"rank": np.arange(3, dtype=np.uint8), "phase": H[:, 0]}
    drop = drop_of(arrays | {"serving": SERVING.astype(int), "extras": extras})
    for found, given in [
        (drop.estimate[0], arrays["H_estimate"]),
        (drop.fading.covariance, R),
        (drop.error_covariance, arrays["error_covariance"]),
        (drop.serving, SERVING),
        (drop.positions.aps, POSITIONS["ap_positions"]),
        *((drop.extras[name], values) for name, values in extras.items()),
    ]:
        assert np.array_equal(found, given) and not np.shares_memory(found, given)
    assert (drop.serving.dtype, drop.extras["rank"].dtype) == (bool, int)


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"covariance": R}, R),
        ({"large_scale_gain": GAIN}, GAIN[..., None, None] * np.eye(5)),
        ({"large_scale_gain_db": 10 * np.log10(GAIN)}, GAIN[..., None, None] * np.eye(5)),
        ({"mean": H, "covariance": (both := R + H.conj()[..., None] * H[..., None, :])}, both),
    ],
)
def test_statistics_alone_are_enough(arrays, expected):
    drop = drop_of(arrays, realizations=20_000)
    found = np.einsum("rnki,rnkj->nkij", drop.channel.conj(), drop.channel) / 20_000
    gain = np.einsum("nkmm->nk", expected).real / 5
    assert (np.abs(found - expected).max(axis=(2, 3)) < 0.06 * gain).all()
    assert np.allclose(drop.large_scale_gain, gain)


def test_each_receiver_counts():
    assert drop_of({"H": H, "steering": STEERING}).echo_gain.tolist() == [[[0.5, 0.5]]] * 3
    for gain in (GAIN[:, :1], GAIN[:, None, :2]):
        drop = drop_of({"H": H, "steering": STEERING, "sensing_gain": gain})
        assert np.array_equal(drop.echo_gain, np.broadcast_to(gain.reshape(3, 1, -1), (3, 1, 2)))


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (
            {"covariance": with_value(R, (2, 1, 0, 3), 7)},
            "covariance is not Hermitian at aps = 2, users = 1",
        ),
        (
            {"covariance": with_value(R, (2, 1), np.eye(5) - 0.21) * 1e-20},
            "covariance is not positive semidefinite at aps = 2, users = 1",
        ),
        ({"covariance": R[0]}, "covariance has shape (4, 5, 5); it must be (3, 4, 5, 5)"),
        ({"H": H, "H_estimate": H, "error_covariance": -R}, "error_covariance is not positive"),
        (
            {"H": H, "serving": with_value(SERVING, (..., 2), 0)},
            "no AP serves the user at users = 2",
        ),
        ({"H": H, "serving": SERVING.T}, "it must be (3, 4)"),
        ({"H": H, "error_covariance": R}, "error_covariance needs H_estimate"),
        ({"covariance": R, "H_estimate": H}, "H_estimate needs H"),
        ({"covariance": R, "variance": 1}, "give covariance or variance, not both"),
        ({"covariance": R, "mean": 9 * H}, "it must include the direct ray"),
        ({"covariance": R, "large_scale_gain_db": -90}, "includes its link's gain"),
        ({"H": H, "mean": H}, "mean needs variance or covariance"),
        ({"serving": SERVING}, "a dict of H or its statistics"),
        ({"H": H, "steering": STEERING, **POSITIONS}, "receiver_positions is needed too"),
        ({"H": H, "steering": STEERING, "sensing_gain": np.ones((3, 1, 3))}, "be (3, 1, 2)"),
        ({"H": H, "extras": H}, "extras must be a dict"),
        ({"H": H, "extras": {"x": np.ones(4)}}, "with the 3 APs on the first axis"),
        ({"H": H, "extras": {"x": ["a"] * 3}}, "it must be numbers"),
        ({"H": H, "extras": {"x": [np.nan] * 3}}, "extras['x'] holds NaN"),
    ],
)
def test_what_does_not_fit_gets_one_message(arrays, cause):
    with pytest.raises(InputError) as caught:
        drop_of(arrays)
    assert str(caught.value).startswith("channel.model: drop 0: ") and cause in str(caught.value)
