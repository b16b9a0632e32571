"""`stripe` at an SINR floor, against the optimum's certificate."""

import numpy as np
import pandas as pd
import pytest
from plain_channels import ap_powers, awkward_channels, gaussian, given, observed
from support import reference, run_inline

from cfisac_ray import InputError
from cfisac_ray.algorithms.stripe.floor_step import FloorProblem, solve_floor_step

CHAIN = {"topology": "chain"}
TREE = {"topology": ["cs-ap2", "cs-ap4", "ap2-ap0", "ap2-ap1", "ap1-ap3", "ap0-ap1"]}
FIVE_APS = {"aps": 6, "antennas": 3, "users": 4, "targets": 2}
GRID = {"model": "umi", "layout": "grid"}


def stripe(floor_db, **parameters):
    return {"name": "stripe", "sinr_floor_db": floor_db, **parameters}


def network(aps, antennas, users, targets=1, receivers=1):
    sizes = {"antennas": antennas, "users": users, "targets": targets}
    return {"aps": aps + receivers, "receive_aps": receivers, **sizes}


def gaps(protocol, **scenario):
    """In dB under the certificate, of runs that must all have met the floor."""
    runs = run_inline(protocol, fronthaul=CHAIN, **scenario).runs
    optimum = {"name": "centralized", "sinr_floor_db": protocol["sinr_floor_db"]}
    assert set(runs.status) == {"ok"} and set(runs.reason) == {""}
    assert runs.min_sinr_db.min() > protocol["sinr_floor_db"] - 0.01
    return run_inline(optimum, **scenario).runs.sensing_bound_db - runs.sensing_snr_db


@pytest.mark.parametrize("name", ["full_rank", "low_rank"])
def test_three_passes_come_within_half_a_decibel_on_the_authors_channels(name):
    bound = pd.read_csv(reference(f"{name}_expected.csv")).sensing_bound_db
    runs = run_inline(stripe(15), channel={"path": str(reference(f"{name}.npz"))}).runs
    assert set(runs.status) == {"ok"} and runs.min_sinr_db.min() > 14.99
    gap = bound - runs.sensing_snr_db
    assert gap.mean() < 0.5 and gap.min() > -0.01


@pytest.mark.parametrize(
    ("sizes", "channel", "floor_db", "drops"),
    [
        (network(3, 10, 6), {}, 15, 10),
        (network(10, 3, 6), {}, 15, 6),
        (network(10, 3, 6), {}, 27, 6),
        (network(100, 4, 12), {}, 35, 1),
        (network(3, 10, 5, targets=2), {}, 15, 10),
        (network(14, 8, 6, receivers=2), GRID, 15, 6),
        (network(30, 4, 8), GRID | {"power_dbm": 10}, 20, 4),
        (network(2, 2, 6), {}, -9, 4),
    ],
)
def test_three_passes_come_within_half_a_decibel(sizes, channel, floor_db, drops):
    gap = gaps(stripe(floor_db), network=sizes, channel=channel, drops=drops)
    assert gap.mean() < 0.5 and gap.min() > -0.01


def test_three_targets_under_path_loss_take_six_passes():
    scenario = {"network": network(30, 4, 8, 3, 2), "channel": GRID | {"power_dbm": 10}}
    assert gaps(stripe(20, passes=6), drops=4, **scenario).mean() < 1.2


def test_the_busiest_link_carries_the_same_bytes_at_ten_and_at_a_thousand_aps():
    few, many = (
        run_inline(stripe(30), drops=1, network=network(aps, 4, 4), fronthaul=CHAIN).runs.iloc[0]
        for aps in (10, 1000)
    )
    assert few.busiest_link_bytes == many.busiest_link_bytes
    assert (few.status, many.status, many.reason) == ("ok", "ok", "")
    assert many.sensing_snr_db == pytest.approx(10 * np.log10(1000 * 0.5 / 0.01), abs=0.1)


