"""`wmmse`, against a centralized WMMSE and closed forms."""

import numpy as np
import pandas as pd
import pytest
from plain_channels import ap_powers, awkward_channels, gaussian, given, observed
from support import reference, run_inline

from cfisac_ray import InputError
from cfisac_ray.algorithms.wmmse.sum_rate import best_response

CHAIN = {"topology": "chain"}
TREE = {"topology": ["cs-ap2", "cs-ap4", "ap2-ap0", "ap2-ap1", "ap1-ap3", "ap0-ap1"]}
FIVE_APS = {"aps": 6, "antennas": 3, "users": 4, "targets": 0}
START = {"name": "local_mmse", "power_split": 1}


def wmmse(**parameters):
    return {"name": "wmmse", **parameters}


def rates(protocol, **scenario):
    return run_inline(protocol, **scenario).runs.mean_rate_bps_hz


def centralized_wmmse(channel, precoders, iterations):
    """Mean rates (drops,) for (drops, N, K, M) at P = σ² = 1. The APs are updated in turn."""
    adjoint, precoders = channel.conj().swapaxes(-1, -2), precoders.copy()
    for _ in range(iterations):
        received = (channel @ precoders).sum(axis=1)
        own = received.diagonal(axis1=1, axis2=2)
        receiver = own / (np.sum(np.abs(received) ** 2, axis=2) + 1)
        weight = 1 / (1 - receiver.conj() * own).real
        price = (weight * np.abs(receiver) ** 2)[..., None]
        wanted = (weight * receiver)[..., None] * np.eye(own.shape[1])
        for ap in range(channel.shape[1]):
            received = received - channel[:, ap] @ precoders[:, ap]
            values, vectors = np.linalg.eigh(adjoint[:, ap] @ (price * channel[:, ap]))
            pull = vectors.conj().swapaxes(1, 2) @ adjoint[:, ap] @ (wanted - price * received)
            powers, shift = np.sum(np.abs(pull) ** 2, axis=2), np.full((len(pull), 1), 1e-6)
            for _ in range(12):
                power, fall = ((powers / (values + shift) ** n).sum(1)[:, None] for n in (2, 3))
                shift += np.maximum(power * (np.sqrt(power) - 1) / fall, 0)
            precoders[:, ap] = vectors @ (pull / (values + shift)[..., None])
            received = received + channel[:, ap] @ precoders[:, ap]
    assert ap_powers(precoders).max() < 1 + 1e-6
    return np.log2(weight).mean(axis=1)


@pytest.mark.parametrize("name", ["full_rank", "low_rank"])
def test_it_ends_within_two_percent_of_a_centralized_wmmse_from_the_same_start(name):
    scenario = {"channel": {"path": str(reference(f"{name}.npz"))}, "drops": 2}
    _, truths, start = observed(wmmse(), fronthaul={"loss": 1}, **scenario)
    central = centralized_wmmse(10 * np.array([truth.channel for truth in truths]), start, 200)
    np.testing.assert_allclose(rates(wmmse(), **scenario), central, rtol=0.02)
    textbook = wmmse(stripe_passes=0, tolerance=1e-6, max_iterations=600)
    assert rates(textbook, **scenario | {"drops": 1})[0] == pytest.approx(central[0], rel=0.02)


@pytest.mark.parametrize("passes", [0, 3])
@pytest.mark.parametrize("model", ["paper", "umi"])
@pytest.mark.parametrize("clusters", [{}, {"serving_aps": 2}], ids=["all", "clusters"])
def test_the_sum_rate_rises_from_that_of_local_mmse(passes, model, clusters):
    scenario = {"drops": 2, "network": FIVE_APS | clusters, "channel": {"model": model}}
    results = run_inline(wmmse(stripe_passes=passes, max_iterations=15), **scenario)
    assert set(results.runs.status) <= {"ok", "not_converged"}
    assert (results.runs.mean_rate_bps_hz > rates(START, **scenario)).all()
    traces = pd.read_parquet(results.path / "samples" / "traces.parquet").groupby("drop").value
    assert traces.diff().min() > -1e-4
    np.testing.assert_allclose(traces.last(), 4 * results.runs.mean_rate_bps_hz, rtol=1e-5)


