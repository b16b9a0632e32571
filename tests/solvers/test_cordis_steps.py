"""Each step of the CORDIS protocols against CVXPY."""

import numpy as np
import pytest
from cordis_reference import local_optimum, projection, split_optimum
from plain_channels import gaussian

from cfisac_ray.algorithms.cordis.ap_step import least_cost
from cfisac_ray.algorithms.cordis.consensus import project
from cfisac_ray.algorithms.cordis.power_split import SplitProblem, solve_split

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:geo_mean")


def random_split(rng, aps, users, floor, spread_db=10):
    gain = 30 * 10 ** rng.uniform(0, spread_db / 10, (aps, users))
    signal = np.sqrt(gain) * (rng.random((aps, users)) < 0.85)
    interference, leakage = 0.03 * signal**2 * rng.random((2, aps, users))
    return SplitProblem(signal, interference, leakage, rng.normal(-1, 1, aps), floor)


def model_sinr(problem, split):
    disturbance = split @ problem.interference + (1 - split) @ problem.leakage + 1
    return (np.sqrt(split) @ problem.signal) ** 2 / disturbance


@pytest.mark.parametrize("floor", [0.5, 10, 1000], ids=["easy", "tight", "out of reach"])
@pytest.mark.parametrize("seed", range(5))
def test_the_power_split(seed, floor):
    problem = random_split(np.random.default_rng(seed), 1 + seed, 3, floor)
    split = solve_split(problem)
    best, _ = split_optimum(*problem)
    disturbance = split @ problem.interference + (1 - split) @ problem.leakage + 1
    slack = np.maximum(floor - model_sinr(problem, split), 0) * disturbance
    slack[slack < 1e-6 * floor * disturbance] = 0
    price = 1e4 / (floor * (problem.leakage.sum(axis=0).min() + 1))
    value = problem.utility @ split / np.abs(problem.utility).sum() - price * slack.sum()
    assert value == pytest.approx(best, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(("aps", "spread_db"), [(5, 0), (5, 70), (30, 50), (300, 30)])
def test_the_power_split_just_meets_its_floor_at_any_size_and_gain(aps, spread_db):
    for seed in range(3):
        problem = random_split(np.random.default_rng(seed), aps, 4, 3.0, spread_db)
        for scale in (1e-9, 1e9):
            split = solve_split(problem._replace(utility=-scale * np.abs(problem.utility)))
            assert model_sinr(problem, split).min() == pytest.approx(3, rel=2e-3)


@pytest.mark.parametrize("missing", [None, "channel", "gradient", "tangents", "clutter"])
@pytest.mark.parametrize(("users", "antennas", "scale"), [(3, 6, 0.3), (4, 2, 3), (1, 1, 30)])
def test_the_local_step(users, antennas, scale, missing):
    rng, streams = np.random.default_rng(users), users + 1
    scatter = gaussian(rng, 2, antennas) * (missing != "clutter")
    channel = scale * gaussian(rng, users, antennas) * (missing != "channel")
    values, basis = np.linalg.eigh(channel.conj().T @ channel + 2 * scatter.conj().T @ scatter)
    price = 0.0
    # The power limit binds in the first and last step, and each starts from the price before it.
    for size in (10, 0.01, 1):
        arguments = (
            size * gaussian(rng, antennas, streams) * (missing != "gradient"),
            size * scale * gaussian(rng, users, streams),
            0.5 * scale * gaussian(rng, users, antennas, streams) * (missing != "tangents"),
            size * scale * rng.normal(size=users),
        )
        gradient, coupling, tangents, errors = arguments
        linear = (basis.conj().T @ (gradient + channel.conj().T @ coupling)).ravel().view(float)
        rows = (basis.conj().T @ tangents).reshape(users, -1).view(float)
        flat, price = least_cost(np.maximum(values, 0), linear, rows, errors, price)
        beams = basis @ flat.view(complex).reshape(gradient.shape)
        least, _, cost_of = local_optimum(channel, scatter.conj().T @ scatter, *arguments)
        assert np.linalg.norm(beams) <= 1 + 1e-12
        assert cost_of(beams) == pytest.approx(least, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("floor", [0.01, 3, 1000])
@pytest.mark.parametrize("scale", [0, 0.3, 30])
def test_the_projection(floor, scale):
    rng, users, streams = np.random.default_rng(1), 4, 5
    rows = scale * np.hstack([gaussian(rng, users, streams), rng.normal(size=(users, 3))])
    rows[0, 0] += 100 * scale
    prices = np.array([0, 0, 5, 1e4])
    agreed, slack = project(rows, streams, float(floor), prices, 100.0)
    for user in range(users):
        expected, expected_slack = projection(rows[user], user, streams, floor, prices[user], 100)
        tolerance = 2e-4 * (1 + np.linalg.norm(expected))
        np.testing.assert_allclose(agreed[user], expected, atol=tolerance)
        assert slack[user] == pytest.approx(expected_slack, abs=tolerance)
