"""Holds some APs of a batch, each its own object behind its own link, and calls their steps.

A host takes packets in and gives packets out. It never passes anything from one AP to another.
"""

from time import monotonic
from typing import Any

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.engine.failures import NODE_ERRORS, place, verdict_on
from cfisac_ray.engine.job import ApInputs, ApOutputs, Job, TracePoint, Verdict
from cfisac_ray.engine.local_view import LocalViews
from cfisac_ray.engine.program import make_node
from cfisac_ray.engine.watchdog import StepTimeout, Watchdog
from cfisac_ray.fronthaul.codec import Codec, Packet
from cfisac_ray.fronthaul.layout import UnsendableError
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.fronthaul.topology import CS, Topology, node_name
from cfisac_ray.nodes import AccessPoint, To
from cfisac_ray.nodes.state import STATE_ATTRIBUTE, RunState, state_of

START = -2  # in place of a packet's origin

#: (AP, the drop's slot in the batch, the round it would send in, origin, packet). With no packet
#: it is a timeout, or the start.
Step = tuple[int, int, int, int, Packet | None]
#: The (destination, packet) pairs that a step sends, or how it failed.
Reply = list[tuple[int, Packet]] | Verdict

_SNAPSHOT_ROUNDS = 200


class NoLinkError(UnsendableError):
    """A message was addressed to a node that the sender has no link to."""


