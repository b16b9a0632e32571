"""Users with several antennas, against determinants, closed forms and the reference values."""

import logging

import numpy as np
import pandas as pd
import pytest
from plain_channels import gaussian, observed
from support import cfisac, reference, run_inline

from cfisac_ray import (
    AccessPoint,
    InputError,
    Protocol,
    SelectionAccessPoint,
    SelectionServer,
    Selector,
)
from cfisac_ray.algorithms.catalogue import BUILT_IN

SIZES = {"aps": 4, "antennas": 4, "users": 2, "user_antennas": 3, "streams": 2}
PILOTS = {"pilots": {"length": 4}}


def rates_by_determinants(truths, precoders, harden=False):
    """(runs, K), or (1, K) from the means over the runs."""
    channel, streams = np.array([truth.user_channels for truth in truths]), truths[0].streams
    gains = np.einsum("rnkum,rnms->rkus", channel, precoders) / np.sqrt(truths[0].noise_power)
    rates = []
    for user, rows in enumerate(gains.swapaxes(0, 1)):
        own = rows[..., user * streams : (user + 1) * streams]
        total = rows @ rows.conj().mT + np.eye(rows.shape[1])
        if harden:
            own, total = own.mean(axis=0, keepdims=True), total.mean(axis=0, keepdims=True)
        rates.append(np.log2(np.linalg.det(total) / np.linalg.det(total - own @ own.conj().mT)))
    return np.array(rates).real.T


def locals_of(**scenario):
    """Each AP's view of each run."""
    seen = []

    class Watching(AccessPoint):
        def start(self):
            seen.append(self.local)
            self.precoder = np.zeros(self.local.channel.T.shape)

    run_inline(type("Watch", (Protocol,), {"access_point": Watching}), **scenario)
    return seen


@pytest.mark.parametrize("streams", [1, 2])
def test_the_reference_rates(streams):
    expected = pd.read_csv(reference("uplink/expected.csv"))
    expected = expected[expected.case.str.startswith(f"mr antennas=2 streams={streams}")]
    channel = {"path": str(reference("uplink/users.npz"))}
    results = run_inline("mr", channel=channel, network={"user_antennas": 2, "streams": streams})
    np.testing.assert_allclose(results.users.rate_bps_hz, expected.value, atol=1e-5, rtol=0)


@pytest.mark.parametrize("model", ["paper", "umi", "book"])
@pytest.mark.parametrize("streams", [1, 2, 3])
def test_rates_are_those_of_an_mmse_receiver(model, streams):
    network, channel = SIZES | {"streams": streams}, {"model": model, **PILOTS}
    results, truths, precoders = observed(
        "local_mmse", network=network, channel=channel, drops=1, realizations=20
    )
    users, rates = results.users, rates_by_determinants(truths, precoders).ravel()
    np.testing.assert_allclose(users.rate_bps_hz, rates, rtol=1e-6)
    np.testing.assert_allclose(users.sinr_db, 10 * np.log10(2 ** (rates / streams) - 1), atol=1e-5)
    (bound,) = rates_by_determinants(truths, precoders, harden=True)
    np.testing.assert_allclose(users.se_bps_hz[:2], bound * (1 - 4 / 200), rtol=1e-6)


def test_the_expected_sinr_counts_each_antennas_error_as_noise():
    network = SIZES | {"streams": 3}
    results, (truth,), (precoders,) = observed("mr", network=network, channel=PILOTS, drops=1)
    believed = np.einsum("nkm,nms->ks", truth.estimate, precoders)
    leaks = np.einsum("nms,nkml,nls->k", precoders.conj(), truth.error_covariance, precoders)
    rows, own = believed[:3], believed[:3, :3]
    total = rows @ rows.conj().T + np.diag(leaks[:3] + truth.noise_power)
    ratio = (np.linalg.det(total) / np.linalg.det(total - own @ own.conj().T)).real
    assert results.users.expected_sinr_db[0] == pytest.approx(10 * np.log10(ratio ** (1 / 3) - 1))


def test_every_protocol_runs_and_the_optimum_has_no_bound():
    results = run_inline(*BUILT_IN, network=SIZES | {"antennas": 6}, drops=1, channel=PILOTS)
    runs = results.runs
    assert runs.sum_rate_bps_hz.gt(0).all(), runs.reason.tolist()
    assert set(results.users.user) == {0, 1}
    assert runs.reindex(columns=["sinr_bound_db", "sensing_bound_db"]).isna().all(axis=None)
    assert results.summary.filter(like="gap_db").isna().all(axis=None)


