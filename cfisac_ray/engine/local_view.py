"""Makes each AP's `Local`: copies of its inputs that cannot be written and lead to no other AP."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.engine.ap_inputs import ApInputs
from cfisac_ray.engine.job import Job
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
    def __init__(self, job: Job, inputs: ApInputs, topology: Topology) -> None:
        self._job, self._inputs = job, inputs
        self._all_users = _sealed(np.arange(job.network.users)) if inputs.serving.all() else None
        shared_names = {each.name for each in fields(Local)} & vars(inputs).keys() - {"aps"}
        self._arrays = {name: getattr(inputs, name) for name in shared_names}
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
            for ap in inputs.aps
        ]

    def view(self, drop_offset: int, ap_offset: int, realization: int) -> Local:
        job, inputs, at = self._job, self._inputs, (drop_offset, ap_offset)
        # A frozen dataclass sets its fields one by one, which costs as much as a solver's step.
        local = object.__new__(Local)
        values = local.__dict__
        values.update(self._constants[ap_offset])
        for name, array in self._arrays.items():
            values[name] = None if array is None else _sealed(array[at])
        values["channel"] = _sealed(inputs.estimate[drop_offset, ap_offset, realization])
        served = self._all_users
        if served is None:
            served = _sealed(np.flatnonzero(inputs.serving[at]))
        values["served_users"] = served

        fading = inputs.fading[drop_offset]
        key = (job.seed, job.drops[drop_offset], "draw", realization, inputs.aps[ap_offset])
        own_fading = fading and fading.of_ap(ap_offset)
        values["_draw"] = _Sampler(own_fading, local.large_scale_gain, job.csi_nmse_db, key)
        return local
