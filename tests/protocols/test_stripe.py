import numpy as np
import pandas as pd
import pytest
from plain_channels import ap_powers, awkward_channels, gaussian, given, observed
from support import reference, run_inline

from cfisac_ray.algorithms.shared.balancing import balance

CHAIN = {"topology": "chain"}
TREE = {"topology": ["cs-ap2", "cs-ap4", "ap2-ap0", "ap2-ap1", "ap1-ap3", "ap0-ap1"]}
FIVE_APS = {"aps": 6, "antennas": 3, "users": 4}


@pytest.mark.parametrize("name", ["full_rank", "low_rank"])
@pytest.mark.parametrize("number_format", ["float32", "float16"])
def test_three_passes_come_within_a_tenth_of_a_decibel(name, number_format):
    best = pd.read_csv(reference(f"{name}_expected.csv")).max_min_sinr_db
    channel = {"path": str(reference(f"{name}.npz"))}
    fronthaul = CHAIN | {"number_format": number_format}
    runs = run_inline("stripe", channel=channel, fronthaul=fronthaul).runs
    gap = best - runs.min_sinr_db
    assert set(runs.status) == {"ok"} and set(runs.reason) == {""} and not runs.saturated.any()
    assert gap.mean() < 0.1 and gap.min() > -0.02


@pytest.mark.long
def test_a_thousand_aps_reach_the_optimum_and_load_no_link_more_than_ten_do():
    def run(protocol, aps, **fronthaul):
        network = {"aps": aps + 1, "users": 16, "antennas": 8}
        return run_inline(protocol, drops=1, network=network, fronthaul=fronthaul).runs.iloc[0]

    large = run("stripe", 1000, **CHAIN)
    assert 0 <= run("centralized", 1000).sinr_bound_db - large.min_sinr_db < 0.1
    assert large.busiest_link_bytes == run("stripe", 10, **CHAIN).busiest_link_bytes
    few, many = (run("centralized", aps, **CHAIN).busiest_link_bytes for aps in (10, 30))
    assert many == 3 * few


@pytest.mark.parametrize("fronthaul", [{}, CHAIN, TREE], ids=["star", "chain", "tree"])
@pytest.mark.parametrize("passes", [1, 3])
def test_every_link_carries_the_stated_count(fronthaul, passes):
    protocol = {"name": "stripe", "passes": passes}
    results = run_inline(protocol, drops=1, network=FIVE_APS, fronthaul=fronthaul)
    up, down = passes * (4**2 + 1) + 1, 2 * passes * 4**2 + 1
    run = results.runs.iloc[0]
    assert sorted(results.links.scalars) == [up] * 5 + [down] * 5
    assert (run.scalars_up, run.scalars_down, run.rounds) == (5 * up, 5 * down, passes + 1)


def test_the_topology_does_not_change_the_precoders():
    def precoders(fronthaul):
        exact = fronthaul | {"number_format": "float64"}
        return observed("stripe", drops=2, realizations=2, network=FIVE_APS, fronthaul=exact)[2]

    star = precoders({})
    assert len(star) == 4
    np.testing.assert_allclose(precoders(CHAIN), star, atol=1e-9)
    np.testing.assert_allclose(precoders(TREE), star, atol=1e-9)


def test_more_passes_close_the_gap_under_path_loss():
    network, channel = {"aps": 9, "antennas": 2, "users": 4}, {"model": "umi"}
    sweep = {"stripe.passes": [1, 3, 30]}
    runs = run_inline(
        "stripe", "centralized", drops=4, network=network, channel=channel, sweep=sweep
    ).runs
    by_passes = runs.groupby("stripe.passes").min_sinr_db.mean()
    gaps = (runs.sinr_bound_db.mean() - by_passes).tolist()
    assert gaps[0] > gaps[1] > gaps[2] > 0 and gaps[2] < 0.05


@pytest.mark.parametrize("rank", [2, 4])
def test_the_servers_step_agrees_with_a_cone_program(rank):
    import cvxpy as cp

    factor = 3 * gaussian(np.random.default_rng(rank), 4, 4) * [1, 2, 0.3, 5]
    factor[rank:] = 0
    beams = factor @ balance(factor)
    power = np.abs(factor.conj().T @ beams) ** 2
    sinr = power.diagonal() / (power.sum(axis=1) - power.diagonal() + 1)
    np.testing.assert_allclose(sinr, sinr[0], rtol=1e-9)

    other = cp.Variable((4, 4), complex=True)
    received = factor.conj().T @ other
    floors = [
        np.sqrt(1 + 1 / sinr[0]) * cp.real(received[user, user])
        >= cp.norm(cp.hstack([received[user], np.ones(1)]))
        for user in range(4)
    ]
    least_norm = cp.Problem(cp.Minimize(cp.norm(other, "fro")), floors).solve(cp.CLARABEL)
    assert (np.linalg.norm(beams), least_norm) == pytest.approx((1, 1), rel=1e-4)