def test_floors_are_listed_by_user():
    floors = {"name": "centralized", "sinr_floor_db": [3, 9]}
    results, (truth,), (precoders,) = observed(floors, network=SIZES, drops=1)
    powers = np.abs(np.einsum("nkm,nms->ks", truth.channel, precoders)) ** 2
    by_stream = powers.diagonal() / (powers.sum(axis=1) - powers.diagonal() + truth.noise_power)
    np.testing.assert_allclose(10 * np.log10(by_stream), [3, 3, 9, 9], atol=0.01)
    assert results.runs.status[0] == "ok" and (results.users.sinr_db >= [3, 9]).all()


def test_more_antennas_leave_the_first_and_turn_its_direct_ray():
    channel = {"model": "umi", "line_of_sight": "always"}
    scenario = {"channel": channel, "drops": 1, "realizations": 300}
    one, three = (
        np.array([truth.user_channels for truth in observed("mr", network=sizes, **scenario)[1]])
        for sizes in (SIZES | {"user_antennas": 1, "streams": 1}, SIZES)
    )
    np.testing.assert_array_equal(three[:, :, :, :1], one)
    rays, powers = three.mean(axis=0), np.mean(np.abs(three) ** 2, axis=(0, 4))
    np.testing.assert_allclose(powers / powers[..., :1], 1, atol=0.15)
    steps = np.vecdot(rays[:, :, :-1], rays[:, :, 1:])
    steps /= np.abs(steps)
    np.testing.assert_allclose(steps[..., 0], steps[..., 1], atol=0.15)
    assert np.abs(steps - steps[:1]).max() > 0.5  # APs in other directions see other phases


def test_each_antenna_sends_its_own_pilot_with_a_share_of_the_power():
    pilots = {"length": 3, "assignment": "cyclic", "power": 0.6}
    channel = {"model": lambda *_: {"variance": np.array([[1.0, 4.0]])}, "pilots": pilots}
    network = {"aps": 2, "antennas": 2, "users": 2, "user_antennas": 2}
    (local,) = locals_of(network=network, channel=channel, drops=1)
    noise = 0.01 / (0.3 * 3)  # and user 1's second antenna, which has no stream, shares pilot 0
    errors = np.array([[1 - 1 / (5 + noise), 1 - 1 / (1 + noise)], 4 - 16 / (np.r_[4, 5] + noise)])
    np.testing.assert_allclose(local.user_error_covariances[..., 0, 0], errors)
    np.testing.assert_allclose(local.error_variance, errors[:, 0])
    np.testing.assert_array_equal(local.channel, local.user_channels[:, 0])
    powers = np.mean(np.abs(local.draw(4000)) ** 2, axis=(0, 2))
    np.testing.assert_allclose(powers, [1, 4] - errors[:, 0], rtol=0.05)


@pytest.mark.parametrize("assignment", ["greedy", "random"])
@pytest.mark.parametrize("clusters", [{"serving_aps": 2}, {"clusters": "pilots"}])
def test_a_users_antennas_share_their_aps_and_never_a_pilot(assignment, clusters):
    network = {"aps": 7, "users": 6, "user_antennas": 2, "streams": 2} | clusters
    channel = {"model": "book", "pilots": {"length": 3, "assignment": assignment}}
    for truth in observed("mr", network=network, channel=channel, drops=5)[1]:
        assert (truth.pilots[::2] != truth.pilots[1::2]).all() and not truth.serving.all()
        np.testing.assert_array_equal(truth.serving[:, ::2], truth.serving[:, 1::2])


def test_an_aged_run_is_scored_on_the_aged_channel_of_all_antennas():
    scenario = {"network": SIZES, "drops": 2}
    results, truths, precoders = observed("central_rzf", channel={"doppler_hz": 500}, **scenario)
    rates = rates_by_determinants(truths, precoders).ravel()
    np.testing.assert_allclose(results.users.rate_bps_hz, rates, rtol=1e-6)
    assert rates.sum() < 0.95 * run_inline("central_rzf", **scenario).users.rate_bps_hz.sum()


