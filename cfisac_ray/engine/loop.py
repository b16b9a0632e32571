"""The loop of every back end. It runs where the CS does.

The drops of a batch advance in step, so that one call to the APs carries a wave of many of them.
The CS and its APs take turns. So where the APs are in other processes, the drops go in lanes:
while the APs work on some, the CS works on another.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from math import inf
from time import perf_counter
from typing import NamedTuple, Protocol

import numpy as np

from cfisac_ray.engine import budgets
from cfisac_ray.engine.event_scheduler import EventScheduler
from cfisac_ray.engine.job import Ending, Job, Transcript
from cfisac_ray.engine.node_runner import NodeRunner, Reply
from cfisac_ray.engine.round_scheduler import RoundScheduler
from cfisac_ray.engine.scheduler import Scheduler
from cfisac_ray.engine.slot_scheduler import SlotScheduler
from cfisac_ray.engine.timed_runner import make_runner
from cfisac_ray.fronthaul.codec import Codec
from cfisac_ray.fronthaul.layout import is_per_drop
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.load import tables_beside_data
from cfisac_ray.fronthaul.meter import ROW_LENGTH, message_log
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.fronthaul.transport import Transport
from cfisac_ray.nodes.base import handles_missed_messages
from cfisac_ray.slicing import divided, in_slices

#: With two, the APs would idle whenever the CS took longer over its lane than they did over theirs.
_MOST_LANES = 3
#: A lane with fewer events than this is not worth a call of its own.
_LEAST_LANE_EVENTS = 300
#: With no calls to save, drops run a few at a time, while their nodes are in the CPU's cache.
_NODES_IN_CACHE = 48

Lane = list[Scheduler]


class AccessPoints(Protocol):
    """The APs of a batch, wherever they run."""

    is_remote: bool

    def send(self, realization: int, lane: Lane) -> Callable[[], Iterator[Reply]]:
        """Start on every event that is due. The result waits for the replies, in that order."""

    def release(self, drop_offsets: range) -> None:
        """These drops are over, so their nodes may be freed."""


class LocalAccessPoints:
    """APs in this process."""

    is_remote = False

    def __init__(self, runner: NodeRunner) -> None:
        self._runner = runner

    def send(self, realization: int, lane: Lane) -> Callable[[], Iterator[Reply]]:
        self._runner.go_to(realization)
        step = self._runner.step_access_point
        with self._runner.watchdog:
            replies = [
                step(run.drop_offset, run.round, at.node, at.kind, at.source, at.packet, at.time)
                for run in lane
                for at in run.due
            ]
        return lambda: iter(replies)

    def release(self, drop_offsets: range) -> None:
        self._runner.release(drop_offsets)


class _Run(NamedTuple):
    ending: Ending
    time_s: float
    transport: Transport


def run_batch(job: Job, table: LinkTable, aps: AccessPoints) -> Transcript:
    started = perf_counter()
    runner, make_scheduler = make_runner(job, table), _scheduler_class(job)
    tables = tables_beside_data(table, job.fronthaul, job.serving, job.network.antennas)
    server = runner if job.program.server else None

    drops = len(job.drops)
    together = drops if aps.is_remote else -(-_NODES_IN_CACHE // job.network.aps)

    runs: list[_Run] = []
    times_by_round = {}
    log_room = [budgets.MAX_MESSAGES * ROW_LENGTH] * drops  # by drop
    for realization in range(job.realizations):
        runner.go_to(realization)
        for offsets in in_slices(range(drops), together):
            with runner.watchdog:
                lane = [make_scheduler(job, at, realization, tables[at], server) for at in offsets]
            _run_to_the_end(job, lane, realization, aps, runner, log_room)
            for each in lane:
                runs.append(_Run(each.ending(), each.time_s, each.transport))
                log_room[each.drop_offset] -= len(each.transport.log)
                if each.times_by_round:
                    times_by_round[job.drops[each.drop_offset]] = each.times_by_round
            if realization == job.realizations - 1:
                runner.release(offsets)
                aps.release(offsets)

    runs = [run for drop_offset in range(drops) for run in runs[drop_offset::drops]]
    return Transcript(
        endings=[run.ending for run in runs],
        fronthaul_time_s=np.array([run.time_s for run in runs]),
        log=message_log(b"".join(run.transport.log for run in runs)),
        kinds=table.kind_names(),
        is_per_drop=[is_per_drop(kind) for kind in table.kinds],
        values=_sampled_values(runs, table.codec),
        traces=runner.traces,
        times_by_round=times_by_round,
        wall_s=perf_counter() - started,
        server_compute_s=server.compute_s[CS] if server else None,
        shared_state=runner.shared_state(),
    )


def _scheduler_class(job: Job) -> Callable[..., Scheduler]:
    if job.program.has_events:
        return EventScheduler
    classes = map(job.program.access_point_class, range(job.network.aps))
    wants_timeouts = [handles_missed_messages(each) for each in classes]
    scheduler = RoundScheduler if job.slot_s == inf else SlotScheduler
    return partial(scheduler, wants_timeouts=wants_timeouts)


def _run_to_the_end(
    job: Job,
    schedulers: Lane,
    realization: int,
    aps: AccessPoints,
    runner: NodeRunner,
    log_room: list[int],
) -> None:
    in_flight: deque[tuple[Lane, Callable[[], Iterator[Reply]]]] = deque()
    waiting = _unfinished(job, schedulers, runner, log_room)
    while waiting or in_flight:
        events = sum(len(each.due) for each in waiting) if aps.is_remote else 0
        count = min(events // _LEAST_LANE_EVENTS, _MOST_LANES - len(in_flight))
        # Too few events wait to be joined by those of the next lane, if there is one.
        if count or not in_flight:
            for lane in divided(waiting, count or 1):
                in_flight.append((lane, aps.send(realization, lane)))
            waiting = []

        lane, await_replies = in_flight.popleft()
        replies = await_replies()
        with runner.watchdog:
            for scheduler in lane:
                scheduler.advance(list(islice(replies, len(scheduler.due))))
        waiting = _unfinished(job, waiting + lane, runner, log_room)


def _unfinished(job: Job, schedulers: Lane, runner: NodeRunner, log_room: list[int]) -> Lane:
    """Also ends the runs whose log is full, and those that a hang anywhere rules out."""
    hangs = runner.hangs
    for each in schedulers:
        if each.interruption is not None and each.interruption.has_hung:
            hangs.drops.add(job.drops[each.drop_offset])
        elif len(each.transport.log) > log_room[each.drop_offset] and each.due:
            each.interrupt(budgets.too_many_messages())
    if hangs.drops:
        for each in schedulers:
            if each.due and (refusal := hangs.refusal(job.drops[each.drop_offset])):
                each.interrupt(refusal)
    return [each for each in schedulers if each.due]


def _sampled_values(runs: list[_Run], codec: Codec) -> dict[int, dict[str, object]]:
    values, first_row = {}, 0
    for run in runs:
        packets = run.transport.packets
        for row, packet in enumerate(packets.kept if packets else [], first_row):
            values[row] = vars(codec.decode(packet))
        first_row += len(run.transport.log) // ROW_LENGTH
    return values
