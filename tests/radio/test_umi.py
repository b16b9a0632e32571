"""The 3GPP urban model: path loss, link statistics, the radar equation and layouts."""

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.spatial.distance import pdist

from cfisac_ray.errors import InputError
from cfisac_ray.radio import layouts, path_loss, scores
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.radio.umi import UmiChannel

ROOM = [[0, 0], [6, 0], [0, 5], [6, 5], [2, 2], [4, 3]]
MAP_CENTRE = [380_000, 6_670_000]
ON_A_MAP = {"ap_positions_m": (20 * np.array(ROOM[:4]) + MAP_CENTRE).tolist()}


def draw(network, index=0, realizations=1, **keys):
    return UmiChannel(**keys).source(NetworkSettings(**network), realizations).drop(1, index)


def links_at_100_m(**keys):
    """The loss in dB and the K-factor of 40,000 links."""
    network = {"aps": 200, "receive_aps": 0, "targets": 0, "users": 200, "antennas": 2}
    drop = draw(network, ring_radius_m=100, user_positions_m=[[0, 0]] * 200, **keys)
    k_factor = (np.abs(drop.fading.mean) ** 2).mean(axis=-1) / drop.fading.variance
    return -scores.to_db(drop.large_scale_gain), k_factor


def test_path_loss_check_values():
    distance = np.array([10, 50, 100, 210, 500, 1000])
    los, nlos = path_loss.path_loss_db(distance, 10, 1.5, 3.5)
    assert los == pytest.approx([66.761, 79.090, 85.314, 92.055, 107.114, 119.153], abs=5e-4)
    assert nlos == pytest.approx([73.457, 94.181, 104.644, 115.976, 129.265, 139.889], abs=5e-4)
    chance = path_loss.los_probability(distance)
    assert chance == pytest.approx([1, 0.5196, 0.2310, 0.0884, 0.0360, 0.0180], abs=5e-5)


@pytest.mark.parametrize("site", [(10, 1.5, 0.5), (10, 10, 0.7), (25, 1.5, 28), (2, 22.5, 6)])
def test_path_loss_rises_without_a_step(site):
    los, nlos = path_loss.path_loss_db(np.geomspace(10, 5000, 3000), *site)
    for loss in (los, nlos):
        assert 0 < np.diff(loss).min() < np.diff(loss).max() < 0.04
    assert (nlos >= los).all()


def test_links_have_the_standards_statistics():
    loss_db, k_factor = links_at_100_m()
    in_sight = k_factor > 0
    assert in_sight.mean() == pytest.approx(0.2310, abs=0.007)
    for values, mean, deviation in [
        (loss_db[in_sight], 85.314, 4),
        (loss_db[~in_sight], 104.644, 7.82),
        (scores.to_db(k_factor[in_sight]), 9, 5),
    ]:
        assert (values.mean(), values.std()) == pytest.approx((mean, deviation), abs=0.15)


@pytest.mark.parametrize(("sight", "expected_db"), [("always", 85.314), ("never", 104.644)])
def test_sight_and_shadowing_can_be_fixed(sight, expected_db):
    loss_db, k_factor = links_at_100_m(line_of_sight=sight, shadowing=False)
    np.testing.assert_allclose(loss_db, expected_db, atol=5e-4)
    assert ((k_factor > 0) == (sight == "always")).all()


def test_powers_are_in_watts():
    drop = draw({}, power_dbm=20, bandwidth_mhz=100, noise_figure_db=4)
    assert drop.max_power == pytest.approx(0.1)
    assert drop.noise_power == pytest.approx(1e-12, abs=0, rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "expected_db"),
    [
        ({}, 22.7),
        ({"snapshots": 200}, 32.7),
        ({"radar_cross_section_m2": 0.01}, 2.7),
        ({"carrier_ghz": 35}, 2.7),
    ],
)
def test_radar_budget_at_100_m(keys, expected_db):
    places = {"ap_positions_m": [[100, 0], [0, 100]], "target_positions_m": [[0, 0, 10]]}
    drop = draw({"aps": 2}, **places, **keys)
    beam = np.sqrt(drop.max_power) * drop.steering.swapaxes(1, 2)
    snr = scores.echo_snr(drop.steering, drop.echo_gain, beam, drop.noise_power)
    assert scores.to_db(snr).item() == pytest.approx(expected_db, abs=0.02)


def test_each_echo_path_falls_with_the_square_of_both_its_legs():
    drop = draw({"aps": 7, "receive_aps": 3, "targets": 2}, target_height_m=40)
    places = drop.positions
    at_unit_legs = 10**2 * 20 * (0.3 / 3.5) ** 2 / (4 * np.pi) ** 3
    for (ap, target, receiver), gain in np.ndenumerate(drop.echo_gain):
        outward = np.linalg.norm(places.aps[ap] - places.targets[target])
        back = np.linalg.norm(places.receivers[receiver] - places.targets[target])
        assert gain * (outward * back) ** 2 == pytest.approx(at_unit_legs)


@pytest.mark.parametrize("array", ["circular", "linear"])
def test_a_beam_at_the_target_reaches_a_user_in_its_place(array):
    places = {"user_positions_m": [[31, 47, 2]], "target_positions_m": [[31, 47, 2]]}
    network = {"users": 1, "antennas": 7}
    drop = draw(network, realizations=2000, array=array, line_of_sight="always", **places)
    mean = drop.channel.mean(axis=0)
    reached = np.abs((mean * drop.steering).sum(axis=-1)) / np.linalg.norm(mean, axis=-1)
    assert reached.min() > 0.999


