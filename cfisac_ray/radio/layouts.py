"""Patterns of points on the ground, as rows of (x, y) in metres around the origin."""

from math import isqrt, pi, sqrt

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.radio.settings import MAX_TARGETS


def on_ring(count: int, radius: float) -> Real:
    """(count, 2): equally spaced, the first on the x axis."""
    angle = np.arange(count) * (2 * np.pi / count)
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])


def on_grid(count: int, radius: float) -> Real:
    """(count, 2): the innermost points of a square lattice whose cells add up to the disc."""
    reach = isqrt(count)
    # An odd count has a point at the centre, so that 9 and 25 come out square like 4 and 16.
    steps = np.arange(-reach, reach + 1) + (0.0 if count % 2 else 0.5)
    lattice = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    innermost = np.argsort(np.square(lattice).sum(axis=1), kind="stable")[:count]
    points = lattice[np.sort(innermost)]
    return (points - points.mean(axis=0)) * (radius * sqrt(pi / count))


def in_disc(rng: np.random.Generator, count: int, radius: float) -> Real:
    """(count, 2): uniform over the area. The first points do not depend on `count`."""
    area, turns = rng.random((count, 2)).T
    points = radius * np.sqrt(area) * np.exp(2j * np.pi * turns)
    return points.view(np.float64).reshape(count, 2)


def targets_and_users(
    rng: np.random.Generator, targets: int, users: int, radius: float
) -> tuple[Real, Real]:
    """(max(Q, 1), 2) and (K, 2), in a disc. Changing either count moves nobody.

    There is always a first target, so that a network without one picks the same receivers.
    """
    points = in_disc(rng, MAX_TARGETS + users, radius)
    return points[: max(targets, 1)], points[MAX_TARGETS:]
