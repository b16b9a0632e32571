"""The optimum's solvers and certificates, on plain arrays with P = 1 and σ² = 0.01."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from cfisac_ray.algorithms import units
from cfisac_ray.algorithms.optimum.solver import cone_programs, dual, modes, problem, tradeoff
from cfisac_ray.algorithms.optimum.solver.certificate import sensing_bound, sinr_bound
from cfisac_ray.algorithms.optimum.solver.feasibility import least_floor
from cfisac_ray.algorithms.optimum.solver.modes import solve
from cfisac_ray.radio.drop import complex_normal

NOISE = units.NOISE_POWER
SOLVERS = ("dual", "cvxpy")


def db(ratio):
    return 10 * np.log10(ratio)


class Network:
    """Random channels, scored without the package's own code."""

    def __init__(self, aps, users, antennas, targets=1, seed=0, span_db=0, top_db=0):
        rng = np.random.default_rng(seed)
        rows = complex_normal(rng, (aps, users + targets, antennas))
        rows /= np.linalg.norm(rows, axis=2, keepdims=True)
        gains_db = top_db - rng.uniform(0, span_db, (aps, users, 1))
        self.channel = rows[:, :users] * 10 ** (gains_db / 20)
        self.steering = rows[:, users:]
        self.gain = 0.5 * 10 ** (-rng.uniform(0, span_db / 2, (aps, targets)) / 10)

    def solve(self, **mode):
        solution = solve(self.channel, np.sqrt(self.gain)[..., None] * self.steering, **mode)
        assert np.linalg.norm(solution.precoders, axis=(1, 2)).max() <= 1 + 1e-12
        return solution

    def sinrs(self, precoders):
        power = np.abs(np.einsum("akm,ams->ks", self.channel, precoders)) ** 2
        return power.diagonal() / ((power * (1 - np.eye(*power.shape))).sum(axis=1) + NOISE)

    def snrs(self, precoders):
        beams = np.abs(np.einsum("aqm,ams->aqs", self.steering.conj(), precoders)) ** 2
        return np.einsum("aq,aqs->q", self.gain, beams) / NOISE

    def scores(self, **mode):
        solution = self.solve(**mode)
        assert solution.converged
        return self.sinrs(solution.precoders).min(), self.snrs(solution.precoders).min()

    def sensing_bound(self, floor):
        return sensing_bound(self.channel, self.steering, self.gain, floor)


def identical_users():
    network = Network(3, 3, 4)
    network.channel[:, 1] = network.channel[:, 0]
    return network


def deaf_ap():
    network = Network(3, 3, 4)
    network.channel[1] = 0
    return network


def separate_cells():
    """The first AP has far more power than its one user needs."""
    network = Network(2, 2, 2)
    network.channel *= np.diag([30, 1])[..., None]
    return network


NETWORKS = {
    "plain": Network(3, 4, 6),
    "identical users": identical_users(),
    "an AP that reaches nobody": deaf_ap(),
    "separate cells": separate_cells(),
    "one AP": Network(1, 3, 4),
    "one antenna": Network(4, 3, 1),
    "one AP with one antenna": Network(1, 2, 1),
    "more users than antennas": Network(2, 6, 2),
    "more users than antennas, 60 dB": Network(3, 5, 1, span_db=60, top_db=40),
    "80 dB": Network(4, 3, 3, span_db=80, top_db=50),
    "three targets": Network(3, 3, 5, targets=3),
}


def test_the_solvers_use_the_protocols_units():
    assert problem.NOISE_POWER == units.NOISE_POWER


@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
def test_the_solvers_agree_and_reach_the_bounds(network, monkeypatch):
    monkeypatch.setattr(modes, "MAX_FALLBACK_SIZE", 0)
    top = sinr_bound(network.channel)
    for solver in SOLVERS:
        assert 0 <= db(top / network.scores(solver=solver)[0]) <= 0.01
    for share in (0.3, 0.998):
        bound = network.sensing_bound(share * top)
        for solver, tolerance_db in (("dual", 0.01), ("cvxpy", 0.05)):
            sinr, snr = network.scores(floor=share * top, solver=solver)
            assert sinr >= share * top * (1 - 1e-6)
            assert -1e-4 <= db(bound / snr) <= tolerance_db


