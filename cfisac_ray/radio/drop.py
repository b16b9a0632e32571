"""One random placement with its channels, and what a source of such drops offers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.radio.fading import Fading, complex_normal

__all__ = ["Drop", "DropSource", "Fading", "Positions", "Sizes", "complex_normal"]


@dataclass(frozen=True)
class Sizes:
    """`aps` counts transmit APs only."""

    aps: int
    antennas: int
    users: int
    targets: int
    realizations: int = 1
    receivers: int = 0
    drop: int = 0  # the index of the drop that a channel plug-in is asked for
    user_antennas: int = 1

    @property
    def rows(self) -> int:
        """Of an AP's channel: one for each antenna of each user."""
        return self.users * self.user_antennas


@dataclass(frozen=True)
class Positions:
    """Rows of (x, y, height) in metres."""

    aps: Real  # (N, 3): transmit APs
    receivers: Real
    users: Real
    targets: Real


@dataclass(frozen=True)
class Drop:
    """The truth about one drop, in the scenario's own units. Users receive Σ_a H_a W_a s.

    Where users have U antennas, K stands for K·U rows in all arrays but the positions.
    """

    channel: Complex  # (R, N, K, M)
    steering: Complex  # (N, Q, M): unit norm, used as aᴴW
    echo_gain: Real  # (N, Q, receivers): ζ² of each path; at least one receiver
    large_scale_gain: Real  # (N, K): the mean of |h|² per antenna
    noise_power: float
    max_power: float
    fading: Fading | None = None  # None where the statistics are unknown, as in a file
    positions: Positions | None = None
    # What a file or a plug-in may supply in place of the scenario's own rules.
    estimate: Complex | None = None  # (R, N, K, M)
    error_covariance: Complex | None = None  # (N, K, M, M), of that estimate
    # (K,). Given only with an estimate that the scenario's own rule made, as in an exported file.
    pilots: Integers | None = None
    serving: Booleans | None = None  # (N, K)
    extras: Mapping[str, Any] = field(default_factory=dict)  # arrays with N first
    is_supplied: bool = False  # whether a file or a plug-in gave `channel`, which is else drawn
    # Where the realizations are slots, `channel` is that at their starts.
    slot_s: float | None = None
    slot_ends: Complex | None = None  # (R, N, K, M), of a supplied channel
    ray_turn: Complex | None = None  # (R, N, K): each direct ray's phasor, from the first slot's
    # (N, receivers): the share of a transmitter's power that is noise to a receiver at the same AP.
    self_interference: Real | None = None
    whole: "Whole | None" = None  # if a selection has cut this drop out of a larger one
    user_antennas: int = 1  # U
    #: Of a supplied band. Its channels have R times this many entries, a realization's in turn.
    subcarriers: int = 1
    piece: tuple[int, ...] = ()  # its number, if it is a subband or a tap; that keys its draws
    #: Of a subband: its channel in some realizations, that many seconds after their starts.
    later: Callable[[Integers, Real], Complex] | None = None

    @property
    def sensing_gain(self) -> Real:
        """(N, Q): ζ² summed over the receivers."""
        return self.echo_gain.sum(axis=-1)


class Whole(NamedTuple):
    """A drop of all APs and users, and the numbers in it of those of a part."""

    drop: Drop
    aps: Integers
    users: Integers  # their rows

    def part_of(self, links: Any) -> Any:
        """(·, N, K, ...) from the same of all links."""
        return links.take(self.aps, 1).take(self.users, 2)


class DropSource(Protocol):
    """A channel model or file. `drop` depends on nothing but its arguments and the settings."""

    sizes: Sizes
    available_drops: int | None  # None where there is no end
    equal_channel_gains: bool  # every AP–user row has the same norm
    equal_sensing_gains: bool  # every AP has the same ζ² toward a target

    def drop(self, seed: int, index: int) -> Drop: ...
