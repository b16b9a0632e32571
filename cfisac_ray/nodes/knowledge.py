"""What a node knows without being told. All of it is read-only and in the scenario's own units."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from cfisac_ray.arrays import Booleans, Complex, Integers, Real, sealed
from cfisac_ray.radio.estimation import EstimateModel, Estimator, FirstAntennas, NoStatistics

# Fields that came after the first release have defaults, so that older calls still make a record.
_UNSET: Any = None


class Inapplicable(Exception):
    """Raised by a node when its algorithm does not apply to this network; the text says why."""


@dataclass(frozen=True)
class Local:
    """One AP's view of one realization. It holds nothing of any other AP's channel.

    Where users have d streams, K counts the streams: each user's first d antennas are d users.
    """

    channel: Complex  # (K, M): this AP's estimate of its channel to each user
    steering: Complex  # (Q, M): a unit-norm vector toward each target, used as aᴴW; Q may be 0
    sensing_gain: Real  # (Q,): ζ², the gain of each target's echo, summed over the receivers
    max_power: float  # P, the power limit of each AP
    noise_power: float  # σ²
    index: int  # this AP's number, from 0
    aps: int  # N, the number of transmit APs
    power_limit: str  # "instantaneous", "average" or "total"
    large_scale_gain: Real  # (K,): the mean of |h|² per antenna
    error_variance: Real  # (K,): the power of the estimation error, per antenna
    served_users: Integers  # ascending, and possibly empty; other users' columns must be zero
    position: Real | None  # (x, y, height) in metres, where the channel model has one
    neighbours: tuple[int, ...]  # the APs that have a link to this one
    upstream: int | None  # the next AP on the way to the CS, or None if there is none
    downstream: tuple[int, ...]  # the APs whose `upstream` is this one
    _draw: Callable[[int], Complex] = field(repr=False)
    pilots: Integers = _UNSET  # (K,): each user's pilot; 0 to K − 1 where there are no pilots
    pilot_power: float | None = None  # the pilot power of each user; None without pilots
    extras: Mapping[str, Any] = field(default_factory=dict)  # its part of each extra array
    _estimator: Estimator = field(default=_UNSET, repr=False, compare=False)
    streams: int = 1  # d, of each user
    _antenna_rows: Complex | None = field(default=None, repr=False, compare=False)

    @property
    def user_channels(self) -> Complex:
        """(users, U, M): the estimates for all U antennas of each user."""
        *stack, rows, antennas = self.channel.shape
        whole = self.channel if self._antenna_rows is None else self._antenna_rows
        return whole.reshape(*stack, rows // self.streams, -1, antennas)

    @property
    def user_error_covariances(self) -> Complex:
        """(users, U, M, M): the `error_covariance` of each of those."""
        own = self._estimator
        errors = (own.whole if isinstance(own, FirstAntennas) else own).error_covariance
        return sealed(errors).reshape(*self.user_channels.shape[-3:], -1)

    # Not cached: the views of a whole batch are alive at once, and these are M times their size.
    @property
    def covariance(self) -> Complex:
        """(K, M, M): E[hᴴh] of each user's true channel, with any direct ray."""
        return sealed(self._estimator.covariance)

    @property
    def error_covariance(self) -> Complex:
        """(K, M, M): the same for the error of each estimate."""
        return sealed(self._estimator.error_covariance)

    @property
    def has_white_error(self) -> bool:
        """Whether `error_variance` says all that the larger `error_covariance` does."""
        return self._estimator.has_white_error

    def estimate_model(self) -> EstimateModel:
        """The distribution that `draw` follows, as two arrays that can be sent.

        User k's estimate is `mean[k] + z @ factor[k]`, with one white row z for each pilot.
        Like `draw`, it raises `Inapplicable` where the channel has no known statistics.
        """
        with needs_statistics("estimate_model"):
            return EstimateModel(*map(sealed, self._estimator.model()))

    def draw(self, count: int) -> Complex:
        """(count, K, M): independent draws of this AP's own estimate, for expectations.

        Raises `Inapplicable` where the channel has no known statistics, as from a file.
        """
        return self._draw(count)


@dataclass(frozen=True)
class Network:
    """The CS's view: sizes, power, noise, pilots and clusters, and no channel."""

    aps: int  # N, the number of transmit APs
    antennas: int  # M, of each AP
    users: int  # K; where each has several streams, it counts those
    targets: int  # Q
    max_power: float  # P, the power limit of each AP
    noise_power: float  # σ²
    power_limit: str  # "instantaneous", "average" or "total"
    equal_channel_gains: bool  # the model has no path loss: every AP–user row has one norm
    equal_sensing_gains: bool  # every AP has the same ζ² toward a target
    pilot_power: float | None = None  # the pilot power of each user; None without pilots
    # These belong to a drop, so `Protocol.choose` finds them None.
    serving: Booleans = field(default=_UNSET, compare=False)  # (N, K): which AP serves which user
    pilots: Integers = field(default=_UNSET, compare=False)  # (K,), as in `Local`
    streams: int = 1  # d, of each user
    user_antennas: int = 1  # U


@contextmanager
def needs_statistics(method: str) -> Iterator[None]:
    try:
        yield
    except NoStatistics:
        raise Inapplicable(
            f"local.{method}() needs the channel's statistics; this channel has none"
        ) from None
