"""Detects and locates one target from one receiver's echo, or from a linear report of it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex, Real

#: Of the strongest mode's SNR. Weaker modes are left out of the statistic.
_WEAKEST_MODE = 1e-3
#: Of a covariance's largest eigenvalue. A report has no part in weaker directions.
_NULL = 1e-10


class Detector:
    """For reports (M, T) whose rows have the `covariance` (T, T) when there is no target.

    `steering` (G, M) and `waveforms` (G, N, T) are what a target in each cell would add. For a
    report that is a linear map of the echo, all three have passed through that map.
    """

    def __init__(self, steering: Complex, waveforms: Complex, covariance: Complex) -> None:
        self._whitening = _whitening(covariance)
        cells, transmitters, length = waveforms.shape
        rows = waveforms.reshape(-1, length) @ self._whitening
        self._steering = steering
        self._waveforms = rows.reshape(cells, transmitters, rows.shape[1])
        space_gains, space_modes = np.linalg.eigh(steering.T @ steering.conj() / cells)
        time_gains, time_modes = np.linalg.eigh(rows.T @ rows.conj() / cells)
        self.space_filters = space_modes.conj().T
        self.time_filters = self._whitening @ time_modes.conj()
        snr = np.outer(space_gains, time_gains)
        self.weights = np.where(snr > _WEAKEST_MODE * snr.max(initial=0), snr / (1 + snr), 0.0)
        #: With no target, the statistic is a sum of exponentials with these means.
        self.means = self.weights[self.weights > 0]

    def statistic(self, report: Complex) -> float:
        modes = self.space_filters @ report @ self.time_filters
        return float(np.vdot(modes, self.weights * modes).real)

    def log_likelihoods(self, report: Complex) -> Real:
        """(G,): the log-likelihood ratio of a Swerling 1 target in each cell."""
        beams, filters, penalties = self._search
        outputs = filters @ (beams @ (report @ self._whitening))[:, :, None]
        parts = outputs[:, :, 0].view(float)
        return np.einsum("gn,gn->g", parts, parts) - penalties

    @cached_property
    def _search(self) -> tuple[Complex, Complex, Real]:
        """With Γ = FFᴴ: each cell's bᴴ, its F⁻¹ times the matched filters, and ln det Γ."""
        waveforms = self._waveforms
        del self._waveforms
        if waveforms.shape[1] > waveforms.shape[2]:
            # Only Σ_a x_a x_aᴴ counts, so T waveforms can stand in for any number.
            waveforms = np.linalg.qr(waveforms, mode="r")
        gain = np.square(np.abs(self._steering)).sum(axis=1)[:, None, None]
        matched = waveforms.conj()
        factor = np.linalg.cholesky(
            np.eye(waveforms.shape[1]) + gain * (matched @ waveforms.swapaxes(1, 2))
        )
        penalties = 2 * np.log(np.diagonal(factor, axis1=1, axis2=2).real).sum(axis=1)
        return self._steering.conj(), np.linalg.inv(factor) @ matched, penalties


def _whitening(covariance: Complex) -> Complex:
    """(T, rank): it makes rows of this covariance white."""
    # Noise is the floor of an echo's covariance, however strong the clutter. Only a report that
    # repeats itself has less, and then next to nothing.
    powers, directions = np.linalg.eigh(covariance)
    is_kept = powers > min(_NULL * powers[-1], 0.5)
    return directions[:, is_kept].conj() / np.sqrt(powers[is_kept])


class Belief(NamedTuple):
    """Where a target is thought to be, as an offset from its cue in metres."""

    mean: Real  # (2,)
    covariance: Real  # (2, 2)


def belief(log_likelihoods: Real, offsets: Real, cell_m: float) -> Belief:
    """For a target that was equally likely anywhere in the cells at `offsets` (G, 2)."""
    weights = np.exp(log_likelihoods - log_likelihoods.max())
    weights /= weights.sum()
    mean = weights @ offsets
    spread = offsets - mean
    return Belief(mean, (weights * spread.T) @ spread + np.eye(2) * (cell_m**2 / 12))


def fused(means: Real, covariances: Real, cell_m: float) -> Real:
    """(2,): the receivers' means (R, 2), weighted by their inverse covariances (R, 2, 2)."""
    variances, axes = np.linalg.eigh(covariances)
    # Rounding on the way may have taken a variance under the least that a belief can have.
    precisions = 1 / np.maximum(variances, cell_m**2 / 12)
    information = (axes * precisions[:, None]) @ axes.swapaxes(1, 2)
    return np.linalg.solve(information.sum(axis=0), np.einsum("rij,rj->i", information, means))
