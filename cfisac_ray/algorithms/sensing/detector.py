"""Detects and locates one target from one receiver's echo, or from a linear report of it."""

from collections.abc import Iterable
from functools import cached_property
from math import exp, hypot
from typing import NamedTuple

import numpy as np

from cfisac_ray.algorithms.compiled import kernel
from cfisac_ray.arrays import Complex, Real

#: Of the strongest mode's SNR. Weaker modes are left out of the statistic.
_WEAKEST_MODE = 1e-3
#: Of a covariance's largest eigenvalue. A report has no part in weaker directions.
_NULL = 1e-10
#: A search is bound by the memory that its filters take. Up to this SNR, single precision halves
#: that, and leaves a log-likelihood within 0.01 and usually within 0.0001.
_SINGLE_PRECISION_SNR = 1e4
#: Of the beams that are whitened together, whose cost grows as the cube of this.
_MOST_STACKED_SAMPLES = 256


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
        self._waveforms: Complex = rows.reshape(cells, transmitters, rows.shape[1])
        space_gains, space_modes = np.linalg.eigh(steering.T @ steering.conj() / cells)
        time_gains, time_modes = np.linalg.eigh(rows.T @ rows.conj() / cells)
        self.space_filters = space_modes.conj().T
        self.time_filters = self._whitening @ time_modes.conj()
        snr = np.outer(space_gains, time_gains)
        self._precision = np.float32 if snr.sum() < _SINGLE_PRECISION_SNR else np.float64
        self.weights = np.where(snr > _WEAKEST_MODE * snr.max(initial=0), snr / (1 + snr), 0.0)
        #: With no target, the statistic is a sum of exponentials with these means.
        self.means = self.weights[self.weights > 0]

    def statistic(self, report: Complex) -> float:
        modes = self.space_filters.dot(report).dot(self.time_filters)
        return float(np.vdot(modes, self.weights * modes).real)

    def log_likelihoods(self, report: Complex) -> Real:
        """(G,): the log-likelihood ratio of a Swerling 1 target in each cell."""
        beams, filters, penalties = self._search
        white = self._whitening.T.dot(report.T).view(float).astype(self._precision)
        beamed = white.dot(beams).reshape(len(white), 2, len(penalties))
        return _filtered_energies(filters, beamed) - penalties

    @cached_property
    def _search(self) -> tuple[Real, Real, Real]:
        """With Γ = FFᴴ: each cell's bᴴ, its F⁻¹ times the matched filters, and ln det Γ."""
        waveforms = self._waveforms
        del self._waveforms
        if waveforms.shape[1] > waveforms.shape[2]:
            # Only Σ_a x_a x_aᴴ counts, so T waveforms can stand in for any number.
            waveforms = np.asarray(np.linalg.qr(waveforms, mode="r"))
        gain = np.square(np.abs(self._steering)).sum(axis=1)[:, None, None]
        matched = waveforms.conj()
        factor = np.linalg.cholesky(
            np.eye(waveforms.shape[1]) + gain * (matched @ waveforms.swapaxes(1, 2))
        )
        penalties = 2 * np.log(np.diagonal(factor, axis1=1, axis2=2).real).sum(axis=1)
        # In real numbers: a row for the real part of each antenna's sample, and one for the other.
        beams = _by_parts(self._steering.conj()[..., None] * (1, 1j), self._precision).reshape(
            -1, 2 * len(gain)
        )
        filters = _by_parts(np.linalg.inv(factor) @ matched, self._precision)
        return beams, filters, penalties


class StackedDetector(Detector):
    """For an echo whose disturbance depends on direction. It puts the samples of K orthonormal
    `beams` (K, M) end to end, as they are in `waveforms` (G, N, KT) and `covariance` (KT, KT)."""

    def __init__(self, beams: Complex, waveforms: Complex, covariance: Complex) -> None:
        super().__init__(np.ones((len(waveforms), 1), complex), waveforms, covariance)
        self._beams = beams

    def statistic(self, report: Complex) -> float:
        return super().statistic((self._beams @ report).reshape(1, -1))

    def log_likelihoods(self, report: Complex) -> Real:
        return super().log_likelihoods((self._beams @ report).reshape(1, -1))


