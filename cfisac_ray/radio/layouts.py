"""Patterns of points on the ground, as rows of (x, y) in metres around the origin."""

from collections.abc import Iterable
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
    return _onto_disc(rng.random((count, 2)), radius)


def targets_and_users(
    rngs: Iterable[np.random.Generator], targets: int, users: int, radius: float
) -> tuple[Real, Real]:
    """(B, max(Q, 1), 2) and (B, K, 2), in a disc, from the generators of B drops.

    Changing either count moves nobody. There is always a first target, so that a network without
    one picks the same receivers.
    """
    uniform = np.array([rng.random((MAX_TARGETS + users, 2)) for rng in rngs])
    for_targets, for_users = uniform[:, : max(targets, 1)], uniform[:, MAX_TARGETS:]
    return _onto_disc(for_targets, radius), _onto_disc(for_users, radius)


def _onto_disc(uniform: Real, radius: float) -> Real:
    """(..., 2), from as many draws in [0, 1)."""
    area, turns = uniform[..., 0], uniform[..., 1]
    points = radius * np.sqrt(area) * np.exp(2j * np.pi * turns)
    return np.stack([points.real, points.imag], axis=-1)
