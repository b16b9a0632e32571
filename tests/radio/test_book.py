"""The monograph's channel model, and local scattering."""

import numpy as np
import pytest
from pydantic import ValidationError
from support import reference

from cfisac_ray.radio import scores
from cfisac_ray.radio.antenna_arrays import steering_vector
from cfisac_ray.radio.book import BookChannel
from cfisac_ray.radio.correlation import local_scattering
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.knowledge import know
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.radio.umi import UmiChannel


def source(model=BookChannel, realizations=1, network=None, **keys):
    sizes = {"aps": 6, "antennas": 4, "users": 3, "receive_aps": 0, "targets": 0, **(network or {})}
    return model(**keys).source(NetworkSettings(**sizes), realizations)


@pytest.mark.parametrize("setup", [1, 2])
def test_covariances_pilots_and_clusters_are_the_monographs(setup):
    book = np.load(reference(f"book/setup{setup}_exact.npz"))
    settings = BookChannel(
        ap_positions_m=book["ap_positions"].tolist(),
        user_positions_m=book["ue_positions"].tolist(),
        pilots={"length": 5},
        shadowing=False,
    )
    network = NetworkSettings(
        aps=25, antennas=4, users=10, receive_aps=0, targets=0, clusters="pilots"
    )
    plain = settings.source(network, 1).drop(0, 0)
    path_gain_db = -30.5 - 36.7 * np.log10(book["distances"])
    np.testing.assert_allclose(10 * np.log10(plain.large_scale_gain), path_gain_db, atol=1e-9)
    assert plain.max_power == pytest.approx(0.2)
    assert 10 * np.log10(plain.noise_power) + 30 == pytest.approx(-93.99, abs=0.005)

    # The reference has unit noise, and gains per milliwatt.
    unit = plain.noise_power * 1e3
    gain = 10 ** (book["gainOverNoisedB"] / 10)
    fading = settings.fading(4, plain.positions.aps, plain.positions.users, gain * unit)
    drop = Drop(**vars(plain) | {"fading": fading, "large_scale_gain": gain * unit})
    known = know(drop, network, settings, 0, 0)
    factor = known.estimator.model().factor
    ours = {
        "R": known.estimator.covariance,
        "B": factor.conj().swapaxes(-1, -2) @ factor,
        "C": known.estimator.error_covariance,
    }
    for name, covariance in ours.items():
        size = np.abs(book[name]).max(axis=(2, 3), keepdims=True)
        assert np.abs((covariance / unit - book[name]) / size).max() < 1e-9, name
    np.testing.assert_array_equal(known.pilots, book["pilotIndex"])
    np.testing.assert_array_equal(known.serving, book["D"])


@pytest.mark.parametrize("array", ["linear", "circular"])
@pytest.mark.parametrize(
    ("antennas", "spreads"), [(1, (15, 15)), (5, (15, 5)), (8, (40, 0)), (48, (2, 3)), (7, (0, 0))]
)
def test_local_scattering_is_the_mean_over_steering_vectors(array, antennas, spreads):
    azimuth, elevation = 2.1, -0.4
    azimuth_spread, elevation_spread = np.radians(spreads)
    steps = np.linspace(-8, 8, 241)
    weights = np.exp(-(steps**2) / 2) / np.exp(-(steps**2) / 2).sum()
    zenith = np.pi / 2 - elevation + elevation_spread * steps
    rays = steering_vector(array, antennas, (azimuth + azimuth_spread * steps)[:, None], zenith)
    weighted = (rays * np.outer(weights, weights)[..., None]).reshape(-1, antennas)
    expected = antennas * weighted.T @ rays.reshape(-1, antennas).conj()

    offset = 30 * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    ours = local_scattering(array, antennas, offset, azimuth_spread, elevation_spread)
    np.testing.assert_allclose(ours, expected, atol=1e-11)


@pytest.mark.parametrize(
    "keys", [{}, {"model": UmiChannel, "array": "linear", "line_of_sight": "never"}]
)
def test_a_beam_aimed_at_a_user_reaches_it_and_not_its_mirror_image(keys):
    drop = source(
        **keys,
        network={"aps": 2, "receive_aps": 1, "antennas": 8, "users": 2, "targets": 1},
        realizations=200,
        ap_positions_m=[[0, 0], [90, 60]],
        user_positions_m=[[80, 60], [80, -60]],
        target_positions_m=[[80, 60, 1.5]],
        angular_spread_deg=2,
        shadowing=False,
    ).drop(0, 0)
    received = np.abs(scores.coupling(drop.channel, drop.steering.swapaxes(1, 2))) ** 2
    user, mirror = received.mean(axis=0)[:, 0] / drop.large_scale_gain[0]
    assert user > 6
    assert mirror < 0.3


def test_distances_and_directions_wrap_around_for_users_and_targets():
    def with_first_ap_at(x):
        return source(
            network={"aps": 3, "receive_aps": 1, "users": 1, "targets": 1},
            ap_positions_m=[[x, 0], [0, 0], [x, 30]],
            user_positions_m=[[-450, 40]],
            target_positions_m=[[-470, 40]],
        ).drop(0, 0)

    across, beside = with_first_ap_at(480), with_first_ap_at(-520)
    assert across.positions.receivers[0, 1] == 30
    for name in ("channel", "steering", "echo_gain"):
        np.testing.assert_allclose(getattr(across, name), getattr(beside, name), rtol=1e-9)


def test_shadowing_has_4_db_and_halves_its_correlation_every_9_m():
    keys = {
        "network": {"aps": 6000, "antennas": 1, "users": 5},
        "user_positions_m": [[496, 0], [496, 0], [496, 9], [-486, 0], [0, 0]],
    }
    gains = [source(**keys, shadowing=on).drop(3, 0).large_scale_gain for on in (True, False)]
    shadow_db = 10 * np.log10(gains[0] / gains[1])
    np.testing.assert_allclose(shadow_db.std(axis=0), 4, atol=0.15)
    np.testing.assert_allclose(np.corrcoef(shadow_db.T)[0], [1, 1, 0.5, 0.25, 0], atol=0.05)


def test_more_users_and_realizations_keep_the_earlier_ones():
    few = source(realizations=2).drop(1, 4)
    longer, wider = source(realizations=5).drop(1, 4), source(network={"users": 7}).drop(1, 4)
    np.testing.assert_allclose(longer.channel[:2], few.channel, rtol=1e-12)
    np.testing.assert_allclose(wider.large_scale_gain[:, :3], few.large_scale_gain, rtol=1e-12)
    assert 400 < np.abs(source(network={"users": 50}).drop(1, 4).positions.users).max() <= 500


def test_a_spread_changes_only_the_scatter_of_umi():
    white, spread = (source(UmiChannel, angular_spread_deg=s).drop(0, 0) for s in (None, [10, 3]))
    np.testing.assert_array_equal(spread.fading.mean, white.fading.mean)
    powers = spread.fading.covariance.diagonal(axis1=2, axis2=3)
    np.testing.assert_allclose(powers / white.large_scale_gain[..., None], 1)
    assert white.fading.scatter is None
    assert np.abs(spread.fading.scatter[..., 0, 1] / white.fading.variance).min() > 0.5


@pytest.mark.parametrize("spread", [-1, [1, 2, 3], [5, 400], "wide", [True, 1]])
def test_a_bad_spread_gets_one_message(spread):
    with pytest.raises(ValidationError, match=r"(?s)1 validation error.*one angle from 0 to 180"):
        BookChannel(angular_spread_deg=spread)
