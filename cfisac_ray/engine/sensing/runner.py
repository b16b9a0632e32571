"""Makes some nodes of a sensing job and calls their steps: packets in, packets out.

A runner with receivers also deals their echoes. What it needs for that, it keeps from the nodes.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from cfisac_ray.arrays import sealed
from cfisac_ray.engine.addressing import Answered, NoLinkError, Step
from cfisac_ray.engine.failures import verdict_on
from cfisac_ray.engine.program import make_node
from cfisac_ray.engine.sensing.job import SET_UP, Observed, Precoders, SensingJob
from cfisac_ray.engine.shared_state import SharedState
from cfisac_ray.engine.watchdog import Watchdog
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import MESSAGE, START, Shipment
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.fronthaul.topology import CS, node_name
from cfisac_ray.loaded_code import LEAST_LOAD_S, has_loaded
from cfisac_ray.nodes import Compute, To
from cfisac_ray.nodes.state import STATE_ATTRIBUTE, RunState
from cfisac_ray.radio.sensing.draws import Echoes
from cfisac_ray.radio.sensing.scene import Scene
from cfisac_ray.statuses import Verdict

#: Something that is due at an AP: the run, the look, the node, the kind of event, and any packet.
Due = tuple[int, int, int, str, Packet | None]
#: What the AP then sends to the CS, or how it failed.
Report = Packet | Step[Packet | None] | Verdict | None


def _without_compute(returned: Any) -> tuple[Any, float]:
    """What a step sends, and the time that it declared."""
    if type(returned) is Compute:
        return None, returned.seconds
    if not isinstance(returned, list | tuple) or isinstance(returned, To):
        return returned, 0.0
    sent = [each for each in returned if each is not None and type(each) is not Compute]
    seconds = sum(each.seconds for each in returned if type(each) is Compute)
    return (sent if len(sent) > 1 else next(iter(sent), None)), seconds


class _Runner:
    def __init__(self, job: SensingJob, table: LinkTable) -> None:
        self._job, self._table, self._codec = job, table, table.codec
        self._transmitters = job.transmitters
        program = job.scheme.program
        self._parameters = program.parameter_source()
        self.watchdog, self._shared = Watchdog(None), None
        if not program.is_built_in:
            self._shared = SharedState(program.classes)
            limit_s = job.precoding.time_limit_s
            self.watchdog = Watchdog(limit_s, program.classes, self._shared.after_wave)
        self._compute_s: dict[int, float] = defaultdict(float)
        has_loaded()  # what was loaded until now concerns no step

    def observed(self) -> Observed:
        return Observed(self._shared.changed() if self._shared else [], self._compute_s)

    def _node(self, run: int, node: int, scene: Scene, **attributes: Any) -> Any:
        program, (seed, drop, realization) = self._job.scheme.program, self._job.key(run)
        node_class: Any = program.server if node == CS else program.access_point_class(node)
        attributes[STATE_ATTRIBUTE] = RunState((seed, drop, "sensing", realization, node + 1), None)
        return make_node(node_class, parameters=self._parameters(), scene=scene, **attributes)

    def _failure(self, error: Exception, run: int, look: int, node: int) -> Verdict:
        phase = "sensing set-up" if look == SET_UP else f"look {look}"
        name = node_name(node, self._transmitters)
        return verdict_on(error, f"{name}, drop {self._job.key(run).drop}, {phase}")


class AccessPointRunner(_Runner):
    """Holds the `nodes`. With a receiver among them, it needs every transmitter's precoders."""

    def __init__(
        self, job: SensingJob, table: LinkTable, nodes: Sequence[int], precoders: Precoders
    ) -> None:
        super().__init__(job, table)
        self._precoders = precoders
        self._receivers = [node - job.transmitters for node in nodes if node >= job.transmitters]
        parent = table.topology.parent
        self._formats = {node: table.links[node][parent[node]].number_format for node in nodes}
        self._lane: Sequence[int] = ()

    def steps(self, lane: Sequence[int], steps: Sequence[Due]) -> list[Report]:
        """`lane` is the runs that are under way. The nodes of earlier ones are let go."""
        if lane != self._lane:
            self._lane = lane
            self._nodes: dict[tuple[int, int], Any] = {}
            self._scenes = {run: self._job.scene(run) for run in lane}
            self._echoes = {run: self._echoes_of(run) for run in lane if self._receivers}
        with self.watchdog:
            return [self._step(*step) for step in steps]

    def _echoes_of(self, run: int) -> Echoes:
        precoders = np.array([self._precoders[run][ap] for ap in range(self._transmitters)])
        settings = self._job.scheme.settings
        return Echoes(self._job.key(run), self._scenes[run], precoders, settings, self._receivers)

    def _step(self, run: int, look: int, node: int, kind: str, packet: Packet | None) -> Report:
        call, echo = self.watchdog.call, None
        if kind == START and look != SET_UP:
            echo = sealed(self._echoes[run].echo(look, node - self._transmitters))
        started = perf_counter()
        try:
            if echo is not None:
                message = call(self._nodes[run, node].listen, echo)
            elif kind == START:
                message = call(self._start, run, node)
            elif kind == MESSAGE and packet is not None:
                message = call(self._nodes[run, node].receive, self._codec.decode(packet))
            else:
                message = call(self._nodes[run, node].timeout)
            if (spent := perf_counter() - started) < LEAST_LOAD_S or not has_loaded():
                self._compute_s[node] += spent
            message, compute_s = _without_compute(message)
            sent = None if message is None else self._codec.encode(message, self._formats[node])
            return Step(sent, compute_s, []) if compute_s else sent
        except Exception as error:
            return self._failure(error, run, look, node)

    def _start(self, run: int, node: int) -> Any:
        scene, receiver = self._scenes[run], node - self._transmitters
        is_told = receiver < 0 or scene.knows_symbols
        own = scene.with_symbols(scene.symbols if is_told else None)
        if receiver < 0:
            precoder = sealed(self._precoders[run][node])
            self._nodes[run, node] = self._node(run, node, own, index=node, precoder=precoder)
        else:
            self._nodes[run, node] = self._node(run, node, own, index=receiver)
        return self._nodes[run, node].start()


