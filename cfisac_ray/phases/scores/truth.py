"""What a score plug-in is told of one run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers, Real, sealed
from cfisac_ray.radio.drop import Drop, Positions
from cfisac_ray.radio.knowledge import Knowledge


@dataclass
class DropTruth:
    """What the runs of one drop share. Each part is built and copied only if a score reads it."""

    drop: Drop
    knowledge: Knowledge
    streams: int

    def of_run(self, realization: int, channel: Complex, results: Mapping[str, Any]) -> "Truth":
        """`channel` has the rows of all the users' antennas."""
        aps, _, antennas = channel.shape
        by_user = read_only(channel.reshape(aps, -1, self.drop.user_antennas, antennas))
        return Truth(
            channel=read_only(by_user[:, :, : self.streams].reshape(aps, -1, antennas)),
            user_channels=by_user,
            streams=self.streams,
            steering=read_only(self.drop.steering),
            sensing_gain=read_only(self.drop.sensing_gain),
            large_scale_gain=read_only(self.knowledge.estimator.gain),
            noise_power=self.drop.noise_power,
            max_power=self.drop.max_power,
            results={name: read_only(each)[()] for name, each in results.items()},
            _shared=self,
            _realization=realization,
        )

    @cached_property
    def covariance(self) -> Complex:
        return sealed(self.knowledge.estimator.covariance)

    @cached_property
    def error_covariance(self) -> Complex:
        return sealed(self.knowledge.estimator.error_covariance)

    @cached_property
    def positions(self) -> Positions | None:
        given = self.drop.positions
        return given and Positions(**{name: sealed(rows) for name, rows in vars(given).items()})

    @cached_property
    def extras(self) -> dict[str, Any]:
        return {name: sealed(values) for name, values in self.drop.extras.items()}


@dataclass(frozen=True)
class Truth:
    """Read-only, in the scenario's own units. As in `Local`, K counts the users' streams."""

    channel: Complex  # (N, K, M), when the run ended; with slots, at the centre of its use
    user_channels: Complex  # (N, users, U, M): the same for all U antennas of each user
    streams: int  # d, of each user
    steering: Complex  # (N, Q, M)
    sensing_gain: Real  # (N, Q)
    large_scale_gain: Real  # (N, K)
    noise_power: float
    max_power: float
    results: Mapping[str, Any]  # what the nodes gave with `result`, by name
    _shared: DropTruth = field(repr=False, compare=False)
    _realization: int = field(repr=False, compare=False)

    @cached_property
    def estimate(self) -> Complex:
        """(N, K, M): the channels as the APs knew them."""
        return sealed(self._shared.knowledge.estimate[self._realization])

    @property
    def covariance(self) -> Complex:
        """(N, K, M, M): E[hᴴh]."""
        return self._shared.covariance

    @property
    def error_covariance(self) -> Complex:
        """(N, K, M, M): the same for the estimate's error."""
        return self._shared.error_covariance

    @cached_property
    def serving(self) -> Booleans:
        """(N, K)"""
        return sealed(self._shared.knowledge.serving)

    @cached_property
    def pilots(self) -> Integers:
        """(K,): each user's pilot."""
        return sealed(self._shared.knowledge.pilots)

    @cached_property
    def sensing_gain_by_receiver(self) -> Real:
        """(N, Q, receivers). `sensing_gain` is its sum over the receivers."""
        return sealed(self._shared.drop.echo_gain)

    @property
    def positions(self) -> Positions | None:
        """None for a channel with no geometry."""
        return self._shared.positions

    @property
    def original_numbers(self) -> tuple[Integers, Integers]:
        """(N,) and (K,): of these APs and users in the whole network, before any selection."""
        drop = self._shared.drop
        aps, rows = drop.whole[1:] if drop.whole else map(np.arange, drop.large_scale_gain.shape)
        return aps.copy(), rows[:: drop.user_antennas] // drop.user_antennas

    @property
    def extras(self) -> Mapping[str, Any]:
        """The further arrays of a channel file or plug-in, with the APs on the first axis."""
        return MappingProxyType(self._shared.extras)


def read_only(array: Any) -> Any:
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy
