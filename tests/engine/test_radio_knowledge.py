"""What nodes are told of covariances, pilots and clusters, and the scores that rest on them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from plain_channels import observed
from support import run_inline

from cfisac_ray import AccessPoint, CentralServer, InputError, Protocol
from cfisac_ray.radio.book import BookDrops

PILOTS = {
    "drops": 2,
    "realizations": 3,
    "network": {"aps": 4, "antennas": 3, "users": 5, "clusters": "pilots"},
    "channel": {"model": "book", "area_side_m": 200, "pilots": {"length": 2}},
}


def witnessed(**scenario):
    """Every `.local` and every `.network`, by realization, then by drop, then by AP."""
    views, networks = [], []

    class Ap(AccessPoint):
        def start(self):
            views.append(self.local)
            self.precoder = 0 * self.local.channel.T

    class Cs(CentralServer):
        def start(self):
            networks.append(self.network)

    class Witness(Protocol):
        access_point, server = Ap, Cs

    assert (run_inline(Witness, **scenario).runs.status == "ok").all()
    return views, networks


def test_each_drops_server_knows_its_aps_clusters_and_pilots():
    views, networks = witnessed(**PILOTS)
    assert not np.array_equal(networks[0].serving, networks[1].serving)
    for run, network in enumerate(networks):
        assert network.pilot_power == pytest.approx(0.1)
        assert not network.serving.flags.writeable
        for view in views[3 * run : 3 * run + 3]:
            np.testing.assert_array_equal(
                view.served_users, network.serving[view.index].nonzero()[0]
            )
            np.testing.assert_array_equal(view.pilots, network.pilots)


def test_draws_follow_the_covariances_and_are_new_in_each_realization():
    views, _ = witnessed(**PILOTS)
    view = views[1]
    draws = view.draw(20_000).swapaxes(0, 1)
    expected = view.covariance - view.error_covariance
    error = np.abs(draws.conj().swapaxes(1, 2) @ draws / 20_000 - expected).max(axis=(1, 2))
    assert (error < 0.04 * expected[:, 0, 0].real).all()
    assert not view.covariance.flags.writeable
    assert not np.array_equal(views[0].draw(1), views[6].draw(1))


def test_white_fading_has_multiples_of_the_identity_and_a_pilot_for_each_user():
    channel = {"model": "umi", "line_of_sight": "never", "csi_nmse_db": -10}
    (view, *_), (network,) = witnessed(drops=1, channel=channel)
    white = view.large_scale_gain[:, None, None] * np.eye(10)
    np.testing.assert_allclose(view.covariance, white)
    np.testing.assert_allclose(view.error_covariance, 0.1 * white)
    assert view.pilots.tolist() == network.pilots.tolist() == list(range(6))
    assert (view.pilot_power, view.extras, network.serving.all()) == (None, {}, True)


def test_an_aps_view_holds_its_own_statistics_and_extras_and_no_others(monkeypatch):
    draw, marks = BookDrops.drop, np.array([1.2345, 2.3456, 3.4567])
    monkeypatch.setattr(BookDrops, "drop", lambda *a: replace(draw(*a), extras={"mark": marks}))
    own, other, *_ = witnessed(**PILOTS)[0]
    assert (own.extras["mark"], other.extras["mark"]) == (1.2345, 2.3456)
    own.draw(1)
    held = pickle.dumps(own)
    for view, is_held in ((own, True), (other, False)):
        secrets = (view.covariance[0, 0, 1], view.error_covariance[0, 0, 1], view.extras["mark"])
        assert [each.tobytes() in held for each in secrets] == [is_held] * 3


def test_the_new_scores_follow_their_formulas():
    scenario = PILOTS | {"drops": 1, "realizations": 20}
    views, _ = witnessed(**scenario)
    results, (truth, *_), precoders = observed("local_mmse", **scenario)
    users, runs = results.users, results.runs
    for run, beams in enumerate(precoders):
        own = views[3 * run : 3 * run + 3]
        power = np.abs(sum(view.channel @ beams[view.index] for view in own)) ** 2
        errors = np.array([view.error_covariance for view in own])
        leakage = np.einsum("ams,akmn,ans->k", beams.conj(), errors, beams).real
        signal = power.diagonal()
        expected = 10 * np.log10(
            signal / (power.sum(axis=1) - signal + leakage + truth.noise_power)
        )
        rows = users[users.realization == run]
        np.testing.assert_allclose(rows.expected_sinr_db, expected)
        assert runs.expected_min_sinr_db[run] == pytest.approx(expected.min())
        assert runs.sum_rate_bps_hz[run] == pytest.approx(rows.rate_bps_hz.sum())
    np.testing.assert_allclose(users.se_bps_hz, 0.99 * users.hardening_rate_bps_hz, equal_nan=False)
    np.testing.assert_allclose(runs.se_bps_hz, users.se_bps_hz.mean())


def test_with_perfect_knowledge_the_expected_sinr_is_the_sinr_before_ageing():
    still = run_inline("central_rzf", drops=1, realizations=20).users
    moving = run_inline("central_rzf", drops=1, realizations=20, channel={"doppler_hz": 900}).users
    assert still.se_bps_hz.tolist() == still.hardening_rate_bps_hz.tolist()
    np.testing.assert_array_equal(still.expected_sinr_db, still.sinr_db)
    np.testing.assert_allclose(moving.expected_sinr_db, still.sinr_db)
    assert (moving.sinr_db < still.sinr_db).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"network": {"clusters": "pilots"}}, r"network.clusters: .*\[channel.pilots\]"),
        (
            {"network": {"clusters": "pilots", "serving_aps": 2}},
            "network: clusters and serving_aps",
        ),
        ({"channel": {"pilots": {"length": 2}, "csi_nmse_db": -9}}, "channel: pilots and csi_nmse"),
        ({"channel": {"pilots": {}}}, "channel.pilots.length: this key is required"),
        ({"channel": {"pilots": {"length": 200}}}, "channel.pilots: length = 200 leaves no data"),
        ({"channel": {"pilots": {"lenght": 2}}}, "channel.pilots.lenght: .*'length'"),
        ({"channel": {"pilots": {"length": 2, "power": 1, "power_dbm": 0}}}, "not both"),
        ({"channel": {"angular_spread_deg": 5}}, "model = 'umi' or 'book'"),
    ],
)
def test_keys_that_do_not_fit_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        run_inline("mr", **keys)
