"""Tests for the schemes that cannot fit several targets, to which the others are clutter."""

from collections.abc import Sequence

import numpy as np

from cfisac_ray.algorithms.sensing.detector import WEAKEST_MODE, Detector
from cfisac_ray.arrays import Complex
from cfisac_ray.nodes import Scene
from cfisac_ray.radio.sensing.view import whitening

#: Of the beams that are whitened together, whose cost grows as the cube of this.
_MOST_STACKED_SAMPLES = 256


def beam_disturbances(scene: Scene, precoders: Complex, receivers: Sequence[int]) -> Complex:
    """(Q, receivers, T, T): the covariance that the beam toward each cue is tested against.

    Any other target may be there too, so the most of its echo that the beam can let through counts.
    """
    background, targets = scene.covariance(precoders, receivers), range(len(scene.cues))
    if len(targets) == 1:
        return background[None]
    echoes = np.empty((len(targets), *background.shape), complex)
    # By the target that is tested, the one that disturbs it, and the receiver.
    shares = np.ones((len(targets), *echoes.shape[:2]))
    beams = [cue_beams(scene, receiver) for receiver in receivers]
    for target in targets:
        steering, waveforms = scene.paths(precoders, scene.cells(target), target, receivers)
        for at, own in enumerate(background):
            echoes[target, at] = _covering(
                np.ones((len(steering), 1), complex), waveforms[:, at], own
            )
            shares[:, target, at] = np.abs(steering[:, at] @ beams[at].T).max(axis=0) ** 2
        shares[target, target] = 0
    return background + np.einsum("qor,ortu->qrtu", shares, echoes)


def _mean_covariance(gains: Complex, waveforms: Complex) -> Complex:
    """(KT, KT): over the cells, of an echo whose K beams are put end to end. `gains` (G, K) are
    the beams', and `waveforms` are (G, N, T)."""
    in_space, in_time = gains[:, :, None] * gains.conj()[:, None], waveforms.mT @ waveforms.conj()
    mean = np.tensordot(in_space, in_time, (0, 0)).swapaxes(1, 2) / len(gains)
    return mean.reshape(2 * [gains.shape[1] * waveforms.shape[2]])


def _covering(gains: Complex, waveforms: Complex, background: Complex) -> Complex:
    """That mean, raised to cover each cell.

    From a single cell, a strong echo fills fewer dimensions than the mean does, and stands out in
    those. So the mean is multiplied by the most that any echo stands over it and the background.
    """
    mean, (beams, length) = _mean_covariance(gains, waveforms), (gains.shape[1], waveforms.shape[2])
    inverse = np.linalg.inv(background + mean).conj().reshape(beams, length, beams, length)
    in_space = gains[:, :, None] * gains.conj()[:, None]
    grams = waveforms @ np.tensordot(in_space, inverse, ((1, 2), (0, 2))) @ waveforms.conj().mT
    return mean * max(float(np.linalg.eigvalsh(grams)[:, -1].max()), 1.0)


class EchoTest:
    """Of one receiver's whole echo, for one target. Another has its own direction, so it disturbs
    beams and snapshots jointly: the strongest beams of the square are whitened end to end."""

    def __init__(self, scene: Scene, precoders: Complex, receiver: int, target: int) -> None:
        (background,) = scene.covariance(precoders, [receiver])
        others = [
            [each[:, 0] for each in scene.paths(precoders, scene.cells(q), q, [receiver])]
            for q in range(len(scene.cues))
        ]
        steering, waveforms = others.pop(target)
        self._beams = None
        if not others:
            self._filters = whitening(background)
            self.detector = Detector.of_cells(steering, waveforms @ self._filters)
            return
        gains, modes = np.linalg.eigh(steering.T @ steering.conj())
        most = max(_MOST_STACKED_SAMPLES // scene.snapshots, 1)
        self._beams = beams = modes.conj().T[gains > WEAKEST_MODE * gains[-1]][-most:]
        background = np.kron(np.eye(len(beams)), background)
        clutter = sum(_covering(b @ beams.T, x, background) for b, x in others)
        self._filters = filters = whitening(background + clutter)
        own = filters.T @ _mean_covariance(steering @ beams.T, waveforms) @ filters.conj()
        self.detector = Detector(np.ones((1, 1), complex), own)

    def statistic(self, echo: Complex) -> float:
        rows = echo if self._beams is None else (self._beams @ echo).reshape(1, -1)
        return self.detector.statistic(rows @ self._filters)


def cue_beams(scene: Scene, receiver: int) -> Complex:
    """(Q, M): bᴴ toward each cue."""
    beams = [scene.steering(cue[None], q, [receiver])[0, 0] for q, cue in enumerate(scene.cues)]
    return np.conj(beams)


def cue_filters(
    scene: Scene, precoders: Complex, receiver: int, target: int, covariance: Complex
) -> Complex:
    """(T, N): the filters (C⁻¹x_a)* that are matched to a target at its cue."""
    waveforms = scene.paths(precoders, scene.cues[target][None], target, [receiver]).waveforms
    return np.linalg.solve(covariance, waveforms[0, 0].T).conj()
