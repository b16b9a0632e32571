"""Users with U antennas. A drop has a row for each antenna, and user 0's come first.

Nodes see the rows of each user's first d antennas, as K·d ordinary users.
"""

from dataclasses import replace
from math import pi

import numpy as np

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.radio import geometry
from cfisac_ray.radio.drop import Drop
from cfisac_ray.seeding import generator


def rows_of(users: Integers, antennas: int, first: int | None = None) -> Integers:
    """The rows of these users' antennas, or of the `first` few of each."""
    return (users[:, None] * antennas + np.arange(first or antennas)).ravel()


def gain_by_user(drop: Drop) -> Real:
    """(N, K): the mean over each user's antennas."""
    gain, antennas = drop.large_scale_gain, drop.user_antennas
    return gain if antennas == 1 else gain.reshape(len(gain), -1, antennas).mean(axis=-1)


def with_antennas(drop: Drop, antennas: int, seed: int, index: int) -> Drop:
    """A drawn drop, with more antennas beside each user's first, which keeps its channel.

    They stand in a line that points in a random direction, half a wavelength apart. That turns the
    direct rays. Their scatter is independent.
    """
    if drop.user_antennas == antennas:
        return drop
    assert drop.fading is not None
    fading, (realizations, aps, users, _) = drop.fading, drop.channel.shape
    rng = generator(seed, index, "user arrays")
    step = np.exp(1j * pi * geometry.heading_cosines(drop.positions, aps, users, rng))
    fadings = [replace(fading, mean=fading.mean * step[..., None] ** u) for u in range(antennas)]
    channels = [drop.channel]
    for u in range(1, antennas):
        channels.append(fadings[u].draw(generator(seed, index, "fading", 0, u), realizations))

    rows = np.arange(users).repeat(antennas)
    mean = np.stack([each.mean for each in fadings], axis=2).reshape(aps, len(rows), -1)
    scatter = None if fading.scatter is None else fading.scatter[:, rows]
    return replace(
        drop,
        user_antennas=antennas,
        channel=np.stack(channels, axis=3).reshape(realizations, *mean.shape),
        large_scale_gain=drop.large_scale_gain.take(rows, axis=1),
        fading=replace(fading, mean=mean, variance=fading.variance.take(rows, 1), scatter=scatter),
        serving=None if drop.serving is None else drop.serving.take(rows, axis=1),
    )
