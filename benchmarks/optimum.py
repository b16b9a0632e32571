"""Times the optimum's solvers alone: no fronthaul, no scoring, and start-up left out."""

from time import process_time
from typing import Literal

import numpy as np

from cfisac_ray.algorithms.optimum.solver import dual
from cfisac_ray.algorithms.optimum.solver.modes import GAP, SolverName, solve
from cfisac_ray.algorithms.optimum.solver.problem import Conditions, Problem
from cfisac_ray.algorithms.units import power_gain_scale
from cfisac_ray.arrays import Complex
from cfisac_ray.radio.book import BookChannel
from cfisac_ray.radio.knowledge import know
from cfisac_ray.radio.paper import PaperChannel
from cfisac_ray.radio.settings import NetworkSettings

Mode = Literal["max-min", "floor"]

FLOOR = 10 ** (15 / 10)
# A quick call is repeated for this long, so that the clock's grain does not matter.
LEAST_SECONDS = 0.3


def paper_drops(count: int, **sizes: int) -> list[tuple[Complex, Complex]]:
    """H and ζ·a of each drop. The paper's model is already in the solvers' units."""
    source = PaperChannel().source(NetworkSettings.model_validate(sizes), 1)
    drops = (source.drop(1, index) for index in range(count))
    return [(d.channel[0], np.sqrt(d.sensing_gain)[..., None] * d.steering) for d in drops]


def solver_seconds(mode: Mode, solver: SolverName, drops: int) -> float:
    """CPU seconds per drop at 3 transmit APs, 10 antennas and 6 users; the floor is 15 dB."""
    floor = {"max-min": None, "floor": FLOOR}[mode]
    networks = paper_drops(drops)
    solve(*networks[0], floor=floor, solver=solver)
    solved, start = 0, process_time()
    while process_time() - start < LEAST_SECONDS:
        for network in networks:
            if not solve(*network, floor=floor, solver=solver).converged:
                raise RuntimeError(f"{solver} did not converge, so its time means nothing")
        solved += drops
    return (process_time() - start) / solved


def seconds_per_iteration(mode: Mode, aps: int) -> float:
    """CPU seconds per step of `dual` with `aps` transmit APs, 16 users and 8 antennas.

    The floor is half the max-min SINR, so that it binds at every size.
    """
    return step_seconds(mode, Problem.of(*paper_drops(1, aps=aps + 1, users=16, antennas=8)[0]))


def step_seconds(mode: Mode, problem: Problem) -> float:
    fairest = dual.max_min(problem, GAP)
    run = {
        "max-min": lambda: dual.max_min(problem, GAP),
        "floor": lambda: dual.at_floor(problem, fairest.value / 2, fairest.precoders, GAP),
    }[mode]
    run()
    steps, start = 0, process_time()
    while process_time() - start < LEAST_SECONDS:
        steps += run().steps
    return (process_time() - start) / steps


def book_drop(index: int, aps: int, users: int) -> tuple[Complex, Complex, Conditions]:
    """Ĥ, ζ·a, errors and clusters of the monograph's model, with 4 antennas and 5 pilots."""
    network = NetworkSettings(aps=aps + 1, antennas=4, users=users, clusters="pilots")
    channel = BookChannel.model_validate({"model": "book", "pilots": {"length": 5}})
    drop = channel.source(network, 1).drop(1, index)
    known = know(drop, network, channel, 1, index)
    scale = power_gain_scale(drop.max_power, drop.noise_power)
    conditions = Conditions(scale * known.estimator.error_covariance, known.serving)
    steering = np.sqrt(scale * drop.sensing_gain)[..., None] * drop.steering
    return np.sqrt(scale) * known.estimate[0], steering, conditions


def error_aware_seconds(mode: Mode, solver: SolverName, index: int) -> float:
    """CPU seconds for one drop of 25 APs and 10 users; the floor is half the max-min SINR."""
    channel, steering, conditions = book_drop(index, 25, 10)
    top = solve(channel, steering, conditions=conditions).value
    floor = {"max-min": None, "floor": top / 2}[mode]
    solved, start = 0, process_time()
    while process_time() - start < LEAST_SECONDS:
        if not solve(
            channel, steering, floor=floor, solver=solver, conditions=conditions
        ).converged:
            raise RuntimeError(f"{solver} did not converge, so its time means nothing")
        solved += 1
    return (process_time() - start) / solved


def error_aware_step_seconds(mode: Mode, aps: int) -> float:
    channel, steering, conditions = book_drop(0, aps, 16)
    return step_seconds(mode, Problem.of(channel, steering, None, conditions))
