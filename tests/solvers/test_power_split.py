"""SplitOpt's three power-split solvers against the problem as the paper states it."""

from math import inf

import cvxpy as cp
import numpy as np
import pytest

from cfisac_ray.algorithms.splitopt.power_split import solve_power_split

SOLVERS = ["exact", "gradient", "cvxpy"]


def draw_problem(seed):
    rng = np.random.default_rng(seed)
    aps = rng.choice([1, 2, 3, 12])
    amplitudes, changes = rng.uniform(0.05, 0.4, aps), rng.uniform(-0.5, 0.1, aps)
    if seed % 4 == 1 and aps > 1:
        amplitudes[0], changes[-1] = 0, 0
    elif seed % 4 == 2:
        amplitudes[-1], changes[-1] = amplitudes[0], changes[0]
    elif seed % 4 == 3:
        amplitudes *= 10 ** rng.uniform(-2, 1, aps)
        changes *= 10 ** rng.uniform(-3, 1, aps)
    penalty = rng.choice([inf, inf, 0.3, 50])
    required = amplitudes.sum() * rng.uniform(0.01, 0.999 if penalty == inf else 1.5)
    return amplitudes, changes, required, penalty


@pytest.mark.parametrize("seed", range(80))
def test_every_solver_reaches_clarabels_objective(seed):
    amplitudes, changes, required, penalty = draw_problem(seed)
    splits, slack = cp.Variable(len(changes)), cp.Variable(nonneg=True)
    constraints = [amplitudes @ cp.sqrt(splits) + slack >= required, splits >= 0, splits <= 1]
    if penalty == inf:
        constraints.append(slack == 0)
    price = 0 if penalty == inf else penalty
    best = cp.Problem(cp.Maximize(changes @ splits - price * slack), constraints).solve("CLARABEL")

    problem = (amplitudes.tolist(), changes.tolist(), required, penalty)
    exact = solve_power_split(*problem)
    for solver in SOLVERS:
        ours = np.array(solve_power_split(*problem, solver))
        missing = max(0, required - amplitudes @ np.sqrt(ours))
        assert ((ours >= 0) & (ours <= 1)).all()
        assert penalty < inf or missing < 1e-6 * required
        assert changes @ ours - price * missing == pytest.approx(best, rel=1e-5, abs=1e-5)
        assert ours == pytest.approx(exact, abs=5e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_closed_forms(solver):
    def solve(*problem):
        return solve_power_split(*problem, solver=solver)

    assert solve([0.5], [-0.3], 0.25) == pytest.approx([0.25], abs=1e-6)
    assert solve([0.5], [-0.3], 0.25, 0.12) == pytest.approx([0.01], abs=1e-6)
    assert solve([0.5, 0.1], [0.2, -0.3], 0.25) == [1, 0]
    assert solve([0.1, 0.0, 0.1], [-0.3, -0.2, 0.1], 0.25) == [1, 1, 1]
    assert solve([0.0], [-0.3], 0.25) == [1]


@pytest.mark.parametrize("solver", SOLVERS[1:])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_data_does_not_matter(solver, scale):
    amplitudes, changes = np.array([0.3, 0.25, 0.27]), np.array([-0.19, -0.03, -0.12])
    expected = solve_power_split(amplitudes.tolist(), changes.tolist(), 0.56)
    scaled = (amplitudes * scale).tolist(), (changes / scale).tolist(), 0.56 * scale
    assert solve_power_split(*scaled, solver=solver) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS[1:])
@pytest.mark.parametrize("seed", range(10))
def test_the_solvers_agree_when_costs_span_eight_decades(solver, seed):
    rng = np.random.default_rng(seed)
    amplitudes, changes = 10 ** rng.uniform(-3, 1.5, 60), -(10 ** rng.uniform(-5, 3, 60))
    problem = amplitudes.tolist(), changes.tolist(), amplitudes.sum() * 10 ** rng.uniform(-3, 0)
    best = changes @ solve_power_split(*problem)
    ours = changes @ solve_power_split(*problem, solver=solver)
    assert ours == pytest.approx(best, rel=1e-5, abs=1e-5)
