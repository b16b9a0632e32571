"""What an AP knows and measures in the CORDIS protocols, in their authors' units: P = σ² = 1."""

from collections.abc import Sequence
from math import sqrt

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import Local
from cfisac_ray.radio.beams import unit

# Both are shares of the mean eigenvalue of the Gram matrix that they load.
USER_LOADING = 0.01
SENSING_LOADING = 0.001

CLUTTER = "clutter_covariance"
_CLUTTER_TOLERANCE = 1e-5  # relative, and wide enough for a matrix stored in single precision


class ApView:
    def __init__(self, local: Local, target_weights: Sequence[float] | None) -> None:
        users, antennas = local.channel.shape
        snr = local.max_power / local.noise_power
        weights = np.divide(target_weights, np.mean(target_weights)) if target_weights else 1.0
        self._steering = np.sqrt(weights).reshape(-1, 1) * local.steering
        self.channel: Complex = local.channel * sqrt(snr)  # (K, M): H
        #: (K, M, M): R̃. It is (0, M, M) if the channel is known exactly.
        self.error_covariance: Complex = np.zeros((0, antennas, antennas), complex)
        if local.error_variance.any():
            self.error_covariance = local.error_covariance * snr
        self.echo_rows: Complex = np.sqrt(snr * local.sensing_gain)[:, None] * self._steering.conj()
        self.clutter = _clutter(local)  # (M, M): C
        #: Which of the K + Q columns this AP may use.
        self.is_used = np.ones(users + len(local.steering), bool)
        self.is_used[:users] = False
        self.is_used[local.served_users] = True

    def split_beams(self) -> tuple[Complex, Complex]:
        """W_c (M, K) and W_s (M, Q), each at unit norm or zero.

        Under clusters both still spare every user, whether this AP serves it or not.
        """
        users, antennas = self.channel.shape
        gram = self.channel.conj().T @ self.channel
        gain = gram.trace().real
        if gain == 0:
            return np.zeros((antennas, users), complex), unit(self._steering.T)
        loading = USER_LOADING * gain / antennas * np.eye(antennas)
        loaded = gram + self.error_covariance.sum(axis=0) + loading
        for_users = np.linalg.solve(loaded, self.channel.conj().T) * self.is_used[:users]
        for_targets = self._steering.T - self.channel.conj().T @ np.linalg.solve(
            self.channel @ self.channel.conj().T + SENSING_LOADING * gain / users * np.eye(users),
            self.channel @ self._steering.T,
        )
        return unit(for_users), unit(for_targets)

    def error_power(self, beams: Complex) -> Real:
        """(K,): tr(WᴴR̃_uW), what each user receives of `beams` through the estimation error."""
        if not len(self.error_covariance):
            return np.zeros(len(self.channel))
        through_errors = (self.error_covariance @ beams).reshape(len(self.channel), -1)
        return np.maximum((through_errors @ beams.conj().ravel()).real, 0)

    def echo_power(self, beams: Complex) -> float:
        """The weighted sum of this AP's parts of the targets' sensing SNRs."""
        echoes = self.echo_rows @ beams
        return float(np.vdot(echoes, echoes).real)

    def clutter_power(self, beams: Complex) -> float:
        return float(np.vdot(beams, self.clutter @ beams).real)


def _clutter(local: Local) -> Complex:
    """At a trace of M, like the authors' correlation matrix, so that its units do not matter."""
    antennas = local.channel.shape[1]
    shape = (antennas, antennas)
    if CLUTTER not in local.extras:
        return np.zeros(shape, complex)
    clutter = np.asarray(local.extras[CLUTTER], complex)
    if clutter.shape != shape:
        raise ValueError(f"extras[{CLUTTER!r}] must be {shape} for each AP, not {clutter.shape}")
    tolerance = _CLUTTER_TOLERANCE * np.linalg.norm(clutter)
    is_hermitian = np.linalg.norm(clutter - clutter.conj().T) <= tolerance
    if not is_hermitian or np.linalg.eigvalsh(clutter)[0] < -tolerance:
        raise ValueError(f"extras[{CLUTTER!r}] must be finite, Hermitian and positive semidefinite")
    return clutter * antennas / (clutter.trace().real or 1)
