"""What is in the air of an uplink: the users' symbols, and the noise of each AP.

Channels are scaled by √p/σ here, so that symbols and noise have the power 1. Arrays have S
realizations first, and a block has T samples of data.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio.estimation import (
    EstimateModel,
    Estimator,
    FirstAntennas,
    PilotEstimator,
    PilotFilter,
)
from cfisac_ray.radio.settings import ChannelSettings
from cfisac_ray.seeding import generator

#: τc where there are no pilots.
USUAL_COHERENCE_SAMPLES = 200


class Block(NamedTuple):
    """The samples of one coherence block."""

    pilots: int  # τp
    data: int  # T

    @classmethod
    def of(cls, channel: ChannelSettings) -> "Block":
        if channel.pilots is None:
            return cls(0, USUAL_COHERENCE_SAMPLES)
        return cls(channel.pilots.length, channel.pilots.coherence_samples - channel.pilots.length)

    @property
    def length(self) -> int:
        """τc"""
        return self.pilots + self.data


class Draws:
    """Unit Gaussians of one shape for each realization, the same however they are taken in turn.

    A generator for each realization would take longer to seed than to draw from.
    """

    def __init__(self, rng: np.random.Generator, shape: tuple[int, int]) -> None:
        self._rng, self._shape, self._next = rng, shape, 0

    @classmethod
    def of_symbols(cls, seed: int, drop: int, users: int, block: Block) -> "Draws":
        return cls(generator(seed, drop, "uplink symbols"), (users, block.data))

    @classmethod
    def of_noise(cls, seed: int, drop: int, ap: int, antennas: int, block: Block) -> "Draws":
        return cls(generator(seed, drop, "uplink noise", 0, ap), (antennas, block.data))

    def take(self, realizations: range) -> Complex:
        """In single precision. They must come after the last that were taken.

        Box and Muller's method is vectorised, and takes half the time of NumPy's own.
        """
        assert realizations.start >= self._next
        for _ in range(self._next, realizations.start):
            self._rng.random((2, *self._shape), np.float32)
        self._next = realizations.stop
        uniform = self._rng.random((len(realizations), 2, *self._shape), np.float32)
        radius, angle = np.sqrt(-np.log(1 - uniform[:, 0])), 2 * np.pi * uniform[:, 1]
        values = np.empty(radius.shape, np.complex64)
        np.multiply(radius, np.cos(angle), out=values.real)
        np.multiply(radius, np.sin(angle), out=values.imag)
        return values


@dataclass
class ScaledEstimator:
    """Stands in for one AP's estimator, where each user's channel is times its `amplitude`."""

    plain: Estimator
    amplitude: Real  # (K,)

    @property
    def has_white_error(self) -> bool:
        return self.plain.has_white_error

    @property
    def covariance(self) -> Complex:
        return self.plain.covariance * self.amplitude[:, None, None] ** 2

    @cached_property
    def error_covariance(self) -> Complex:
        return self.plain.error_covariance * self.amplitude[:, None, None] ** 2

    def draw(self, rng: np.random.Generator, count: int) -> Complex:
        return self.plain.draw(rng, count) * self.amplitude[:, None]

    def model(self) -> EstimateModel:
        return EstimateModel(*self._scaled(*self.plain.model()))

    def pilot_filter(self) -> PilotFilter:
        assert isinstance(self.plain, PilotEstimator | FirstAntennas)
        return PilotFilter(*self._scaled(*self.plain.pilot_filter()))

    def _scaled(self, rows: Complex, matrices: Complex) -> tuple[Complex, Complex]:
        return rows * self.amplitude[:, None], matrices * self.amplitude[:, None, None]
