"""Makes each AP's `Local` out of a deal: copies that cannot be written and lead to no other AP."""

from functools import cached_property
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.engine.job import ApInputs, Job
from cfisac_ray.fronthaul.topology import CS, Topology
from cfisac_ray.nodes import Inapplicable, Local
from cfisac_ray.radio.drop import Fading
from cfisac_ray.radio.knowledge import estimate
from cfisac_ray.seeding import generator


def _sealed(array: Any) -> Any:
    """A copy on top of `bytes`, which NumPy will not make writable again."""
    return np.ndarray(array.shape, array.dtype, array.tobytes())


class _Sampler:
    def __init__(self, fading: Fading | None, gain: Any, nmse_db: float | None, key: Any) -> None:
        self._fading, self._gain, self._nmse_db, self._key = fading, gain, nmse_db, key

    @cached_property
    def _rng(self) -> np.random.Generator:
        return generator(*self._key)

    def __call__(self, count: int) -> Complex:
        if self._fading is None:
            raise Inapplicable("local.draw() needs the channel's statistics; this channel has none")
        draws = self._fading.draw(self._rng, count)
        if self._nmse_db is None:
            return draws
        return estimate(draws, self._gain, self._nmse_db, self._rng)


class LocalViews:
    def __init__(self, job: Job, deal: ApInputs, topology: Topology) -> None:
        self._job, self._deal = job, deal
        self._all_users = _sealed(np.arange(job.network.users)) if deal.serving.all() else None
        self._constants = [
            {
                "max_power": job.network.max_power,
                "noise_power": job.network.noise_power,
                "index": ap,
                "aps": job.network.aps,
                "power_limit": job.network.power_limit,
                "neighbours": tuple(node for node in topology.adjacent[ap] if node != CS),
                "upstream": None if topology.parent.get(ap, CS) == CS else topology.parent[ap],
                "downstream": tuple(topology.children[ap]),
            }
            for ap in deal.aps
        ]

    def view(self, slot: int, seat: int, realization: int) -> Local:
        """Of the deal's `slot`-th drop and `seat`-th AP."""
        job, deal, at = self._job, self._deal, (slot, seat)
        fading, positions = deal.fading[slot], deal.positions[slot]
        gain = _sealed(deal.large_scale_gain[at])
        key = (job.seed, job.drops[slot], "draw", realization, deal.aps[seat])
        served = self._all_users
        # A frozen dataclass sets its fields one by one, which costs as much as a solver's step.
        local = object.__new__(Local)
        local.__dict__.update(
            self._constants[seat],
            channel=_sealed(deal.estimate[slot, seat, realization]),
            steering=_sealed(deal.steering[at]),
            sensing_gain=_sealed(deal.sensing_gain[at]),
            large_scale_gain=gain,
            error_variance=_sealed(deal.error_variance[at]),
            served_users=_sealed(np.flatnonzero(deal.serving[at])) if served is None else served,
            position=None if positions is None else _sealed(positions[seat]),
            _draw=_Sampler(fading and fading.of_ap(seat), gain, job.csi_nmse_db, key),
        )
        return local
