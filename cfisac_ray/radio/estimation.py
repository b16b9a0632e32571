"""How APs come to know their channels, and the statistics of what they know.

An estimator is about the links of a drop (N, K) or of one AP (K,). Matrices of M × M for each link
are built only when they are asked for.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt
from typing import NamedTuple, Self

import numpy as np

from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.radio import matrices
from cfisac_ray.radio.fading import ApIndex, Fading, built_in_pieces, complex_normal, like_channel


class NoStatistics(Exception):
    """The distribution of the estimates is not known."""


class EstimateModel(NamedTuple):
    """User k's estimate is mean_k + z·factor_k, with one white row z for each pilot.

    That is exact for Gaussian fading. For any other it has the right mean and covariances.
    """

    mean: Complex  # (..., K, M)
    factor: Complex  # (..., K, M, M)

    def draw(self, pilots: Integers, rng: np.random.Generator, count: int) -> Complex:
        """(count, ..., K, M), given each user's pilot (K,)."""
        used, by_user = np.unique(pilots, return_inverse=True)
        white = complex_normal(rng, (count, *self.mean.shape[:-2], len(used), self.mean.shape[-1]))
        return self.estimates(white, by_user)

    def estimates(self, white: Complex, pilots: Integers) -> Complex:
        """(count, ..., K, M) from the rows z (count, ..., pilots, M)."""
        rows = _times(white.take(pilots, axis=-2), self.factor)
        rows += self.mean
        return rows


class PilotFilter(NamedTuple):
    """User k's estimate is offset_k + y·matrix_k, with y the row of samples of its pilot."""

    offset: Complex  # (..., K, M)
    matrix: Complex  # (..., K, M, M)


@dataclass
class Estimator:
    """Perfect knowledge. Its subclasses make errors."""

    antennas: int
    gain: Real  # (..., K): the mean of |h|² per antenna
    fading: Fading | None  # None where the channel's distribution is unknown

    def of_ap(self, index: ApIndex) -> Self:
        """A copy that holds nothing of the other APs."""
        # `replace` would take three times as long, for every AP of every drop.
        part = object.__new__(type(self))
        for name in self.__dataclass_fields__:
            setattr(part, name, getattr(self, name))
        part.gain = self.gain[index].copy()
        part.fading = self.fading and self.fading.of_ap(index)
        return part

    def estimate(self, channel: Complex, rng: np.random.Generator) -> Complex:
        """Shaped like `channel` (count, ..., K, M). The first rows do not depend on `count`."""
        return channel

    def draw(self, rng: np.random.Generator, count: int) -> Complex:
        """(count, ..., K, M): estimates of new, independent channels."""
        return self.estimate(self._known_fading.draw(rng, count), rng)

    def model(self) -> EstimateModel:
        mean, spread = self._known_fading.moments()
        return EstimateModel(mean, matrices.square_root(spread))

    @property
    def covariance(self) -> Complex:
        """(..., K, M, M): E[hᴴh]. A channel of unknown distribution is taken to be white."""
        if self.fading is None:
            return matrices.scaled_identity(self.gain, self.antennas)
        return self.fading.covariance

    @property
    def error_variance(self) -> Real:
        """(..., K): the mean of |h − ĥ|² per antenna."""
        return np.zeros(self.gain.shape)

    @property
    def has_white_error(self) -> bool:
        """Whether `error_variance` says all that `error_covariance` does."""
        return True

    @property
    def error_covariance(self) -> Complex:
        """(..., K, M, M): E[(h − ĥ)ᴴ(h − ĥ)]."""
        return matrices.scaled_identity(self.error_variance, self.antennas)

    @property
    def compact_error(self) -> Real | Complex:
        """`error_variance` where that says all, and else `error_covariance`."""
        return self.error_variance if self.has_white_error else self.error_covariance

    @property
    def _known_fading(self) -> Fading:
        if self.fading is None:
            raise NoStatistics
        return self.fading


