"""The built-in schemes and rules, against the papers' formulas and their authors' code."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest
from support import cfisac, reference
from uplink_support import BLOCK, LEVELS, SAMPLES, SCHEMES, SMALL, by_user, run_small

import cfisac_ray
from cfisac_ray.algorithms.uplink.power_rules import level_powers
from cfisac_ray.nodes.uplink import Estimates
from cfisac_ray.phases.uplink.rates import achieved_rate, block_sums
from cfisac_ray.radio.uplink import Block, Draws


@pytest.fixture(scope="module")
def expected():
    table = pd.read_csv(reference("uplink/expected.csv"))
    return table[table.file == "uplink.npz"]


def on_reference_drop(protocols, **uplink):
    scenario = {"protocols": protocols, "realizations": 1000, "sample_drops": 0, "uplink": uplink}
    scenario["channel"] = {"path": str(reference("uplink/uplink.npz"))}
    return cfisac_ray.run(scenario | {"fronthaul": {"topology": "chain"}}, backend="inline")


def assert_as_expected(rows, values):
    assert len(rows) and (abs(values[rows["index"]] - rows.value) <= rows.tolerance).all(), values


@pytest.mark.parametrize("rule", ["full", "fractional"])
def test_rates_bounds_and_powers_match_the_reference(expected, rule):
    results = on_reference_drop(SCHEMES, power_control=rule)
    for variant, name in enumerate(SCHEMES):
        rows = expected[expected.case == f"{name.removeprefix('uplink_')} power={rule}"]
        assert_as_expected(rows, by_user(results, variant))
    rows = expected[expected.case == f"power={rule}"]
    for name in ("uplink_bound_bps_hz", "perfect_csi_bound_bps_hz"):
        assert_as_expected(rows[rows.quantity == name], by_user(results, 0, name))
    shares = 10 ** (by_user(results, 0, "uplink_power_dbm") / 10 - 2)
    assert_as_expected(rows[rows.quantity == "power_share"], shares)


@pytest.mark.parametrize("number_format", ["bfp3", "bfp5"])
def test_rounded_data_matches_the_reference(expected, number_format):
    results = on_reference_drop(SCHEMES[2:], number_format=number_format)
    for variant, name in enumerate(SCHEMES[2:]):
        case = f"{name.removeprefix('uplink_')} power=full data={number_format}"
        assert_as_expected(expected[expected.case == case], by_user(results, variant))


def test_max_min_matches_the_reference(expected):
    rows, file = expected[expected.case == "power=max_min"], np.load(reference("uplink/uplink.npz"))
    snr = 0.1 / file["noise_power"]
    estimates = np.moveaxis(file["H_estimate"][0], -1, 0).astype(complex) * np.sqrt(snr)
    errors = file["error_covariance"][0] * snr
    shares = level_powers(estimates, errors, np.ones((6, 4), bool), np.ones(4))
    assert_as_expected(rows[rows.quantity == "power_share"], shares)
    results = on_reference_drop(["uplink_level4"], power_control="max_min")
    rows = rows[rows.quantity != "power_share"].assign(tolerance=0.15)  # these are fresh draws
    assert_as_expected(rows, by_user(results, 0, "uplink_bound_bps_hz"))


def papers_rates(file, combining):
    """(4, K): Björnson and Sanguinetti's SINRs, with the columns h of the paper."""
    snr, serving = 0.1 / file["noise_power"], file["serving"][0]
    true, known = (np.sqrt(snr) * file[x][0].transpose(3, 0, 2, 1) for x in ("H", "H_estimate"))
    runs, _, antennas, users = known.shape
    noise = snr * file["error_covariance"][0].sum(1).conj() + np.eye(antennas)

    def combined(h, noise, k):
        heard = h @ h.conj().mT + noise
        v = h[..., k] if combining == "mr" else np.linalg.solve(heard, h[..., [k]])[..., 0]
        signal = abs(np.vecdot(v, h[..., k])) ** 2
        rest = np.vecdot(v, (heard @ v[..., None])[..., 0]).real - signal
        return v, np.log2(1 + signal / rest).mean(0)

    rates = np.zeros((4, users))
    for k in range(users):
        own = np.flatnonzero(serving[:, k])
        v, by_ap = combined(known[:, own], noise[own], k)
        g = np.einsum("ram,rami->rai", v.conj(), true[:, own])
        mean = g[..., k].mean(0)
        rest = np.einsum("rai,rbi->ab", g, g.conj()) / runs - np.outer(mean, mean.conj())
        rest += np.diag((abs(v) ** 2).sum(-1).mean(0))
        sinrs = abs(mean.sum()) ** 2 / rest.sum(), mean.conj() @ np.linalg.solve(rest, mean)
        joint = np.einsum("ab,amn->ambn", np.eye(len(own)), noise[own])
        size = len(own) * antennas
        _, central = combined(known[:, own].reshape(runs, size, -1), joint.reshape(size, size), k)
        rates[:, k] = by_ap.max(), *np.log2(1 + np.real(sinrs)), central
    return rates * SAMPLES / BLOCK


