"""JointOpt's local solvers against Clarabel, and against each other."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

from cfisac_ray.algorithms.jointopt import local_exact
from cfisac_ray.algorithms.jointopt.local_cvxpy import CvxpyLocalSolver
from cfisac_ray.algorithms.jointopt.local_exact import ExactLocalSolver
from cfisac_ray.algorithms.jointopt.local_problem import LocalProblem
from cfisac_ray.radio.drop import complex_normal

SHAPES = [(6, 10, 1), (6, 3, 1), (1, 4, 1), (2, 1, 1), (3, 5, 2), (3, 3, 0)]
CORNERS = ["plain", "zero channel", "zero row", "twins", "user on target", "path loss"]


def draw_problem(rng, shape, corner, tradeoff=0.6, printed=False):
    users, antennas, targets = shape
    channel = complex_normal(rng, (users, antennas)) / np.sqrt(antennas)
    steering = np.exp(2j * np.pi * rng.random((targets, antennas))) / np.sqrt(antennas)
    if corner == "zero channel":
        channel[:] = 0
    elif corner == "zero row":
        channel[0] = 0
    elif corner == "twins":
        channel[-1] = channel[0]
    elif corner == "user on target" and targets:
        channel[0] = steering[0].conj()
    elif corner == "path loss":
        channel *= 10 ** rng.uniform(-3, 1, (users, 1))
    share = 1 / rng.choice([1, 3, 100])
    return LocalProblem(channel, steering, 0.01, tradeoff, share, printed, 1.0)


def received(values):
    """Read-only, as in a message."""
    values.flags.writeable = False
    return values


@cache
def stated_program(users, antennas, targets):
    beams = cp.Variable((antennas, users + targets), complex=True)
    target, slack = cp.Variable(), cp.Variable(users, nonneg=True)
    pull = cp.Parameter(beams.shape, complex=True, name="pull")
    slopes = cp.Parameter((antennas, users), complex=True, name="slopes")
    signals, demands = cp.Parameter(users, name="signals"), cp.Parameter(users, name="demands")
    tradeoff, anchor, penalty = (cp.Parameter(name=n) for n in ("tradeoff", "anchor", "penalty"))
    linearised = 2 * cp.real(cp.sum(cp.multiply(slopes, beams[:, :users]), axis=0)) - signals
    objective = (
        tradeoff * target
        + 2 * cp.real(cp.sum(cp.multiply(pull, beams)))
        - 0.25 * cp.square(target - anchor)
        - penalty * cp.sum(slack)
    )
    constraints = [linearised >= demands * target - slack, cp.sum_squares(beams) <= 1]
    return cp.Problem(cp.Maximize(objective), constraints)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("corner", CORNERS)
@pytest.mark.parametrize("shape", SHAPES)
def test_each_exact_solve_reaches_clarabels_objective(shape, corner):
    users, _, targets = shape
    rng = np.random.default_rng([*shape, CORNERS.index(corner)])
    for tradeoff in (0.0, 0.3, 0.9, 1.0):
        # The printed rules solve once and do not rotate, so a step is one program.
        problem = draw_problem(rng, shape, corner, tradeoff, printed=True)
        channel, steering = problem.channel, problem.steering
        shares, weights = problem.share * rng.uniform(0, 1, users), rng.uniform(0, 3, targets)
        solver = ExactLocalSolver(problem)
        _, before = solver.start()
        solver.reweigh(shares, weights)
        for _ in range(4):
            interference = received(rng.uniform(0, 1, users))
            anchor, penalty = rng.uniform(-4, 15), float(rng.choice([2, 14, 100]))
            target, _, after = solver.step(interference, anchor, penalty)

            sensing = steering.T @ np.diag(weights / max(targets, 1)) @ steering.conj()
            pull = ((1 - tradeoff) * sensing @ before + 1e-9 * before).conj()
            gains = np.diag(channel @ before)
            demands = shares * (interference + 0.1) ** 2 * channel.any(axis=1)
            signals = np.abs(gains) ** 2
            linearised = 2 * (gains.conj() * np.diag(channel @ after)).real - signals
            ours = (
                tradeoff * target
                + 2 * (pull * after).sum().real
                - 0.25 * (target - anchor) ** 2
                - penalty * np.maximum(demands * target - linearised, 0).sum()
            )
            program, slopes = stated_program(*shape), channel.T * gains.conj()
            values = {"pull": pull, "slopes": slopes, "signals": signals, "demands": demands}
            values |= {"tradeoff": tradeoff, "anchor": anchor, "penalty": penalty}
            for name, value in values.items():
                program.param_dict[name].value = value
            best = program.solve(solver=cp.CLARABEL, warm_start=False)

            assert np.linalg.norm(after) <= 1 + 1e-12
            assert ours == pytest.approx(best, rel=1e-5, abs=1e-5)
            before = after


@pytest.mark.parametrize("corner", CORNERS)
@pytest.mark.parametrize("shape", [*SHAPES, (16, 8, 1), (8, 64, 3)])
def test_the_compiled_start_equals_the_one_from_an_svd(shape, corner):
    problem = draw_problem(np.random.default_rng(shape), shape, corner)._replace(precoder_scale=3.0)
    ours, theirs = ExactLocalSolver(problem).start(), CvxpyLocalSolver(problem).start()
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-9)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-9)


@pytest.mark.parametrize("printed", [False, True])
@pytest.mark.parametrize("shape", [(6, 10, 1), (6, 3, 2)])
def test_whole_steps_agree_between_the_solvers(shape, printed):
    rng = np.random.default_rng(shape)
    problem = draw_problem(rng, shape, "plain", printed=printed)._replace(share=1 / 3)
    solvers = [ExactLocalSolver(problem), CvxpyLocalSolver(problem)]
    weights = rng.uniform(0.2, 0.5, shape[0]), rng.uniform(0.5, 2, shape[2])
    interference = received(rng.uniform(0.1, 0.3, shape[0]))
    answers = []
    for solver in solvers:
        solver.start()
        solver.reweigh(*weights)
        answers.append(solver.step(interference, 1.0, 4.0))
    for ours, theirs in zip(*answers, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_a_step_leaves_each_users_signal_real_and_reports_its_interference():
    problem = draw_problem(np.random.default_rng(1), (6, 3, 1), "plain")
    solver = ExactLocalSolver(problem)
    solver.start()
    _, caused, precoder = solver.step(received(np.full(6, 0.2)), 0.5, 2.0)
    heard = problem.channel @ precoder
    np.testing.assert_allclose(np.diag(heard), np.abs(np.diag(heard)), atol=1e-14)
    np.testing.assert_allclose(caused**2, (np.abs(heard) ** 2).sum(1) - np.diag(heard).real ** 2)


def test_the_shared_cvxpy_program_carries_nothing_between_solves():
    def answer(seed):
        solver = CvxpyLocalSolver(draw_problem(np.random.default_rng(seed), (2, 7, 1), "plain"))
        solver.start()
        return solver.step(np.full(2, 0.2), 1.0, 2.0)[2].tobytes()

    first = answer(0)
    assert answer(1) != first
    assert answer(0) == first


def test_each_kernel_has_one_signature():
    for shape in SHAPES:
        solver = ExactLocalSolver(draw_problem(np.random.default_rng(0), shape, "plain"))
        solver.start()
        solver.step(received(np.ones(shape[0])), 1.0, 2.0)
    assert len(local_exact._start.signatures) == len(local_exact._step.signatures) == 1