def test_a_slot_of_a_slow_channel_has_the_rate_at_its_centre():
    slots = {"time": {"slot_us": 500}, "realizations": 3, "channel": {"doppler_hz": 1, **PILOTS}}
    results, truths, precoders = observed("mr", network=SIZES, drops=1, **slots)
    rates = rates_by_determinants(truths, precoders).ravel()
    np.testing.assert_allclose(results.users.rate_bps_hz, rates, rtol=1e-4)


def test_the_data_load_has_each_users_bits_once_and_the_symbols_of_each_stream():
    def load(split, streams):
        network, fronthaul = SIZES | {"streams": streams}, {"data": {"split": split}}
        return run_inline("mr", network=network, fronthaul=fronthaul, drops=1).runs.iloc[0]

    assert load("symbols", 2).data_gbps == pytest.approx(2 * load("symbols", 1).data_gbps)
    one, two = load("bits", 1), load("bits", 2)
    assert two.data_gbps / two.sum_rate_bps_hz == pytest.approx(one.data_gbps / one.sum_rate_bps_hz)


class Deaf(SelectionAccessPoint):
    def start(self):
        assert self.local.large_scale_gain.shape == self.local.covariance.shape[:1] == (3,)


class Scheduling(SelectionServer):
    def start(self):
        self.schedule(users=range(0, self.network.users, 2))
        self.finish()


class SkipUser1(Selector):
    access_point, server = Deaf, Scheduling


def test_a_selection_schedules_whole_users():
    pilots = {"length": 6, "assignment": [0, 1, 2, 0, 1, 2, 3, 4, 5]}
    scenario = {
        "network": SIZES | {"users": 3, "serving_aps": 2},
        "channel": {"model": "umi", "doppler_hz": 50, "pilots": pilots},
        "selection": {"selector": SkipUser1},
        "save_precoders": True,
    }
    protocol = {"name": "wmmse", "user_weights": [1, 5, 1], "max_iterations": 2}
    results, (truth,), precoders = observed(protocol, drops=1, **scenario)
    first, last = rates_by_determinants([truth], precoders)[0]
    np.testing.assert_allclose(results.users.rate_bps_hz, [first, 0, last], rtol=1e-6)
    assert results.runs.mean_rate_bps_hz[0] == pytest.approx((first + last) / 3)
    assert results.runs.scheduled_users[0] == 2 and truth.pilots.tolist() == [0, 1, 3, 4]
    (saved,) = np.load(next(results.path.rglob("wmmse.npz"))).values()
    assert saved.reshape(-1, 6).any(axis=0).tolist() == [True, True, False, False, True, True]


def test_a_score_plug_in_gives_a_value_for_each_user():
    def gains(truth, precoders):
        return {"gain": np.sum(np.abs(truth.user_channels) ** 2, axis=(0, 2, 3))}

    results = run_inline("mr", network=SIZES, scores=[gains], drops=1)
    np.testing.assert_allclose(results.users.gain, [9, 9])  # of 3 × 3 rows of norm 1


def test_a_user_sends_its_streams_from_its_first_antennas_and_shares_its_power():
    channel = gaussian(np.random.default_rng(1), 20, 3, 2, 3, 4)
    network = SIZES | {"targets": 0}
    scenario = {"network": network, "drops": 1, "realizations": 20, "uplink": {"power": 0.2}}
    users = run_inline("uplink_level4", channel={"model": lambda *_: channel}, **scenario).users[:2]
    rows = channel[:, :, :, :2].transpose(0, 2, 3, 1, 4).reshape(20, 4, 12) * np.sqrt(0.1 / 0.01)
    errors = np.linalg.inv(np.eye(4) + rows @ rows.conj().mT).diagonal(axis1=1, axis2=2).real
    rates = -np.log2(errors).mean(axis=0).reshape(2, 2).sum(axis=1)
    np.testing.assert_allclose(users.uplink_bound_bps_hz, rates)
    np.testing.assert_allclose(users.uplink_se_bps_hz, rates, atol=0.15)
    np.testing.assert_allclose(users.uplink_power_dbm, 10 * np.log10(200))


