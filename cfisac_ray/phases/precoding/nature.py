"""Gives each node of a protocol its view, and copies the precoders out of the APs."""

from copy import copy
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex, Integers
from cfisac_ray.engine.phase import Nature, Opening
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.topology import CS, Topology
from cfisac_ray.nodes import Network
from cfisac_ray.nodes.state import state_of
from cfisac_ray.phases.ap_inputs import ApInputs
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.local_view import LocalViews, network_view
from cfisac_ray.phases.stacks import stack_at

NEVER_SET = "it never set self.precoder; set it in start() or run(), and keep it current"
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

    def keep(self, run: int, count: int, ap: int, precoder: Complex | str) -> None:
        """Of `count` runs from `run` on. `precoder` is what `precoder_of` gave."""
        if isinstance(precoder, str):
            self.faults |= {(each, ap): precoder for each in range(run, run + count)}
            return
        streams, offset = precoder.shape[-1], self.aps.index(ap)
        if (lacking := streams - self.precoders.shape[-1]) > 0:
            self.precoders = np.pad(self.precoders, [(0, 0)] * 3 + [(0, lacking)])
        runs = run if precoder.ndim == 2 else slice(run, run + count)
        self.precoders[runs, offset, :, :streams] = precoder
        self.streams[runs, offset] = streams


class PrecodingNature(Nature):
    """`sizes` are those of each drop's stacks."""

    def __init__(
        self,
        job: Job,
        program: Program,
        sizes: list[int],
        turn: range,
        topology: Topology,
        inputs: ApInputs | None,
    ) -> None:
        self._job, self._program, self._sizes, network = job, program, sizes, job.network
        aps = inputs.aps if inputs else range(0)
        self._turn = turn  # the realizations that are run, and that the outputs are of
        shape = (len(job.drops) * len(turn), len(aps), network.antennas, network.users)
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
        stack = self._stack(cast, node, exchange)
        if node == CS:
            given = {} if exchange else {"network": network_view(job, cast)}
            key = (seed, drop, "server", exchange, 0)
            return Opening(given, key, "start", (), is_sampled, inf, stack)
        local = self._views.view(cast, self._outputs.aps.index(node), exchange, stack)
        key = (seed, drop, "access point", exchange, node)
        return Opening({"local": local}, key, "start", (), is_sampled, job.slot_s, stack)

    def _stack(self, cast: int, node: int, first: int) -> int | None:
        """Its length, for a node whose arrays have that axis."""
        if not self._program.is_stacked or node in self._program.unstacked_aps:
            return None
        return len(stack_at(first, self._sizes[cast], self._job.realizations))

    def watch(
        self, cast: int, node: int, exchange: int, instance: Any, round_number: int, in_time: bool
    ) -> None:
        if in_time:
            precoder = precoder_of(instance, self._job.network)
            self._held[cast, node] = precoder = copy(precoder)
        else:  # The step ends after the slot does. The next slot must not find its work either.
            precoder, attributes = self._held.get((cast, node), NEVER_SET), vars(instance)
            if attributes.pop("precoder", None) is not None and not isinstance(precoder, str):
                attributes["precoder"] = precoder.copy()
        is_kept = self._job.is_sampled(cast, exchange) and round_number <= self._snapshot_rounds
        if is_kept and not isinstance(precoder, str):
            self._outputs.snapshots[cast, round_number - 1, node] = precoder.reshape(
                precoder.shape[-2:]
            )

    def take(self, cast: int, node: int, exchange: int, instance: Any) -> None:
        job = self._job
        if job.slot_s < inf:
            precoder = self._held.get((cast, node), NEVER_SET)
        else:
            precoder = precoder_of(instance, job.network)
        count = state_of(instance).stack or 1
        run = cast * len(self._turn) + exchange - self._turn.start
        self._outputs.keep(run, count, node, precoder)

    def follow(self, earlier: "PrecodingNature") -> None:
        self._held = earlier._held

    def release(self, cast: int) -> None:
        if self._turn.stop < self._job.realizations:
            return
        for offset, ap in enumerate(self._outputs.aps if self._job.realizations > 1 else ()):
            self._held.pop((cast, ap), None)
            self._views.forget(cast, offset)

    def outputs(self) -> ApOutputs:
        return self._outputs


def precoder_of(node: Any, network: Network) -> Complex | str:
    """The node's precoder, or what is wrong with it."""
    antennas, users, stack = network.antennas, network.users, state_of(node).stack
    try:
        if (given := getattr(node, "precoder", None)) is None:
            return NEVER_SET
        precoder = np.asarray(given, complex)
    except Exception as error:
        return f"its precoder is not an array of numbers ({error})"
    rows = (antennas,) if stack is None else (stack, antennas)
    if precoder.shape[:-1] != rows or precoder.shape[-1] < users:
        first = "" if stack is None else f"a first axis of {stack}, that of the stack, then "
        return (
            f"its precoder has shape {precoder.shape}; it needs {first}{antennas} rows, one per "
            f"antenna, and {users} columns, one per user, before any sensing columns"
        )
    return precoder
