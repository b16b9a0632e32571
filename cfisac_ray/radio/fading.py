"""Small-scale fading: what a link's channel is drawn from.

A channel is a row h, and its user receives h·w. Its covariance is R = E[hᴴh], which includes any
direct ray, so that E|h·w|² = wᴴRw.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import exp, lgamma, prod

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio import matrices

#: Picks APs along the first axis; or drops and then APs, where the arrays have both.
ApIndex = int | slice | tuple[int | slice, int | slice]
#: Large arrays are worked on in pieces of about this size, whose temporaries stay in the cache.
PIECE_ENTRIES = 250_000


@dataclass(frozen=True)
class Fading:
    """A direct ray plus Gaussian scatter, for the links of a drop (N, K) or of one AP (K,)."""

    mean: Complex  # (..., K, M): the direct ray
    variance: Real  # (..., K): of the scatter, per antenna
    row_norm: float | None = None  # the paper scales each drawn row, of white scatter, to one norm
    scatter: Complex | None = None  # (..., K, M, M): the scatter's covariance; None if it is white

    @classmethod
    def white(cls, gain: Real, antennas: int) -> "Fading":
        """I.i.d. Rayleigh fading with the mean gains (..., K) per antenna."""
        return cls(np.zeros((*gain.shape, antennas), complex), gain)

    @classmethod
    def rayleigh(cls, covariance: Complex) -> "Fading":
        """Correlated Rayleigh fading with the covariances (..., K, M, M)."""
        return cls.from_covariance(np.zeros(covariance.shape[:-1], complex), covariance)

    @classmethod
    def from_covariance(cls, mean: Complex, covariance: Complex) -> "Fading":
        """`covariance` is E[hᴴh], so it includes the direct ray `mean`."""
        scatter = covariance - matrices.outer(mean)
        return cls(mean, matrices.mean_diagonal(scatter), scatter=scatter)

    def of_ap(self, index: ApIndex) -> "Fading":
        """A copy that holds nothing of the other APs."""
        scatter = None if self.scatter is None else self.scatter[index].copy()
        return Fading(self.mean[index].copy(), self.variance[index].copy(), self.row_norm, scatter)

    def draw(self, rng: np.random.Generator, count: int) -> Complex:
        """(count, ..., K, M). The first draws do not depend on `count`."""
        shape = self.mean.shape

        def rows(piece: slice) -> Complex:
            return self.from_white(complex_normal(rng, (piece.stop - piece.start, *shape)))

        return built_in_pieces(rows, (count, *shape))

    def from_white(self, white: Complex, ray_turn: Complex | None = None) -> Complex:
        """(count, ..., K, M), from unit Gaussians and the direct rays' phasors (count, ..., K)."""
        return self.with_ray(self.scattered(white), ray_turn)

    def scattered(self, white: Complex) -> Complex:
        """(count, ..., K, M): the scatter alone, from unit Gaussians."""
        if self.scatter is None:
            return np.sqrt(self.variance)[..., None] * white
        return matrices.transform(white, self._scatter_root)

    def with_ray(self, rows: Complex, ray_turn: Complex | None = None) -> Complex:
        """Turns `rows` of scatter into channels, in place."""
        rows += self.mean if ray_turn is None else self.mean * ray_turn[..., None]
        if self.row_norm is not None:
            rows *= self.row_norm / np.linalg.norm(rows, axis=-1, keepdims=True)
        return rows

    @property
    def gain(self) -> Real:
        """(..., K): the mean of |h|² per antenna."""
        if self.row_norm is not None:
            return np.full(self.variance.shape, self.row_norm**2 / self.mean.shape[-1])
        return self.variance + np.mean(np.abs(self.mean) ** 2, axis=-1)

    @property
    def covariance(self) -> Complex:
        """(..., K, M, M): E[hᴴh]."""
        mean, spread = self.moments()
        return spread + matrices.outer(mean)

    def moments(self) -> tuple[Complex, Complex]:
        """E[h] (..., K, M), and the covariance of h − E[h] (..., K, M, M)."""
        if self.row_norm is not None:
            return self._moments_at_one_norm(self.row_norm)
        if self.scatter is None:
            return self.mean, matrices.scaled_identity(self.variance, self.mean.shape[-1])
        return self.mean, self.scatter

    @cached_property
    def without_ray(self) -> "Fading":
        """Rayleigh fading of the same covariance."""
        return Fading.rayleigh(self.covariance)

    @cached_property
    def _scatter_root(self) -> Complex:
        return matrices.square_root(self.moments()[1])

    def _moments_at_one_norm(self, norm: float) -> tuple[Complex, Complex]:
        """Writing 1/‖h‖ and 1/‖h‖² as integrals of exp(−t‖h‖²) gives Kummer's function."""
        from scipy.special import hyp1f1

        antennas = self.mean.shape[-1]
        ray = self.mean / np.sqrt(self.variance)[..., None]
        ray_power = np.sum(np.abs(ray) ** 2, axis=-1)
        shrinkage = exp(lgamma(antennas + 0.5) - lgamma(antennas + 1))
        mean = ray * (shrinkage * hyp1f1(0.5, antennas + 1, -ray_power))[..., None]
        across_ray = hyp1f1(1, antennas + 1, -ray_power) / antennas
        along_ray = hyp1f1(1, antennas + 2, -ray_power) / (antennas + 1)
        covariance = matrices.scaled_identity(across_ray, antennas)
        covariance += along_ray[..., None, None] * matrices.outer(ray)
        return norm * mean, norm**2 * (covariance - matrices.outer(mean))


def pieces(count: int, entries: int, at_most: int = PIECE_ENTRIES) -> Iterator[slice]:
    """Cuts `count` items, of that many `entries` each, into pieces of at least one item."""
    step = max(at_most // max(entries, 1), 1)
    for first in range(0, count, step):
        yield slice(first, min(first + step, count))


def built_in_pieces(rows: Callable[[slice], Complex], shape: tuple[int, ...]) -> Complex:
    """An array whose `rows` are made in order, so that no temporary array is as large as it."""
    if prod(shape) <= PIECE_ENTRIES:
        return rows(slice(0, shape[0]))
    whole = np.empty(shape, complex)
    for piece in pieces(shape[0], prod(shape[1:])):
        whole[piece] = rows(piece)
    return whole


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    """I.i.d. circularly symmetric Gaussians of unit variance."""
    values = rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0]
    values *= np.sqrt(0.5)
    return values


def like_channel(
    channel: Complex, gain: Real, fading: Fading | None, rng: np.random.Generator
) -> Complex:
    """Zero-mean Gaussians shaped like `channel`, with each link's mean gain (..., K).

    They have the link's covariance where the fading is correlated, and are white elsewhere.
    """
    if fading is None or fading.scatter is None:
        amplitude = np.sqrt(gain)[..., None]
        return amplitude * complex_normal(rng, np.broadcast_shapes(channel.shape, amplitude.shape))
    count = channel.size // fading.mean.size
    return fading.without_ray.draw(rng, count).reshape(channel.shape)
