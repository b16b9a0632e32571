"""The monograph's five precoders, against its own numbers and against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from plain_channels import ap_powers, awkward_channels, given, observed
from scipy.linalg import block_diag
from support import reference, run_inline

from cfisac_ray import AccessPoint
from cfisac_ray.algorithms.monograph.cluster_mmse import ClusterBeams, fractional_amplitudes
from cfisac_ray.algorithms.monograph.loaded_gram import solve_loaded_gram
from cfisac_ray.radio import scores
from cfisac_ray.radio.fading import complex_normal

CENTRAL = ["mmse", "p_mmse", "p_rzf"]
FIVE = [*CENTRAL, "l_mmse", "lp_mmse"]
NO_SENSING = {"targets": 0, "receive_aps": 0}


def small(**network):
    """So few pilots and APs that some users share no AP."""
    sizes = {"aps": 5, "antennas": 2, "users": 7, "clusters": "pilots", **NO_SENSING}
    channel = {"model": "book", "area_side_m": 300, "pilots": {"length": 2}}
    return {"drops": 1, "network": sizes | network, "channel": channel}


def witnessed(scenario):
    """Each AP's `.local` in the first run."""
    seen = []

    class Witness(AccessPoint):
        def start(self):
            seen.append(self.local)
            self.precoder = 0 * self.local.channel.T

    run_inline(Witness, **scenario)
    return seen[: seen[0].aps]


@pytest.mark.parametrize("setup", [1, 2])
@pytest.mark.parametrize("clusters", ["dcc", "all"])
@pytest.mark.parametrize("scheme", ["MMSE", "P_MMSE", "P_RZF"])
def test_central_beams_give_the_monographs_efficiency_on_its_own_draws(setup, clusters, scheme):
    book = np.load(reference(f"book/setup{setup}_exact.npz"))
    serving = book["D"].astype(bool) | (clusters == "all")
    spares = serving.T @ serving | (scheme == "MMSE")
    form = ClusterBeams(
        serving, spares, book["C"] * (scheme != "P_RZF"), 1 / 100, book["C"].shape[-1]
    )
    beams = form(book["Hhat"].conj().swapaxes(0, 1)).swapaxes(0, 1)
    powers = (np.abs(beams) ** 2).sum(axis=-1).mean(axis=0)
    gain = 10 ** (book["gainOverNoisedB"] / 10)
    amplitudes = np.sqrt(200) * fractional_amplitudes(powers, gain, serving, -0.5, 0.5)
    coupling = scores.coupling(book["H"].conj(), beams.swapaxes(2, 3) * amplitudes)
    efficiency = 0.975 * np.log2(1 + scores.hardening_sinr(coupling, 1.0))
    np.testing.assert_allclose(efficiency, book[f"SE_{clusters}_{scheme}"], atol=1e-9)


@pytest.mark.parametrize("setup", [1, 2])
def test_from_covariances_alone_every_user_gets_the_monographs_efficiency(setup):
    book = np.load(reference(f"book/setup{setup}.npz"))
    covariance = book["R"]
    results = run_inline(
        *FIVE,
        {"name": "mr", "gain_exponent": 0.5},
        drops=1,
        realizations=400,
        network={"aps": 25, "antennas": 4, "users": 10, **NO_SENSING}
        | {"clusters": "pilots", "power_limit": "average"},
        channel={
            "model": lambda *_: {"covariance": covariance},
            "noise_power": 1,
            "max_power": 200,
            "pilots": {"length": 5, "power": 100},
        },
    )
    users = results.users[results.users.realization == 0]
    for name, own in users.groupby("protocol", observed=True):
        key = f"SE_dcc_{name.upper()}"
        # MR's reference is a closed form, so it has no deviation to go by.
        expected = book[key if name == "mr" else f"np4800_{key}"]
        deviation = book["sd400_SE_dcc_LP_MMSE" if name == "mr" else f"sd400_{key}"].max()
        assert np.abs(own.se_bps_hz - expected).max() < 4 * deviation, name
        assert own.se_bps_hz.mean() == pytest.approx(expected.mean(), abs=0.06), name
    assert users.protocol.nunique() == 6


