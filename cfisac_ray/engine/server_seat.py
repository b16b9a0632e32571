"""Calls the CS of one drop: packets in, packets out."""

from collections.abc import Mapping
from time import monotonic
from typing import Any

from cfisac_ray.engine.failures import NODE_ERRORS, place, verdict_on
from cfisac_ray.engine.host import NoLinkError
from cfisac_ray.engine.job import Job, TracePoint, Verdict
from cfisac_ray.engine.program import make_node
from cfisac_ray.engine.watchdog import StepTimeout, Watchdog
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.fronthaul.transport import LinkTable
from cfisac_ray.nodes import CentralServer
from cfisac_ray.nodes.state import STATE_ATTRIBUTE, RunState, state_of

#: A broadcast, by number format; or (AP, packet) pairs in AP order; or how the call failed.
Downlinks = dict[str, Packet] | list[tuple[int, Packet]] | Verdict


class ServerSeat:
    def __init__(
        self, job: Job, drop: int, parameters: Any, fabric: LinkTable, watchdog: Watchdog
    ) -> None:
        self._job, self._drop, self._parameters = job, drop, parameters
        self._fabric, self._watchdog = fabric, watchdog
        self._node: Any = None
        self.traces: list[TracePoint] = []
        #: What the CS gave to `finish` in this realization.
        self.verdict: tuple[str, str] | None = None

    def start(self, realization: int) -> Downlinks:
        self._realization = realization
        return self.call(None, 1)

    def call(self, reports: dict[int, Packet] | None, round_number: int) -> Downlinks:
        """Hand over a round's uplinks, or with `None` start a realization."""
        watchdog, decode = self._watchdog, self._fabric.codec.decode
        try:
            if watchdog.hung_drops:
                watchdog.refuse_if_hanging(self._drop)
            watchdog.started = monotonic()
            if reports is None:
                answer = self._node_at_start().start()
            else:
                answer = self._node.receive({ap: decode(reports[ap]) for ap in sorted(reports)})
            watchdog.started = None
            state = state_of(self._node)
            self.verdict = state.ending
            if state.recorded:
                self.traces += [
                    (self._drop, round_number, CS, name, x) for name, x in state.recorded
                ]
                state.recorded.clear()
            return self._encoded(answer)
        except NODE_ERRORS as error:
            watchdog.started = None
            if isinstance(error, StepTimeout):
                watchdog.hung_drops.add(self._drop)
            return verdict_on(error, place("cs", self._drop, round_number))

    def _node_at_start(self) -> CentralServer:
        job = self._job
        is_sampled = self._drop < job.sample_drops and self._realization == 0
        key = (job.seed, self._drop, "server", self._realization, 0)
        fresh: dict[str, Any] = {STATE_ATTRIBUTE: RunState(key, [] if is_sampled else None)}
        if self._node is None:
            assert job.program.server is not None
            known = {"network": job.network, "parameters": self._parameters}
            self._node = make_node(job.program.server, **known, **fresh)
        else:
            self._node.__dict__.pop("rng", None)
            self._node.__dict__.update(fresh)
        return self._node

    def _encoded(self, answer: Any) -> Downlinks:
        fabric = self._fabric
        if answer is None:
            return []
        if isinstance(answer, Message) or not isinstance(answer, Mapping):
            return {each: fabric.codec.encode(answer, each) for each in fabric.server_formats}
        aps = range(self._job.network.aps)
        if strangers := [key for key in answer if key not in aps]:
            raise NoLinkError(f"the CS has no link to AP {strangers[0]!r}: APs are 0 to {aps[-1]}")
        return [
            (ap, fabric.codec.encode(answer[ap], fabric.downlink_format[ap]))
            for ap in aps
            if answer.get(ap) is not None
        ]
