"""What a node expects of the echoes, once it has the precoders."""

from collections.abc import Sequence

import numpy as np

from cfisac_ray.algorithms.sensing.detector import Detector, StackedDetector, own_beams
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Scene

#: What a target in each cell would add at one receiver: steering (G, M) and waveforms (G, N, T).
_Echo = tuple[Complex, Complex]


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
            echoes[target, at] = _covering(np.ascontiguousarray(waveforms[:, at]), own)
            shares[:, target, at] = np.abs(steering[:, at] @ beams[at].T).max(axis=0) ** 2
        shares[target, target] = 0
    return background + np.einsum("qor,ortu->qrtu", shares, echoes)


def _covering(waveforms: Complex, background: Complex) -> Complex:
    """(T, T): the mean covariance of an echo over the cells (G, N, T), raised to cover each one.

    From a single cell, a strong echo fills fewer dimensions than the mean does, and stands out in
    those. So the mean is multiplied by the most that any echo stands over it and the background.
    """
    rows = waveforms.reshape(-1, len(background))
    mean = rows.T @ rows.conj() / len(waveforms)
    whitening = np.linalg.inv(np.linalg.cholesky(background + mean)).T
    white = (rows @ whitening).reshape(waveforms.shape)
    if waveforms.shape[1] > len(background):
        white = white.swapaxes(1, 2)
    peaks = np.linalg.eigvalsh(white @ white.conj().swapaxes(1, 2))[:, -1]
    return mean * max(float(peaks.max()), 1.0)


def echo_detectors(
    scene: Scene, precoders: Complex, receivers: Sequence[int]
) -> list[list[Detector]]:
    """For whole echoes, by target and receiver."""
    targets = range(len(scene.cues))
    paths = [scene.paths(precoders, scene.cells(each), each, receivers) for each in targets]
    detectors: list[list[Detector]] = [[] for _ in targets]
    for at, background in enumerate(scene.covariance(precoders, receivers)):
        echoes = [(steering[:, at], waveforms[:, at]) for steering, waveforms in paths]
        for target, own in enumerate(echoes):
            others = echoes[:target] + echoes[target + 1 :]
            detectors[target].append(
                _among(others, own, background) if others else Detector(*own, background)
            )
    return detectors


def _among(others: Sequence[_Echo], own: _Echo, background: Complex) -> Detector:
    """Another target has its own direction, so it disturbs beams and snapshots jointly."""
    beams = own_beams(*own)

    def stacked(steering: Complex, waveforms: Complex) -> Complex:
        through = (steering @ beams.T)[:, None, :, None] * waveforms[:, :, None]
        return through.reshape(*waveforms.shape[:2], -1)

    background = np.kron(np.eye(len(beams)), background)
    covariance = background + sum(_covering(stacked(*each), background) for each in others)
    return StackedDetector(beams, stacked(*own), covariance)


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


def cell_offsets(scene: Scene) -> Real:
    """(G, 2): from a cue to its cells."""
    return scene.cells()[:, :2] - scene.cues[0, :2]
