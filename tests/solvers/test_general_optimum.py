"""The optimum under errors, clusters, users' own floors and a sum of targets, on plain arrays."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from support import reference

from cfisac_ray.algorithms.optimum.solver import dual, modes, proof, tangent_problem
from cfisac_ray.algorithms.optimum.solver.certificate import sensing_bound, sinr_bound
from cfisac_ray.algorithms.optimum.solver.problem import Conditions, DualPoint, Problem
from cfisac_ray.algorithms.units import NOISE_POWER as NOISE
from cfisac_ray.radio.drop import complex_normal

SOLVERS = ("dual", "cvxpy")


def db(ratio):
    return 10 * np.log10(ratio)


@pytest.fixture(autouse=True)
def no_fallback(monkeypatch):
    monkeypatch.setattr(modes, "MAX_FALLBACK_SIZE", 0)


class Network:
    """Random channels, errors and clusters, scored without the package's own code."""

    def __init__(self, sizes, seed=0, errors="correlated", cluster=None, span_db=30, nmse=0.05):
        aps, users, antennas, targets = sizes
        rng = np.random.default_rng(seed)
        gains = 10 ** (rng.uniform(-span_db / 2, span_db / 2, (aps, users)) / 10) / antennas
        self.channel = complex_normal(rng, (aps, users, antennas)) * np.sqrt(gains)[..., None]
        self.steering = complex_normal(rng, (aps, targets, antennas))
        self.serving = gains >= np.sort(gains, axis=0)[-(cluster or aps)]
        roots = complex_normal(rng, (aps, users, antennas, antennas))
        shape = roots @ roots.mT.conj() / antennas if errors == "correlated" else np.eye(antennas)
        self.covariances = (nmse * gains)[..., None, None] * shape * (errors is not None)
        self.errors = {"correlated": self.covariances, "white": nmse * gains, None: None}[errors]
        self.weights = None

    @property
    def conditions(self):
        return Conditions(self.errors, self.serving, self.weights)

    def scores(self, **mode):
        """Each user's expected SINR, and the sensing SNR."""
        solution = modes.solve(self.channel, self.steering, conditions=self.conditions, **mode)
        assert solution.converged
        beams = solution.precoders
        assert np.linalg.norm(beams, axis=(1, 2)).max() <= 1 + 1e-12
        assert not beams.swapaxes(1, 2)[:, : self.serving.shape[1]][~self.serving].any()
        power = np.abs(np.einsum("akm,ams->ks", self.channel, beams)) ** 2
        leaked = np.einsum("ams,akmn,ans->k", beams.conj(), self.covariances, beams).real
        others = (power * (1 - np.eye(*power.shape))).sum(axis=1)
        snrs = (np.abs(self.steering.conj() @ beams) ** 2).sum(axis=(0, 2)) / NOISE
        snr = snrs.min(initial=np.inf) if self.weights is None else self.weights @ snrs
        return power.diagonal() / (others + leaked + NOISE), snr

    def sinr_bound(self):
        return sinr_bound(self.channel, self.conditions)

    def sensing_bound(self, floor):
        gain = np.ones(self.steering.shape[:2])
        return sensing_bound(self.channel, self.steering, gain, floor, self.conditions)


def random_network(seed):
    rng = np.random.default_rng([seed, 1])
    sizes = rng.integers(2, 7), rng.integers(1, 5), rng.integers(1, 5), rng.integers(1, 4)
    errors = ("correlated", "white", None)[seed % 3]
    cluster = (1, 2, None, 1)[seed % 4]
    network = Network(sizes, seed, errors, cluster, rng.choice([0.1, 30, 60]))
    if seed % 5 == 0:
        network.weights = rng.dirichlet(np.ones(sizes[3]))
    return network, rng


def test_the_random_networks_have_idle_aps_and_lone_servers():
    networks = [random_network(seed)[0] for seed in range(15)]
    assert sum(not each.serving.any(axis=1).all() for each in networks) >= 8
    assert sum((each.serving.sum(axis=0) == 1).all() for each in networks) >= 6


@pytest.mark.parametrize("seed", range(15))
def test_the_solvers_agree_and_reach_the_bounds(seed):
    network, rng = random_network(seed)
    top = network.sinr_bound()
    floor = top * rng.choice([0.1, 0.5, 0.95])
    if seed % 2:
        floor *= 10 ** rng.uniform(-1, 0, network.channel.shape[1])
    bound = network.sensing_bound(floor)
    for solver, tolerance_db in (("dual", 0.01), ("cvxpy", 0.05)):
        assert 0 <= db(top / network.scores(solver=solver)[0].min()) <= 0.01
        sinrs, snr = network.scores(floor=floor, solver=solver)
        assert (sinrs >= floor * (1 - 1e-5)).all()
        assert -1e-4 <= db(bound / snr) <= tolerance_db


