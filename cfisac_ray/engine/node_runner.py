"""Makes some nodes of a batch and calls their steps: packets in, packets out.

One runner holds the CS of every drop, and others hold the APs. Each node is an object of its own,
and a runner never passes anything from one to another.
"""

from contextlib import suppress
from time import perf_counter
from typing import Any

from cfisac_ray.arrays import Complex
from cfisac_ray.engine.addressing import Addressing, Answered, Step
from cfisac_ray.engine.ap_inputs import ApInputs
from cfisac_ray.engine.ap_outputs import ApOutputs, precoder_of
from cfisac_ray.engine.budgets import snapshot_rounds
from cfisac_ray.engine.failures import own_line, verdict_on
from cfisac_ray.engine.hangs import Hangs
from cfisac_ray.engine.job import Job, TracePoint
from cfisac_ray.engine.local_view import LocalViews, network_view
from cfisac_ray.engine.program import make_node
from cfisac_ray.engine.shared_state import SharedState
from cfisac_ray.engine.watchdog import StepTimeout, Watchdog
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import START, TIMER, Shipment
from cfisac_ray.fronthaul.layout import UnsendableError
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.topology import CS, node_name
from cfisac_ray.loaded_code import LEAST_LOAD_S, has_loaded
from cfisac_ray.nodes.script import abandon, is_waiting, last_yield
from cfisac_ray.nodes.state import STATE_ATTRIBUTE, RunState, state_of
from cfisac_ray.statuses import Verdict

#: What an AP's step sends, or how it failed.
Reply = list[Shipment] | Step[list[Shipment]] | Verdict
#: Likewise for the CS.
Downlinks = Answered | Step[Answered] | Verdict


