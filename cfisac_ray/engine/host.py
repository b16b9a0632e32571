"""Holds some nodes of a phase and calls their steps: packets in, packets out.

One host has the CS of every cast, and others have the APs. Each node is an object of its own, and a
host never passes anything from one to another.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from math import inf
from time import perf_counter
from typing import Any, NamedTuple

from cfisac_ray.engine.addressing import Addressing, Sent, Step
from cfisac_ray.engine.failures import own_line, verdict_on
from cfisac_ray.engine.phase import Opening, Phase
from cfisac_ray.engine.program import make_node
from cfisac_ray.engine.time_limit import TimeLimit
from cfisac_ray.fronthaul.events import MESSAGE, MISSED, REPORTS, START
from cfisac_ray.fronthaul.layout import UnsendableError
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.stacks import StackCodec
from cfisac_ray.fronthaul.topology import CS, node_name
from cfisac_ray.loaded_code import LEAST_LOAD_S, has_loaded
from cfisac_ray.nodes import Timer
from cfisac_ray.nodes.script import last_yield
from cfisac_ray.nodes.state import STATE_ATTRIBUTE, RunState
from cfisac_ray.statuses import STOPPED, Verdict

#: What a step sends, or how it failed.
Reply = Sent | Step | Verdict
#: Of a step that would start after the slot's end.
NOT_TAKEN = Step([], inf, [])
#: Of a node that enters an exchange with no step, and so spends no time.
NO_STEP = Step([], 0.0, [])
_BEFORE_ANY_RUN = RunState((0, 0, "", 0, 0))


class TracePoint(NamedTuple):
    """A value that a node recorded."""

    cast: int
    round: int
    node: int
    name: str
    value: float


class Result(NamedTuple):
    """A value that a node gave for its run."""

    cast: int
    exchange: int
    stack: int | None
    node: int
    name: str
    value: Any


class Harvest(NamedTuple):
    """What a host has at the end. Its nodes go by their homes."""

    outputs: Any  # what nature took
    traces: list[TracePoint]
    results: list[Result]
    compute_s: dict[int, float]  # by node: the wall time of its steps, with their decoding


@dataclass(slots=True)
class _Seat:
    """One node, in its current exchange."""

    home: int
    instance: Any = None
    state: RunState = _BEFORE_ANY_RUN
    exchange: int = 0
    until: float = inf
    is_watched: bool = False  # whether there is more to a step than its messages
    clock: float = 0.0  # kept as the scheduler does, since one wave may hold several of its steps


#: The hosts in this process whose phases go on, by troupe and whether they hold the CS.
_BETWEEN_TURNS: dict[tuple[str | None, bool], "Host"] = {}


class Host:
    """Call `step` inside `with host.limit`. With no `inputs`, it holds the CS."""

    def __init__(self, phase: Phase, table: LinkTable, inputs: Any = None) -> None:
        self._phase, self._program, self._table = phase, phase.program, table
        self._nature = phase.nature(table, inputs)
        self._stacks = StackCodec(table.codec) if phase.program.is_stacked else None
        codec = self._stacks or table.codec
        self._decode, encode = codec.decode, table.with_data_format(codec.encode)
        has_server, self._has_events = phase.program.server is not None, phase.program.has_events
        self._addressing = Addressing(table, encode, has_server, self._has_events)
        self._parameters = phase.program.parameter_source()
        # Built-in algorithms end by their own caps, and may be compiling.
        self._is_limited = not phase.program.is_built_in
        self.limit = TimeLimit(phase.time_limit_s if self._is_limited else inf)
        self._has_hung = False
        self._seats: list[dict[int, _Seat]] = [{} for _ in range(phase.casts)]
        self._timers_set = 0
        self._traces: list[TracePoint] = []
        self._results: list[Result] = []
        self._compute_s: dict[int, float] = {}
        self._waiting: dict[Hashable | None, _Seat] = {}  # the nodes that live on
        self._name = (phase.troupe, inputs is None)
        if earlier := _BETWEEN_TURNS.pop(self._name, None):
            self._waiting, self._has_hung = earlier._waiting, earlier._has_hung
            self._nature.follow(earlier._nature)
        has_loaded()  # what was loaded until now concerns no step

    def step(
        self,
        cast: int,
        round_number: int,
        node: int,
        kind: str,
        source: int,
        given: Any,
        time: float,
    ) -> Reply:
        """Lets a node handle one event. `round_number` is the round that it would send in.

        `source` is a message's sender, a timer's number, or at a start the exchange's number.
        `given` is the packet of a message, or for the CS its reports' packets by sender.
        """
        if kind == START:
            given = self._enter(cast, node, source)
        if self._has_hung:
            return STOPPED
        seat = self._seats[cast][node]
        if self._stacks is not None:
            self._stacks.size = seat.state.stack
        if seat.is_watched:
            seat.clock = max(time, seat.clock)
            if seat.clock > seat.until:
                return NOT_TAKEN
            seat.state.now_s = seat.clock if self._has_events else None
        try:
            started = perf_counter()
            if self._is_limited:
                returned = self.limit.call(self._call, cast, node, seat, kind, source, given)
            elif kind == MESSAGE and source == CS:  # by far the most common step
                seat.state.has_received = True
                returned = seat.instance.receive(self._decode(given))
            else:
                returned = self._call(cast, node, seat, kind, source, given)
            if (spent := perf_counter() - started) < LEAST_LOAD_S or not has_loaded():
                self._compute_s[seat.home] += spent
            if returned is NO_STEP:
                self._take_results(cast, seat)  # of its `__init__`
                return NO_STEP
            if node == CS:
                reply = self._addressing.from_server(returned)
            else:
                reply = self._addressing.from_access_point(node, returned)
            if seat.is_watched:
                reply = self._watched(cast, round_number, node, seat, reply)
            if seat.state.results:
                self._take_results(cast, seat)
            return reply
        except Exception as error:
            return self._failure(error, cast, round_number, node, seat)

    def server_state(self, cast: int) -> RunState:
        return self._seats[cast][CS].state

    def release(self, casts: range) -> None:
        """Lets nature take the last results of casts that are over, and frees their nodes."""
        for cast in casts:
            for node, seat in self._seats[cast].items():
                self._leave(cast, node, seat)
                _close_script(seat.state)
                if self._phase.goes_on and (name := self._phase.lives_on(cast, node)):
                    self._waiting[name] = seat
            self._seats[cast].clear()
            self._nature.release(cast)

    def finish(self) -> Harvest:
        if self._phase.goes_on:
            _BETWEEN_TURNS[self._name] = self
        return Harvest(self._nature.outputs(), self._traces, self._results, self._compute_s)

    def _enter(self, cast: int, node: int, exchange: int) -> Opening:
        """Ends the node's last exchange, and gives it all that is new in this one."""
        seat = self._seats[cast].get(node)
        if seat is None:
            seat = _Seat(self._phase.home(cast, node))
            if self._waiting:
                seat = self._waiting.pop(self._phase.lives_on(cast, node), seat)
            self._seats[cast][node] = seat
            self._compute_s.setdefault(seat.home, 0.0)
        else:
            self._leave(cast, node, seat)
        opening = self._nature.opening(cast, node, exchange)
        last = seat.state
        if opening.rng_key is None:
            last.is_finished, last.declaration = False, None
        else:
            recorded: Any = [] if opening.is_sampled else None
            seat.state = state = RunState(opening.rng_key, recorded, opening.stack)
            if opening.keeps_script:
                state.resume, state.has_returned = last.resume, last.has_returned
            _close_script(last)
        seat.exchange, seat.until, seat.clock = exchange, opening.until, 0.0
        seat.is_watched = opening.is_sampled or opening.until < inf or self._has_events
        return opening

    def _leave(self, cast: int, node: int, seat: _Seat) -> None:
        if node != CS and seat.instance is not None:
            self._nature.take(cast, node, seat.exchange, seat.instance)

    def _call(self, cast: int, node: int, seat: _Seat, kind: str, source: int, given: Any) -> Any:
        """All of a step that may run a plug-in's code."""
        instance = seat.instance
        if kind == MESSAGE:
            seat.state.has_received = True
            if source == CS:
                return instance.receive(self._decode(given))
            return instance.receive_from(self._index(source), self._decode(given))
        if kind == REPORTS:
            decode = self._decode
            reports = {ap: decode(given[ap]) for ap in sorted(given)}
            return self._nature.serve(cast, seat.exchange, instance, reports)
        if kind == START:
            return self._open(node, seat, given)
        if kind == MISSED:
            return (
                instance.timeout() if source == CS else instance.timeout_from(self._index(source))
            )
        return instance.timer(seat.state.timer_tags.pop(source))

    def _open(self, node: int, seat: _Seat, opening: Opening) -> Any:
        if seat.instance is None:
            program = self._program
            node_class: Any = program.server if node == CS else program.access_point_class(node)
            own = {"parameters": self._parameters(), STATE_ATTRIBUTE: seat.state}
            seat.instance = make_node(node_class, **own, **opening.attributes)
        elif opening.rng_key is not None:
            attributes = vars(seat.instance)
            attributes.pop("rng", None)
            attributes.update(opening.attributes)
            attributes[STATE_ATTRIBUTE] = seat.state
        if opening.step is None:
            return NO_STEP
        return getattr(seat.instance, opening.step)(*opening.arguments)

    def _index(self, ap: int) -> int:
        return ap - self._addressing.peers(ap).start

    def _watched(
        self, cast: int, round_number: int, node: int, seat: _Seat, reply: Sent | Step
    ) -> Sent | Step:
        """Moves the node's clock, and takes its records and its timers' tags."""
        seat.clock += self._table.compute[node]
        if isinstance(reply, Step):
            seat.clock += reply.compute_s
            reply = reply._replace(timers=self._numbered(reply.timers, seat.state.timer_tags))
        if recorded := seat.state.recorded:
            self._traces += [TracePoint(cast, round_number, seat.home, *each) for each in recorded]
            recorded.clear()
        if node != CS and (recorded is not None or seat.until < inf):
            in_time = seat.clock <= seat.until
            self._nature.watch(cast, node, seat.exchange, seat.instance, round_number, in_time)
        return reply

    def _take_results(self, cast: int, seat: _Seat) -> None:
        """As with a precoder, nothing counts of a step that ends after the slot does."""
        given, seat.state.results = seat.state.results, None
        if given and seat.clock <= seat.until:
            origin = (cast, seat.exchange, seat.state.stack, seat.home)
            self._results += [Result(*origin, *each) for each in given.items()]

    def _numbered(self, timers: list[Timer], tags: dict[int, Any]) -> list[Timer]:
        """The tags stay with the node, and the scheduler gets numbers in their place."""
        numbered = []
        for timer in timers:
            if timer.after_s is not None:
                self._timers_set += 1
                tags[self._timers_set] = timer.tag
                numbered.append(Timer(timer.after_s, self._timers_set))
                continue
            for number in [at for at, tag in tags.items() if tag is timer.tag or tag == timer.tag]:
                del tags[number]
                numbered.append(Timer(None, number))
        return numbered

    def _failure(
        self, error: Exception, cast: int, round_number: int, node: int, seat: _Seat
    ) -> Verdict:
        name = node_name(seat.home, self._table.topology.named_aps)
        verdict = verdict_on(
            error, f"{name}, {self._phase.where(cast, seat.exchange, round_number)}"
        )
        if isinstance(error, UnsendableError):
            # A script's message is refused after its yield, so no traceback names that line.
            verdict = verdict._replace(reason=verdict.reason + own_line(last_yield(seat.state)))
        self._has_hung |= verdict.kind == "hang"
        return verdict


def _close_script(state: RunState) -> None:
    """A waiting script and its node refer to each other. Left alone, its `finally` blocks would run
    whenever the cycle collector did."""
    state.resume = None
