"""The nodes of a selector, which decides once a drop what each AP does and who is served.

They know no channel, and all their numbers are those of the whole network.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from cfisac_ray.arrays import Complex, Integers, Real, sealed
from cfisac_ray.nodes.base import AccessPointNode, Outgoing, ServerNode, set_status
from cfisac_ray.nodes.knowledge import Network
from cfisac_ray.nodes.script import script_class
from cfisac_ray.nodes.state import state_of
from cfisac_ray.radio.estimation import Estimator


@dataclass(frozen=True)
class Goal:
    """What the scenario asks of a selector. Nothing holds a selector to it."""

    transmit_aps: int  # how many APs should transmit
    receive_aps: int  # how many should listen; if all, the transmitters need the role `BOTH`
    keeps_listeners: bool  # whether the scenario names them, as a list or "all"
    snr_floor_db: float  # that the weakest user should have, from all transmitters together
    self_interference: float | None  # the share of its own power that an AP in `BOTH` hears


@dataclass(frozen=True)
class LargeScale:
    """What one AP knows for a whole drop, read-only and in the scenario's own units."""

    index: int  # this AP's number, from 0
    aps: int  # A, the number of all APs
    antennas: int  # M
    max_power: float  # P
    noise_power: float  # σ²
    large_scale_gain: Real  # (K,): the mean of |h|² per antenna
    echo_gain: Real  # (Q, A): ζ² from this AP, by way of each target, to each AP
    steering: Complex  # (Q, M): a unit-norm vector toward each target
    position: Real | None  # (x, y, height) in metres, where the channel model has one
    neighbours: tuple[int, ...]  # the APs that have a link to this one
    upstream: int | None  # the next AP on the way to the CS, or None if there is none
    downstream: tuple[int, ...]  # the APs whose `upstream` is this one
    extras: Mapping[str, Any]  # its part of each extra array
    _estimator: Estimator = field(repr=False, compare=False)

    @property
    def covariance(self) -> Complex:
        """(K, M, M): E[hᴴh] with any direct ray, as a mean over each user's antennas."""
        shape = (len(self.large_scale_gain), -1, self.antennas, self.antennas)
        return sealed(self._estimator.covariance.reshape(shape).mean(axis=1))


class SelectionAccessPoint(AccessPointNode):
    """Any AP. Its methods return what those of an `AccessPoint` do."""

    #: All that this AP knows without being told.
    local: LargeScale
    #: What the scenario asks for.
    goal: Goal
    #: `SLEEP`, `LISTEN`, `TRANSMIT` or `BOTH`. It begins as `network.receive_aps` has it.
    role: int
    #: The users that it serves if it transmits. With None, the network's rule for clusters holds.
    served_users: Sequence[int] | Integers | None = None

    def start(self) -> Outgoing:
        """Called first, once a drop."""
        return super().start() if script_class(type(self)) else None


class SelectionServer(ServerNode):
    """The CS. Its methods return what those of a `CentralServer` do."""

    #: The sizes of the whole network. It has no clusters or pilots yet.
    network: Network
    #: What the scenario asks for.
    goal: Goal

    def schedule(self, users: Any = None, targets: Any = None) -> None:
        """Serve and sense just these, each given as a list of numbers. None stands for all."""
        state_of(self).declaration = (
            members("schedule(): users", users, self.network.users),
            members("schedule(): targets", targets, self.network.targets),
        )

    def finish(self, status: str = "ok", reason: str = "") -> None:
        """Set the drop's status. What is returned next is still sent; the CS is called no more."""
        set_status(self, status, reason)
        state_of(self).is_finished = True


class Selector:
    """An AP class, an optional server class and an optional Pydantic `Parameters` model."""

    #: The class of the APs.
    access_point: ClassVar[type[SelectionAccessPoint]]
    #: The class of the CS, if the selector has one.
    server: ClassVar[type[SelectionServer] | None] = None
    #: As for a `Protocol`.
    timing: ClassVar[str] = "rounds"

    @classmethod
    def check(cls, parameters: Any, network: Network, goal: Goal) -> None:
        """Called before a study begins. Raise `Inapplicable` to refuse it."""


def members(name: str, given: Any, count: int) -> Integers:
    """Ascending, from a list of numbers below `count`, or a mask of that length."""
    if given is None:
        return np.arange(count)
    values = np.asarray(list(given) if isinstance(given, set | frozenset) else given)
    if values.dtype == bool and values.shape == (count,):
        return np.flatnonzero(values)
    is_whole = values.ndim == 1 and (values.dtype.kind in "iu" or not values.size)
    if not is_whole or not np.isin(values, range(count)).all():
        raise ValueError(f"{name} must list whole numbers under {count}, not {given!r:.80}")
    return np.unique(values).astype(int)