class NodeRunner:
    """Call steps inside `with runner.watchdog`. With no `inputs`, it can hold only the CS."""

    def __init__(self, job: Job, table: LinkTable, inputs: ApInputs | None = None) -> None:
        self._job, self._decode = job, table.codec.decode
        # Built-in protocols have no time limit: they end by their own caps, and may be compiling.
        self.watchdog, self._shared = Watchdog(None), None
        if not job.program.is_built_in:
            self._shared = SharedState(job.program.classes)
            self.watchdog = Watchdog(job.time_limit_s, job.program.classes, self._shared.after_wave)
        self.hangs = Hangs()
        self.traces: list[TracePoint] = []
        self._aps = inputs.aps if inputs else range(0)
        #: By node: the wall time of its steps, with the decoding of what it received.
        self.compute_s = dict.fromkeys(self._aps if inputs else [CS], 0.0)
        has_loaded()  # what was loaded until now concerns no step
        has_server = job.program.server is not None
        self._addressing = Addressing(table, self._aps, has_server, job.program.has_events)
        self._parameters = job.program.parameter_source()
        self._nodes: list[dict[int, Any]] = [{} for _ in job.drops]
        self._outputs = ApOutputs.empty(job, self._aps)
        self._realization = 0
        self._sampled_offsets = job.sample_drops - job.drops[0]
        self._snapshot_rounds = snapshot_rounds(job.network)
        if inputs:
            self._views = LocalViews(job, inputs, table.topology)

    def go_to(self, realization: int) -> None:
        """All drops take their realizations in step."""
        if realization != self._realization:
            self._end_runs(range(len(self._nodes)))
            self._realization, self._sampled_offsets = realization, 0

    def step_access_point(
        self,
        drop_offset: int,
        round_number: int,
        ap: int,
        kind: str,
        source: int,
        packet: Packet | None,
        time: float = 0.0,
    ) -> Reply:
        """Let an AP handle one event. `round_number` is the round that it would send in."""
        if self.hangs.drops and (refusal := self.hangs.refusal(self._job.drops[drop_offset])):
            return refusal
        watchdog = self.watchdog
        try:
            watchdog.started = started = perf_counter()
            if kind == START:
                node = self._prepared(drop_offset, ap)
                outgoing = node.start()
            else:
                node = self._nodes[drop_offset][ap]
                if packet is None and kind == TIMER:
                    outgoing = node.timer(state_of(node).timer_tags.pop(source))
                elif packet is None:
                    outgoing = node.timeout() if source == CS else node.timeout_from(source)
                elif source == CS:
                    outgoing = node.receive(self._decode(packet))
                else:
                    outgoing = node.receive_from(source, self._decode(packet))
            if (spent := perf_counter() - started) < LEAST_LOAD_S or not has_loaded():
                self.compute_s[ap] += spent
            if drop_offset < self._sampled_offsets:
                self._sample(drop_offset, ap, round_number)
            watchdog.started = None
            if watchdog.pending:
                raise watchdog.pending
            return self._addressing.from_access_point(ap, outgoing)
        except BaseException as error:
            try:
                return self._failure(error, drop_offset, ap, round_number)
            except StepTimeout:  # held up by compiled code: see Watchdog
                return self._failure(error, drop_offset, ap, round_number)

    def step_server(
        self,
        drop_offset: int,
        round_number: int,
        reports: dict[int, Packet] | None,
        timer: int | None = None,
    ) -> Downlinks:
        """Hand the CS some uplinks or the timer of that number. With neither, start it."""
        if self.hangs.drops and (refusal := self.hangs.refusal(self._job.drops[drop_offset])):
            return refusal
        watchdog, decode = self.watchdog, self._decode
        try:
            watchdog.started = started = perf_counter()
            if timer is not None:
                node = self._nodes[drop_offset][CS]
                answer = node.timer(state_of(node).timer_tags.pop(timer))
            elif reports is None:
                answer = self._prepared(drop_offset, CS).start()
            else:
                messages = {ap: decode(reports[ap]) for ap in sorted(reports)}
                answer = self._nodes[drop_offset][CS].receive(messages)
            if (spent := perf_counter() - started) < LEAST_LOAD_S or not has_loaded():
                self.compute_s[CS] += spent
            if drop_offset < self._sampled_offsets:
                self._sample(drop_offset, CS, round_number)
            watchdog.started = None
            if watchdog.pending:
                raise watchdog.pending
            return self._addressing.from_server(answer)
        except BaseException as error:
            try:
                return self._failure(error, drop_offset, CS, round_number)
            except StepTimeout:  # held up by compiled code: see Watchdog
                return self._failure(error, drop_offset, CS, round_number)

    def server_state(self, drop_offset: int) -> RunState:
        """Of a CS that has started this realization."""
        return state_of(self._nodes[drop_offset][CS])

    def release(self, drop_offsets: range) -> None:
        """Frees the nodes of drops that are over. The next drops' nodes then take memory that is
        still in the processor's cache."""
        self._end_runs(drop_offsets)
        for drop_offset in drop_offsets:
            self._nodes[drop_offset].clear()

    def outputs(self) -> ApOutputs:
        """Once the last realization has ended."""
        self.release(range(len(self._nodes)))
        self._outputs.traces, self._outputs.compute_s = self.traces, self.compute_s
        self._outputs.shared_state = self.shared_state()
        return self._outputs

    def shared_state(self) -> list[str]:
        """What the nodes have changed on their classes or in their modules, by name."""
        return self._shared.changed() if self._shared else []

    def _prepared(self, drop_offset: int, number: int) -> Any:
        """The node, made if need be, with all that is new in this realization."""
        job, realization, nodes = self._job, self._realization, self._nodes[drop_offset]
        drop = job.drops[drop_offset]
        node_class: Any
        fresh: dict[str, Any]
        if number == CS:
            node_class, key = job.program.server, (job.seed, drop, "server", realization, 0)
            fresh = {} if CS in nodes else {"network": network_view(job, drop_offset)}
        else:
            node_class = job.program.access_point_class(number)
            key = (job.seed, drop, "access point", realization, number)
            fresh = {"local": self._views.view(drop_offset, self._aps.index(number), realization)}
        state = RunState(key, [] if drop_offset < self._sampled_offsets else None)
        if job.program.has_events:
            state.now_s = 0.0
        fresh[STATE_ATTRIBUTE] = state

        if number in nodes:
            nodes[number].__dict__.pop("rng", None)
            nodes[number].__dict__.update(fresh)
        else:
            nodes[number] = make_node(node_class, parameters=self._parameters(), **fresh)
        return nodes[number]

    def _failure(
        self, error: BaseException, drop_offset: int, number: int, round_number: int
    ) -> Verdict:
        error = self.watchdog.blame(error)
        drop = self._job.drops[drop_offset]
        verdict = verdict_on(error, f"{node_name(number)}, drop {drop}, round {round_number}")
        if isinstance(error, UnsendableError):
            # A script's message is refused after its yield, so no traceback names that line.
            state = state_of(self._nodes[drop_offset][number])
            verdict = verdict._replace(reason=verdict.reason + own_line(last_yield(state)))
        if verdict.has_hung:
            self.hangs.drops.add(drop)
        return verdict

    def _sample(self, drop_offset: int, number: int, round_number: int) -> None:
        node, drop = self._nodes[drop_offset][number], self._job.drops[drop_offset]
        if recorded := state_of(node).recorded:
            self.traces += [TracePoint(drop, round_number, number, *each) for each in recorded]
            recorded.clear()
        if number != CS and round_number <= self._snapshot_rounds:
            precoder = precoder_of(node, self._job.network)
            if not isinstance(precoder, str):
                self._outputs.snapshots[drop, round_number - 1, number] = precoder

    def _end_runs(self, drop_offsets: range) -> None:
        """Of the current realization. No script is left to be closed in another run's step."""
        self._keep_precoders(drop_offsets)
        with self.watchdog:
            for drop_offset in drop_offsets:
                for state in map(state_of, self._nodes[drop_offset].values()):
                    if is_waiting(state):
                        with suppress(Exception):  # the run is over, so it can no longer fail
                            self.watchdog.call(abandon, state)

    def _keep_precoders(self, drop_offsets: range) -> None:
        for drop_offset in drop_offsets:
            nodes = self._nodes[drop_offset]
            run = drop_offset * self._job.realizations + self._realization
            for ap_offset, ap in enumerate(self._aps):
                if ap in nodes:
                    self._outputs.keep(run, ap_offset, self._precoder(drop_offset, ap))

    def _precoder(self, drop_offset: int, ap: int) -> Complex | str:
        """The one that is scored, or what is wrong with it."""
        node = self._nodes[drop_offset][ap]
        if self._shared and hasattr(type(node), "precoder"):
            return self._computed_precoder(node, self._job.drops[drop_offset])
        return precoder_of(node, self._job.network)

    def _computed_precoder(self, node: Any, drop: int) -> Any:
        """A property is plug-in code like any step."""
        if refusal := self.hangs.refusal(drop):
            return refusal.reason
        try:
            with self.watchdog:
                return self.watchdog.call(precoder_of, node, self._job.network)
        except Exception as error:
            verdict = verdict_on(error, "its precoder")
            if verdict.has_hung:
                self.hangs.drops.add(drop)
            return verdict.reason
