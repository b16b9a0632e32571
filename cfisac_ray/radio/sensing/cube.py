"""What a receiver makes of several pulses: a cube with nothing static, and range–Doppler maps."""

from math import ceil, expm1, log1p

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio.sensing.scene import Scene

_LOCKING_STEPS = 3


def projected(echo: Complex, beams: Complex, modes: Complex) -> Complex:
    """(beams, modes, T), from (M, L, T)."""
    return modes.T @ np.tensordot(beams, echo, (0, 0))


def locked(echo: Complex, direct: Complex) -> Complex:
    """(M, L, T), without the receiver's frequency error, which turns the static paths.

    It starts from the turn of the `direct` paths (M, T), or it would lock to a stronger target.
    """
    count = echo.shape[1]
    pulses = np.arange(count) - (count - 1) / 2
    phasors = np.vecdot(_whitened(direct, echo)[:, None], echo).sum(axis=0)
    turn = np.angle(np.vdot(phasors[:-1], phasors[1:]))
    for _ in range(_LOCKING_STEPS):
        echo = echo * np.exp(-1j * turn * pulses)[:, None]
        static = echo.mean(axis=1)
        moving = echo - static[:, None]
        # A strong target would pull the lock, so directions in which something moves count less.
        weighted = _whitened(static, moving)
        weight = np.vdot(weighted, static).real * (pulses @ pulses)
        turn = np.vdot(weighted, pulses @ moving).imag / (weight or 1)
    return echo * np.exp(-1j * turn * pulses)[:, None]


def _whitened(paths: Complex, echo: Complex) -> Complex:
    """(M, T): a filter for these paths, which shuns the directions that are strong in an echo."""
    rows = echo.reshape(len(echo), -1)
    return np.linalg.solve(np.eye(len(echo)) + rows @ rows.conj().T, paths)


def toward_cues(scene: Scene, precoders: Complex) -> Complex:
    """(Q, N, T): what each transmitter sends toward each cue, which is all that a map needs."""
    return np.concatenate([scene.sent(precoders, cue[None], q) for q, cue in enumerate(scene.cues)])


class RangeDoppler:
    """One receiver's maps, by square and transmitter. They have one cell for each step of
    resolution, so the cells are nearly independent. `sent` is from `toward_cues`."""

    def __init__(self, scene: Scene, receiver: int, sent: Complex) -> None:
        squares = range(len(scene.cues))
        lengths = np.array([scene.lengths(scene.outline(q), q, [receiver])[0] for q in squares])
        shortest, longest = lengths.min(axis=(1, 2)), lengths.max(axis=(1, 2))
        step_m = scene.range_step_m
        count = ceil((longest - shortest).max() / step_m + 0.5)
        #: (Q, N, ranges): the lengths of the paths that the cells stand for, in metres.
        self.ranges = shortest[..., None] + (np.arange(count) * step_m if count > 1 else 0)
        count = max(ceil(2 * scene.speed_mps / scene.rate_step_mps), 1)
        #: How fast those paths grow, in m/s.
        self.rates = np.arange(0.5 - count, count) * scene.rate_step_mps
        gates = (sent[:, :, None] * scene.delays(self.ranges)).reshape(-1, scene.snapshots)
        self._gates = _unit(gates).conj()
        self.bins = _unit(scene.doppler(self.rates) @ scene.doppler_modes()).conj()
        self._beams = scene.beams(receiver).shape[1]
        self._dimensions = self._beams * self.bins.shape[1] * scene.snapshots

    def powers(self, cube: Complex) -> Real:
        """(Q, N, ranges, rates), summed over the beams."""
        cells = self._gates @ (self.bins @ cube[: self._beams]).mT
        return np.square(np.abs(cells)).sum(axis=0).reshape(*self.ranges.shape, -1)

    def shares(self, cube: Complex) -> Real:
        """The same, over the cube's energy. With no target, each has a beta law."""
        return self.powers(cube) / (np.vdot(cube, cube).real or 1)

    def threshold(self, false_alarm: float, receivers: int) -> float:
        """The share that any cell of any of the receivers passes with that chance, by Šidák."""
        from scipy.special import betainccinv

        chance = split(false_alarm, self.ranges.size * len(self.rates) * receivers)
        return float(betainccinv(self._beams, self._dimensions - self._beams, chance))


def split(false_alarm: float, tests: int) -> float:
    """The rate of each of so many independent tests, if any may raise the false alarm."""
    return -expm1(log1p(-false_alarm) / tests)


def _unit(rows: Complex) -> Complex:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)
