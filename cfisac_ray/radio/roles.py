"""What each AP does in a drop, and the smaller network that is left for a protocol."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Integers, Real
from cfisac_ray.radio import geometry
from cfisac_ray.radio.drop import Drop, Fading, Positions, Whole
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.radio.user_antennas import rows_of

#: One bit says whether an AP listens, and the other whether it transmits.
SLEEP, LISTEN, TRANSMIT, BOTH = range(4)


class Choice(NamedTuple):
    """For a drop of A APs, in the original numbers."""

    roles: Integers  # (A,)
    serving: Booleans  # (A, K)
    users: Integers  # those that are scheduled, ascending
    targets: Integers

    @property
    def transmitters(self) -> Integers:
        return np.flatnonzero(self.roles & TRANSMIT)

    @property
    def listeners(self) -> Integers:
        return np.flatnonzero(self.roles & LISTEN)

    @property
    def served(self) -> Integers:
        """The scheduled users that some AP serves."""
        return np.flatnonzero(self.serving.any(axis=0))


def usual_roles(drop: Drop, network: NetworkSettings, period: float | None) -> Integers:
    """(A,): those that `network.receive_aps` gives, in a drop where every AP could do both."""
    aps, targets, _ = drop.echo_gain.shape
    roles, wanted = np.full(aps, TRANSMIT), network.receive_aps
    if wanted == "all":
        roles[:] = BOTH
    elif isinstance(wanted, tuple):
        roles[list(wanted)] = LISTEN
    elif targets and drop.positions and len(drop.positions.targets):
        distance = geometry.distances(drop.positions.targets, drop.positions.aps, period)
        roles[claimed(-distance, wanted)] = LISTEN
    elif targets:
        roles[claimed(drop.echo_gain.sum(axis=0), wanted)] = LISTEN
    return roles


def claimed(wishes: Real, count: int) -> list[int]:
    """The rows of `wishes` (·, A) take turns to claim the free AP that they wish for most."""
    wishes, taken = wishes.astype(float), []
    for turn in range(count):
        taken.append(int(wishes[turn % len(wishes)].argmax()))
        wishes[:, taken[-1]] = -np.inf
    return taken


def cut(drop: Drop, choice: Choice, self_interference: float) -> Drop:
    """The drop of the transmitters, the listeners, the served users and the scheduled targets."""
    aps, listeners, targets = choice.transmitters, choice.listeners, choice.targets
    users = rows_of(choice.served, drop.user_antennas)

    def links(values: Any, axis: int = 0) -> Any:
        return None if values is None else values.take(aps, axis).take(users, axis + 1)

    if drop.pilots is not None:
        # An export's estimates are those of the whole network. Its settings make the cut's own.
        drop = replace(drop, estimate=None, error_covariance=None, pilots=None)
    fading, places = drop.fading, drop.positions
    echo_gain = np.zeros((len(aps), 0, 1))
    if len(targets):
        echo_gain = drop.echo_gain[np.ix_(aps, targets, listeners)]
    is_own = aps[:, None] == listeners
    return replace(
        drop,
        channel=links(drop.channel, 1),
        steering=drop.steering[np.ix_(aps, targets)],
        echo_gain=echo_gain,
        large_scale_gain=links(drop.large_scale_gain),
        fading=fading
        and Fading(
            links(fading.mean), links(fading.variance), fading.row_norm, links(fading.scatter)
        ),
        positions=places and _positions(places, choice),
        estimate=links(drop.estimate, 1),
        error_covariance=links(drop.error_covariance),
        serving=links(choice.serving.repeat(drop.user_antennas, axis=1)),
        extras={name: values[aps] for name, values in drop.extras.items()},
        slot_ends=links(drop.slot_ends, 1),
        ray_turn=links(drop.ray_turn, 1),
        self_interference=self_interference * is_own if len(targets) and is_own.any() else None,
        whole=Whole(drop, aps, users),
    )


def _positions(places: Positions, choice: Choice) -> Positions:
    targets = places.targets[choice.targets] if len(places.targets) else places.targets
    aps = places.aps
    return Positions(
        aps[choice.transmitters], aps[choice.listeners], places.users[choice.served], targets
    )