@dataclass
class FixedErrorEstimator(Estimator):
    """An error with the same share of every link's gain, uncorrelated with the estimate."""

    nmse: float  # linear

    def estimate(self, channel: Complex, rng: np.random.Generator) -> Complex:
        def rows(piece: slice) -> Complex:
            noise = like_channel(channel[piece], self.gain, self.fading, rng)
            return (1 - self.nmse) * channel[piece] + sqrt(self.nmse * (1 - self.nmse)) * noise

        return built_in_pieces(rows, channel.shape)

    def model(self) -> EstimateModel:
        kept, (mean, spread) = 1 - self.nmse, self._known_fading.moments()
        root = matrices.square_root(kept**2 * spread + kept * self.error_covariance)
        return EstimateModel(kept * mean, root)

    @property
    def error_variance(self) -> Real:
        return self.gain * self.nmse

    @property
    def has_white_error(self) -> bool:
        return self.fading is None or self.fading.scatter is None

    @property
    def error_covariance(self) -> Complex:
        return super().error_covariance if self.has_white_error else self.nmse * self.covariance


class _PilotFilter(NamedTuple):
    """On white scatter every matrix is a multiple of the identity, and is held as 1 × 1."""

    holders: Real  # (pilots, K): 1 where a user sends that pilot
    whitener: Complex  # (..., pilots, M, M): Ψ^(−1/2), with Ψ the received pilot's covariance
    model: EstimateModel
    error_covariance: Complex


@dataclass
class PilotEstimator(Estimator):
    """Linear MMSE estimates from uplink pilots, given each link's mean and covariance.

    On each pilot an AP receives the sum of its holders' channels, and white noise.
    """

    pilots: Integers  # (K,): numbered from 0, with none left out
    noise_variance: float  # σ²/(p·τp)

    def of_ap(self, index: ApIndex) -> Self:
        part = super().of_ap(index)
        part.pilots = self.pilots.copy()
        return part

    def estimate(self, channel: Complex, rng: np.random.Generator) -> Complex:
        holders, whitener, model, _ = self._filter
        expected = holders @ model.mean

        def rows(piece: slice) -> Complex:
            received = holders @ channel[piece] - expected
            received += sqrt(self.noise_variance) * complex_normal(rng, received.shape)
            return model.estimates(_times(received, whitener), self.pilots)

        return built_in_pieces(rows, channel.shape)

    def samples(self, channel: Complex, rng: np.random.Generator) -> Complex:
        """(count, ..., pilots, M): what `estimate` hears with the same `rng`, over the noise."""
        heard = self._filter.holders @ channel / sqrt(self.noise_variance)
        heard += complex_normal(rng, heard.shape)
        return heard

    def pilot_filter(self) -> PilotFilter:
        """From those samples to the estimates."""
        holders, whitener, (mean, factor), _ = self._filter
        matrix = self._in_full(whitener.take(self.pilots, axis=-3) @ factor)
        expected = (holders @ mean).take(self.pilots, axis=-2)
        offset = mean - (expected[..., None, :] @ matrix)[..., 0, :]
        return PilotFilter(offset, matrix * sqrt(self.noise_variance))

    def draw(self, rng: np.random.Generator, count: int) -> Complex:
        if self._known_fading.row_norm is not None:
            return super().draw(rng, count)
        return self._filter.model.draw(self.pilots, rng, count)

    @property
    def mean(self) -> Complex:
        """(..., K, M): the part of each channel that is taken as known."""
        return self._filter.model.mean

    def model(self) -> EstimateModel:
        mean, factor = self._filter.model
        return EstimateModel(mean, self._in_full(factor))

    @property
    def error_variance(self) -> Real:
        return np.maximum(matrices.mean_diagonal(self._filter.error_covariance), 0)

    @property
    def has_white_error(self) -> bool:
        return False

    @property
    def error_covariance(self) -> Complex:
        return self._in_full(self._filter.error_covariance)

    @property
    def compact_error(self) -> Real | Complex:
        error = self._filter.error_covariance
        return self.error_variance if error.shape[-1] == 1 else error

    def _in_full(self, held: Complex) -> Complex:
        return held * np.eye(self.antennas) if held.shape[-1] == 1 else held

    @cached_property
    def _filter(self) -> _PilotFilter:
        fading = self._known_fading
        if fading.scatter is None and fading.row_norm is None:
            mean, spread = fading.mean, matrices.scaled_identity(fading.variance, 1)
        else:
            mean, spread = fading.moments()
        holders = (self.pilots == np.arange(self.pilots.max() + 1)[:, None]).astype(float)

        def with_noise(users: Real) -> Complex:
            """The covariance of the noise plus the channels that each row of `users` picks."""
            sums = users @ spread.reshape(*spread.shape[:-2], -1)
            noise = self.noise_variance * np.eye(spread.shape[-1])
            return sums.reshape(*sums.shape[:-1], *noise.shape) + noise

        whitener = matrices.inverse_square_root(with_noise(holders), self.noise_variance)
        by_user = whitener.take(self.pilots, axis=-3)
        factor = by_user @ spread
        # RΨ⁻¹(Ψ − R) keeps the digits that R − RΨ⁻¹R loses with strong pilots.
        others = with_noise(holders[self.pilots] - np.eye(len(self.pilots)))
        error = matrices.hermitian_part(matrices.adjoint(factor) @ (by_user @ others))
        return _PilotFilter(holders, whitener, EstimateModel(mean, factor), error)


