"""Times the optimum's solvers alone: no fronthaul, no scoring, and start-up left out."""

from time import process_time
from typing import Literal

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.radio.paper import PaperChannel
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.solvers.optimum import dual
from cfisac_ray.solvers.optimum.modes import GAP, SolverName, solve
from cfisac_ray.solvers.optimum.problem import Problem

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
    problem = Problem.of(*paper_drops(1, aps=aps + 1, users=16, antennas=8)[0])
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
