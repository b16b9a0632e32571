"""The loop of every phase on every back end. It runs where the CS does.

Many casts advance in step, so that one call to the APs carries a wave of them all. The CS and its
APs take turns. So where the APs are in other processes, the casts go in lanes: while the APs work
on some, the CS works on another.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import numpy as np

from cfisac_ray.engine.events import EventScheduler
from cfisac_ray.engine.host import Harvest, Host, Reply
from cfisac_ray.engine.phase import Ending, Phase
from cfisac_ray.engine.rounds import RoundScheduler
from cfisac_ray.engine.scheduler import Scheduler, Stage
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.meter import MAX_MESSAGES, ROW, MessageLog, delay, repeated, totals
from cfisac_ray.fronthaul.transport import Transport
from cfisac_ray.nodes.base import handles_missed_messages
from cfisac_ray.slicing import divided, in_slices
from cfisac_ray.statuses import STOPPED, Verdict

#: With two, the APs would idle whenever the CS took longer over its lane than they did over theirs.
_MOST_LANES = 3
#: A lane with fewer events than this is not worth a call of its own.
_LEAST_LANE_EVENTS = 300
#: With no calls to save, casts run a few at a time, while their nodes are in the CPU's cache.
_NODES_IN_CACHE = 48

Wave = list[Scheduler]


class AccessPoints(Protocol):
    """The APs of a phase, wherever they run."""

    is_remote: bool

    def step(self, wave: Wave) -> Callable[[], Iterator[Reply]]:
        """Starts on every event that is due. The result waits for the replies, in that order."""

    def release(self, casts: range) -> None:
        """These are over, so their nodes may be freed."""


class Transcript(NamedTuple):
    """What the CS's side saw of a phase."""

    results: list[Any]  # by cast: what `Phase.exchanges` returned
    log: MessageLog
    server: Harvest
    wall_s: float
    has_hung: bool


def exchange(phase: Phase, table: LinkTable, aps: AccessPoints) -> Transcript:
    """Takes every cast of the phase through its exchanges."""
    started, server = perf_counter(), Host(phase, table)
    classes = map(phase.program.access_point_class, phase.aps)
    wants_timeouts = [handles_missed_messages(each) for each in classes]
    stage = Stage(phase, server if phase.program.server else None, wants_timeouts)
    conductor = _Conductor(stage, phase.links_by_cast(table))

    together = phase.most_casts or (-(-_NODES_IN_CACHE // len(phase.aps)), phase.casts)
    for casts in in_slices(range(phase.casts), together[aps.is_remote]):
        with server.limit:
            waiting = conductor.begin(casts)
        in_flight: deque[tuple[Wave, Callable[[], Iterator[Reply]]]] = deque()
        while waiting or in_flight:
            events = sum(len(each.due) for each in waiting) if aps.is_remote else 0
            lanes = min(events // _LEAST_LANE_EVENTS, _MOST_LANES - len(in_flight))
            # Too few events wait to be joined by those of the next lane, if there is one.
            if lanes or not in_flight:
                in_flight += [(wave, aps.step(wave)) for wave in divided(waiting, lanes or 1)]
                waiting = []
            wave, await_replies = in_flight.popleft()
            replies = await_replies()
            with server.limit:
                for scheduler in wave:
                    scheduler.advance(list(islice(replies, len(scheduler.due))))
                waiting += conductor.go_on(wave)
        server.release(casts)
        aps.release(casts)

    values = [vars(table.codec.decode(packet)) for packet in table.samples]
    log = MessageLog(conductor.rows(), list(conductor.labels), list(table.kinds), values)
    wall_s = perf_counter() - started
    return Transcript(conductor.results, log, server.finish(), wall_s, conductor.has_hung)


class _Conductor:
    """Gives each cast its next exchange when one ends, and keeps what the finished ones leave."""

    def __init__(self, stage: Stage, tables: list[LinkTable]) -> None:
        self._stage, self._tables, phase = stage, tables, stage.phase
        self._scheduler_class = EventScheduler if phase.program.has_events else RoundScheduler
        self._plans: dict[int, Any] = {}  # by cast: its generator of exchanges
        self._logs = [bytearray() for _ in range(phase.casts)]
        self._to_be_summed: dict[int, bytearray] = {}
        self._room = [MAX_MESSAGES * ROW.itemsize] * phase.casts
        self.has_hung = False
        self.results: list[Any] = [None] * phase.casts
        self.labels: dict[str, int] = {}

    def begin(self, casts: range) -> Wave:
        self._plans = {cast: self._stage.phase.exchanges(cast) for cast in casts}
        return self.go_on([each for cast in casts if (each := self._next(cast, None))])

    def go_on(self, wave: Wave) -> Wave:
        """The schedulers that have events due, in place of these."""
        due = []
        scheduler: Scheduler | None
        for scheduler in wave:
            while scheduler is not None:
                if scheduler.due and not self._is_cut_short(scheduler):
                    due.append(scheduler)
                    break
                scheduler = self._next(scheduler.cast, self._end(scheduler))
        return due

    def rows(self) -> Any:
        return np.frombuffer(bytearray().join(self._logs), ROW)

    def _is_cut_short(self, scheduler: Scheduler) -> bool:
        if self.has_hung:
            scheduler.interrupt(STOPPED)
        elif len(scheduler.transport.log) * scheduler.exchange.count > self._room[scheduler.cast]:
            cause = f"this drop's messages passed the limit of {MAX_MESSAGES:,}"
            advice = "lower max_rounds, realizations or the number of APs"
            scheduler.interrupt(Verdict("failed", f"{cause}; {advice}"))
        return not scheduler.due

    def _end(self, scheduler: Scheduler) -> Ending:
        cast, log, interruption = scheduler.cast, scheduler.transport.log, scheduler.interruption
        if scheduler.exchange.start_s:
            delay(log, scheduler.exchange.start_s)
        if scheduler.exchange.count > 1:
            log = repeated(log, scheduler.exchange.count)
        self._room[cast] -= len(log)
        if scheduler.exchange.is_itemised:
            self._logs[cast] += log
        else:
            self._to_be_summed.setdefault(cast, bytearray()).extend(log)
        self.has_hung |= interruption is not None and interruption.kind == "hang"
        return scheduler.ending()

    def _next(self, cast: int, ending: Ending | None) -> Scheduler | None:
        try:
            wanted = self._plans[cast].send(ending)
        except StopIteration as end:
            self.results[cast] = end.value
            if rows := self._to_be_summed.pop(cast, None):
                self._logs[cast] += totals(np.frombuffer(rows, ROW)).tobytes()
            return None
        table, gives_up = self._tables[cast], self._stage.phase.must_decide
        tag = (wanted.run, self.labels.setdefault(wanted.label, len(self.labels)), wanted.number)
        transport = Transport(table, wanted.key, tag, wanted.samples, wanted.until, gives_up)
        scheduler = self._scheduler_class(self._stage, cast, wanted, table, transport)
        scheduler.start()
        return scheduler