@dataclass
class SuppliedEstimator(Estimator):
    """The statistics of estimates that a file or a plug-in made.

    Estimates are taken to be uncorrelated with their errors, and independent between users.
    """

    error: Real | Complex  # its covariance (..., K, M, M), or else its variance (..., K)

    def of_ap(self, index: ApIndex) -> Self:
        part = super().of_ap(index)
        part.error = self.error[index].copy()
        return part

    def draw(self, rng: np.random.Generator, count: int) -> Complex:
        return self.model().draw(np.arange(self.gain.shape[-1]), rng, count)

    def model(self) -> EstimateModel:
        if self.has_white_error:
            raise NoStatistics
        mean, spread = self._known_fading.moments()
        return EstimateModel(mean, matrices.square_root(spread - self.error))

    @property
    def error_variance(self) -> Real:
        return self.error if self.has_white_error else matrices.mean_diagonal(self.error)

    @property
    def has_white_error(self) -> bool:
        return self.error.shape == self.gain.shape

    @property
    def error_covariance(self) -> Complex:
        return super().error_covariance if self.has_white_error else self.error


@dataclass
class FirstAntennas(Estimator):
    """Some `rows` of another estimator. The other rows' pilots still contaminate them."""

    whole: Estimator
    rows: Integers

    def of_ap(self, index: ApIndex) -> Self:
        return replace(self, gain=self.gain[index].copy(), whole=self.whole.of_ap(index))

    def draw(self, rng: np.random.Generator, count: int) -> Complex:
        return self.whole.draw(rng, count).take(self.rows, axis=-2)

    def model(self) -> EstimateModel:
        return EstimateModel(*self._cut(*self.whole.model()))

    def pilot_filter(self) -> PilotFilter:
        assert isinstance(self.whole, PilotEstimator)
        return PilotFilter(*self._cut(*self.whole.pilot_filter()))

    @property
    def covariance(self) -> Complex:
        return self.whole.covariance.take(self.rows, axis=-3)

    @property
    def error_variance(self) -> Real:
        return self.whole.error_variance.take(self.rows, axis=-1)

    @property
    def has_white_error(self) -> bool:
        return self.whole.has_white_error

    @property
    def error_covariance(self) -> Complex:
        return self.whole.error_covariance.take(self.rows, axis=-3)

    def _cut(self, vectors: Complex, by_link: Complex) -> tuple[Complex, Complex]:
        return vectors.take(self.rows, axis=-2), by_link.take(self.rows, axis=-3)


def _times(rows: Complex, by_link: Complex) -> Complex:
    """`matrices.transform`, where a 1 × 1 matrix stands for that multiple of the identity."""
    return rows * by_link[..., 0] if by_link.shape[-1] == 1 else matrices.transform(rows, by_link)
