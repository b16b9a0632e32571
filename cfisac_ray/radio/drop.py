"""One random placement with its channels, and what a source of such drops offers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cfisac_ray.arrays import Complex, Real


@dataclass(frozen=True)
class Sizes:
    """`aps` counts transmit APs only."""

    aps: int
    antennas: int
    users: int
    targets: int
    realizations: int = 1


@dataclass(frozen=True)
class Fading:
    """The small-scale statistics of a drop (N, K, ...) or of one AP (K, ...)."""

    mean: Complex  # (..., K, M): the line-of-sight part
    variance: Real  # (..., K): of the i.i.d. scatter, per antenna
    row_norm: float | None = None  # the paper scales each drawn row to one norm

    def of_ap(self, index: int | slice) -> "Fading":
        """A copy that holds nothing of the other APs."""
        return Fading(self.mean[index].copy(), self.variance[index].copy(), self.row_norm)

    def draw(self, rng: np.random.Generator, count: int) -> Complex:
        """(count, ..., K, M). The first draws do not depend on `count`."""
        scatter = complex_normal(rng, (count, *self.mean.shape))
        rows = self.mean + np.sqrt(self.variance)[..., None] * scatter
        if self.row_norm is not None:
            rows *= self.row_norm / np.linalg.norm(rows, axis=-1, keepdims=True)
        return rows


@dataclass(frozen=True)
class Positions:
    """Rows of (x, y, height) in metres."""

    aps: Real  # (N, 3): transmit APs
    receivers: Real
    users: Real
    targets: Real


@dataclass(frozen=True)
class Drop:
    """The truth about one drop, in the scenario's own units. Users receive Σ_a H_a W_a s."""

    channel: Complex  # (R, N, K, M)
    steering: Complex  # (N, Q, M): unit norm, used as aᴴW
    echo_gain: Real  # (N, Q, receivers): ζ² of each path; at least one receiver
    large_scale_gain: Real  # (N, K): the mean of |h|² per antenna
    noise_power: float
    max_power: float
    fading: Fading | None = None  # None where the statistics are unknown, as in a file
    positions: Positions | None = None

    @property
    def sensing_gain(self) -> Real:
        """(N, Q): ζ² summed over the receivers."""
        return self.echo_gain.sum(axis=-1)


class DropSource(Protocol):
    """A channel model or file. `drop` depends on nothing but its arguments and the settings."""

    sizes: Sizes
    available_drops: int | None  # None where there is no end
    equal_channel_gains: bool  # every AP–user row has the same norm
    equal_sensing_gains: bool  # every AP has the same ζ² toward a target

    def drop(self, seed: int, index: int) -> Drop: ...


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    """I.i.d. circularly symmetric Gaussians of unit variance."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * np.sqrt(0.5)