@pytest.mark.parametrize("name", FIVE)
@pytest.mark.parametrize("uplink_power", [None, 0.003])
def test_beams_and_powers_equal_the_dense_formulas(name, uplink_power):
    scenario = small() | {"fronthaul": {"number_format": "float64"}}
    views = witnessed(scenario)
    _, _, (precoders,) = observed({"name": name, "uplink_power": uplink_power}, **scenario)
    serving = np.array([np.isin(range(7), view.served_users) for view in views])
    assert not (serving.T @ serving).all()

    def beam(user, aps):
        spared = serving[aps].any(axis=0) | (name in ("mmse", "l_mmse"))
        rows = np.hstack([views[ap].channel for ap in aps])
        errors = block_diag(*(views[ap].error_covariance[spared].sum(axis=0) for ap in aps))
        matrix = rows[spared].conj().T @ rows[spared] + errors * (name != "p_rzf")
        matrix += views[0].noise_power / (uplink_power or 0.1) * np.eye(len(matrix))
        direction = np.linalg.inv(matrix) @ rows[user].conj()
        return direction.reshape(len(aps), 2) / np.linalg.norm(direction)

    expected, gain = np.zeros((5, 2, 7), complex), np.array([v.large_scale_gain for v in views])
    if name in CENTRAL:
        for user, aps in enumerate(map(np.flatnonzero, serving.T)):
            expected[aps, :, user] = beam(user, aps)
        share = (np.abs(expected) ** 2).sum(axis=1).max(axis=0)
        weight = ((gain * serving).sum(axis=0) * share) ** -0.5
        load = serving @ (weight * share)
        expected *= np.sqrt([0.2 * weight[k] / load[serving[:, k]].max() for k in range(7)])
    else:
        for ap, user in np.argwhere(serving):
            power = 0.2 * gain[ap, user] ** 0.5 / (gain[ap, serving[ap]] ** 0.5).sum()
            expected[ap, :, user] = np.sqrt(power) * beam(user, [ap])[0]
    np.testing.assert_allclose(precoders, expected, atol=1e-8)


@pytest.mark.parametrize("name", FIVE)
def test_the_average_rule_lets_power_vary_and_keeps_its_mean(name):
    scenario = small(power_limit="average") | {"realizations": 300}
    results, _, precoders = observed({"name": name, "draws": 600}, **scenario)
    powers = ap_powers(precoders) / 0.2
    assert powers.max() > 1.3
    assert results.runs.power_scale.min() > 0.8
    assert (powers.mean(axis=0).max() if name in CENTRAL else powers.mean(axis=0).min()) > 0.7


@pytest.mark.parametrize("number_format", ["float16", "bfp4"])
def test_coarse_messages_keep_the_power_limit_beside_sensing_beams(number_format):
    scenario = small(aps=6, receive_aps=1, targets=2, antennas=4) | {"drops": 3}
    runs = run_inline(*FIVE, **scenario, fronthaul={"number_format": number_format}).runs
    assert (runs.status == "ok").all()
    assert np.isfinite(runs.sensing_snr_db).all()


@pytest.mark.parametrize("power_limit", ["instantaneous", "average"])
@pytest.mark.parametrize("case", awkward_channels())
def test_awkward_channels_with_no_statistics_reach_whom_they_can(case, power_limit):
    channel, reachable = awkward_channels()[case]
    results = run_inline(*FIVE, **given(channel, power_limit=power_limit))
    assert (results.runs.status == "ok").all()
    for _, users in results.users.groupby("protocol", observed=True):
        assert np.flatnonzero(np.isfinite(users.sinr_db)).tolist() == reachable


def test_covariances_that_would_not_fit_in_memory_are_inapplicable():
    runs = run_inline(*FIVE, drops=1, network={"antennas": 1100}).runs
    assert runs.reason.str.contains("antennas² is 21,780,000").all()
    assert (runs.status == "inapplicable").all()


@pytest.mark.parametrize(
    ("aps", "users", "antennas"), [(9, 5, 3), (3, 11, 2), (4, 3, 1), (40, 7, 4)]
)
@pytest.mark.parametrize("share_served", [0.5, 1])
def test_cluster_beams_solve_their_equation(aps, users, antennas, share_served):
    """With fewer users than antennas and with more, in a stack of one register and a bit."""
    rng = np.random.default_rng(1)
    serving = rng.random((aps, users)) < share_served
    serving[0] = False
    spares = serving.T @ serving | np.eye(users, dtype=bool)
    estimates = complex_normal(rng, (aps, 11, users, antennas))
    roots = complex_normal(rng, (aps, users, antennas, antennas))
    error = 0.1 * roots @ roots.conj().mT
    expected = np.zeros_like(estimates)
    for user in np.flatnonzero(serving.any(axis=0)):
        own = serving[:, user]
        rows = np.concatenate(estimates[own], axis=-1)
        spared, errors = rows[:, spares[user]], error[own][:, spares[user]].sum(axis=1)
        loaded = spared.conj().mT @ spared + block_diag(*errors + 0.3 * np.eye(antennas))
        beam = np.linalg.solve(loaded, rows[:, user, :, None].conj())
        expected[own, :, user] = beam.reshape(11, -1, antennas).swapaxes(0, 1)
    form = ClusterBeams(serving, spares, error, 0.3, antennas)
    np.testing.assert_allclose(form(estimates), expected, atol=1e-12)
    np.testing.assert_allclose(form(estimates[:, 9]), expected[:, 9], atol=1e-12)


