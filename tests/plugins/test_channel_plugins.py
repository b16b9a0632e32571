"""What a channel plug-in may return."""

import numpy as np
import pytest
from channel_file_support import covariances, gaussian, unit_rows, with_value
from support import run_inline

from cfisac_ray import InputError

H, R = gaussian(3, 4, 5), covariances(3, 4, 5)
STEERING = unit_rows(gaussian(3, 1, 5))
GAIN = np.arange(1.0, 13).reshape(3, 4)
SERVING = np.arange(3)[:, None] != np.arange(4)
POSITIONS = {"ap_positions": np.ones((3, 3)), "user_positions": np.zeros((4, 3))}


def truths(model, **study):
    """What a score is told of each run."""
    seen = []

    def keep(truth, precoders):
        seen.append(truth)
        return {"kept": 1.0}

    network = {"aps": 5, "receive_aps": 2, "users": 4, "antennas": 5}
    study = {"drops": 1, "network": network, "channel": {"model": model}, **study}
    assert set(run_inline("mr", scores=[keep], **study).runs.status) == {"ok"}
    return seen


def truth_of(arrays):
    return truths(lambda sizes, rng: arrays)[0]


def test_a_plug_in_knows_the_drop_and_the_receivers():
    seen = truths(lambda sizes, rng: H * (10 * sizes.drop + sizes.receivers), drops=3)
    assert np.array_equal([truth.channel for truth in seen], [2 * H, 12 * H, 22 * H])


def test_all_that_a_plug_in_may_supply_arrives():
    arrays = {"H": H, "H_estimate": H / 2, "covariance": R, "error_covariance": R / 4, **POSITIONS}
    extras = {"rank": np.arange(3, dtype=np.uint8), "phase": H[:, 0]}
    truth = truth_of(arrays | {"serving": SERVING.astype(int), "extras": extras})
    for found, given in [
        (truth.estimate, H / 2),
        (truth.covariance, R),
        (truth.error_covariance, R / 4),
        (truth.serving, SERVING),
        (truth.positions.aps, POSITIONS["ap_positions"]),
        *((truth.extras[name], values) for name, values in extras.items()),
    ]:
        assert np.array_equal(found, given)
    assert (truth.serving.dtype, truth.extras["rank"].dtype) == (bool, int)


def test_a_plug_in_may_use_its_array_again():
    buffer = H.copy()

    def model(sizes, rng):
        buffer[...] = H * (1 + sizes.drop)
        return buffer

    assert np.array_equal([truth.channel for truth in truths(model, drops=2)], [H, 2 * H])


def test_users_with_no_channel_are_counted(caplog):
    truth_of(with_value(H, (slice(None), 1), 0))
    assert "1 of the 4 users of a trial drop have no channel" in caplog.text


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
    truth = truth_of(arrays)
    assert np.allclose(truth.covariance, expected)
    assert np.allclose(truth.large_scale_gain, np.einsum("nkmm->nk", expected).real / 5)


def test_each_receiver_counts():
    truth = truth_of({"H": H, "steering": STEERING})
    assert truth.sensing_gain_by_receiver.tolist() == [[[0.5, 0.5]]] * 3
    for gain in (GAIN[:, :1], GAIN[:, None, :2]):
        found = truth_of({"H": H, "steering": STEERING, "sensing_gain": gain})
        expected = np.broadcast_to(gain.reshape(3, 1, -1), (3, 1, 2))
        assert np.array_equal(found.sensing_gain_by_receiver, expected)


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
            "has no AP for the user at users = 2",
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
        ({"H": H, "extras": {"x": [np.nan] * 3}}, "extras['x'] holds nan"),
        ({"H": with_value(H, (1, 2, 3), np.inf)}, "H holds inf at realizations = 0, aps = 1, use"),
        ({"H": H, "steering": 2 * STEERING}, "must have norm 1"),
        ({"variance": -GAIN}, "variance holds -1"),
        ({"variance": 1j * GAIN}, "must be real"),
    ],
)
def test_what_does_not_fit_gets_one_message(arrays, cause):
    with pytest.raises(InputError) as caught:
        truth_of(arrays)
    assert "channel.model: drop 0: " in str(caught.value) and cause in str(caught.value)
