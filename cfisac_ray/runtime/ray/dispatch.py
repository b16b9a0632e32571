"""Shares units among the groups, rebuilds a group that loses an actor, and regroups when a node
joins.

A unit's results are a function of the unit alone, so running it again gives the same bytes: a
fault of the host never shows as emulated loss.
"""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayError

from cfisac_ray.errors import InputError
from cfisac_ray.runtime.ray.cluster import OUT_OF_MEMORY, Cluster, cause_of, restart
from cfisac_ray.runtime.ray.group import Group
from cfisac_ray.runtime.ray.placement import ActorLayout
from cfisac_ray.runtime.ray.request import PickledUnit, Request
from cfisac_ray.statuses import Verdict
from cfisac_ray.study.done import Done

#: How often a protocol is started on a batch before giving up.
TRIES = 3

_log = logging.getLogger("cfisac_ray")


@contextmanager
def dispatcher_for(request: Request, layout: ActorLayout | None) -> Iterator["Dispatcher"]:
    """On the Ray that this process is connected to. With no `layout`, one that fits that Ray."""
    cluster = Cluster(request, layout)
    try:
        cluster.await_nodes(request.options.wait_for_nodes or 1)
        cluster.start_groups(request.units)
        yield Dispatcher(cluster, request.units)
    finally:
        cluster.disband()


@dataclass
class _Task:
    unit: PickledUnit  # its variants are those whose shards have not come yet
    deaths: int = 0
    began: float = 0.0
    started: Any = None  # this and the shards are Ray's references
    shards: deque[Any] = field(default_factory=deque)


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

    def next_shard(self) -> Any:
        """Asked for only now, so that the worker starts the following unit first."""
        task = self.tasks[0]
        if not task.shards:
            task.shards += [self.group.next_shard() for _ in task.unit.variants]
        return task.shards[0]


class Dispatcher:
    def __init__(self, cluster: Cluster, units: int) -> None:
        self._cluster, self._units_left = cluster, units
        self._queues = [_Queue(group) for group in cluster.groups]

    def run(self, units: Iterator[PickledUnit]) -> Iterator[Done]:
        self._fresh = map(_Task, units)
        self._upcoming: deque[_Task] = deque()
        self._finished: deque[Done] = deque()
        #: Why a plug-in that keeps killing its process is run no further, by variant.
        self._crashes: dict[int, Verdict] = {}
        while True:
            self._hand_out()
            awaited = {queue.next_shard(): queue for queue in self._queues if queue.tasks}
            while self._finished:  # the driver stores these while the groups work
                yield self._finished.popleft()
            if not awaited:
                return
            (ready,), _ = ray.wait(list(awaited))
            self._take(awaited[ready])

    def _hand_out(self) -> None:
        while task := self._next_task():
            if self._cluster.has_grown(self._units_left):
                if any(queue.tasks for queue in self._queues):
                    return self._upcoming.appendleft(task)  # the groups first finish what they have
                self._regroup()
            queue = min(
                self._queues, key=lambda each: (not each.has_room_for(task), len(each.tasks))
            )
            if not queue.has_room_for(task):
                return self._upcoming.appendleft(task)
            queue.add(task)
        return None

    def _regroup(self) -> None:
        self._cluster.start_groups(self._units_left)
        self._queues = [_Queue(group) for group in self._cluster.groups]

    def _next_task(self) -> _Task | None:
        while task := self._upcoming.popleft() if self._upcoming else next(self._fresh, None):
            variants, drops = task.unit.variants, task.unit.drops
            crashed = [each for each in variants if each in self._crashes]
            self._finished += [Done(each, drops, self._crashes[each]) for each in crashed]
            task.unit = _only(task.unit, [each for each in variants if each not in crashed])
            if task.unit.variants:
                return task
        return None

    def _take(self, queue: _Queue) -> None:
        task = queue.tasks[0]
        variant, *others = task.unit.variants
        try:
            ray.get(task.started)
            shard, seen = ray.get(task.shards.popleft())
        except RayError as error:
            cause = cause_of(error)
            _raise_unless_lost(cause)
            return self._recover(queue, lacks_memory=isinstance(cause, OutOfMemoryError))
        self._finished.append(Done(variant, task.unit.drops, shard, seen))
        task.unit = _only(task.unit, others)
        if not others:
            queue.tasks.popleft()
            self._units_left = max(self._units_left - 1, 1)
        return None

    def _recover(self, queue: _Queue, lacks_memory: bool) -> None:
        task, *later = queue.tasks
        queue.tasks.clear()
        (suspect, *others), drops = task.unit.variants, task.unit.drops
        again = [_Task(_only(task.unit, others)), *(_Task(each.unit) for each in later)]
        if task.deaths + 1 < TRIES:
            again.insert(0, _Task(_only(task.unit, [suspect]), task.deaths + 1))
        else:
            is_plug_in = suspect in task.unit.with_plugins
            verdict = _verdict_on_deaths(task, is_plug_in, lacks_memory)
            self._finished.append(Done(suspect, drops, verdict))
            if is_plug_in:
                self._crashes[suspect] = verdict
        self._upcoming.extendleft(reversed(again))

        death = "Memory ran out, and Ray killed an actor" if lacks_memory else "An actor died"
        _log.warning("%s in drops %d to %d; rebuilding its group.", death, drops[0], drops[-1])
        restart(queue.group)


def _only(unit: PickledUnit, variants: list[int]) -> PickledUnit:
    return unit._replace(variants=tuple(variants))


def _verdict_on_deaths(task: _Task, is_plug_in: bool, lacks_memory: bool) -> Verdict:
    limit_s = task.unit.time_limit_s
    if lacks_memory:
        cause = OUT_OF_MEMORY
    elif is_plug_in and monotonic() - task.began > limit_s:
        limit = f"the time limit of {limit_s:g} s (time_limit_s)"
        cause = f"it hung in compiled code past {limit}, crashed or was killed"
    else:
        cause = "it crashed or was killed"
    advice = "running the study again tries these drops again"
    reason = f"its actor died {TRIES} times in one batch: {cause}; {advice}"
    return Verdict("failed", reason, kind="host")


def _raise_unless_lost(error: BaseException) -> None:
    """A node's own errors never get here, so what is not Ray's is a fault in the study's set-up."""
    if isinstance(error, InputError | MemoryError):
        raise error from None
    if not isinstance(error, RayError):
        raise InputError(
            f"an actor cannot run the study: {type(error).__name__}: {error}. Packages that "
            "a plug-in imports must be installed on every node"
        ) from error