def test_the_cs_makes_the_same_estimates_of_the_pilot_samples_as_the_aps():
    scenario = {"network": SIZES, "channel": {"model": "book", **PILOTS}, "realizations": 20}
    results = run_inline("uplink_level4", drops=1, uplink={"power_control": "max_min"}, **scenario)
    assert results.users.uplink_se_bps_hz.gt(0).all()
    np.testing.assert_allclose(results.users.uplink_gap_bps_hz, 0, atol=2e-3)


def test_files_and_functions_agree_in_every_layout(tmp_path, caplog):
    channel = gaussian(np.random.default_rng(2), 3, 2, 3, 4)
    powers = {"noise_power": 0.01, "max_power": 1.0}
    np.savez(tmp_path / "axis.npz", G=channel.T, gain=np.ones((3, 2)), **powers)
    np.savez(tmp_path / "rows.npz", H=channel.reshape(1, 3, 6, 4), **powers)
    with_axis = {"path": str(tmp_path / "axis.npz"), "variable": "G"}
    with_axis["axes"] = ["antennas", "user_antennas", "users", "aps"]
    by_user = {"large_scale_gain": "gain", "large_scale_gain_axes": ["aps", "users"]}

    def channels(channel, **network):
        return observed("mr", channel=channel, network=network, drops=1)[1][0].user_channels

    np.testing.assert_array_equal(channels({"model": lambda *_: channel}, **SIZES), channel)
    np.testing.assert_array_equal(channels(with_axis | by_user, streams=2), channel)
    drawn = channels(with_axis, users=1)[:, 0]
    assert any(np.array_equal(drawn, channel[:, user]) for user in (0, 1))
    assert not caplog.records
    rows = {"path": str(tmp_path / "rows.npz"), "select": {"users": [1]}}
    with caplog.at_level(logging.WARNING):
        np.testing.assert_array_equal(channels(rows, user_antennas=3), channel[:, 1:])
    assert "one user's antennas" in caplog.text
    gains_alone = {"path": with_axis["path"], "variable": "", **by_user}
    assert channels(gains_alone, antennas=5, user_antennas=4).shape == (3, 2, 4, 5)


def test_a_file_whose_fourth_axis_may_be_the_users_antennas_needs_names(tmp_path):
    np.savez(tmp_path / "five.npz", H=np.ones((1, 3, 4, 2, 5)) * 1j, noise_power=1, max_power=1)
    with pytest.raises(InputError, match=r"channel\.axes: the fourth axis"):
        run_inline("mr", channel={"path": str(tmp_path / "five.npz")}, network={"user_antennas": 2})


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_an_export_gives_the_same_results(tmp_path, suffix):
    scenario, file = tmp_path / "study.toml", tmp_path / f"drops.{suffix}"
    scenario.write_text(
        'protocols = ["wmmse"]\ndrops = 2\n[channel]\nmodel = "umi"\npilots.length = 4\n'
        "[network]\nusers = 3\nuser_antennas = 2\nserving_aps = 2\n"
    )
    assert cfisac("export", scenario, file).exit_code == 0
    network = {"users": 3, "user_antennas": 2, "serving_aps": 2}
    channel, protocols = (
        {"model": "umi", **PILOTS},
        ({"name": "wmmse", "max_iterations": 3}, "mmse"),
    )
    drawn = run_inline(*protocols, network=network, channel=channel, drops=2)
    pd.testing.assert_frame_equal(
        run_inline(*protocols, channel={"path": str(file)}).users, drawn.users
    )
    with pytest.raises(InputError, match=r"network\.user_antennas: 3 given"):
        run_inline("mr", channel={"path": str(file)}, network={"user_antennas": 3})


@pytest.mark.parametrize(
    ("network", "channel", "cause"),
    [
        ({"streams": 4}, {}, "network.streams: 4 streams need as many antennas"),
        ({}, {"pilots": {"length": 2}}, "pilots.length: each of a user's 3 antennas"),
        ({}, {"pilots": {"length": 3, "assignment": [0, 1]}}, "there are 6 antennas"),
        ({}, {"pilots": {"length": 3, "assignment": [0, 1, 2, 0, 1, 1]}}, "a pilot of its own"),
        ({}, {"model": lambda *_: np.ones((3, 2, 4))}, "users, user_antennas, antennas"),
    ],
)
def test_what_does_not_fit_is_refused(network, channel, cause):
    with pytest.raises(InputError, match=cause):
        run_inline("mr", network=SIZES | network, channel=channel)