def test_anything_nearer_than_10_m_has_the_loss_of_10_m():
    def drop_at(distance):
        return draw(
            {"aps": 2, "users": 2},
            ap_positions_m=[[0, 0], [0, 0]],
            user_positions_m=[[distance, 0, 10], [50, 0]],
            target_positions_m=[[distance, 0, 10]],
        )

    touching, edge, beyond = drop_at(0), drop_at(10), drop_at(11)
    gains = [drop.large_scale_gain[0, 0] for drop in (touching, edge, beyond)]
    assert gains[0] == gains[1] > gains[2]
    assert touching.echo_gain == edge.echo_gain > beyond.echo_gain
    assert np.isfinite(touching.channel).all()
    assert np.linalg.norm(touching.steering) == pytest.approx(1)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 9, 12, 16, 100, 1001])
def test_a_grid_fills_the_disc_evenly(count):
    points = layouts.on_grid(count, 200)
    assert points.shape == (count, 2)
    assert pdist(points).min() ** 2 * count == pytest.approx(np.pi * 200**2)
    assert np.hypot(*points.T).max() < 1.05 * 200
    np.testing.assert_allclose(points.mean(axis=0), 0, atol=1e-9)
    if count in (4, 9, 16):
        assert len(np.unique(points[:, 0].round(6))) ** 2 == count


@pytest.mark.parametrize("layout", ["ring", "grid", "random"])
def test_only_a_random_layout_moves_between_drops(layout):
    network = {"aps": 9, "receive_aps": 0, "targets": 0}
    first, second = (draw(network, i, layout=layout, area_radius_m=50).positions for i in (0, 1))
    assert np.array_equal(first.aps, second.aps) == (layout != "random")
    for points in (first.aps, first.users):
        assert 25 < np.hypot(*points[:, :2].T).max() <= 50


@pytest.mark.parametrize("layout", ["ring", "grid", "random", "listed"])
def test_moving_the_centre_moves_everything_and_changes_no_gain(layout):
    here, there = {"layout": layout}, {"layout": layout, "area_centre_m": MAP_CENTRE}
    if layout == "listed":
        here["ap_positions_m"] = (20 * np.array(ROOM[:4])).tolist()
        there |= ON_A_MAP
    first, moved = draw({}, **here), draw({}, **there)
    for nodes, places in vars(first.positions).items():
        assert getattr(moved.positions, nodes) - (*MAP_CENTRE, 0) == pytest.approx(places, abs=1e-6)
    np.testing.assert_allclose(moved.large_scale_gain, first.large_scale_gain)
    np.testing.assert_allclose(moved.echo_gain, first.echo_gain)


def test_listed_positions_are_used_and_survive_a_round_trip():
    keys = {"ap_positions_m": [[0, 0], [90, 0, 25], [0, 70]], "target_positions_m": [[5, 60]]}
    places = draw({"aps": 3}, ap_height_m=6, **keys).positions
    assert places.aps.tolist() == [[0, 0, 6], [90, 0, 25]]
    assert places.receivers.tolist() == [[0, 70, 6]]
    assert places.targets.tolist() == [[5, 60, 0.5]]
    settings = UmiChannel(**keys)
    assert UmiChannel.model_validate_json(settings.model_dump_json()) == settings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ap_positions_m": [[0, 0]] * 3}, "ap_positions_m lists 3, but network.aps = 4"),
        ({"user_positions_m": []}, "user_positions_m lists 0, but network.users = 6"),
        ({"target_positions_m": [[0, 0]] * 2}, "lists 2, but network.targets = 1"),
        ({"ap_positions_m": [[4900, 0]] * 3 + [[0, 0]]}, "5100 m from an AP"),
        ({"ap_positions_m": ROOM[:4], "user_positions_m": ROOM}, "100% of the links .* under 10 m"),
        ({"area_radius_m": 5}, "under 10 m"),
        ({"ap_positions_m": (0.001 * np.array(ROOM[:4]) + (60, 24)).tolist()}, "latitude"),
        (ON_A_MAP, "area_centre_m: targets are drawn"),
        (ON_A_MAP | {"user_positions_m": [MAP_CENTRE] * 6}, "area_centre_m: targets are drawn"),
        (ON_A_MAP | {"target_positions_m": [MAP_CENTRE]}, "area_centre_m: users are drawn"),
        ({"target_positions_m": [MAP_CENTRE]}, "a target is 6,6.* m from the nearest AP"),
        ({"user_positions_m": [[0, 6000]] * 6, "layout": "random"}, "6200 m from an AP"),
    ],
)
def test_positions_that_do_not_fit_the_network_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        UmiChannel(**keys).source(NetworkSettings(), 1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"layout": "listed"}, "needs ap_positions_m"),
        ({"layout": "grid", "ap_positions_m": [[0, 0]]}, 'needs layout = "listed"'),
        ({"ap_positions_m": [[1]]}, "a position is"),
        ({"target_positions_m": [[1, 2, 3, 4]]}, "a position is"),
        ({"user_positions_m": [[1, 2, 0]]}, "outside 1.5 to 22.5 m"),
        ({"user_positions_m": [[1, float("nan")]]}, "finite"),
        ({"user_positions_m": [[1, True]]}, "valid number"),
        ({"carrier_ghz": 3.5e9}, "less than or equal to 100"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        UmiChannel(**keys)