def own_beams(steering: Complex, waveforms: Complex) -> Complex:
    """(K, M): the strongest spatial modes of a square, as rows."""
    gains, modes = np.linalg.eigh(steering.T @ steering.conj())
    most = max(_MOST_STACKED_SAMPLES // waveforms.shape[-1], 1)
    return modes.conj().T[gains > _WEAKEST_MODE * gains[-1]][-most:]


def _whitening(covariance: Complex) -> Complex:
    """(T, rank): it makes rows of this covariance white."""
    # Noise is the floor of an echo's covariance, however strong the clutter. Only a report that
    # repeats itself has less, and then next to nothing.
    powers, directions = np.linalg.eigh(covariance)
    is_kept = powers > min(_NULL * powers[-1], 0.5)
    return directions[:, is_kept].conj() / np.sqrt(powers[is_kept])


class Belief(NamedTuple):
    """Where a target is thought to be: its offset from the cue in metres, and the covariance."""

    x: float
    y: float
    xx: float
    xy: float
    yy: float


def belief(log_likelihoods: Real, offsets: Real, cell_m: float) -> Belief:
    """For a target that was equally likely anywhere in the cells at `offsets` (G, 2)."""
    x, y, xx, xy, yy = _moments(log_likelihoods, offsets)
    return Belief(x, y, xx + cell_m**2 / 12, xy, yy + cell_m**2 / 12)


def fused(beliefs: Iterable[Belief], cell_m: float) -> Real:
    """(2,): the receivers' offsets, weighted by their inverse covariances."""
    least = cell_m**2 / 12
    jxx = jxy = jyy = pull_x = pull_y = 0.0
    for x, y, xx, xy, yy in beliefs:
        # Rounding on the way may have taken a variance under the least that a belief can have.
        if (lack := least - ((xx + yy) / 2 - hypot((xx - yy) / 2, xy))) > 0:
            xx, yy = xx + lack, yy + lack
        determinant = xx * yy - xy**2
        jxx, jxy, jyy = jxx + yy / determinant, jxy - xy / determinant, jyy + xx / determinant
        pull_x += (yy * x - xy * y) / determinant
        pull_y += (xx * y - xy * x) / determinant
    return np.array([jyy * pull_x - jxy * pull_y, jxx * pull_y - jxy * pull_x]) / (
        jxx * jyy - jxy**2
    )


def _by_parts(array: Complex, dtype: type) -> Real:
    """(..., 2, G) from (G, ...): real and imaginary parts, for kernels that span the cells."""
    parts = np.ascontiguousarray(array)[..., None].view(float)
    return np.ascontiguousarray(np.moveaxis(parts, 0, -1), dtype)


@kernel
def _filtered_energies(filters: Real, samples: Real) -> Real:
    """(G,): Σ_n |Σ_t filters[n, t]·samples[t]|² in each cell, from (N, T, 2, G) and (T, 2, G)."""
    cells = samples.shape[2]
    real, imaginary = np.zeros(cells, samples.dtype), np.zeros(cells, samples.dtype)
    energies = np.zeros(cells)
    for n in range(filters.shape[0]):
        for t in range(filters.shape[1]):
            for cell in range(cells):
                a, b = filters[n, t, 0, cell], filters[n, t, 1, cell]
                x, y = samples[t, 0, cell], samples[t, 1, cell]
                real[cell] += a * x - b * y
                imaginary[cell] += a * y + b * x
        for cell in range(cells):
            energies[cell] += real[cell] ** 2 + imaginary[cell] ** 2
            real[cell] = imaginary[cell] = 0
    return energies


@kernel
def _moments(log_weights: Real, places: Real) -> tuple[float, float, float, float, float]:
    """Of the `places` (G, 2), weighted: the means of x and y, and their covariances xx, xy, yy."""
    largest = log_weights.max()
    total = x = y = xx = xy = yy = 0.0
    for cell in range(len(places)):
        weight, across, up = exp(log_weights[cell] - largest), places[cell, 0], places[cell, 1]
        total += weight
        x += weight * across
        y += weight * up
        xx += weight * across * across
        xy += weight * across * up
        yy += weight * up * up
    x, y = x / total, y / total
    return x, y, xx / total - x * x, xy / total - x * y, yy / total - y * y