def test_weights_give_water_filling_on_orthogonal_users():
    gains, weights = np.array([1.0, 0.5, 0.01]), np.array([1.0, 3.0, 1.0])
    protocol = wmmse(user_weights=weights.tolist(), tolerance=1e-12, max_iterations=500)
    scenario = given(np.diag(gains)[None] + 0j) | {"fronthaul": {"number_format": "float64"}}
    powers = np.sum(np.abs(observed(protocol, **scenario)[2][0, 0]) ** 2, axis=0)
    floors = 0.05 / gains[:2] ** 2
    level = (2 + floors.sum()) / weights[:2].sum()
    np.testing.assert_allclose(powers, [*(weights[:2] * level - floors), 0], atol=2e-3)


def test_an_aps_response_agrees_with_cvxpy():
    import cvxpy as cp

    rng = np.random.default_rng(0)
    channel, beams, roots = gaussian(rng, 3, 4), gaussian(rng, 4, 3) / 4, gaussian(rng, 3, 4, 4) / 9
    others, weights, error_powers = np.eye(3) + gaussian(rng, 3, 3) / 5, np.array([1, 2, 3.0]), 0.1
    received, served = others + channel @ beams, np.array([True, False, True])
    covariance = roots.conj().swapaxes(1, 2) @ roots
    ours = best_response(channel, covariance, served, beams, received, error_powers, weights)

    receiver = received.diagonal() / (np.sum(np.abs(received) ** 2, axis=1) + 0.11)
    mse = 1 - (receiver.conj() * received.diagonal()).real
    best = cp.Variable((4, 3), complex=True)
    errors = [
        cp.sum_squares(receiver[u].conj() * (others[u] + channel[u] @ best) - np.eye(3)[u])
        + abs(receiver[u]) ** 2 * cp.sum_squares(roots[u] @ best)
        for u in range(3)
    ]
    limits = [cp.norm(best, "fro") <= 1, best[:, 1] == 0]
    cp.Problem(cp.Minimize(cp.hstack(errors) @ (weights / mse)), limits).solve(cp.CLARABEL)
    np.testing.assert_allclose(ours, best.value, atol=1e-3)


def test_knowing_the_estimation_error_pays():
    channel = {"model": "umi", "csi_nmse_db": -10}
    scenario = {"drops": 6, "network": FIVE_APS, "channel": channel}
    aware = rates(wmmse(max_iterations=15), **scenario)
    naive = rates(wmmse(max_iterations=15, error_aware=False), **scenario)
    assert aware.mean() > max(naive.mean(), rates(START, **scenario).mean()) + 0.2


def test_every_link_carries_the_stated_count_and_the_topology_changes_nothing():
    protocol, precoders = wmmse(stripe_passes=0, max_iterations=5), []
    for topology in ({}, CHAIN, TREE):
        fronthaul = topology | {"number_format": "float64"}
        results, _, found = observed(protocol, drops=1, network=FIVE_APS, fronthaul=fronthaul)
        up, down = 6 * (4 * 4**2 + 1), 5 * (2 * 4**2 + 1) + 1
        assert sorted(results.links.scalars) == [down] * 5 + [up] * 5
        assert results.runs.status[0] == "not_converged"
        # Passing the last step on from AP to AP counts as a round.
        assert results.runs.rounds[0] == (7 if topology else 6)
        precoders.append(found)
    np.testing.assert_allclose(precoders[1:], [precoders[0]] * 2, atol=1e-8)


