"""Which pilot each user sends, and which APs serve it. Gains are (N, K)."""

import numpy as np

from cfisac_ray.arrays import Booleans, Integers, Real
from cfisac_ray.radio import geometry
from cfisac_ray.radio.drop import Positions
from cfisac_ray.radio.settings import PilotSettings

# Of a gain: far more than its rounding, and far less than any real difference.
_TIE_BREAK = 1e-9


def assign_pilots(gain: Real, settings: PilotSettings, rng: np.random.Generator) -> Integers:
    """(K,), each below `settings.length`. A user's pilot does not depend on later users."""
    users, length = gain.shape[1], settings.length
    if isinstance(settings.assignment, tuple):
        return np.array(settings.assignment, np.intp)
    if settings.assignment == "random":
        return np.array(rng.random(users) * length, np.intp)
    pilots = np.arange(users) % length
    if settings.assignment == "greedy":
        # A late user takes the pilot that is quietest at its strongest AP.
        for user in range(length, users):
            heard = gain[gain[:, user].argmax(), :user]
            pilots[user] = np.bincount(pilots[:user], weights=heard).argmin()
    return pilots


def pilot_clusters(gain: Real, pilots: Integers, positions: Positions | None = None) -> Booleans:
    """(N, K): an AP serves the user it hears best on each pilot, and those who hear it best."""
    aps, users = gain.shape
    gain = _without_ties(gain, positions)
    serving = np.zeros(gain.shape, dtype=bool)
    serving[gain.argmax(axis=0), np.arange(users)] = True
    for pilot in np.unique(pilots):
        holders = np.flatnonzero(pilots == pilot)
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
