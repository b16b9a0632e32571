"""The messages of one run of sensing: the set-up, and then each look, on the rules of a round.

Each of those starts on idle links at time 0, and goes on until nothing is under way.
"""

from array import array
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from cfisac_ray.engine import budgets
from cfisac_ray.engine.addressing import Answered, Step
from cfisac_ray.engine.job import Job
from cfisac_ray.engine.node_runner import Reply
from cfisac_ray.engine.round_scheduler import RoundScheduler
from cfisac_ray.engine.sensing.job import SET_UP, Run, Sensed, SensingJob
from cfisac_ray.engine.sensing.runner import Due, Report, ServerRunner
from cfisac_ray.fronthaul.codec import Packet
from cfisac_ray.fronthaul.events import MESSAGE, START, Event, Shipment
from cfisac_ray.fronthaul.link import Link
from cfisac_ray.fronthaul.load import tables_beside_data
from cfisac_ray.fronthaul.meter import ROW_LENGTH, FirstPackets, message_log
from cfisac_ray.fronthaul.topology import CS, node_name
from cfisac_ray.fronthaul.transport import Transport
from cfisac_ray.nodes.sensing import DECLARATION_ATTRIBUTE, Declaration, wants_timeouts
from cfisac_ray.nodes.state import RunState, state_of
from cfisac_ray.statuses import Verdict

#: Of a sampled run, the messages of the set-up and of this many looks are kept with their values.
SAMPLED_LOOKS = 3


class Links:
    """What the runs of a job share."""

    def __init__(self, job: SensingJob) -> None:
        self.table = job.link_table()
        topology, precoding, program = self.table.topology, job.precoding, job.scheme.program
        #: By drop, since user data leaves each its own share of the links.
        self.tables = tables_beside_data(
            self.table, precoding.fronthaul, precoding.serving, precoding.network.antennas
        )
        self.receivers = topology.all_aps[job.transmitters :]
        self.wants_timeouts = [
            wants_timeouts(program.access_point_class(node)) for node in topology.all_aps
        ]
        #: The nodes that are on no receiver's way to the CS.
        self.spared = set(topology.parent)
        for node in self.receivers:
            while node in self.spared:
                self.spared.remove(node)
                node = topology.parent[node]
        #: To the scheduler, receivers are APs like any other. `Exchange` caps the rounds itself.
        self.job = Job(
            program=program,
            network=replace(precoding.network, aps=len(topology.all_aps)),
            fronthaul=precoding.fronthaul,
            seed=precoding.seed,
            drops=precoding.drops,
            realizations=precoding.realizations,
            sample_drops=0,
            max_rounds=2**62,
            time_limit_s=precoding.time_limit_s,
            serving=precoding.serving,
            pilots=precoding.pilots,
        )


