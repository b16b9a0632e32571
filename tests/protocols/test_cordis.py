import numpy as np
import pytest
from cordis_reference import admm_iterates, split_precoders
from link_support import traces
from plain_channels import ap_powers, awkward_channels, gaussian, given, observed
from support import run_inline

import cfisac_ray
from cfisac_ray.algorithms.cordis.ap_step import _step

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:geo_mean")

SPLIT = {"name": "cordis_split"}
ADMM = {"name": "cordis_admm", "max_iterations": 20}
REPAIRED = {"name": "cordis_admm", "variant": "repaired"}
each_protocol = pytest.mark.parametrize(
    "protocol", [SPLIT, ADMM, REPAIRED], ids=["split", "admm", "repaired"]
)
EXACT = {"number_format": "float64"}
PUBLISHED_SIZES = {"aps": 10, "antennas": 16, "users": 4, "targets": 2}
URBAN = {"model": "umi", "power_dbm": 10, "angular_spread_deg": 20, "pilots": {"length": 2}}


def cluttered(scale=1.0, clutter=None):
    """Scenario keys with estimates, correlated errors and clutter, and each AP's arrays."""
    rng, (aps, users, antennas) = np.random.default_rng(3), (3, 2, 4)
    scenario = given(gaussian(rng, aps, users, antennas), targets=2, scale=scale)
    arrays = scenario["channel"]["model"]()
    factors = gaussian(rng, aps, users + 1, antennas, antennas)
    matrices = factors.conj().swapaxes(-1, -2) @ factors
    matrices *= antennas / np.trace(matrices, axis1=-2, axis2=-1)[..., None, None]
    errors, shapes = 0.05 * scale**2 * matrices[:, 1:], matrices[:, 0]
    arrays["H_estimate"] = arrays["H"] + 0.1 * scale * gaussian(rng, aps, users, antennas)
    arrays["error_covariance"] = errors
    arrays["sensing_gain"] = scale**2 * rng.uniform(0.01, 0.1, (aps, 2))
    arrays["extras"] = {"clutter_covariance": scale**2 * shapes if clutter is None else clutter}
    snr = scenario["channel"]["max_power"] / scenario["channel"]["noise_power"]
    by_ap = {
        "H": arrays["H_estimate"] * snr**0.5,
        "R": errors * snr,
        "steering": arrays["steering"],
        "gain": arrays["sensing_gain"] * snr,
        "C": shapes,
    }
    return scenario, [{name: by_ap[name][ap] for name in by_ap} for ap in range(aps)]


def test_split_sends_the_published_15_scalars():
    run = run_inline(SPLIT, drops=1, network=PUBLISHED_SIZES).runs.iloc[0]
    assert (run.tx_aps, run.rounds, run.scalars_up, run.scalars_down) == (9, 1, 9 * 14, 9)


@pytest.mark.parametrize(("variant", "norms"), [("published", 1), ("repaired", 4)])
def test_admm_sends_the_published_104_scalars_a_round(variant, norms):
    for iterations in (1, 2):
        protocol = ADMM | {"variant": variant, "max_iterations": iterations, "sinr_floor_db": 40}
        run = run_inline(protocol, drops=1, network=PUBLISHED_SIZES).runs.iloc[0]
        assert (run.rounds, run.status) == (iterations + 1, "not_converged")
        assert run.scalars_up == 9 * (14 + norms + 52 * iterations)
        # The last answer is one number, which names the best iterate.
        assert run.scalars_down == 9 * (1 + norms + 52 * (iterations - 1) + 1)


@pytest.mark.parametrize("clutter_weight", [0, 5, 20])
def test_split_agrees_with_its_formulas_in_cvxpy(clutter_weight):
    scenario, aps = cluttered()
    protocol = SPLIT | {"sinr_floor_db": 12, "clutter_weight": clutter_weight}
    (precoders,) = observed(protocol, fronthaul=EXACT, **scenario)[2]
    expected = split_precoders(aps, 10**1.2, clutter_weight)
    np.testing.assert_allclose(precoders / 2**0.5, expected, atol=2e-3)


def test_admm_follows_its_iteration_in_cvxpy_and_ends_on_its_best_iterate():
    scenario, aps = cluttered()
    protocol = ADMM | {"sinr_floor_db": 12, "max_iterations": 4}
    results, _, (precoders,) = observed(protocol, fronthaul=EXACT, **scenario)
    iterates, residuals = zip(*admm_iterates(aps, 10**1.2, 0.08, 4), strict=True)
    np.testing.assert_allclose(traces(results).value, residuals, rtol=1e-3)
    # No iterate meets the floor here, and the second has the least residuals.
    np.testing.assert_allclose(precoders / 2**0.5, iterates[1], atol=1e-3)