@pytest.mark.parametrize("topology", [{}, CHAIN, TREE], ids=["star", "chain", "tree"])
@pytest.mark.parametrize(
    ("trouble", "hears_every_ap"),
    [
        ({"loss": 0.2}, True),
        ({"links": {"ap1": {"silent_from_round": 7}}}, True),
        ({"number_format": "float16"}, True),
        ({"links": {"ap2": {"silent_from_round": 1}}}, False),
        ({"jitter_us": 100, "deadline_us": 250}, False),
    ],
    ids=str,
)
def test_under_trouble_it_ends_within_power(topology, trouble, hears_every_ap):
    scenario = {"drops": 2, "network": FIVE_APS}
    protocol = wmmse(max_iterations=12)
    results, _, precoders = observed(protocol, fronthaul=topology | trouble, **scenario)
    runs = results.runs
    assert len(precoders) == 2 and ap_powers(precoders).max() <= 1 + 1e-12
    assert runs.rounds.max() <= 4 + 13 + 1
    if hears_every_ap:
        assert runs.mean_rate_bps_hz.mean() > rates(START, **scenario).mean()
    else:
        assert set(runs.status) == {"not_converged"}


@pytest.mark.parametrize("passes", [0, 3])
def test_with_no_messages_the_start_is_scored(passes):
    scenario = {"drops": 2, "network": FIVE_APS, "channel": {"model": "umi", "csi_nmse_db": -10}}
    protocol = wmmse(stripe_passes=passes, max_iterations=3)
    results, _, precoders = observed(protocol, fronthaul=CHAIN | {"loss": 1}, **scenario)
    assert set(results.runs.status) == {"not_converged"}
    np.testing.assert_allclose(precoders, observed(START, **scenario)[2], atol=1e-9)


@pytest.mark.parametrize("case", awkward_channels())
@pytest.mark.parametrize("number_format", ["float32", "bfp2"])
def test_awkward_channels_fail_no_run(case, number_format):
    scenario = given(awkward_channels()[case][0]) | {"fronthaul": {"number_format": number_format}}
    runs = run_inline(wmmse(max_iterations=10), START, **scenario).runs
    assert set(runs.status) <= {"ok", "not_converged"}
    assert number_format == "bfp2" or runs.mean_rate_bps_hz[0] >= runs.mean_rate_bps_hz[1] - 1e-6


def test_bad_weights_are_explained():
    with pytest.raises(InputError, match="at least one weight"):
        run_inline(wmmse(user_weights=[0, 0]))
    run = run_inline(wmmse(user_weights=[1, 2]), drops=1).runs.iloc[0]
    assert (run.status, run.reason) == (
        "inapplicable",
        "user_weights has 2 values, but there are 6 users",
    )


@pytest.mark.parametrize("streams", [1, 2, 3])
def test_one_user_with_several_antennas_gets_the_water_filling_rate(streams):
    channel = gaussian(np.random.default_rng(3), 1, 1, 3, 4) * [[0.4], [0.2], [0.3]]
    network = {"aps": 2, "antennas": 4, "users": 1, "user_antennas": 3, "streams": streams}
    gains = np.linalg.svd(channel[0, 0], compute_uv=False)[:streams] ** 2 / 0.01
    level = min((1 + np.sum(1 / gains[:used])) / used for used in range(1, streams + 1))
    capacity = np.log2(np.maximum(level * gains, 1)).sum()
    protocol = wmmse(tolerance=1e-8, max_iterations=900)
    found = rates(protocol, network=network, channel={"model": lambda *_: channel}, drops=1)
    assert found[0] == pytest.approx(capacity, rel=1e-4)


def test_with_several_antennas_the_cs_raises_the_expected_rates_that_are_scored():
    network = FIVE_APS | {"users": 3, "user_antennas": 3, "streams": 2, "serving_aps": 3}
    weights = [3, 1, 2]
    scenario = {"network": network, "channel": {"pilots": {"length": 5}}, "drops": 1}
    results = run_inline(wmmse(user_weights=weights), fronthaul=CHAIN, **scenario)
    trace = pd.read_parquet(results.path / "samples" / "traces.parquet").value.to_numpy()
    expected = 2 * np.log2(1 + 10 ** (results.users.expected_sinr_db / 10))
    assert trace[-1] == pytest.approx(expected @ weights, rel=1e-4)
    assert np.diff(trace).min() > -1e-3 and trace[-1] > 1.2 * trace[0]
