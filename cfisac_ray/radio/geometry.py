"""Where things stand and how they see each other. A position is (x, y, height) in metres."""

import numpy as np

from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.radio.antenna_arrays import ArrayKind, steering_toward
from cfisac_ray.radio.drop import Positions


def at_height(ground: Real, height: float) -> Real:
    """(..., 3) from rows of (x, y)."""
    positions = np.empty((*ground.shape[:-1], 3))
    positions[..., :2] = ground
    positions[..., 2] = height
    return positions


def split_roles(
    aps: Real, targets: Real, receive_aps: int | tuple[int, ...] | str, period: float | None = None
) -> tuple[Integers, Integers]:
    """The indices of the transmitters, ascending, and of the receivers, in the order chosen.

    For a count, the targets take turns to claim the nearest AP that is still free. With "all",
    every AP is both. `targets` may have a first axis of drops, and the indices then have it too.
    """
    distance = distances(targets, aps, period)
    *drops, target_count, ap_count = distance.shape
    if not isinstance(receive_aps, int):
        everyone = np.arange(ap_count)
        listed = everyone if isinstance(receive_aps, str) else np.array(receive_aps, np.intp)
        others = everyone if isinstance(receive_aps, str) else np.delete(everyone, listed)
        return np.tile(others, (*drops, 1)), np.tile(listed, (*drops, 1))
    is_free = np.ones((*drops, ap_count), dtype=bool)
    receivers = np.empty((*drops, receive_aps), dtype=np.intp)
    for turn in range(receive_aps):
        to_free = np.where(is_free, distance[..., turn % target_count, :], np.inf)
        receivers[..., turn] = to_free.argmin(axis=-1)
        is_free &= np.arange(ap_count) != receivers[..., turn, None]
    return is_free.nonzero()[-1].reshape(*drops, -1), receivers


def offsets(starts: Real, ends: Real, period: float | None = None) -> Real:
    """(..., starts, ends, ·). With a `period`, the ground is a square whose opposite edges meet."""
    offset = ends[..., None, :, :] - starts[..., None, :]
    if period is not None:
        offset[..., :2] -= period * np.round(offset[..., :2] / period)
    return offset


def distances(starts: Real, ends: Real, period: float | None = None) -> Real:
    """(..., starts, ends). Rows of (x, y) alone give distances along the ground."""
    return np.sqrt(np.square(offsets(starts, ends, period)).sum(axis=-1))


def heading_cosines(
    positions: Positions | None, aps: int, users: int, rng: np.random.Generator
) -> Real:
    """(N, K): of the angle between a random heading of each user and its direction to each AP."""
    headings = rng.uniform(0, 2 * np.pi, users)
    if positions is None:
        return np.cos(rng.uniform(0, 2 * np.pi, (aps, users)) - headings)
    offset = positions.aps[:, None] - positions.users
    ahead = offset[..., 0] * np.cos(headings) + offset[..., 1] * np.sin(headings)
    return ahead / np.maximum(np.linalg.norm(offset, axis=-1), np.finfo(float).tiny)


def sight_lines(array: ArrayKind, antennas: int, aps: Real, points: Real) -> tuple[Real, Complex]:
    """The 3-D distances (APs, points) and the steering vectors (APs, points, M)."""
    return along(array, antennas, offsets(aps, points))


def along(array: ArrayKind, antennas: int, offset: Real) -> tuple[Real, Complex]:
    """The lengths (...) of the vectors `offset` (..., 3), and steering vectors (..., M) on them."""
    distance = np.sqrt(np.square(offset).sum(axis=-1))
    # A point on the AP itself has no direction, and is taken to be straight below.
    divisor = np.maximum(distance, np.finfo(float).tiny)
    x, y = offset[..., 0] / divisor, offset[..., 1] / divisor
    return distance, steering_toward(array, antennas, x, y)
