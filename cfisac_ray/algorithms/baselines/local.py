"""What the baselines share: their parameters, and the AP that forms its beams alone."""

from contextlib import suppress
from functools import cached_property
from math import sqrt

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.shared.local_beams import (
    all_columns,
    amplitudes_by_gain,
    no_beams,
    noise_loading,
    served_rows,
)
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.nodes import AccessPoint, Inapplicable
from cfisac_ray.radio.beams import ChannelFactors, column_powers, side_by_side, zero_forcing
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
    """Sends no message. Below, U is the number of users that it serves, at least 1."""

    def user_beams(self) -> Complex:
        """(..., M, U), at any scale."""
        raise NotImplementedError

    def sensing_beams(self) -> Complex:
        """(..., M, Q), each of norm 1/√Q."""
        raise NotImplementedError

    def mean_beam_powers(self) -> Real | None:
        """(U,): the expected squared norms of `user_beams`, or None where that is unknown."""
        raise NotImplementedError

    def start(self) -> None:
        if len(self.local.served_users):
            beams = self.user_beams()
            self.set_precoder(beams, self._amplitudes_for(beams))
        else:
            self.set_precoder(no_beams(self.local), 1.0)

    def set_precoder(self, user_beams: Complex, amplitudes: Real | float) -> None:
        """From the served users' beams (..., M, U), and factors that bring them to unit power."""
        local, targets = self.local, len(self.local.steering)
        split = self.parameters.power_split if targets else 1.0
        columns = user_beams * (amplitudes * sqrt(split * local.max_power))
        if targets:
            has_users = len(local.served_users) > 0
            beams = self.sensing_beams() if has_users else local.steering.T / sqrt(targets)
            columns = side_by_side(columns, sqrt((1 - split) * local.max_power) * beams)
        self.precoder = all_columns(local, columns)

    @property
    def gain_exponent(self) -> float | None:
        return self.parameters.gain_exponent

    def _amplitudes_for(self, beams: Complex) -> Real:
        """For unit power: in each realization, or in the mean if the power rule allows it."""
        if self.local.power_limit != "instantaneous" and self._mean_amplitudes is not None:
            return self._mean_amplitudes
        return self._amplitudes(column_powers(beams))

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

    def start(self) -> None:
        if len(self.local.served_users):
            self._channel = served_rows(self.local, self.local.channel)
            self._factors = ChannelFactors(self._channel)
        super().start()

    def user_beams(self) -> Complex:
        return self._factors.zero_forcing(self.loading()) * self._channel.mT.any(
            axis=-2, keepdims=True
        )

    def sensing_beams(self) -> Complex:
        return self._factors.sensing_beams(self.local.steering)

    def mean_beam_powers(self) -> Real | None:
        with suppress(Inapplicable):
            draws = served_rows(self.local, self.local.draw(self.parameters.draws))
            return _beam_powers(draws, self.loading()).mean(axis=0)
        return None


def _beam_powers(channels: Complex, loading: float) -> Real:
    """(D, U): the squared norms of the columns of Hᴴ(HHᴴ + ςI)⁻¹, for each H of (D, U, M)."""
    _, users, antennas = channels.shape
    if loading > _LEAST_INVERTED * np.square(np.abs(channels)).sum(axis=(1, 2)).max():
        if users <= antennas:
            gram = channels @ adjoint(channels) + loading * np.eye(users)
            rows = np.linalg.inv(gram) @ channels
        else:
            gram = adjoint(channels) @ channels + loading * np.eye(antennas)
            rows = channels @ np.linalg.inv(gram)
    else:
        rows = zero_forcing(channels, loading).mT
    return np.vecdot(rows, rows).real
