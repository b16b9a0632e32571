"""Where things stand and how they see each other. A position is (x, y, height) in metres."""

import numpy as np

from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.radio.antenna_arrays import ArrayKind, steering_toward
from cfisac_ray.radio.settings import MAX_TARGETS


def at_height(ground: Real, height: float) -> Real:
    """(count, 3) from rows of (x, y)."""
    positions = np.empty((len(ground), 3))
    positions[:, :2] = ground
    positions[:, 2] = height
    return positions


def on_ring(count: int, radius: float) -> Real:
    """(count, 2): equally spaced, the first on the x axis."""
    angle = np.arange(count) * (2 * np.pi / count)
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])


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


def split_roles(aps: Real, targets: Real, receive_aps: int) -> tuple[Integers, Integers]:
    """The indices of the transmitters, ascending, and of the receivers, in the order chosen.

    The targets take turns to claim the nearest AP that is still free.
    """
    squared_distance = np.square(targets[:, None] - aps).sum(axis=-1)
    transmits = np.ones(len(aps), dtype=bool)
    receivers = np.empty(receive_aps, dtype=np.intp)
    for turn in range(receive_aps):
        receivers[turn] = nearest = squared_distance[turn % len(targets)].argmin()
        squared_distance[:, nearest] = np.inf
        transmits[nearest] = False
    return transmits.nonzero()[0], receivers


def sight_lines(array: ArrayKind, antennas: int, aps: Real, points: Real) -> tuple[Real, Complex]:
    """The 3-D distances (APs, points) and the steering vectors (APs, points, M)."""
    offset = points - aps[:, None]
    distance = np.sqrt(np.square(offset).sum(axis=-1))
    # A point on the AP itself has no direction, and is taken to be straight below.
    divisor = np.maximum(distance, np.finfo(float).tiny)
    x, y = offset[..., 0] / divisor, offset[..., 1] / divisor
    return distance, steering_toward(array, antennas, x, y)