@given(
    st.tuples(st.integers(1, 6), st.integers(1, 5), st.integers(1, 6), st.integers(1, 3)),
    st.integers(0, 10**6),
    st.sampled_from([0, 40, 80]),
    st.sampled_from([1e-3, 0.3, 0.9]),
)
def test_any_small_network_ends_at_its_certificates(sizes, seed, span_db, share):
    network = Network(*sizes, seed=seed, span_db=span_db, top_db=span_db / 2)
    top, _ = network.scores()
    assert -1e-9 <= db(sinr_bound(network.channel) / top) <= 0.01
    sinr, snr = network.scores(floor=share * top)
    assert sinr >= share * top * (1 - 1e-9)
    assert -1e-9 <= db(network.sensing_bound(share * top) / snr) <= 0.05


@pytest.mark.parametrize("span_db", [0, 80])
def test_a_thousand_aps_end_at_their_certificates(span_db):
    network = Network(1000, 16, 8, span_db=span_db)
    top, _ = network.scores()
    assert 0 <= db(sinr_bound(network.channel) / top) <= 0.01
    sinr, snr = network.scores(floor=top / 2)
    assert sinr >= top / 2 * (1 - 1e-9)
    assert 0 <= db(network.sensing_bound(top / 2) / snr) <= 0.01


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_user_gets_the_closed_form(solver):
    network = Network(4, 1, 3, span_db=30)
    coherent = np.linalg.norm(network.channel, axis=2).sum() ** 2 / NOISE
    assert network.scores(solver=solver)[0] == pytest.approx(coherent, rel=5e-4)
    assert sinr_bound(network.channel) == pytest.approx(coherent, rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_ap_turns_its_beam_just_far_enough_from_the_target(solver):
    network = Network(1, 1, 4)
    apart = np.arccos(abs(network.channel[0, 0] @ network.steering[0, 0]))
    floor = np.cos(apart / 3) ** 2 / NOISE
    expected = 0.5 * np.cos(2 * apart / 3) ** 2 / NOISE
    assert network.scores(floor=floor, solver=solver)[1] == pytest.approx(expected, rel=1e-3)
    assert expected <= network.sensing_bound(floor) <= expected * 1.001


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_user_with_no_channel_costs_the_others_nothing(solver):
    network = Network(3, 4, 3)
    network.channel[:, 1] = 0
    others = sinr_bound(np.delete(network.channel, 1, axis=1))
    for mode in ({}, {"floor": 2.0}):
        sinrs = network.sinrs(network.solve(solver=solver, **mode).precoders)
        assert sinrs[1] == 0
        assert np.delete(sinrs, 1).min() == pytest.approx(others, rel=1e-3)
    assert sinr_bound(network.channel) == 0
    assert np.isnan(network.sensing_bound(2.0))
    # The SINR term is lost whatever is sent, so the trade-off is all sensing.
    assert network.scores(tradeoff=0.9, solver=solver)[1] == pytest.approx(1.5 / NOISE, rel=1e-3)


def test_no_channel_at_all_is_no_error():
    network = Network(2, 2, 2)
    network.channel[:] = 0
    assert network.scores(floor=2.0) == (0, 0)


@pytest.mark.parametrize("targets", [0, 1])
def test_with_nothing_to_sense_every_mode_is_max_min(targets):
    network = Network(3, 3, 4, targets=targets)
    network.gain[:] = 0
    top = sinr_bound(network.channel)
    for mode in ({"floor": 2.0}, {"tradeoff": 0.2}):
        sinrs = network.sinrs(network.solve(**mode).precoders)
        assert sinrs.min() == pytest.approx(top, rel=1e-3)
    assert network.sensing_bound(2.0) == 0 if targets else np.isnan(network.sensing_bound(2.0))


def test_floors_on_both_sides_of_the_max_min_sinr():
    network = NETWORKS["plain"]
    top = sinr_bound(network.channel)
    for share in (1 - 1e-4, 1 - 1e-5, 1 - 1e-7, 1, 1.001, 10):
        assert network.scores(floor=share * top)[0] == pytest.approx(top, rel=3e-4)
    assert np.isfinite(network.sensing_bound(top * (1 - 1e-7)))
    assert np.isnan(network.sensing_bound(top * 1.001))


def test_a_channel_that_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="finite"):
        sinr_bound(np.full((1, 1, 1), np.nan + 0j))


