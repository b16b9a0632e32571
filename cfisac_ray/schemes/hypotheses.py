"""What a node expects of the echoes, once it has the precoders."""

from collections.abc import Sequence

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Scene
from cfisac_ray.schemes.detector import Detector


def disturbances(scene: Scene, precoders: Complex, receivers: Sequence[int]) -> Complex:
    """(Q, receivers, T, T): the covariance that each target is tested against.

    Any other target may be there too. Its echo, averaged over its square, counts as if it came
    from every direction, which errs toward fewer false alarms.
    """
    background, targets = scene.covariance(precoders, receivers), range(len(scene.cues))
    if len(targets) == 1:
        return background[None]
    echoes = np.empty((len(targets), *background.shape), complex)
    for target in targets:
        cells = scene.cells(target)
        waveforms = scene.paths(precoders, cells, target, receivers).waveforms
        rows = waveforms.swapaxes(0, 1).reshape(len(receivers), -1, scene.snapshots)
        echoes[target] = rows.swapaxes(1, 2) @ rows.conj() / len(cells)
    return np.array([background + np.delete(echoes, own, 0).sum(axis=0) for own in targets])


def echo_detectors(
    scene: Scene, precoders: Complex, receivers: Sequence[int]
) -> list[list[Detector]]:
    """For whole echoes, by target and receiver."""
    detectors = []
    for target, covariances in enumerate(disturbances(scene, precoders, receivers)):
        steering, waveforms = scene.paths(precoders, scene.cells(target), target, receivers)
        own = zip(steering.swapaxes(0, 1), waveforms.swapaxes(0, 1), covariances, strict=True)
        detectors.append([Detector(*each) for each in own])
    return detectors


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