def test_many_small_networks_end_at_their_certificates():
    for seed in range(100, 160):
        network, rng = random_network(seed)
        top = network.scores()[0].min()
        assert -1e-9 <= db(network.sinr_bound() / top) <= 0.01
        floor = top * rng.choice([1e-4, 0.3, 0.98])
        sinrs, snr = network.scores(floor=floor)
        assert sinrs.min() >= floor * (1 - 1e-9)
        assert -1e-9 <= db(network.sensing_bound(floor) / snr) <= 0.01


@pytest.mark.parametrize(
    ("setup", "draw", "clustered_db", "whole_db"),
    [(1, 0, 12.66, 14.52), (1, 1, 12.42, 13.73), (2, 0, 11.35, 12.76), (2, 1, 7.55, 10.69)],
)
def test_the_monographs_setups_reach_the_expected_optimum(setup, draw, clustered_db, whole_db):
    data, scale = np.load(reference(f"book/setup{setup}_exact.npz")), 200 * NOISE
    network = Network((25, 10, 4, 0))
    network.channel = data["Hhat"][draw].conj() * np.sqrt(scale)
    network.errors = network.covariances = data["C"] * scale
    for serving, expected in ((data["D"] > 0, clustered_db), (data["D"] >= 0, whole_db)):
        network.serving = serving
        assert db(network.scores()[0].min()) == pytest.approx(expected, abs=0.015)
        assert db(network.sinr_bound()) == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_user_on_one_ap_gets_the_closed_form(solver):
    network = Network((1, 1, 4, 1), nmse=0.3)
    row, covariance = network.channel[0, 0], network.covariances[0, 0]
    expected = (row @ np.linalg.solve(covariance + NOISE * np.eye(4), row.conj())).real
    assert network.scores(solver=solver)[0][0] == pytest.approx(expected, rel=5e-4)
    assert expected <= network.sinr_bound() <= expected * 1.0005


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_low_floor_gives_a_sum_of_targets_each_aps_strongest_direction(solver):
    network = Network((3, 2, 4, 3), errors=None)
    network.weights = np.array([0.7, 0.3, 0.0])
    sums = np.einsum("q,aqm,aqn->amn", network.weights, network.steering, network.steering.conj())
    expected = np.linalg.eigvalsh(sums)[:, -1].sum() / NOISE
    assert network.scores(floor=1e-4, solver=solver)[1] == pytest.approx(expected, rel=3e-3)
    assert expected <= network.sensing_bound(1e-4) <= expected * 1.003