@each_protocol
def test_units_change_nothing(protocol):
    protocol = protocol | {"sinr_floor_db": 10}
    plain, tiny = (
        observed(protocol, fronthaul=EXACT, **cluttered(scale)[0])[2] for scale in (1, 1e-7)
    )
    assert len(plain) == 1
    np.testing.assert_allclose(tiny, plain, atol=1e-4)


@pytest.mark.parametrize("protocol", [SPLIT, REPAIRED], ids=["split", "admm"])
def test_a_higher_weight_lowers_the_clutter(protocol):
    scenario, aps = cluttered()

    def clutter(weight):
        (precoders,) = observed(protocol | {"clutter_weight": weight}, **scenario)[2]
        return sum(np.vdot(w, ap["C"] @ w).real for ap, w in zip(aps, precoders, strict=True))

    assert clutter(20) < clutter(0) - 0.03


@pytest.mark.parametrize(
    ("clutter", "cause"),
    [
        (np.ones((3, 4)), "must be (4, 4) for each AP, not (4,)"),
        (np.triu(np.ones((3, 4, 4))), "Hermitian"),
        (-np.ones((3, 4, 4)), "positive semidefinite"),
    ],
)
def test_a_wrong_clutter_covariance_is_named(clutter, cause):
    run = run_inline(SPLIT, **cluttered(clutter=clutter)[0]).runs.iloc[0]
    assert run.status == "failed" and "clutter_covariance" in run.reason and cause in run.reason


@pytest.mark.parametrize(
    "scenario",
    [
        {},
        {"network": {"aps": 9, "antennas": 3}},
        {"network": {"aps": 9, "antennas": 3, "serving_aps": 4}},
        {"network": {"aps": 8, "antennas": 8, "users": 3}, "channel": URBAN},
        {"fronthaul": {"topology": "chain", "number_format": "float16"}},
    ],
    ids=["paper", "low rank", "clusters", "pilots", "float16 chain"],
)
def test_repaired_admm_meets_its_floor_and_senses_better_than_split(scenario):
    runs = run_inline(REPAIRED, SPLIT | {"variant": "repaired"}, drops=3, **scenario).runs
    admm, split = (runs[runs.protocol == name] for name in ("cordis_admm", "cordis_split"))
    assert admm.expected_min_sinr_db.between(4.99, 6.5).all() and admm.rounds.max() < 120
    assert admm.sensing_snr_db.mean() > split.sensing_snr_db.mean() + 1


@pytest.mark.parametrize("protocol", [SPLIT, REPAIRED], ids=["split", "admm"])
def test_the_target_with_more_weight_gets_more(protocol):
    def snr_db(*weights):
        results = run_inline(
            protocol | {"target_weights": weights}, drops=1, network={"targets": 2}
        )
        return results.targets.snr_db.to_numpy()

    assert np.diff(snr_db(1, 10)) > 1 and np.diff(snr_db(10, 1)) < -1
    np.testing.assert_allclose(snr_db(1, 10), snr_db(100, 1000), atol=1e-6)


def test_the_floor_and_the_gap_are_those_of_the_error_aware_sum():
    optimum = {"name": "centralized", "sinr_floor_db": 5, "error_aware": True, "sensing": "sum"}
    scenario = {"network": {"targets": 2}, "channel": {"csi_nmse_db": -15}}
    results = run_inline(REPAIRED, optimum, drops=4, **scenario)
    admm, best = (runs for _, runs in results.runs.groupby("protocol", sort=False))
    assert set(admm.status) == {"ok"} and admm.min_sinr_db.min() < 4.9
    gaps = best.sensing_bound_db.to_numpy() - admm.weighted_sensing_snr_db.to_numpy()
    assert 0 < gaps.min() < gaps.max() < 1.5
    assert results.summary.sensing_gap_db[0] == pytest.approx(gaps.mean())


def test_published_admm_keeps_its_best_feasible_iterate_and_then_runs_out_of_patience():
    def run(patience):
        protocol = {"name": "cordis_admm", "patience": patience}
        return cfisac_ray.run(
            "cordis", overrides={"drops": 1, "protocols": [protocol]}, backend="inline"
        ).runs.iloc[0]

    first, later = run(0), run(3)
    assert first.status == later.status == "ok" and later.rounds >= first.rounds + 3
    assert 5 <= first.expected_min_sinr_db <= later.expected_min_sinr_db


def test_repaired_split_counts_what_its_sensing_beams_leak():
    def sinr_db(variant):
        network = {"aps": 9, "antennas": 3}
        return run_inline(SPLIT | {"variant": variant}, drops=5, network=network).runs.min_sinr_db

    assert sinr_db("published").max() < -5 < 0 < sinr_db("repaired").min()