def test_every_link_carries_the_stated_count_and_the_topology_changes_nothing():
    users, targets, passes = 4, 2, 3
    up = passes * (2 * (targets + 1) * users**2 + targets * (targets + 3) // 2 + 3) + 3
    down = passes * (4 * users**2 + targets + 3) + 1
    precoders = []
    for topology in ({}, CHAIN, TREE):
        fronthaul = topology | {"number_format": "float64"}
        results, _, found = observed(stripe(10), drops=1, network=FIVE_APS, fronthaul=fronthaul)
        assert sorted(results.links.scalars) == [down] * 5 + [up] * 5
        precoders.append(found)
    np.testing.assert_allclose(precoders[1:], [precoders[0]] * 2, atol=1e-6)


@pytest.mark.parametrize(
    ("sizes", "channel"),
    [
        (network(3, 10, 6), {}),
        (network(2, 2, 6), {}),
        (network(3, 10, 6), {"model": "umi"}),
        (network(14, 8, 6, receivers=2), GRID),
    ],
)
def test_a_floor_near_the_max_min_sinr_is_met_and_one_above_it_is_not(sizes, channel):
    scenario = {"network": sizes, "channel": channel}
    best = []
    for seed in range(3):
        best += [run_inline("centralized", drops=1, seed=seed, **scenario).runs.sinr_bound_db[0]]
        run = run_inline(stripe(best[-1] - 2), drops=1, seed=seed, **scenario).runs.iloc[0]
        assert run.status == "ok" and run.min_sinr_db > best[-1] - 2.01
    runs = run_inline(stripe(90), "centralized", drops=6, **scenario).runs
    ours = runs[runs.protocol == "stripe"]
    assert set(ours.status) == {"floor_unmet"}
    assert runs.sinr_bound_db.mean() - ours.min_sinr_db.mean() < 1


@pytest.mark.parametrize("rank", [2, 3])
def test_the_servers_step_agrees_with_the_same_problem_over_all_precoders(rank):
    import cvxpy as cp

    rng, users, floor = np.random.default_rng(rank), 3, 0.8
    rows = gaussian(rng, 7, rank) @ gaussian(rng, rank, users) * [1, 5, 0.4]
    gradients, amplitudes = gaussian(rng, 2, 7, users), np.array([1.0, 1.3])
    basis, factor = np.linalg.qr(rows, mode="complete")
    rotated = basis.conj().T @ gradients
    rest = rotated[:, users:].reshape(2, -1).T
    outside = np.linalg.qr(np.vstack([rest.real, rest.imag]), mode="r")
    problem = FloorProblem(factor[:users], rotated[:, :users], outside, amplitudes, 9, 0.5, floor)
    step = solve_floor_step(problem)
    beams = np.tensordot(step.target_weights, gradients, 1) + rows @ step.weights

    other = cp.Variable((7, users), complex=True)
    received = rows.conj().T @ other
    constraints = [cp.norm(other, "fro") <= 3] + [
        cp.real(received[user, user]) / np.sqrt(floor)
        >= cp.norm(cp.hstack([received[user, np.arange(users) != user], np.sqrt([0.5])]))
        for user in range(users)
    ]
    echoes = [cp.real(cp.sum(cp.multiply(each.conj(), other))) for each in gradients]
    weakest = cp.min(cp.hstack(echoes) / amplitudes)
    best = cp.Problem(cp.Maximize(weakest), constraints).solve(cp.CLARABEL)
    other.value = beams
    assert weakest.value == pytest.approx(best, rel=2e-3)
    assert max(np.max(each.violation()) for each in constraints) < 1e-6
    assert solve_floor_step(problem._replace(floor=1e3)) is None


@pytest.mark.parametrize("case", awkward_channels())
def test_awkward_channels_meet_the_floor_if_every_user_is_in_reach(case):
    channel, reached = awkward_channels()[case]
    results = run_inline(stripe(-6, passes=6), fronthaul=CHAIN, **given(channel, targets=1))
    run = results.runs.iloc[0]
    assert np.flatnonzero(np.isfinite(results.users.sinr_db)).tolist() == reached
    assert run.status == ("ok" if len(reached) == channel.shape[1] else "floor_unmet")
    if run.status == "ok":
        optimum = run_inline({"name": "centralized", "sinr_floor_db": -6}, **given(channel, 1))
        assert optimum.runs.sensing_bound_db[0] - run.sensing_snr_db < 0.5


def with_echo_gains(gains):
    scenario = given(gaussian(np.random.default_rng(3), 4, 3, 4), targets=len(gains[0]))
    arrays = scenario["channel"]["model"]() | {"sensing_gain": np.array(gains, float)}
    scenario["channel"]["model"] = lambda *_: arrays
    return scenario


def test_an_ap_with_no_echo_helps_the_users():
    assert gaps(stripe(18, passes=6), **with_echo_gains([[0], [1], [1], [1]]))[0] < 0.5


def test_with_nothing_to_sense_the_users_get_the_max_min_beams():
    for scenario in (with_echo_gains([[1, 0]] * 4), {"drops": 2, "network": {"targets": 0}}):
        results, _, precoders = observed(stripe(10), **scenario)
        assert set(results.runs.status) == {"ok"}
        np.testing.assert_allclose(precoders, observed("stripe", **scenario)[2], atol=1e-5)


def test_units_change_nothing():
    channel = gaussian(np.random.default_rng(1), 4, 3, 2)
    plain, tiny = (observed(stripe(12), **given(channel, 2, scale))[2] for scale in (1, 1e-7))
    np.testing.assert_allclose(tiny, plain, atol=1e-5)


@pytest.mark.parametrize("topology", [{}, CHAIN, TREE], ids=["star", "chain", "tree"])
@pytest.mark.parametrize(
    "trouble",
    [
        {"loss": 0.05},
        {"loss": 0.4},
        {"loss": 1},
        {"links": {"ap1": {"silent_from_round": 3}}},
        {"jitter_us": 200, "deadline_us": 400},
        {"number_format": "float16"},
        {"number_format": "bfp2"},
    ],
    ids=str,
)
def test_under_trouble_it_ends_within_power_with_a_true_status(topology, trouble):
    scenario = {"drops": 2, "realizations": 2, "network": FIVE_APS}
    results, _, precoders = observed(stripe(10), fronthaul=topology | trouble, **scenario)
    runs = results.runs
    assert len(precoders) == 4 and ap_powers(precoders).max() <= 1 + 1e-12
    assert (runs.rounds == 4).all()
    judged = runs[runs.status != "not_converged"]
    assert (judged.status == np.where(judged.min_sinr_db >= 9.99, "ok", "floor_unmet")).all()
    assert judged.empty or trouble != {"loss": 1}


def test_an_ap_that_falls_silent_costs_sensing_and_not_the_floor():
    fronthaul = {"links": {"ap1": {"silent_from_round": 3}}}
    runs = run_inline(stripe(10), drops=5, network=FIVE_APS, fronthaul=fronthaul).runs
    assert set(runs.status) == {"ok"} and runs.reason.str.contains("missed an AP").all()


def test_error_aware_holds_the_floor_for_the_expected_sinr():
    protocols = [stripe(10), stripe(10, error_aware=True, label="aware")]
    runs = run_inline(*protocols, drops=3, channel={"csi_nmse_db": -15}).runs
    naive, aware = (runs[runs.protocol == name] for name in ("stripe", "aware"))
    assert naive.expected_min_sinr_db.max() < 9.5 and set(naive.status) == {"floor_unmet"}
    assert aware.expected_min_sinr_db.between(9.99, 10.2).all() and set(aware.status) == {"ok"}
    channel = {"model": "umi", "angular_spread_deg": 10, "pilots": {"length": 6}}
    correlated = run_inline(stripe(0, error_aware=True), drops=3, channel=channel).runs
    assert (correlated.expected_min_sinr_db[correlated.reason == ""] > -0.01).all()
    assert (correlated.reason == "").any()
    with pytest.raises(InputError, match="error_aware needs sinr_floor_db"):
        run_inline({"name": "stripe", "error_aware": True})


def test_clusters_are_refused():
    runs = run_inline(stripe(5), drops=1, network={"serving_aps": 1}).runs
    assert runs.status[0] == "inapplicable"