class Host:
    def __init__(self, job: Job, deal: ApInputs, codec: Codec, watchdog: Watchdog) -> None:
        self._job, self._aps, self._codec, self._watchdog = job, deal.aps, codec, watchdog
        topology = Topology(job.fronthaul, job.network.aps)
        self._views = LocalViews(job, deal, topology)
        self._parameters = job.program.parameter_source()
        self._seats = {ap: seat for seat, ap in enumerate(deal.aps)}
        #: By AP and destination: the number format of the first link on the way.
        self._formats: dict[int, dict[int, str]] = {}
        for ap in deal.aps:
            first_hops = {node: node for node in topology.adjacent[ap] if node != CS}
            if job.program.server is not None:
                first_hops[CS] = topology.parent[ap]
            self._formats[ap] = {
                to: topology.link_settings(ap, hop).number_format for to, hop in first_hops.items()
            }
        self._nodes: list[dict[int, AccessPoint]] = [{} for _ in job.drops]
        self._realization = 0
        self._sampled_slots = job.sample_drops - job.drops[0]
        self._precoders: dict[tuple[int, int], Complex] = {}
        self._faults: dict[tuple[int, int], str] = {}
        self._snapshots: dict[tuple[int, int, int], Complex] = {}
        self._traces: list[TracePoint] = []

    def call(self, realization: int, steps: list[Step]) -> list[Reply]:
        if realization != self._realization:
            self._keep_precoders()
            self._realization, self._sampled_slots = realization, 0
        with self._watchdog:
            return [self._step(*step) for step in steps]

    def harvest(self) -> ApOutputs:
        self._keep_precoders()
        network = self._job.network
        streams = max((each.shape[1] for each in self._precoders.values()), default=network.users)
        precoders = np.zeros((self._job.runs, len(self._aps), network.antennas, streams), complex)
        for (run, seat), precoder in self._precoders.items():
            precoders[run, seat, :, : precoder.shape[1]] = precoder
        gave_up = self._watchdog.gave_up
        return ApOutputs(self._aps, precoders, self._faults, self._snapshots, self._traces, gave_up)

    def _step(
        self, ap: int, slot: int, round_number: int, origin: int, packet: Packet | None
    ) -> Reply:
        watchdog = self._watchdog
        try:
            if watchdog.hung_drops:
                watchdog.refuse_if_hanging(self._job.drops[slot])
            watchdog.started = monotonic()
            if origin == START:
                node = self._node_at_start(ap, slot)
                outgoing = node.start()
            else:
                node = self._nodes[slot][ap]
                if packet is None:
                    outgoing = node.timeout() if origin == CS else node.timeout_from(origin)
                elif origin == CS:
                    outgoing = node.receive(self._codec.decode(packet))
                else:
                    outgoing = node.receive_from(origin, self._codec.decode(packet))
            watchdog.started = None
            if slot < self._sampled_slots:
                self._sample(node, ap, self._job.drops[slot], round_number)
            if outgoing is None:
                return []
            formats = self._formats[ap]
            if isinstance(outgoing, Message) and CS in formats:
                return [(CS, self._codec.encode(outgoing, formats[CS]))]
            is_many = isinstance(outgoing, list | tuple) and not isinstance(outgoing, To)
            items: Any = outgoing if is_many else [outgoing]
            return [self._addressed(ap, item) for item in items]
        except NODE_ERRORS as error:
            watchdog.started = None
            drop = self._job.drops[slot]
            if isinstance(error, StepTimeout):
                watchdog.hung_drops.add(drop)
            return verdict_on(error, place(node_name(ap), drop, round_number))

    def _node_at_start(self, ap: int, slot: int) -> AccessPoint:
        job, nodes = self._job, self._nodes[slot]
        local = self._views.view(slot, self._seats[ap], self._realization)
        key = (job.seed, job.drops[slot], "access point", self._realization, ap)
        trace: Any = [] if slot < self._sampled_slots else None
        state = {STATE_ATTRIBUTE: RunState(key, trace)}
        if ap in nodes:
            nodes[ap].__dict__.pop("rng", None)
            nodes[ap].__dict__.update(state, local=local)
        else:
            nodes[ap] = make_node(
                job.program.access_point_class(ap),
                local=local,
                parameters=self._parameters(),
                **state,
            )
        return nodes[ap]

    def _addressed(self, ap: int, item: Any) -> tuple[int, Packet]:
        formats = self._formats[ap]
        if not isinstance(item, To):
            if CS not in formats and isinstance(item, Message):
                raise NoLinkError(f"ap{ap} sent to the CS, but the protocol has no server")
            return CS, self._codec.encode(item, formats.get(CS, ""))
        if item.index == CS or item.index not in formats:
            neighbours = ", ".join(node_name(node) for node in formats if node != CS) or "none"
            raise NoLinkError(
                f"ap{ap} has no link to ap{item.index} (its neighbours: {neighbours}); "
                "see fronthaul.topology"
            )
        return int(item.index), self._codec.encode(item.message, formats[item.index])

    def _sample(self, node: AccessPoint, ap: int, drop: int, round_number: int) -> None:
        if recorded := state_of(node).recorded:
            self._traces += [(drop, round_number, ap, *point) for point in recorded]
            recorded.clear()
        if round_number <= _SNAPSHOT_ROUNDS:
            precoder = self._precoder_of(node)
            if not isinstance(precoder, str):
                self._snapshots[drop, round_number - 1, ap] = precoder

    def _keep_precoders(self) -> None:
        for slot, nodes in enumerate(self._nodes):
            run = slot * self._job.realizations + self._realization
            for ap, node in nodes.items():
                precoder = self._precoder_of(node)
                if isinstance(precoder, str):
                    self._faults[run, ap] = precoder
                else:
                    self._precoders[run, self._seats[ap]] = precoder

    def _precoder_of(self, node: AccessPoint) -> Complex | str:
        """A copy of the node's precoder, or what is wrong with it."""
        antennas, users = self._job.network.antennas, self._job.network.users
        try:
            if (given := getattr(node, "precoder", None)) is None:
                return "it never set self.precoder"
            precoder = np.array(given, complex)
        except Exception as error:
            return f"its precoder is not an array of numbers ({error})"
        if precoder.ndim != 2 or precoder.shape[0] != antennas or precoder.shape[1] < users:
            return (
                f"its precoder has shape {precoder.shape}; it needs {antennas} rows, one per "
                f"antenna, and {users} columns, one per user, before any sensing columns"
            )
        return precoder