@pytest.mark.parametrize("combining", ["mmse", "mr"])
def test_each_level_has_the_papers_rate_within_the_clusters(tmp_path, combining):
    protocols = [{"name": name, "combining": combining} for name in LEVELS]
    scenario = SMALL | {"protocols": protocols, "realizations": 1500}
    scenario["network"] = scenario["network"] | {"serving_aps": 3}
    (tmp_path / "study.json").write_text(json.dumps(scenario))
    assert cfisac("export", tmp_path / "study.json", tmp_path / "drop.npz").exit_code == 0
    results = cfisac_ray.run(scenario, backend="inline")
    rates = papers_rates(np.load(tmp_path / "drop.npz"), combining)
    np.testing.assert_allclose([by_user(results, each) for each in range(4)], rates, atol=0.08)
    if combining == "mmse":
        np.testing.assert_allclose(by_user(results, 0, "uplink_bound_bps_hz"), rates[3], 1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"fronthaul.topology": "chain"},
        {"fronthaul.topology": "switch"},
        {"fronthaul.topology": ["cs-ap0", "ap0-sw0", "sw0-ap1", "sw0-ap2", "ap2-ap3", "cs-ap4"]},
        {"channel.pilots": None},
        {"channel.pilots": None, "channel.csi_nmse_db": -10},
        {"channel.pilots.assignment": [2, 0, 2, 0], "uplink.power_control": "fractional"},
    ],
)
def test_level_4_and_the_stripe_lose_nothing_on_exact_links(changes):
    results = run_small(*SCHEMES[3:], fronthaul__number_format="float64", **changes)
    assert (results.users.uplink_se_bps_hz > 0.1).all()
    np.testing.assert_allclose(results.users.uplink_gap_bps_hz, 0, atol=1e-4)


@pytest.mark.parametrize("channel", [{"model": "umi"}, {"model": "paper"}])
def test_the_pilot_samples_give_the_estimates_of_channels_with_a_direct_ray(channel):
    network = {"aps": 4, "antennas": 3, "users": 3}
    scenario = {"protocols": ["uplink_level4"], "drops": 2, "realizations": 20, "network": network}
    results = cfisac_ray.run(
        scenario | {"channel": channel | {"pilots": {"length": 2}}}, backend="inline"
    )
    assert "Pilots" in set(results.messages.type)
    np.testing.assert_allclose(results.users.uplink_gap_bps_hz, 0, atol=1e-3)


def test_the_stripe_follows_the_clusters_alike_on_any_topology():
    sweep = {"fronthaul.topology": ["star", "chain"]}
    results = run_small("uplink_stripe", network__serving_aps=2, sweep=sweep)
    np.testing.assert_allclose(by_user(results, 0), by_user(results, 1), atol=1e-3)
    assert by_user(results).sum() < by_user(run_small("uplink_stripe")).sum() - 0.1