@pytest.mark.parametrize("loading", [1e-30, 3e-25, 7e-21, 1e-18])
def test_cluster_beams_survive_a_loading_that_is_lost_in_rounding(loading):
    serving = np.array([[True, True, False], [False, False, True]])
    form = ClusterBeams(serving, serving.T @ serving, np.zeros((2, 3, 1, 1)), loading, 2)
    np.testing.assert_allclose(form(np.ones((2, 3, 2), complex))[0, :2], 0.25, rtol=1e-2)


def test_a_loading_that_is_lost_in_rounding_gives_the_pseudo_inverse():
    rows = np.ones((1, 2), complex)
    beams = solve_loaded_gram(rows, 1e-30 * np.eye(2, dtype=complex), rows.T)
    np.testing.assert_allclose(beams, 0.5)


@pytest.mark.parametrize("power_limit", ["instantaneous", "average"])
def test_no_score_depends_on_units(power_limit):
    def users(scale, power):
        noise = 0.01 * scale**2 * power
        channel = {"channel_scale": scale, "max_power": power, "noise_power": noise}
        channel["pilots"] = {"length": 3, "power": 0.1 * power}
        network = {"antennas": 3, "power_limit": power_limit, **NO_SENSING}
        scenario = {"drops": 1, "realizations": 3, "fronthaul": {"number_format": "float64"}}
        protocols = [{"name": name, "draws": 10} for name in FIVE]
        return run_inline(*protocols, "mr", network=network, channel=channel, **scenario).users

    pd.testing.assert_frame_equal(users(1, 1), users(1e-7, 300), rtol=1e-7)


def test_statistics_travel_once_a_drop_and_are_counted_apart():
    scenario = small(power_limit="average") | {"drops": 2, "realizations": 3}
    views = witnessed(scenario)
    serving = np.array([np.isin(range(7), view.served_users) for view in views])
    runs = run_inline(*({"name": name, "draws": 5} for name in FIVE), **scenario).runs
    runs = runs[runs["drop"] == 0]
    wanted = {"mmse": 5 * 7} | dict.fromkeys(CENTRAL[1:], (serving @ serving.T @ serving).sum())
    for name, own in runs.groupby("protocol", observed=True):
        total = own.bytes_up + own.bytes_down
        if name not in CENTRAL:
            assert not total.any() and not own.statistics_bytes.any()
            continue
        assert own.rounds.tolist() == [2, 1, 1]
        assert (total - own.statistics_bytes).tolist() == [total.iloc[1]] * 3
        assert own.scalars_up.iloc[1] == 2 * 2 * wanted[name]
        assert own.scalars_down.iloc[1] == 2 * 2 * serving.sum()
        statistics = 5 * 7 * (1 + 2 * 4 + 4 * (name != "p_rzf"))
        assert own.scalars_up.iloc[0] - own.scalars_up.iloc[1] == statistics


def test_an_ap_with_no_answer_falls_back_on_lp_mmse():
    cut_off, _, precoders = observed("mmse", **small(), fronthaul={"loss": 1})
    assert cut_off.runs.status.tolist() == ["not_converged"]
    np.testing.assert_array_equal(precoders, observed("lp_mmse", **small())[2])


def test_lost_statistics_are_sent_again_until_they_arrive():
    scenario = small(power_limit="average") | {"realizations": 40}
    fronthaul = {"loss": 0.3, "retries": 0}
    runs = run_inline({"name": "p_mmse", "draws": 5}, **scenario, fronthaul=fronthaul).runs
    assert set(runs.status) <= {"ok", "not_converged"}
    assert runs.statistics_bytes.iloc[1] > 0 == runs.statistics_bytes.iloc[-1]
    assert runs.reason.str.contains("solved over 3 of the 5 APs").any()


def test_results_do_not_depend_on_the_batches():
    protocols = [{"name": name, "draws": 5} for name in FIVE]
    scenario = small(power_limit="average") | {"drops": 3, "realizations": 2}
    users = [run_inline(*protocols, **scenario, batch_drops=size).users for size in (1, 3)]
    pd.testing.assert_frame_equal(*users, check_exact=True)