def test_with_no_target_split_sends_nothing_and_admm_lifts_it_to_the_floor():
    network = {"aps": 9, "antennas": 3, "targets": 0}
    split, _, precoders = observed(SPLIT, drops=2, network=network)
    assert not split.runs.scalars_up.any() and split.runs.min_sinr_db.max() < 12
    np.testing.assert_allclose(ap_powers(precoders), 1)
    admm = run_inline({"name": "cordis_admm", "sinr_floor_db": 15}, drops=2, network=network).runs
    assert set(admm.status) == {"ok"} and "repaired" in admm.choices[0]


@each_protocol
@pytest.mark.parametrize("targets", [0, 2])
@pytest.mark.parametrize("name", awkward_channels())
def test_awkward_channels_end_within_power(protocol, name, targets):
    channel, reachable = awkward_channels()[name]
    limit = {} if protocol is SPLIT else {"max_iterations": 20}
    results, _, (precoders,) = observed(protocol | limit, **given(channel, targets))
    run = results.runs.iloc[0]
    assert ap_powers(precoders).max() <= 2 * (1 + 1e-9)
    if len(reachable) < channel.shape[1] or name in ("identical users", "one antenna in all"):
        assert run.status in ("floor_unmet", "not_converged")
    elif protocol is REPAIRED:
        assert run.status == "ok"
    if name == "an AP with no channel" and targets:
        assert ap_powers(precoders[1, :, 3:]) == pytest.approx(2)


@each_protocol
@pytest.mark.parametrize("targets", [0, 1])
def test_an_ap_sends_nothing_to_users_outside_its_cluster(protocol, targets):
    network = {"aps": 8, "antennas": 4, "users": 2, "targets": targets, "serving_aps": 2}
    results, truths, precoders = observed(protocol, drops=2, network=network, channel=URBAN)
    assert len(precoders) == 2, results.runs.reason
    for truth, each in zip(truths, precoders, strict=True):
        is_served = np.abs(each[:, :, :2]).any(axis=1)
        strongest = truth.large_scale_gain >= np.sort(truth.large_scale_gain, axis=0)[-2]
        assert is_served.any() and not (is_served & ~strongest).any()
        idle = ap_powers(each[~strongest.any(axis=1)]) / truth.max_power
        assert idle.min() > 0.1 if targets else not idle.any()


@pytest.mark.parametrize("fronthaul", [{}, {"topology": "chain"}], ids=["star", "chain"])
def test_under_loss_admm_still_ends_on_precoders_that_meet_the_floor(fronthaul):
    runs = run_inline(REPAIRED, drops=10, fronthaul=fronthaul | {"loss": 0.15}).runs
    assert runs.lost.sum() > 50 and set(runs.status) == {"ok"}
    assert runs.min_sinr_db.median() < 5.5


def test_an_ap_that_split_does_not_hear_serves_its_users_alone():
    fronthaul = {"links": {"cs-ap1": {"silent_from_round": 1}}}
    results, _, (precoders,) = observed(SPLIT, drops=1, fronthaul=fronthaul)
    assert results.runs.reason[0] == "solved over 2 of the 3 APs"
    assert ap_powers(precoders[:, :, :6])[1] == pytest.approx(1)
    assert ap_powers(precoders[[0, 2], :, 6:]).min() > 0.1


@pytest.mark.parametrize("from_round", [1, 2, 4])
def test_admm_goes_on_without_an_ap_that_falls_silent(from_round):
    fronthaul = {"links": {"cs-ap1": {"silent_from_round": from_round}}}
    runs = run_inline(REPAIRED, drops=3, fronthaul=fronthaul).runs
    assert runs.rounds.max() < 100 and set(runs.status) == {"ok"}


@each_protocol
def test_with_every_message_lost_the_aps_keep_their_own_beams(protocol):
    results, _, precoders = observed(protocol, drops=1, fronthaul={"loss": 1})
    run = results.runs.iloc[0]
    assert run.status == "not_converged" and run.rounds <= 5 and run.min_sinr_db > 10
    np.testing.assert_allclose(ap_powers(precoders[..., :6]), 1)


def test_the_step_of_admm_is_compiled_once_for_all_networks():
    idle = {"aps": 6, "users": 2, "serving_aps": 1, "targets": 0, "receive_aps": 0}
    for network in (idle, {"users": 1, "antennas": 1}, {}):
        for channel in ({"model": "umi"}, {"model": "umi", "csi_nmse_db": -10}):
            protocol = {"name": "cordis_admm", "max_iterations": 3}
            runs = run_inline(protocol, drops=1, network=network, channel=channel).runs
            assert runs.min_sinr_db.notna().all()
    assert len(_step.signatures) == 1