@pytest.mark.parametrize("case", awkward_channels())
def test_awkward_channels_give_the_optimum_of_the_users_in_reach(case):
    channel, reached = awkward_channels()[case]
    results = run_inline({"name": "stripe", "passes": 20}, fronthaul=CHAIN, **given(channel))
    assert results.runs.status[0] == "ok"
    sinr_db = results.users.sinr_db
    assert np.flatnonzero(np.isfinite(sinr_db)).tolist() == reached
    if reached:
        best = run_inline({"name": "centralized", "solver": "cvxpy"}, **given(channel[:, reached]))
        assert sinr_db[reached].min() == pytest.approx(best.runs.min_sinr_db[0], abs=0.05)


def test_units_change_nothing():
    channel = gaussian(np.random.default_rng(1), 4, 3, 2)
    coarse = CHAIN | {"number_format": "float16"}
    plain, tiny = (
        observed("stripe", fronthaul=coarse, **given(channel, 1, scale))[2] for scale in (1, 1e-7)
    )
    assert ap_powers(plain).max() == pytest.approx(2, rel=2e-3)
    np.testing.assert_allclose(tiny, plain, atol=1e-9)


@pytest.mark.parametrize("topology", [{}, CHAIN, TREE], ids=["star", "chain", "tree"])
@pytest.mark.parametrize(
    "trouble",
    [
        {"loss": 0.3},
        {"links": {"ap2": {"silent_from_round": 1}}},
        {"links": {"ap1": {"silent_from_round": 3}}},
        {"jitter_us": 200, "deadline_us": 400},
    ],
    ids=["loss", "silent", "falls silent", "deadline"],
)
def test_missing_messages_keep_the_rounds_in_step(topology, trouble):
    results, _, precoders = observed(
        "stripe", drops=8, realizations=2, network=FIVE_APS, fronthaul=topology | trouble
    )
    runs, messages = results.runs, results.messages
    assert set(runs.status) <= {"ok", "not_converged"}
    assert (messages.outcome == "delivered").sum() < len(runs) * 4 * 2 * 5
    assert np.isfinite(runs.min_sinr_db).all() and (runs.rounds == 4).all()
    assert ap_powers(precoders).max() <= 1 + 1e-12
    assert not messages.duplicated(["drop", "realization", "round", "source", "destination"]).any()
    assert (messages.type.isin(["Peak", "Scale"]) == (messages["round"] == 4)).all()


@pytest.mark.parametrize("trouble", [{"loss": 1}, {"deadline_us": 50}], ids=["lost", "late"])
def test_with_no_sums_every_ap_keeps_its_local_beams(trouble):
    scenario = {"drops": 2, "network": FIVE_APS | {"targets": 0}, "fronthaul": CHAIN | trouble}
    results, _, precoders = observed("stripe", **scenario)
    assert set(results.runs.status) == {"not_converged"}
    np.testing.assert_allclose(precoders, observed("local_rzf", **scenario)[2], atol=1e-12)


def test_the_aps_before_a_silent_one_solve_their_own_problem():
    channel = gaussian(np.random.default_rng(2), 5, 3, 2)
    cut = CHAIN | {"links": {"ap3": {"silent_from_round": 1}}}
    results, _, precoders = observed("stripe", fronthaul=cut, **given(channel))
    assert results.runs.reason[0] == "the first pass covered 3 of the 5 APs"
    before = observed("stripe", fronthaul=CHAIN, **given(channel[:3]))[2]
    np.testing.assert_allclose(precoders[:, :3], before, atol=1e-12)
    alone = observed("local_rzf", **given(channel))[2]
    np.testing.assert_allclose(precoders[:, 3:], alone[:, 3:], atol=1e-12)


def test_earlier_sums_stand_in_so_that_more_passes_repair_loss():
    scenario = {"drops": 10, "network": FIVE_APS}
    lossless = run_inline("stripe", **scenario).runs
    lossy = run_inline({"name": "stripe", "passes": 20}, fronthaul={"loss": 0.3}, **scenario).runs
    assert (lossless.min_sinr_db - lossy.min_sinr_db).median() < 0.2


@pytest.mark.parametrize("number_format", ["float16", "bfp2", "bfp9"])
@pytest.mark.parametrize("power_dbm", [-100, 30, 100])
def test_coarse_or_saturated_numbers_stay_within_power(number_format, power_dbm):
    channel = {"model": "umi", "power_dbm": power_dbm}
    fronthaul = CHAIN | {"number_format": number_format}
    runs = run_inline(
        "stripe", drops=4, network=FIVE_APS, channel=channel, fronthaul=fronthaul
    ).runs
    assert set(runs.status) == {"ok"}


def test_clusters_are_refused():
    run = run_inline("stripe", drops=1, network={"serving_aps": 1}).runs.iloc[0]
    assert run.status == "inapplicable" and "serving_aps" in run.reason
