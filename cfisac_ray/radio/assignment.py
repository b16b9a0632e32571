"""Which pilot each user sends, and which APs serve it. Gains are (N, K)."""

import numpy as np

from cfisac_ray.arrays import Booleans, Integers, Real
from cfisac_ray.radio import geometry
from cfisac_ray.radio.drop import Positions
from cfisac_ray.radio.settings import PilotSettings

# Of a gain: far more than its rounding, and far less than any real difference.
_TIE_BREAK = 1e-9


def assign_pilots(
    gain: Real, settings: PilotSettings, rng: np.random.Generator, antennas: int = 1
) -> Integers:
    """(K·U,), each below `settings.length`, from the gains (N, K·U) of the users' U `antennas`.

    A user's pilots differ, and do not depend on later users.
    """
    rows, length = gain.shape[1], settings.length
    if isinstance(settings.assignment, tuple):
        return np.array(settings.assignment, np.intp)
    if settings.assignment == "random":
        first = np.array(rng.random(rows // antennas) * length, np.intp)
        return (first[:, None] + np.arange(antennas)).ravel() % length
    pilots = np.arange(rows) % length
    if settings.assignment == "greedy":
        # A late user takes the pilot that is quietest at its strongest AP.
        for row in range(length, rows):
            heard = np.bincount(pilots[:row], weights=gain[gain[:, row].argmax(), :row])
            heard[pilots[row - row % antennas : row]] = np.inf
            pilots[row] = heard.argmin()
    return pilots


def pilot_clusters(gain: Real, pilots: Integers, positions: Positions | None = None) -> Booleans:
    """(N, K): an AP serves the user it hears best on each pilot, and those who hear it best.

    `pilots` (K·U,) are those of the users' antennas.
    """
    aps, users = gain.shape
    gain = _without_ties(gain, positions)
    serving = np.zeros(gain.shape, dtype=bool)
    serving[gain.argmax(axis=0), np.arange(users)] = True
    for pilot in np.unique(pilots):
        holders = np.flatnonzero(pilots == pilot) // (len(pilots) // users)
        serving[np.arange(aps), holders[gain[:, holders].argmax(axis=1)]] = True
    return serving


def serving_mask(
    gain: Real, serving_aps: int | None, positions: Positions | None = None
) -> Booleans:
    """(N, K): whether an AP is among a user's strongest."""
    if serving_aps is None:
        return np.ones(gain.shape, dtype=bool)
    strongest = np.argsort(-_without_ties(gain, positions), axis=0, kind="stable")[:serving_aps]
    mask = np.zeros(gain.shape, dtype=bool)
    np.put_along_axis(mask, strongest, True, axis=0)
    return mask


def _without_ties(gain: Real, positions: Positions | None) -> Real:
    """Of equal gains, the shorter link comes out ahead."""
    if positions is not None:
        distance = geometry.distances(positions.aps, positions.users)
    else:
        # As if APs and users stood evenly on a ring, so that the first APs do not serve everyone.
        aps, users = gain.shape
        distance = (np.arange(aps)[:, None] - np.arange(users) * aps // users) % aps
    return gain * (1 - _TIE_BREAK * distance / max(distance.max(), 1))