@pytest.mark.parametrize("errors", [None, "white"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_floors_out_of_reach_are_all_missed_by_as_much(errors, solver):
    network, floors = Network((3, 3, 3, 1), errors=errors), np.array([1e4, 1e7, 1e5])
    shares = network.scores(floor=floors, solver=solver)[0] / floors
    assert shares.max() < 1
    assert np.isnan(network.sensing_bound(floors * shares.min() * 1.002))
    assert np.isfinite(network.sensing_bound(floors * shares.min() * 0.998))


def test_white_errors_are_the_same_as_their_matrices():
    network = Network((3, 2, 7, 1), errors="white", cluster=2)
    top = network.sinr_bound()
    reduced = network.scores(floor=top / 2)[1]
    network.errors = network.covariances + 0j
    assert network.sinr_bound() == pytest.approx(top, rel=1e-4)
    assert network.scores(floor=top / 2)[1] == pytest.approx(reduced, rel=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_user_that_its_own_aps_cannot_reach_costs_the_others_nothing(solver):
    network = Network((4, 3, 2, 1), cluster=2)
    network.channel[network.serving[:, 1], 1] = 0
    kept = Conditions(network.errors[:, ::2], network.serving[:, ::2])
    sinrs, _ = network.scores(floor=2.0, solver=solver)
    assert sinrs[1] == network.sinr_bound() == 0
    assert sinrs[::2].min() == pytest.approx(sinr_bound(network.channel[:, ::2], kept), rel=1e-3)
    limit = np.sum(np.abs(network.steering) ** 2) / NOISE
    assert network.scores(tradeoff=0.5, solver=solver)[1] == pytest.approx(limit, rel=1e-3)


def test_no_floor_beats_the_tradeoff():
    network = Network((3, 2, 3, 1), cluster=2)
    floors = network.sinr_bound() * np.linspace(0.05, 0.99, 8)
    echoes = NOISE * np.array([network.scores(floor=floor)[1] for floor in floors])
    sinrs, snr = network.scores(tradeoff=0.5)
    assert sinrs.min() + NOISE * snr >= (floors + echoes).max() * (1 - 1e-3)


def test_conjugate_gradients_reach_the_same_optimum(monkeypatch):
    network = Network((12, 4, 2, 2), cluster=5)
    floor = network.sinr_bound() * 0.8
    expected = network.scores(floor=floor)[1]
    monkeypatch.setattr(tangent_problem, "MAX_DENSE_APS", 0)
    monkeypatch.setattr(tangent_problem, "ENTRIES_AT_ONCE", 1)
    assert network.scores(floor=floor)[1] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("steps", [1, 3, 10])
def test_an_iteration_cut_short_gives_a_loose_bound_and_never_a_wrong_one(steps, monkeypatch):
    network = Network((5, 4, 2, 1), cluster=2)
    top = network.scores()[0].min()
    _, snr = network.scores(floor=top / 4)
    monkeypatch.setattr(dual, "MAX_MIN_STEPS", steps)
    monkeypatch.setattr(dual, "FLOOR_ATTEMPTS", [dual.Attempt(steps, 0.4, 1e-2)])
    assert top <= network.sinr_bound() < np.inf
    assert snr * 1.001 < network.sensing_bound(top / 4) < np.inf


def least_eigenvalues(network, point, floor):
    """Of each user's matrix Z on its own cluster, and of a sensing stream's on all APs."""
    (_, users, antennas), (prices, multipliers, weights) = network.channel.shape, point
    blocks = np.einsum("u,aumn->amn", multipliers, network.covariances)
    blocks = blocks - np.einsum(
        "q,aqm,aqn->amn", weights, network.steering, network.steering.conj()
    )
    priced = block_diag(*(prices[:, None, None] * np.eye(antennas) + blocks / NOISE))
    rows = np.hstack(list(network.channel)) / np.sqrt(NOISE)
    for_sensing = priced + rows.conj().T * multipliers @ rows
    for_users = []
    for user in range(users):
        own = (1 + 1 / floor) * multipliers[user] * np.outer(rows[user].conj(), rows[user])
        kept = np.repeat(network.serving[:, user], antennas)
        for_users.append(np.linalg.eigvalsh((for_sensing - own)[np.ix_(kept, kept)])[0])
    return min(for_users), np.linalg.eigvalsh(for_sensing)[0]


def test_the_feasibility_test_equals_the_dense_matrices():
    rng, outcomes = np.random.default_rng(0), set()
    for seed in range(400):
        network = Network((3, *rng.integers(1, 4, 3)), seed, cluster=rng.integers(1, 4), span_db=6)
        problem = Problem.of(network.channel, network.steering, None, network.conditions)
        weights = rng.dirichlet(np.ones(problem.echo.shape[1]))
        blocks = np.einsum("q,aqm,aqn->amn", weights, problem.echo.conj(), problem.echo)
        prices = np.linalg.eigvalsh(blocks)[:, -1] * rng.uniform(0.4, 1.4, 3)
        point = DualPoint(prices, rng.exponential(size=len(problem.demands)), weights)
        least = proof.least_floor(problem, point)
        for_users, for_sensing = least_eigenvalues(network, point, 1e9)
        if least == np.inf:
            assert min(for_users, for_sensing) < 0
        else:
            assert min(least_eigenvalues(network, point, least * 1.0001)) > 0
            assert min(least_eigenvalues(network, point, least * 0.9999)) < 0
        outcomes.add((for_users > 0, for_sensing > 0))
    assert outcomes == {(True, True), (True, False), (False, True), (False, False)}


def test_a_point_that_passes_only_the_users_tests_proves_nothing():
    """The AP that serves nobody gets no price, so the point misses all that it adds to the echo."""
    network = Network((3, 2, 3, 1), cluster=1)
    is_idle, floor = ~network.serving.any(axis=1), network.sinr_bound() / 10
    problem = Problem.of(network.channel, network.steering, None, network.conditions)
    prices = np.where(is_idle, 1e-3, 1.01) * np.sum(np.abs(problem.echo) ** 2, axis=(1, 2))
    point = DualPoint(prices, np.full(2, 1e-9), np.ones(1))
    _, reached = network.scores(floor=floor)

    assert least_eigenvalues(network, point, floor)[0] > 0
    assert db(reached / prices.sum()) > 0.5
    assert proof.bound_with_slack(problem, floor, point, 1e-6) == np.inf
    assert 0 <= db(network.sensing_bound(floor) / reached) <= 0.01


def test_a_second_sensing_column_is_added_where_one_falls_short():
    network = Network((7, 3, 1, 1), seed=58, cluster=1)
    floor = network.sinr_bound() * 0.98
    sinrs, snr = network.scores(floor=floor)
    assert sinrs.min() >= floor * (1 - 1e-9)
    assert 0 <= db(network.sensing_bound(floor) / snr) <= 0.01
    assert db(snr / network.scores(floor=floor, solver="cvxpy")[1]) > 0.05


def test_only_networks_past_the_stated_sizes_are_refused():
    def refusal(aps, users):
        conditions = Conditions(np.ones((aps, users)))
        return modes.refusal(np.empty((aps, users, 1)), np.empty((aps, 1, 1)), "dual", conditions)

    assert refusal(1000, 100) is None
    assert "at most 128 users" in refusal(10, 129)
    assert "20,000,000" in refusal(2000, 100)
