"""A Kalman filter for each target, which takes it to move at a nearly constant velocity."""

import numpy as np

from cfisac_ray.algorithms.sensing.estimator import Found
from cfisac_ray.arrays import Real
from cfisac_ray.nodes import Scene
from cfisac_ray.radio.sensing.matching import match

#: The standard deviation of the acceleration that it allows for.
_ACCELERATION_M_S2 = 1.0
#: An entry agrees with its track up to this squared Mahalanobis distance.
_GATE = 40


class Tracker:
    """States are x, y, vx and vy. Each track begins at its cue, and knows no velocity."""

    def __init__(self, scene: Scene, slot_s: float) -> None:
        self._reach_m = 2 * scene.search_m
        self._vague = np.diag(np.repeat([scene.search_m, scene.speed_mps], 2) ** 2.0)
        self._means = np.pad(scene.cues[:, :2], [(0, 0), (0, 2)])
        self._spreads = np.array([self._vague] * len(scene.cues))
        self._motion = np.kron([[1, slot_s], [0, 1]], np.eye(2))
        self._swerve = scene.speed_mps**2 * self._motion[:, 2:] @ self._motion[:, 2:].T
        push = _ACCELERATION_M_S2 * np.array([slot_s**2 / 2, slot_s])
        self._jolts = np.kron(np.outer(push, push), np.eye(2))

    def update(self, found: Found) -> Real:
        """(n, 4): the entries, each as its track has it if it belongs to one."""
        size = found.states.shape[1]
        states = np.pad(found.states, [(0, 0), (0, 4 - size)])
        tracks, entries, _ = match(self._means[:, :2], states[:, :2], self._reach_m)
        for track, entry in zip(tracks, entries, strict=True):
            mean, spread = self._means[track], self._spreads[track]
            measured, noise = found.states[entry], found.covariances[entry]
            if not _agrees(mean, spread, measured, noise):
                # Near the notch a look's velocity can be far off, so trust the positions alone.
                spread, measured, noise = spread + self._swerve, measured[:2], noise[:2, :2]
            if not _agrees(mean, spread, measured, noise):
                mean, spread = states[entry], self._vague
            self._means[track], self._spreads[track] = updated(mean, spread, measured, noise)
        states[entries] = self._means[tracks]
        return states

    def predict(self) -> Real:
        """Moves on by a slot. Returns the positions (Q, 2)."""
        self._means = self._means @ self._motion.T
        self._spreads = self._motion @ self._spreads @ self._motion.T + self._jolts
        return self._means[:, :2]


def _agrees(mean: Real, spread: Real, measured: Real, noise: Real) -> bool:
    size = len(measured)
    gap = measured - mean[:size]
    return bool(gap @ np.linalg.solve(spread[:size, :size] + noise, gap) < _GATE)


def updated(mean: Real, spread: Real, measured: Real, noise: Real) -> tuple[Real, Real]:
    """A Gaussian belief, once the first entries of its state have been measured."""
    size = len(measured)
    gain = np.linalg.solve(spread[:size, :size] + noise, spread[:size]).T
    return mean + gain @ (measured - mean[:size]), spread - gain @ spread[:size]