def test_the_stripe_adds_up_level_2_under_maximum_ratio():
    protocols = [{"name": name, "combining": "mr"} for name in ("uplink_level2", "uplink_stripe")]
    sweep = {"fronthaul.loss": [0, 0.2]}
    results = run_small(
        *protocols, fronthaul__topology="chain", network__serving_aps=3, sweep=sweep
    )
    np.testing.assert_allclose(by_user(results, 2), by_user(results, 0), rtol=1e-5)
    assert 0 < by_user(results, 3).sum() < by_user(results, 2).sum()


@pytest.mark.parametrize("variance", [0.01, 0.3])
def test_the_best_receiver_scatters_around_its_bound_with_no_bias(variance):
    rng, blocks, users, samples = np.random.default_rng(0), 20, 20_000, 2
    estimates, errors = rng.normal(size=(2, blocks, users, 2 * samples)).view(complex)
    sent = np.sqrt(1 - variance) * estimates + np.sqrt(variance) * errors
    sums = block_sums(sent, Estimates(estimates, np.ones((blocks, users, 1))))
    excess = achieved_rate([sums], blocks, samples) + np.log2(variance)
    deviation = np.sqrt(2 * (1 - variance) / (blocks * samples)) / np.log(2)
    assert abs(excess.mean()) < 3 * deviation / np.sqrt(users)
    assert excess.std() == pytest.approx(deviation, rel=0.04)


def test_the_noise_is_white_and_gaussian_however_it_is_taken():
    whole, parts = (Draws.of_noise(0, 0, 0, 3, Block(0, 57)) for _ in range(2))
    noise = whole.take(range(1000))
    for taken in (range(1), range(1, 8), range(20, 1000)):
        np.testing.assert_array_equal(parts.take(taken), noise[taken])
    for part in (noise.real, noise.imag):
        assert kstest(part.ravel() * np.sqrt(2), "norm").pvalue > 1e-3
    rows = noise.view(np.float32).reshape(1000, -1)
    assert abs(2 * rows.T @ rows / 1000 - np.eye(rows.shape[1])).max() < 0.18


def test_max_min_levels_the_rates_and_lifts_the_weakest():
    sweep = {"uplink.power_control": ["full", "max_min"]}
    results = run_small("uplink_level4", sweep=sweep, realizations=1000)
    full, level = (by_user(results, each, "uplink_bound_bps_hz") for each in (0, 1))
    assert np.ptp(level) < 0.2 < np.ptp(full) and level.min() > full.min()
    assert by_user(results, 1, "uplink_power_dbm").max() == pytest.approx(20)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("topology", "rule"), [("chain", "full"), ("star", "fractional"), ("switch", "max_min")]
)
def test_loss_lowers_the_rate_and_crashes_nothing(topology, rule):
    sweep = {"fronthaul.loss": [0, 0.15, 1]}
    keys = {"fronthaul__topology": topology, "uplink__power_control": rule, "sweep": sweep}
    results = run_small(*SCHEMES, **keys)
    assert set(results.runs.status) == {"ok", "not_converged"}
    whole, lossy, dead = results.summary.uplink_se_bps_hz.to_numpy().reshape(-1, 3).T
    assert (whole > lossy).all() and lossy.any() and not dead.any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("topology", ["star", "chain"])
def test_links_that_round_everything_coarsely_crash_nothing(topology):
    sweep = {"fronthaul.number_format": ["bfp2", "bfp5"]}
    keys = {"fronthaul__topology": topology, "uplink__power_control": "fractional"}
    results = run_small(*SCHEMES, sweep=sweep, **keys)
    assert (results.runs.status == "ok").all()
    assert (np.diff(results.summary.uplink_se_bps_hz.to_numpy().reshape(-1, 2)) > 0).all()
