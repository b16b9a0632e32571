"""The compiled solvers against CVXPY, and their growth with the antennas."""

import numpy as np

from benchmarks import optimum
from benchmarks.harness import (
    Study,
    benchmark,
    jointopt,
    repeated,
    seconds,
    show,
    show_left_out,
    show_ratio,
)
from cfisac_ray.algorithms.jointopt.local_problem import LocalProblem
from cfisac_ray.radio.paper import PaperChannel
from cfisac_ray.radio.settings import NetworkSettings

CVXPY_DROPS = 20


@benchmark
def jointopt_inline():
    """JointOpt on the inline back end, with the `exact` solver and with CVXPY.

    CVXPY compiles its problem only once. Each is timed for the protocol alone, which is its nodes,
    codec and meter, and for the whole study.
    """
    for solver in ("exact", "cvxpy"):
        show_left_out(f"first drop with {solver}", Study(jointopt(1, solver=solver)).seconds)
    exact, cvxpy = repeated(
        lambda: Study(jointopt(1000)), lambda: Study(jointopt(CVXPY_DROPS, solver="cvxpy"))
    )
    show("rounds a drop, exact", [exact[0].rounds / 1000], "")
    show("rounds a drop, cvxpy", [cvxpy[0].rounds / CVXPY_DROPS], "")
    for part, name in (
        ("protocol_per_drop", "nodes, codec and meter"),
        ("per_drop", "with drawing, scoring and files"),
    ):
        fast, slow = ([getattr(study, part) for study in each] for each in (exact, cvxpy))
        show(f"exact, {name}", fast, "ms a drop", 1e3)
        show(f"cvxpy, {name}", slow, "ms a drop", 1e3)
        show_ratio(f"speed-up, {name}", slow, fast, at_least=200)


@benchmark
def stripe_floor():
    """The time of `stripe` at a 15 dB floor, compared with JointOpt's, in whole inline studies."""
    scenario = {"protocols": [{"name": "stripe", "sinr_floor_db": 15}]}
    Study(scenario | {"drops": 1})
    Study(jointopt(1))
    stripe, joint = repeated(
        lambda: Study(scenario | {"drops": 100}).per_drop, lambda: Study(jointopt(1000)).per_drop
    )
    show("stripe", stripe, "ms a drop", 1e3)
    show("jointopt", joint, "ms a drop", 1e3)
    show_ratio("time over JointOpt's", stripe, joint, at_most=15)


@benchmark
def optimum_solvers():
    """The optimum's solver `dual`, compared with CVXPY, in max-min mode and at a 15 dB floor."""
    for mode in ("max-min", "floor"):
        dual, cvxpy = repeated(
            lambda mode=mode: optimum.solver_seconds(mode, "dual", 10),
            lambda mode=mode: optimum.solver_seconds(mode, "cvxpy", 10),
        )
        show(f"dual, {mode}", dual, "ms a drop", 1e3)
        show(f"cvxpy, {mode}", cvxpy, "ms a drop", 1e3)
        show_ratio(f"speed-up, {mode}", cvxpy, dual, at_least=100)


@benchmark
def error_aware():
    """The optimum with estimation errors and clusters.

    This compares `dual` with CVXPY, and measures how a step of `dual` grows from 100 to 1,000 APs.
    """
    for mode in ("max-min", "floor"):
        optimum.error_aware_seconds(mode, "dual", 0)
        dual, cvxpy = (
            [optimum.error_aware_seconds(mode, solver, index) for index in range(3)]
            for solver in ("dual", "cvxpy")
        )
        show(f"dual, {mode}", dual, "ms a drop", 1e3)
        show(f"cvxpy, {mode}", cvxpy, "s a drop")
        show_ratio(f"speed-up, {mode}", cvxpy, dual, at_least=100)
        few, many = repeated(
            lambda mode=mode: optimum.error_aware_step_seconds(mode, 100),
            lambda mode=mode: optimum.error_aware_step_seconds(mode, 1000),
        )
        show(f"{mode}, a step at 1,000 APs and 16 users", many, "ms", 1e3)
        show_ratio(f"{mode}, growth of a step from 100 APs", many, few, at_most=13)


def _step_seconds(antennas):
    from cfisac_ray.algorithms.jointopt.local_exact import ExactLocalSolver

    source = PaperChannel().source(NetworkSettings(antennas=antennas), 1)
    total, steps = 0.0, 0
    for index in range(100):
        drop = source.drop(1, index)
        problem = LocalProblem(drop.channel[0, 0], drop.steering[0], 0.01, 0.6, 1 / 3, False, 1.0)
        solver, interference = ExactLocalSolver(problem), np.full(6, 0.1)
        interference.flags.writeable = False  # as it comes off the fronthaul
        solver.start()
        for penalty in (2.0, 4.0, 8.0, 14.0, 22.0):
            total += seconds(lambda: solver.step(interference, 3.0, penalty))  # noqa: B023
            steps += 1
    return total / steps


@benchmark
def antennas():
    """How the time of one AP's JointOpt step, which is five solves, grows with its antennas."""
    _step_seconds(64)
    few, many = repeated(lambda: _step_seconds(64), lambda: _step_seconds(640))
    show("64 antennas", few, "µs", 1e6)
    show("640 antennas", many, "µs", 1e6)
    show_ratio("growth", many, few, at_most=12)
