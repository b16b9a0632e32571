"""What the APs know of a batch. Handing it out is not fronthaul, and is not metered."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.phases.estimators import Estimators
from cfisac_ray.radio.world import World


@dataclass(frozen=True)
class ApInputs:
    """About B drops and n APs. An array has those two axes first; a list has an item per drop.

    An array whose name is also a field of `Local` reaches `.local` with no further code.
    """

    aps: range
    estimate: Complex  # (B, n, R, K, M)
    antenna_estimate: Complex | None  # (B, n, R, K·U, M), if some antennas have no stream
    steering: Complex  # (B, n, Q, M)
    sensing_gain: Real  # (B, n, Q)
    large_scale_gain: Real  # (B, n, K)
    error_variance: Real  # (B, n, K)
    serving: Booleans  # (B, n, K)
    position: Real | None  # (B, n, 3)
    estimators: Estimators
    extras: Sequence[Mapping[str, Any]]

    @classmethod
    def of_world(cls, world: World) -> "ApInputs":
        positions = [drop.positions.aps for drop in world.drops if drop.positions]
        has_more = world.streams < world.user_antennas
        return cls(
            aps=range(world.channel.shape[2]),
            estimate=world.estimate.swapaxes(1, 2),
            antenna_estimate=world.antenna_estimate.swapaxes(1, 2) if has_more else None,
            steering=world.steering,
            sensing_gain=world.echo_gain.sum(axis=-1),
            large_scale_gain=world.large_scale_gain,
            error_variance=world.error_variance,
            serving=world.serving,
            position=np.stack(positions) if len(positions) == len(world.drops) else None,
            estimators=Estimators.of_drops([known.estimator for known in world.knowledge]),
            extras=[drop.extras for drop in world.drops],
        )

    def of_aps(self, part: slice) -> Self:
        """What concerns `aps[part]` alone."""
        return type(self)(*(_part_of(getattr(self, each.name), part) for each in fields(self)))


def _part_of(value: Any, part: slice) -> Any:
    if isinstance(value, range):
        return value[part]
    if isinstance(value, np.ndarray):
        return value[:, part]
    if isinstance(value, Estimators):
        return value.of_aps(part)
    return value and [{name: array[part] for name, array in each.items()} for each in value]
