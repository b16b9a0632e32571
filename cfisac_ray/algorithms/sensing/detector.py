"""Tests for one target and weighs its cells, from one receiver's report in white noise."""

from collections.abc import Iterable
from math import exp, hypot
from typing import NamedTuple

import numpy as np

from cfisac_ray.algorithms.compiled import kernel
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio.sensing.view import View

#: Of the strongest mode's SNR. Weaker modes are left out of the statistic.
_WEAKEST_MODE = 1e-3
#: A search is bound by the memory that its filters take. Up to this SNR, single precision halves
#: that, and leaves a log-likelihood within 0.01 and usually within 0.0001.
_SINGLE_PRECISION_SNR = 1e4
#: Of a covariance's larger variance. A smaller one is what rounding on the way has left.
_THINNEST = 1e-6


class Detector:
    """For reports (M, T) to which a target adds the Kronecker product of two covariances."""

    def __init__(self, in_space: Complex, in_time: Complex) -> None:
        space_gains, space_modes = np.linalg.eigh(in_space)
        time_gains, time_modes = np.linalg.eigh(in_time)
        self.space_filters, self.time_filters = space_modes.conj().T, time_modes.conj()
        snr = np.outer(space_gains, time_gains)
        self.weights = np.where(snr > _WEAKEST_MODE * snr.max(initial=0), snr / (1 + snr), 0.0)
        #: With no target, the statistic is a sum of exponentials with these means.
        self.means = self.weights[self.weights > 0]

    @classmethod
    def of_cells(cls, steering: Complex, waveforms: Complex) -> "Detector":
        """`steering` (G, M) and `waveforms` (G, N, T) are what a target in each cell would add."""
        cells, transmitters, length = waveforms.shape
        rows = waveforms.reshape(cells * transmitters, length)
        return cls(steering.T @ steering.conj() / cells, rows.T @ rows.conj() / cells)

    def statistic(self, report: Complex) -> float:
        modes = self.space_filters.dot(report).dot(self.time_filters)
        return float(np.vdot(modes, self.weights * modes).real)


def detectors_of(view: View, square: int = 0) -> dict[int, Detector]:
    """Of one pulse, by receiver."""
    by_receiver = view.paths_by_receiver(view.scene.cells(square), square)
    return {receiver: Detector.of_cells(*paths) for receiver, paths in by_receiver}


class Search:
    """With Γ = FFᴴ, it holds each cell's bᴴ, its F⁻¹ times the matched filters, and ln det Γ."""

    def __init__(self, steering: Complex, waveforms: Complex) -> None:
        if waveforms.shape[1] > waveforms.shape[2]:
            # Only Σ_a x_a x_aᴴ counts, so T waveforms can stand in for any number.
            waveforms = np.asarray(np.linalg.qr(waveforms, mode="r"))
        gain = np.square(np.abs(steering)).sum(axis=1)[:, None, None]
        matched = waveforms.conj()
        gram = gain * (matched @ waveforms.mT)
        is_weak = gram.trace(axis1=1, axis2=2).real.mean() < _SINGLE_PRECISION_SNR
        self._precision = np.float32 if is_weak else np.float64
        factor = np.linalg.cholesky(np.eye(waveforms.shape[1]) + gram)
        self._penalties = 2 * np.log(np.diagonal(factor, axis1=1, axis2=2).real).sum(axis=1)
        # In real numbers: a row for the real part of each antenna's sample, and one for the other.
        beams = _by_parts(steering.conj()[..., None] * (1, 1j), self._precision)
        self._beams = beams.reshape(-1, 2 * len(gain))
        self._filters = _by_parts(np.linalg.inv(factor) @ matched, self._precision)

    def log_likelihoods(self, report: Complex) -> Real:
        """(G,): the log-likelihood ratio of a Swerling 1 target in each cell."""
        parts = np.ascontiguousarray(report.T).view(float).astype(self._precision)
        beamed = parts.dot(self._beams).reshape(len(parts), 2, len(self._penalties))
        return _filtered_energies(self._filters, beamed) - self._penalties


class Belief(NamedTuple):
    """Where a target is thought to be: its offset from the cue in metres, and the covariance."""

    x: float
    y: float
    xx: float
    xy: float
    yy: float

    @property
    def variances(self) -> tuple[float, float]:
        """Along the axes of its ellipse, the smaller first."""
        mean, gap = (self.xx + self.yy) / 2, hypot((self.xx - self.yy) / 2, self.xy)
        return mean - gap, mean + gap


def belief(log_likelihoods: Real, offsets: Real, cell_m: float) -> Belief:
    """For a target that was equally likely anywhere in the cells at `offsets` (G, 2)."""
    x, y, xx, xy, yy = _moments(log_likelihoods, offsets)
    return Belief(x, y, xx + cell_m**2 / 12, xy, yy + cell_m**2 / 12)


def fused(beliefs: Iterable[Belief], cell_m: float) -> Real:
    """(2,): the receivers' offsets, weighted by their inverse covariances."""
    jxx = jxy = jyy = pull_x = pull_y = 0.0
    for each in beliefs:
        (x, y, xx, xy, yy), (smaller, larger) = each, each.variances
        if smaller <= _THINNEST * larger:
            xx, yy = (variance + cell_m**2 / 12 - smaller for variance in (xx, yy))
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
