"""What the echoes of a target allow, whatever the scheme: its SCNR and its Fisher matrix."""

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio.sensing.scene import Scene, path_slopes

#: Of the better direction's information. Less is rounding error.
_UNOBSERVED = 1e-10


def scnr(scene: Scene, precoders: Complex, target: int) -> Real:
    """(R,), linear, at the cue."""
    waveforms = scene.paths(precoders, scene.cues[target][None], target).waveforms[0]
    white = waveforms @ _whitening(scene, precoders)
    return np.square(np.abs(white)).sum(axis=(1, 2))


def fisher(scene: Scene, precoders: Complex, point: Real, target: int) -> Real:
    """(2, 2), in 1/m²: the information on x and y of a Swerling 1 target at `point` (3,).

    A receiver's whitened echo has the covariance V = I + AAᴴ, where A has a column b ⊗ x for each
    transmitter. With D_i its derivatives and P = V⁻¹, the Slepian–Bangs formula becomes
    J_ik = 2 Re tr(AᴴPD_i AᴴPD_k + D_iᴴPD_k AᴴPA), which needs N × N matrices alone.
    """
    whitening = _whitening(scene, precoders)
    paths = scene.paths(precoders, point[None], target)
    slopes = path_slopes(scene, precoders, point, target)
    information = np.zeros((2, 2))
    for receiver, whiten in enumerate(whitening):
        b, x = paths.steering[0, receiver], paths.waveforms[0, receiver] @ whiten
        db, dx = slopes.steering[:, receiver], slopes.waveforms[:, receiver] @ whiten
        a = np.kron(b, x).T
        d = [(np.kron(db[i], x) + np.kron(b, dx[i])).T for i in range(2)]
        gram, cross = a.conj().T @ a, [a.conj().T @ each for each in d]
        inverse = np.linalg.inv(np.eye(len(gram)) + gram)
        apa, apd = inverse @ gram, [inverse @ each for each in cross]
        for i, k in np.ndindex(2, 2):
            dpd = d[i].conj().T @ d[k] - cross[i].conj().T @ apd[k]
            information[i, k] += 2 * (apd[i] * apd[k].T + dpd * apa.T).sum().real
    return information


def position_bound(information: Real) -> float:
    """√tr J⁻¹ in metres; infinite where the echoes say nothing of one direction."""
    worse, better = np.linalg.eigvalsh(information)
    return float(np.sqrt(1 / worse + 1 / better)) if worse > _UNOBSERVED * better > 0 else np.inf


def _whitening(scene: Scene, precoders: Complex) -> Complex:
    """(R, T, T): L⁻ᵀ, which whitens rows of T samples."""
    return np.linalg.inv(np.linalg.cholesky(scene.covariance(precoders))).swapaxes(1, 2)
