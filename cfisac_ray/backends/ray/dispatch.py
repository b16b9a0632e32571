"""Shares units among the groups, and rebuilds a group that loses an actor.

A unit's results are a function of the unit alone, so running it again gives the same bytes: a
fault of the host never shows as emulated loss.
"""

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from time import monotonic

import ray
from ray.exceptions import RayError, RayTaskError

from cfisac_ray.backends.ray.group import Group, Promise
from cfisac_ray.errors import InputError
from cfisac_ray.scenario.variant import Runnable
from cfisac_ray.statuses import HOST_FAULT, Verdict
from cfisac_ray.study.unit import Done, Unit

#: How often a protocol is started on a batch, and a group built, before giving up.
TRIES = 3

_log = logging.getLogger("cfisac_ray")


@dataclass
class _Task:
    unit: Unit  # its variants are those whose shards have not come yet
    deaths: int = 0
    began: float = 0.0
    started: Promise | None = None
    shards: deque[Promise] = field(default_factory=deque)


class _Queue:
    """A group's tasks, in the order in which its worker takes them."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.tasks: deque[_Task] = deque()

    def has_room_for(self, task: _Task) -> bool:
        """A worker draws one batch ahead of its nodes. But what may have killed an actor runs
        alone, so that the next death shows whose fault it is."""
        if not self.tasks:
            return True
        is_alone = self.group.is_packed or task.deaths or self.tasks[0].deaths
        return not is_alone and len(self.tasks) < 2

    def add(self, task: _Task) -> None:
        task.began, task.started = monotonic(), self.group.start(task.unit)
        self.tasks.append(task)

    def next_shard(self) -> Promise:
        """Asked for only now, so that the worker starts the following unit first."""
        task = self.tasks[0]
        if not task.shards:
            task.shards += [self.group.next_shard() for _ in task.unit.variants]
        return task.shards[0]


class RayBackend:
    def __init__(self, groups: list[Group]) -> None:
        for group in groups:
            _await_start(group)
        self._queues = [_Queue(group) for group in groups]

    def run(self, units: Iterator[Unit]) -> Iterator[Done]:
        self._fresh = map(_Task, units)
        self._upcoming: deque[_Task] = deque()
        self._finished: deque[Done] = deque()
        #: Why a plug-in that keeps killing its process is run no further, by variant.
        self._crashes: dict[int, Verdict] = {}
        while True:
            self._hand_out()
            awaited = {queue: queue.next_shard() for queue in self._queues if queue.tasks}
            while self._finished:  # the driver stores these while the groups work
                yield self._finished.popleft()
            if not awaited:
                return
            self._take(_first_ready(awaited))

    def _hand_out(self) -> None:
        while task := self._next_task():
            queue = min(
                self._queues, key=lambda each: (not each.has_room_for(task), len(each.tasks))
            )
            if not queue.has_room_for(task):
                return self._upcoming.appendleft(task)
            queue.add(task)
        return None

    def _next_task(self) -> _Task | None:
        while task := self._upcoming.popleft() if self._upcoming else next(self._fresh, None):
            variants, drops = task.unit.variants, task.unit.drops
            crashed = [each.index for each in variants if each.index in self._crashes]
            self._finished += [Done(index, drops, self._crashes[index]) for index in crashed]
            task.unit = task.unit.only([each for each in variants if each.index not in crashed])
            if task.unit.variants:
                return task
        return None

    def _take(self, queue: _Queue) -> None:
        task = queue.tasks[0]
        variant, *others = task.unit.variants
        try:
            assert task.started is not None
            task.started.result()
            shard = task.shards.popleft().result()
        except RayError as error:
            _raise_unless_lost(error)
            return self._recover(queue)
        self._finished.append(Done(variant.index, task.unit.drops, shard))
        task.unit = task.unit.only(others)
        if not others:
            queue.tasks.popleft()
        return None

    def _recover(self, queue: _Queue) -> None:
        task, *later = queue.tasks
        queue.tasks.clear()
        (suspect, *others), drops = task.unit.variants, task.unit.drops
        again = [_Task(task.unit.only(others)), *(_Task(each.unit) for each in later)]
        if task.deaths + 1 < TRIES:
            again.insert(0, _Task(task.unit.only([suspect]), task.deaths + 1))
        else:
            verdict = _verdict_on_deaths(task, suspect)
            self._finished.append(Done(suspect.index, drops, verdict))
            if task.unit.scores or not suspect.program.is_built_in:
                self._crashes[suspect.index] = verdict
        self._upcoming.extendleft(reversed(again))

        _log.warning("An actor died in drops %d to %d; rebuilding its group.", drops[0], drops[-1])
        queue.group.disband()
        queue.group.launch()
        _await_start(queue.group)


def _first_ready(awaited: dict[_Queue, Promise]) -> _Queue:
    by_reference = {promise.reference: queue for queue, promise in awaited.items()}
    if None in by_reference:
        return min(awaited, key=lambda queue: queue.tasks[0].began)
    (ready,), _ = ray.wait(list(by_reference))
    return by_reference[ready]


def _verdict_on_deaths(task: _Task, variant: Runnable) -> Verdict:
    limit_s = task.unit.sweep_point.scenario.time_limit_s
    cause = "crashed or was killed"
    if not variant.program.is_built_in and monotonic() - task.began > limit_s:
        cause = (
            f"hung in compiled code past the time limit of {limit_s:g} s (time_limit_s), {cause}"
        )
    return Verdict("failed", f"its actor died {TRIES} times in one batch: it {cause}{HOST_FAULT}")


def _raise_unless_lost(error: BaseException) -> None:
    """A node's own errors never get here, so what is not Ray's is a fault in the study's set-up."""
    while isinstance(error, RayTaskError):
        error = error.cause
    if isinstance(error, InputError | MemoryError):
        raise error from None
    if not isinstance(error, RayError):
        raise InputError(
            f"an actor cannot run the study: {type(error).__name__}: {error}. Packages that "
            "a plug-in imports must be installed on every node"
        ) from error


def _await_start(group: Group) -> None:
    for tries_left in reversed(range(TRIES)):
        try:
            return group.await_start()
        except RayError as error:
            if not tries_left:
                cause = str(error).strip().splitlines()[-1]
                raise InputError(
                    f"Ray's actors do not start: {cause} Is cfisac-ray installed on every node?"
                ) from error
        group.disband()
        group.launch()