def test_the_feasibility_test_equals_the_dense_matrices():
    rng = np.random.default_rng(0)
    outcomes = set()
    for _ in range(600):
        aps, users, antennas, targets = rng.integers(1, 4, 4)
        channel = complex_normal(rng, (aps, users, antennas))
        echo = complex_normal(rng, (aps, targets, antennas))
        weights = rng.dirichlet(np.ones(targets))
        blocks = np.einsum("q,aqm,aqn->amn", weights, echo.conj(), echo)
        prices = np.linalg.eigvalsh(blocks)[:, -1] * rng.uniform(0.7, 1.5, aps)
        multipliers = rng.exponential(size=users) * (rng.random(users) > 0.2)
        priced = block_diag(*(prices[:, None, None] * np.eye(antennas) - blocks))
        rows = np.hstack(list(channel))

        def least_eigenvalue(floor, priced=priced, rows=rows, multipliers=multipliers):
            signs = 1 - (1 + 1 / floor) * np.eye(len(rows))
            each = [priced + rows.conj().T * (multipliers * sign) @ rows for sign in signs]
            return np.linalg.eigvalsh(each).min()

        least = least_floor(channel, echo, np.ones(users), prices, multipliers, weights)
        if least == np.inf:
            assert least_eigenvalue(1e9) < 0
        elif multipliers.any():
            assert least_eigenvalue(least * 1.0001) > 0 > least_eigenvalue(least * 0.9999)
        else:
            assert least_eigenvalue(1e-9) > 0
        outcomes.add((least < np.inf, np.linalg.eigvalsh(priced).min() > 0))
    assert outcomes == {(True, True), (True, False), (False, False)}


@pytest.mark.parametrize("steps", [1, 2, 4, 8])
def test_an_iteration_cut_short_gives_a_loose_bound_and_never_a_wrong_one(steps, monkeypatch):
    network = Network(3, 6, 4)
    top, _ = network.scores()
    _, snr = network.scores(floor=top / 4)
    monkeypatch.setattr(dual, "MAX_MIN_STEPS", steps)
    monkeypatch.setattr(dual, "FLOOR_ATTEMPTS", [dual.Attempt(steps, 0.4, 1e-2)])
    assert top <= sinr_bound(network.channel) < 2 * top
    assert snr * 1.001 < network.sensing_bound(top / 4) <= 1.5 / NOISE * (1 + 1e-9)


def test_clarabel_steps_in_only_on_a_small_network(monkeypatch):
    network = NETWORKS["plain"]
    _, snr = network.scores(floor=50.0)
    monkeypatch.setattr(dual, "FLOOR_ATTEMPTS", [dual.Attempt(4, 0.4, 1e-2)])
    assert network.scores(floor=50.0)[1] == pytest.approx(snr, rel=5e-3)
    monkeypatch.setattr(modes, "MAX_FALLBACK_SIZE", 0)
    stalled = network.solve(floor=50.0)
    assert not stalled.converged
    assert network.sinrs(stalled.precoders).min() >= 50 * (1 - 1e-9)
    assert not network.solve(tradeoff=0.01).converged


