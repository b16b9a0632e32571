"""A drop's channel over consecutive slots."""

from dataclasses import replace
from math import pi, sqrt

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.fading import complex_normal
from cfisac_ray.seeding import generator

#: Over drops, the autocorrelation is J₀ at every lag. Within one drop it is so up to a lag of about
#: 15 Doppler periods, and is off by about 0.1 beyond. An odd count gives every ray its own shift.
_RAYS = 127


def in_slots(
    drop: Drop, slots: int, doppler_hz: float, slot_s: float, seed: int, index: int
) -> Drop:
    """The drop with its channel at the start of each slot, and at the end of each.

    A channel that a file or a plug-in supplies has one more realization than there are slots.
    """
    if drop.is_supplied:
        estimate = None if drop.estimate is None else drop.estimate[:-1]
        return replace(
            drop, channel=drop.channel[:-1], estimate=estimate, slot_ends=drop.channel[1:]
        )
    assert drop.fading is not None
    phase = 2 * pi * doppler_hz * slot_s * np.arange(slots + 1)  # at the largest shift
    white = _scatter(generator(seed, index, "evolution"), phase, drop.fading.mean.shape)
    cosines = _ray_cosines(drop, generator(seed, index, "headings"))
    turn = np.exp(1j * phase[:, None, None] * cosines)
    channel = drop.fading.from_white(white, turn)
    return replace(drop, channel=channel[:-1], slot_ends=channel[1:], ray_turn=turn[:-1])


def _scatter(rng: np.random.Generator, phase: Real, shape: tuple[int, ...]) -> Complex:
    """(times, N, K, M): independent Gaussian processes of unit power, after Clarke's model.

    Each is a sum of rays with Gaussian weights, from evenly spaced directions at a random offset.
    """
    directions = 2 * pi * (np.arange(_RAYS) + rng.random()) / _RAYS
    rays = np.exp(1j * np.outer(phase, np.cos(directions))) / sqrt(_RAYS)
    aps, users, antennas = shape
    white = np.empty((len(phase), *shape), complex)
    for ap, user in np.ndindex(aps, users):  # so that few weights are held at once
        white[:, ap, user] = rays @ complex_normal(rng, (_RAYS, antennas))
    return white


def _ray_cosines(drop: Drop, rng: np.random.Generator) -> Real:
    """(N, K): of the angle between each user's random heading and its direction to each AP."""
    aps, users = drop.large_scale_gain.shape
    headings = rng.uniform(0, 2 * pi, users)
    if drop.positions is None:
        return np.cos(rng.uniform(0, 2 * pi, (aps, users)) - headings)
    offset = drop.positions.aps[:, None] - drop.positions.users
    along = offset[..., 0] * np.cos(headings) + offset[..., 1] * np.sin(headings)
    return along / np.maximum(np.linalg.norm(offset, axis=-1), np.finfo(float).tiny)
