"""Gives each node of a protocol its view, and copies the precoders out of the APs."""

from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex, Integers
from cfisac_ray.engine.phase import Nature, Opening
from cfisac_ray.fronthaul.topology import CS, Topology
from cfisac_ray.nodes import Network
from cfisac_ray.phases.ap_inputs import ApInputs
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.local_view import LocalViews, network_view

NEVER_SET = "it never set self.precoder"
#: Of one sampled run, the precoders after the first rounds are scored, up to both of these.
SNAPSHOT_ROUNDS, SNAPSHOT_ENTRIES = 200, 30_000_000

#: Of sampled runs, by (drop offset, completed rounds, AP).
Snapshots = dict[tuple[int, int, int], Complex]


@dataclass
class ApOutputs:
    """Of n APs. A precoder with fewer sensing columns than another is padded with zeros."""

    aps: range
    precoders: Complex  # (runs, n, M, S)
    streams: Integers  # (runs, n): the columns that each precoder really has
    faults: dict[tuple[int, int], str] = field(default_factory=dict)  # by (run, AP)
    snapshots: Snapshots = field(default_factory=dict)

    def keep(self, run: int, ap: int, precoder: Complex | str) -> None:
        """`precoder` is what `precoder_of` gave."""
        if isinstance(precoder, str):
            self.faults[run, ap] = precoder
            return
        streams, offset = precoder.shape[1], self.aps.index(ap)
        if (lacking := streams - self.precoders.shape[-1]) > 0:
            self.precoders = np.pad(self.precoders, [(0, 0)] * 3 + [(0, lacking)])
        self.precoders[run, offset, :, :streams] = precoder
        self.streams[run, offset] = streams


class PrecodingNature(Nature):
    def __init__(self, job: Job, topology: Topology, inputs: ApInputs | None) -> None:
        self._job, network = job, job.network
        aps = inputs.aps if inputs else range(0)
        shape = (job.runs, len(aps), network.antennas, network.users)
        self._outputs = ApOutputs(aps, np.zeros(shape, complex), np.zeros(shape[:2], int))
        entries = network.aps * network.antennas * (network.users + network.targets)
        self._snapshot_rounds = min(SNAPSHOT_ROUNDS, SNAPSHOT_ENTRIES // entries)
        #: By drop offset and AP: its precoder after the last step that ended within a slot.
        self._held: dict[tuple[int, int], Complex | str] = {}
        if inputs:
            self._views = LocalViews(job, inputs, topology)

    def opening(self, cast: int, node: int, exchange: int) -> Opening:
        job = self._job
        seed, drop, is_sampled = job.seed, job.drops[cast], job.is_sampled(cast, exchange)
        if node == CS:
            given = {} if exchange else {"network": network_view(job, cast)}
            return Opening(given, (seed, drop, "server", exchange, 0), "start", (), is_sampled)
        local = self._views.view(cast, self._outputs.aps.index(node), exchange)
        key = (seed, drop, "access point", exchange, node)
        return Opening({"local": local}, key, "start", (), is_sampled, job.slot_s)

    def watch(
        self, cast: int, node: int, exchange: int, instance: Any, round_number: int, in_time: bool
    ) -> None:
        if in_time:
            precoder = self._held[cast, node] = precoder_of(instance, self._job.network)
        else:  # The step ends after the slot does. The next slot must not find its work either.
            precoder, attributes = self._held.get((cast, node), NEVER_SET), vars(instance)
            if attributes.pop("precoder", None) is not None and not isinstance(precoder, str):
                attributes["precoder"] = precoder.copy()
        is_kept = self._job.is_sampled(cast, exchange) and round_number <= self._snapshot_rounds
        if is_kept and not isinstance(precoder, str):
            self._outputs.snapshots[cast, round_number - 1, node] = precoder

    def take(self, cast: int, node: int, exchange: int, instance: Any) -> None:
        job = self._job
        if job.slot_s < inf:
            precoder = self._held.get((cast, node), NEVER_SET)
        else:
            precoder = precoder_of(instance, job.network)
        self._outputs.keep(cast * job.realizations + exchange, node, precoder)

    def outputs(self) -> ApOutputs:
        return self._outputs


def precoder_of(node: Any, network: Network) -> Complex | str:
    """A copy of the node's precoder, or what is wrong with it."""
    antennas, users = network.antennas, network.users
    try:
        if (given := getattr(node, "precoder", None)) is None:
            return NEVER_SET
        precoder = np.array(given, complex)
    except Exception as error:
        return f"its precoder is not an array of numbers ({error})"
    if precoder.ndim != 2 or precoder.shape[0] != antennas or precoder.shape[1] < users:
        return (
            f"its precoder has shape {precoder.shape}; it needs {antennas} rows, one per "
            f"antenna, and {users} columns, one per user, before any sensing columns"
        )
    return precoder