class ServerRunner(_Runner):
    """Call it inside `with runner.watchdog`. Its callers keep the servers that it makes."""

    def server(self, run: int) -> Any:
        """A new one, or how making it failed."""
        try:
            return self.watchdog.call(self._node, run, CS, self._job.scene(run))
        except Exception as error:
            return self._failure(error, run, SET_UP, CS)

    def step(
        self,
        method: Callable[[dict[int, Any]], Any],
        packets: Mapping[int, Packet],
        run: int,
        look: int,
    ) -> Step[Answered] | Verdict:
        """`packets` are by the index that the server knows their senders by."""
        started = perf_counter()
        try:
            messages = {index: self._codec.decode(packets[index]) for index in sorted(packets)}
            answer, compute_s = _without_compute(self.watchdog.call(method, messages))
            if (spent := perf_counter() - started) < LEAST_LOAD_S or not has_loaded():
                self._compute_s[CS] += spent
            return Step(self._addressed(answer, look), compute_s, [])
        except Exception as error:
            return self._failure(error, run, look, CS)

    def _addressed(self, answer: Any, look: int) -> Answered:
        if answer is None:
            return []
        table, first, encode = self._table, self._transmitters, self._codec.encode
        if isinstance(answer, Message) or not isinstance(answer, Mapping | list | tuple):
            return {each: encode(answer, each) for each in table.server_formats}
        if isinstance(answer, Mapping):
            items, kind, count = list(answer.items()), "receiver", self._job.receivers
        else:
            items = [answer] if isinstance(answer, To) else list(answer)
            kind, count, first = "transmitter", first, 0
            if not all(isinstance(item, To) for item in items):
                raise NoLinkError("a list is for transmitters, and holds To(index, message)")
            if look != SET_UP:
                raise NoLinkError("transmitters can be sent messages in the set-up alone")
        if strangers := [index for index, _ in items if index not in range(count)]:
            raise NoLinkError(f"there is no {kind} {strangers[0]!r}: they are 0 to {count - 1}")
        sent = [(first + int(index), each) for index, each in items if each is not None]
        sent.sort(key=lambda item: item[0])
        return [Shipment(CS, to, encode(each, table.downlink_format[to])) for to, each in sent]