def test_a_program_too_large_to_compile_once_gives_the_same_answer(monkeypatch):
    network = NETWORKS["one AP"]
    compiled = network.scores(floor=5.0, solver="cvxpy")
    monkeypatch.setattr(cone_programs, "MAX_COMPILED_SIZE", 0)
    monkeypatch.setattr(cone_programs, "_program", cone_programs._Program)
    assert network.scores(floor=5.0, solver="cvxpy") == pytest.approx(compiled, rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_drop_does_not_depend_on_the_one_before(solver):
    cone_programs._program.cache_clear()
    first = Network(2, 3, 3).solve(floor=5.0, solver=solver).precoders
    Network(2, 3, 3, seed=1).solve(floor=9.0, solver=solver)
    assert Network(2, 3, 3).solve(floor=5.0, solver=solver).precoders.tobytes() == first.tobytes()


@pytest.mark.parametrize("name", ["plain", "more users than antennas", "three targets", "80 dB"])
def test_no_floor_beats_the_tradeoff(name):
    network = NETWORKS[name]
    top, _ = network.scores()
    floors = top * (1 - np.linspace(0.01, 0.999, 40) ** 2)
    echoes = NOISE * np.array([network.scores(floor=floor)[1] for floor in floors])
    balanced = echoes.max() / (echoes.max() + top)
    for weight in (0, balanced / 3, balanced, 0.6, 1):
        sinr, snr = network.scores(tradeoff=weight)
        reached = weight * sinr + (1 - weight) * NOISE * snr
        assert reached >= (weight * floors + (1 - weight) * echoes).max() * (1 - 3e-4)


def test_the_solvers_agree_on_the_tradeoff():
    network = Network(2, 2, 3)
    first, second = (np.array(network.scores(tradeoff=0.01, solver=name)) for name in SOLVERS)
    assert np.abs(db(first / second)).max() <= 0.05


@pytest.mark.parametrize("peak", [0.13, 0.52, 0.81])
def test_the_tradeoff_finds_a_narrow_peak_beside_a_broad_one(peak):
    def echo(floor):
        broad = 1 - floor - 0.1 * (floor - 0.35) ** 2
        return max(broad, 1.02 - peak - 50 * max(floor - peak, 0) if floor > peak - 0.05 else 0)

    def at_floor(floor):
        value = max(map(echo, (floor, max(floor, peak)))) / NOISE
        return problem.Solution((floor, value), value, value, True, 1)

    network = SimpleNamespace(
        sinr=lambda point: point[0],
        sensing_snr=lambda point: point[1],
        sensing_limit=lambda: 2 / NOISE,
    )
    found = tradeoff.search(network, 0.5, problem.Solution((1.0, 0.0), 1.0, 1.0, True, 1), at_floor)
    assert found.converged
    assert found.precoders[0] == pytest.approx(peak, abs=2e-3)


def test_the_tradeoff_gives_up_where_floors_keep_stalling():
    visited = []

    def at_floor(floor):
        visited.append(floor)
        return problem.Solution((floor, (1 - floor) / NOISE), 1 / NOISE, 2 / NOISE, False, 8000)

    network = SimpleNamespace(
        sinr=lambda point: point[0],
        sensing_snr=lambda point: point[1],
        sensing_limit=lambda: 2 / NOISE,
    )
    found = tradeoff.search(network, 0.5, problem.Solution((1.0, 0.0), 1.0, 1.0, True, 1), at_floor)
    assert not found.converged
    assert len(visited) == tradeoff.MAX_STALLED_FLOORS


def test_an_iteration_that_runs_out_of_work_ends_with_a_true_bound(monkeypatch):
    network = Network(3, 6, 4)
    top, _ = network.scores()
    _, snr = network.scores(floor=top / 4)
    monkeypatch.setattr(dual, "MAX_WORK", 6 * 6**3)
    monkeypatch.setattr(modes, "MAX_FALLBACK_SIZE", 0)
    for mode, best in (({}, top), ({"floor": top / 4}, snr)):
        solution = network.solve(**mode)
        assert not solution.converged
        assert solution.steps < 20
        assert solution.value < best < solution.bound


@pytest.mark.parametrize("sizes", [(1000, 100, 4), (100, 40, 4), (1, 1024, 10), (200, 800, 4)])
def test_large_networks_that_end_in_time_are_not_refused(sizes):
    assert modes.refusal(np.empty(sizes), np.empty((sizes[0], 1, sizes[2])), "dual") is None


def test_many_antennas_take_few_copies_of_the_channel():
    network = Network(200, 5, 400)
    Network(2, 2, 2).solve()
    tracemalloc.start()
    solve(network.channel, network.steering)
    sinr_bound(network.channel)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 3 * network.channel.nbytes
