"""What a node knows without being told. All of it is read-only and in the scenario's own units."""

from collections.abc import Callable
from dataclasses import dataclass, field

from cfisac_ray.arrays import Complex, Integers, Real


@dataclass(frozen=True)
class Local:
    """One AP's view of one realization. It holds nothing of any other AP's channel."""

    channel: Complex  # (K, M): this AP's estimate
    steering: Complex  # (Q, M): unit norm, used as aᴴW; Q may be 0
    sensing_gain: Real  # (Q,): ζ², summed over the receivers
    max_power: float
    noise_power: float
    index: int
    aps: int  # transmit APs in the network
    power_limit: str  # "instantaneous", "average" or "total"
    large_scale_gain: Real  # (K,): the mean of |h|² per antenna
    error_variance: Real  # (K,): of the estimate, per antenna
    served_users: Integers  # ascending; the precoder's columns for other users must be zero
    position: Real | None  # (x, y, height) in metres, where the channel model has one
    neighbours: tuple[int, ...]  # APs with a link to this one
    upstream: int | None  # the next AP on the way to the CS; None on a direct link
    downstream: tuple[int, ...]  # the APs whose `upstream` is this one
    _draw: Callable[[int], Complex] = field(repr=False)

    def draw(self, count: int) -> Complex:
        """(count, K, M): independent draws of this AP's own estimate, for expectations.

        Raises `Inapplicable` where the channel has no known statistics, as from a file.
        """
        return self._draw(count)


@dataclass(frozen=True)
class Network:
    """The CS's view: sizes, power and noise, and no channel."""

    aps: int  # transmit APs
    antennas: int
    users: int
    targets: int
    max_power: float
    noise_power: float
    power_limit: str
    equal_channel_gains: bool  # the model has no path loss: every AP–user row has one norm
    equal_sensing_gains: bool  # every AP has the same ζ² toward a target
