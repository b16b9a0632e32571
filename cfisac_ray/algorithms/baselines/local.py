"""What the baselines share: their parameters, and the AP that forms its beams alone."""

from contextlib import suppress
from functools import cached_property
from math import sqrt

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.shared.local_beams import amplitudes_by_gain, noise_loading
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import AccessPoint, Inapplicable
from cfisac_ray.radio.beams import RANK_TOLERANCE, sensing_beams, zero_forcing
from cfisac_ray.radio.matrices import adjoint
from cfisac_ray.settings import Settings

# With a loading under this share of a channel's power, an inverse loses digits that an SVD keeps.
_LEAST_INVERTED = 1e-9


class SplitParameters(Settings):
    power_split: float = Field(
        0.5, ge=0, le=1, description="ρ, the users' share of the power; all of it with no target"
    )


class LocalParameters(SplitParameters):
    gain_exponent: float | None = Field(
        None,
        ge=-2,
        le=2,
        description="a user's power scales as its gain to this power; unset keeps the beams' norms",
    )


class RegularisedParameters(LocalParameters):
    regularisation: float = Field(
        1.0,
        ge=0,
        le=1e12,
        description="the loading, in units of Kσ²/P for K served users; 0 is zero forcing",
    )
    draws: int = Field(
        200,
        ge=1,
        le=10_000,
        description="channel draws for the mean beam norms, under an average or total power limit",
    )


class LocalAccessPoint(AccessPoint):
    """Sends no message. Below, S is the number of users that it serves, at least 1."""

    def user_beams(self, channel: Complex) -> Complex:
        """(M, S) at any scale, from the served users' rows (S, M)."""
        raise NotImplementedError

    def sensing_beams(self, channel: Complex) -> Complex:
        """(M, Q), each of norm 1/√Q."""
        raise NotImplementedError

    def mean_beam_powers(self) -> Real | None:
        """(S,): the expected squared norms of `user_beams`, or None where that is unknown."""
        raise NotImplementedError

    def start(self) -> None:
        served = self.local.served_users
        beams = self.user_beams(self.local.channel.take(served, axis=0)) if len(served) else None
        self.precoder = self.with_sensing_beams(None if beams is None else self._normalised(beams))

    def with_sensing_beams(self, user_beams: Complex | None) -> Complex:
        """The whole precoder (M, K + Q), from the served users' beams (M, S) of unit power."""
        local, served = self.local, self.local.served_users
        (users, antennas), targets = local.channel.shape, len(local.steering)
        split = self.parameters.power_split if targets else 1.0
        precoder = np.zeros((antennas, users + targets), complex)
        if user_beams is None:
            precoder[:, users:] = sqrt((1 - split) / max(targets, 1)) * local.steering.T
        elif targets:
            precoder[:, served] = sqrt(split) * user_beams
            precoder[:, users:] = sqrt(1 - split) * self.sensing_beams(local.channel[served])
        else:
            precoder[:, served] = user_beams
        precoder *= sqrt(local.max_power)
        return precoder

    @property
    def gain_exponent(self) -> float | None:
        return self.parameters.gain_exponent

    def _normalised(self, beams: Complex) -> Complex:
        """At unit power: in this realization, or in the mean if the power rule allows it."""
        amplitudes = None if self.local.power_limit == "instantaneous" else self._mean_amplitudes
        if amplitudes is None:
            amplitudes = self._amplitudes(np.sum(np.abs(beams) ** 2, axis=0))
        return beams * amplitudes

    @cached_property
    def _mean_amplitudes(self) -> Real | None:
        """Once a drop: the statistics do not change between its realizations."""
        powers = self.mean_beam_powers()
        return None if powers is None else self._amplitudes(powers)

    def _amplitudes(self, powers: Real) -> Real:
        gain = self.local.large_scale_gain[self.local.served_users]
        return amplitudes_by_gain(powers, gain, self.gain_exponent)


class RegularisedAccessPoint(LocalAccessPoint):
    """Hᴴ(HHᴴ + ςI)⁻¹ for the served users, and sensing beams in their null space."""

    def loading(self) -> float:
        """ς, in the scenario's own units."""
        return self.parameters.regularisation * noise_loading(self.local)

    def user_beams(self, channel: Complex) -> Complex:
        return zero_forcing(channel, self.loading()) * channel.any(axis=1)

    def sensing_beams(self, channel: Complex) -> Complex:
        return sensing_beams(channel, self.local.steering)

    def mean_beam_powers(self) -> Real | None:
        with suppress(Inapplicable):
            draws = self.local.draw(self.parameters.draws)[:, self.local.served_users]
            return _beam_powers(draws, self.loading()).mean(axis=0)
        return None


def _beam_powers(channels: Complex, loading: float) -> Real:
    """(D, S): the squared norms of the columns of Hᴴ(HHᴴ + ςI)⁻¹, for each H of (D, S, M)."""
    _, users, antennas = channels.shape
    if loading > _LEAST_INVERTED * np.square(np.abs(channels)).sum(axis=(1, 2)).max():
        if users <= antennas:
            gram = channels @ adjoint(channels) + loading * np.eye(users)
            rows = np.linalg.inv(gram) @ channels
        else:
            gram = adjoint(channels) @ channels + loading * np.eye(antennas)
            rows = channels @ np.linalg.inv(gram)
    else:
        left, values, _ = np.linalg.svd(channels, full_matrices=False)
        gains = np.zeros_like(values)
        in_rank = values > RANK_TOLERANCE * values[:, :1]
        gains[in_rank] = 1 / (values[in_rank] + loading / values[in_rank])
        rows = left * gains[:, None]
    return np.vecdot(rows, rows).real