class _ToReceivers(Transport):
    """A broadcast is for the receivers, and crosses only the links on their ways."""

    def __init__(self, links: Links, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._receivers, self._spared = links.receivers, links.spared

    def broadcast(self, packets: dict[str, Packet], ready: float, round_number: int) -> list[Event]:
        events = super().broadcast(packets, ready, round_number)
        return [event for event in events if event.node in self._receivers]

    def _broadcast_links(self, node: int) -> Iterable[Link]:
        links = super()._broadcast_links(node)
        return [link for link in links if link.destination not in self._spared]


class _Phase(RoundScheduler):
    """The set-up or one look. The CS is called at least once, even if nothing is sent to it."""

    def __init__(self, exchange: "Exchange", links: Links, run: Run, transport: Transport) -> None:
        at, table = (run.drop_offset, run.realization), links.tables[run.drop_offset]
        super().__init__(links.job, *at, table, None, links.wants_timeouts, transport)
        self._server: Any = exchange
        self._server_state = RunState((0, 0, "", 0, 0), None)
        self.has_called_server = False

    def end_server(self) -> None:
        """Once it has declared, nobody waits for an answer."""
        self._wants_timeouts = [False] * len(self._wants_timeouts)
        assert self._server_state is not None
        self._server_state.ending = ("ok", "")

    def _is_server_due(self) -> bool:
        is_first = not self.has_called_server and self.interruption is None
        return is_first or super()._is_server_due()


def _reply(node: int, report: Report) -> Reply:
    if isinstance(report, Packet):
        return [Shipment(node, CS, report)]
    if isinstance(report, Step):
        return report._replace(sent=_reply(node, report.sent))  # type: ignore[return-value]
    return report or []


class Exchange:
    """One run, with no I/O. It holds the CS, and says which steps are due at the APs."""

    def __init__(self, job: SensingJob, number: int, links: Links, runner: ServerRunner) -> None:
        self.number, self.drop = number, job.key(number).drop
        self._job, self._links, self._runner = job, links, runner
        self._run, self._key = job.runs[number], job.key(number)
        self._look, self._round = SET_UP, self._run.first_round
        self._awaits_transmitters = True
        #: The receivers that the CS sent something in the set-up, and those that got anything.
        self._addressed: set[int] = set()
        self._reached: set[int] = set()
        self._declarations: list[Declaration] = []
        self._times: list[float] = []  # of the set-up, and of each look
        self._logs = {"set-up": array("q"), "looks": array("q")}
        self._samples: list[tuple[int, dict[str, Any]]] = []
        self._packets = None
        if job.precoding.is_sampled(*self._run[:2]):
            self._packets = FirstPackets(budgets.SAMPLED_MESSAGES, budgets.SAMPLED_SCALARS)
        #: What cut the run short.
        self.interruption: Verdict | None = None
        self._is_over = False
        self._server = runner.server(number)
        if isinstance(self._server, Verdict):
            self.interruption = self._server
        self._begin()

    @property
    def due(self) -> list[Due]:
        """Empty when the run is over."""
        if self._is_over or self.interruption:
            return []
        return [(self.number, self._look, e.node, e.kind, e.packet) for e in self._phase.due]

    @property
    def verdict(self) -> Verdict | None:
        if self.interruption:
            return self.interruption
        declared = state_of(self._server).ending
        verdict = Verdict(*declared) if declared and declared[0] != "ok" else None
        if not (unreached := sorted(self._addressed - self._reached)):
            return verdict
        names = ", ".join(node_name(node, self._job.transmitters) for node in unreached)
        reason = f"nothing that the CS sent in the set-up reached {names}"
        if verdict is None:
            return Verdict("not_converged", reason)
        return Verdict(verdict.status, f"{verdict.reason}; {reason}")

    def advance(self, reports: list[Report]) -> None:
        """Takes the answers to the steps that were due."""
        phase = self._phase
        if self._look == SET_UP:
            self._reached.update(event.node for event in phase.due if event.kind == MESSAGE)
        phase.advance([_reply(at.node, each) for at, each in zip(phase.due, reports, strict=True)])
        self._waves += 1
        cap = self._job.precoding.max_rounds
        if phase.interruption:
            self.interruption = phase.interruption
        elif not phase.due:
            self._end_phase()
        elif phase.round - self._round > cap or self._waves > 4 * cap:
            reason = f"still sending after max_rounds = {cap}, in {self._phase_name}"
            self.interruption = Verdict("not_converged", reason)

    def step_server(
        self, drop_offset: int, round_number: int, packets: dict[int, Packet]
    ) -> Step[Answered] | Verdict:
        """The scheduler hands over a round's uplinks, by node."""
        server, first, at = self._server, self._job.transmitters, (self.number, self._look)
        self._phase.has_called_server = True
        of_receivers = {node - first: each for node, each in packets.items() if node >= first}
        if self._look != SET_UP:
            answer = self._runner.step(server.receive, of_receivers, *at)
            if DECLARATION_ATTRIBUTE in vars(server):
                self._phase.end_server()
            return answer

        answers: list[Any] = []
        of_transmitters = {node: each for node, each in packets.items() if node < first}
        if of_transmitters or self._awaits_transmitters:
            answers.append(self._runner.step(server.prepare, of_transmitters, *at))
        if of_receivers and not (answers and isinstance(answers[0], Verdict)):
            answers.append(self._runner.step(server.answer, of_receivers, *at))
        if answers and isinstance(answers[-1], Verdict):
            return answers[-1]
        sent = self._joined([each.sent for each in answers if each.sent])
        to = (
            self._links.receivers if isinstance(sent, dict) else [each.destination for each in sent]
        )
        self._awaits_transmitters = any(node < first for node in to)
        self._addressed.update(node for node in to if node >= first)
        return Step(sent, sum(each.compute_s for each in answers), [])

    def sensed(self) -> Sensed:
        """Of a run that was not cut short."""
        detected, positions, statistics = map(np.array, zip(*self._declarations, strict=True))
        return Sensed(
            detected=detected,
            positions=positions.astype(float),
            statistics=statistics.astype(float),
            setup_time_s=self._times[0],
            look_time_s=float(np.mean(self._times[1:])),
            setup_log=message_log(self._logs["set-up"].tobytes()),
            look_log=message_log(self._logs["looks"].tobytes()),
            samples=self._samples,
        )

    def close(self) -> None:
        """It and its phase refer to each other, which would keep the CS's filters in memory."""
        del self._phase, self._server

    @property
    def _phase_name(self) -> str:
        return "the set-up" if self._look == SET_UP else f"look {self._look}"

    def _joined(self, answers: list[Answered]) -> Answered:
        if len(answers) == 1:
            return answers[0]
        formats, shipments = self._links.table.downlink_format, []
        for each in answers:
            if isinstance(each, dict):
                each = [Shipment(CS, to, each[formats[to]]) for to in self._links.receivers]
            shipments += each
        return sorted(shipments, key=lambda shipment: shipment.destination)

    def _begin(self) -> None:
        links, is_sampled = self._links, self._look < SAMPLED_LOOKS
        packets = self._packets if is_sampled else None
        table = links.tables[self._run.drop_offset]
        transport = _ToReceivers(links, table, self.number, self._key, packets)
        self._phase = phase = _Phase(self, links, self._run, transport)
        phase.round, self._waves = self._round, 0
        if self._look != SET_UP:
            phase.due = [Event(0.0, START, node, node) for node in links.receivers]

    def _end_phase(self) -> None:
        phase, log = self._phase, self._logs["set-up" if self._look == SET_UP else "looks"]
        declared = vars(self._server).pop(DECLARATION_ATTRIBUTE, None)
        if (declared is None) != (self._look == SET_UP):
            did = "never called declare()" if declared is None else "called declare() too soon"
            reason = f"cs, drop {self.drop}, {self._phase_name}: the server {did}"
            self.interruption = Verdict("failed", reason)
            return
        if declared is not None:
            self._declarations.append(declared)
        self._times.append(phase.time_s)
        log += phase.transport.log
        if packets := phase.transport.packets:
            decode = self._links.table.codec.decode
            new = packets.kept[len(self._samples) :]
            self._samples += [(self._look, vars(decode(packet))) for packet in new]
        if len(log) * self._job.precoding.realizations > budgets.MAX_MESSAGES * ROW_LENGTH:
            self.interruption = budgets.too_many_messages()
        self._look, self._round = self._look + 1, phase.round
        self._is_over = self._look == self._job.scheme.settings.looks
        if not self._is_over:
            self._begin()
