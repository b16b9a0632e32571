"""Makes each AP's `Local`: copies of its inputs that cannot be written and lead to no other AP."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex, sealed
from cfisac_ray.fronthaul.topology import Topology
from cfisac_ray.nodes import Local, Network
from cfisac_ray.nodes.knowledge import needs_statistics
from cfisac_ray.phases.ap_inputs import ApInputs
from cfisac_ray.phases.job import Job
from cfisac_ray.radio.estimation import Estimator
from cfisac_ray.seeding import generator


class _Sampler:
    def __init__(self, estimator: Estimator, key: Any) -> None:
        self._estimator, self._key = estimator, key

    @cached_property
    def _rng(self) -> np.random.Generator:
        return generator(*self._key)

    def __call__(self, count: int) -> Complex:
        with needs_statistics("draw"):
            return self._estimator.draw(self._rng, count)


def _no_draw(count: int) -> Complex:
    raise RuntimeError("in a stack, call local.draw() in realization 0 and keep the result")


def _records(arrays: dict[str, Any]) -> Any:
    """(B, n), with a field for each array (B, n, ...), so that one copy gives an AP all of them."""
    kinds = [(name, each.dtype, each.shape[2:]) for name, each in arrays.items()]
    records = np.zeros(arrays["steering"].shape[:2], np.dtype(kinds, align=True))
    for name, each in arrays.items():
        records[name] = each
    return records


class LocalViews:
    def __init__(self, job: Job, inputs: ApInputs, topology: Topology) -> None:
        self._job, self._inputs = job, inputs
        self._all_users = sealed(np.arange(job.network.users)) if inputs.serving.all() else None
        shared_names = {each.name for each in fields(Local)} & vars(inputs).keys()
        arrays = {name: getattr(inputs, name) for name in sorted(shared_names - {"aps", "extras"})}
        self._records = _records({name: x for name, x in arrays.items() if x is not None})
        self._pilots = [sealed(each) for each in job.pilots]
        self._constants = [
            {
                **dict.fromkeys(arrays),
                "max_power": job.network.max_power,
                "noise_power": job.network.noise_power,
                "pilot_power": job.network.pilot_power,
                "streams": job.network.streams,
                "index": ap,
                "aps": job.network.aps,
                "power_limit": job.network.power_limit,
                "neighbours": topology.neighbours(ap),
                "upstream": topology.upstream(ap),
                "downstream": tuple(topology.downstream(ap)),
            }
            for ap in inputs.aps
        ]
        self._kept: dict[tuple[int, int], dict[str, Any]] = {}

    def view(
        self,
        drop_offset: int,
        ap_offset: int,
        realization: int,
        stack: int | None,
        estimator: Any = None,
    ) -> Local:
        """With a `stack`, its channel has that many realizations on a first axis. Its draws are
        those of the `estimator`, by default the AP's own."""
        job, inputs, at = self._job, self._inputs, (drop_offset, ap_offset)
        # A frozen dataclass sets its fields one by one, which costs as much as a solver's step.
        local = object.__new__(Local)
        values = local.__dict__
        if at in self._kept:
            values.update(self._kept[at])
        else:
            self._add_what_lasts_a_drop(values, *at)
            if job.realizations > 1:
                self._kept[at] = values.copy()
        rows = realization if stack is None else slice(realization, realization + stack)
        values["channel"] = sealed(inputs.estimate[drop_offset, ap_offset, rows])
        if inputs.antenna_estimate is not None:
            values["_antenna_rows"] = sealed(inputs.antenna_estimate[drop_offset, ap_offset, rows])
        key = (job.seed, job.drops[drop_offset], "draw", realization, inputs.aps[ap_offset])
        estimator = estimator or values["_estimator"]
        values["_draw"] = _Sampler(estimator, key) if (stack or 1) == 1 else _no_draw
        return local

    def forget(self, drop_offset: int, ap_offset: int) -> None:
        self._kept.pop((drop_offset, ap_offset), None)

    def _add_what_lasts_a_drop(
        self, values: dict[str, Any], drop_offset: int, ap_offset: int
    ) -> None:
        inputs, at = self._inputs, (drop_offset, ap_offset)
        values.update(self._constants[ap_offset])
        record = sealed(self._records[drop_offset, ap_offset, ...])
        for name in record.dtype.names or ():
            values[name] = record[name]
        served = self._all_users
        if served is None:
            served = sealed(np.flatnonzero(inputs.serving[at]))
        values["served_users"] = served
        values["pilots"] = self._pilots[drop_offset]
        values["extras"] = extras = {}
        for name, array in inputs.extras[drop_offset].items():
            extras[name] = sealed(array[ap_offset, ...])
        values["_estimator"] = inputs.estimators.of_ap(*at)


def network_view(job: Job, drop_offset: int) -> Network:
    """What the CS of one drop knows."""
    network = object.__new__(Network)
    vars(network).update(
        vars(job.network),
        serving=sealed(job.serving[drop_offset]),
        pilots=sealed(job.pilots[drop_offset]),
    )
    return network
