"""The Ray back end: groups of actors share the batches, and a group that loses one is rebuilt.

A batch is a function of its job and deal alone, so running it again gives the same bytes: a fault
of the host never shows as emulated loss.
"""

import logging
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import psutil
import ray
from ray import cloudpickle
from ray.exceptions import RayError, RayTaskError

from cfisac_ray.backends.options import RuntimeOptions
from cfisac_ray.backends.ray.actors import Setup
from cfisac_ray.backends.ray.group import Group, live_nodes
from cfisac_ray.backends.ray.placement import Needs, assign, layout_for
from cfisac_ray.backends.ray.session import connected
from cfisac_ray.engine.job import ApInputs, Job, Outcome
from cfisac_ray.engine.loop import abandoned_batch
from cfisac_ray.errors import InputError
from cfisac_ray.plugins.bundle import Bundle

#: How often a batch is started, and a group built, before giving up.
TRIES = 3

_log = logging.getLogger("cfisac_ray")


@contextmanager
def ray_backend(
    options: RuntimeOptions, needs: Needs, batches: int, bundles: list[Bundle]
) -> Iterator["RayBackend"]:
    is_ours = options.address is None and not ray.is_initialized()
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    layout = layout_for(options, needs, batches, cores, psutil.virtual_memory().available / 2)
    asked = sum(request.get("CPU", 0) for request in layout.requests) * layout.groups
    setup = Setup(
        bundles, os.environ.get("HOME") if is_ours else None, list(map(os.path.abspath, sys.path))
    )

    with ExitStack() as stack:
        # Ray starts a worker for each core that it is told of.
        stack.enter_context(
            connected(options.address, min(cores, max(layout.actors, int(asked) + 1)))
        )
        nodes = live_nodes()
        if not is_ours:
            stack.enter_context(_by_value(needs))
            cores = int(sum(node.get("CPU", 0) for node in nodes.values()))
            layout = layout_for(
                options,
                needs,
                batches,
                cores,
                sum(node.get("memory", 0) for node in nodes.values()),
            )
        assign(layout.requests * layout.groups, nodes, 0)  # refuses what cannot fit
        groups = [Group(number, layout.requests, setup) for number in range(layout.groups)]
        for group in groups:
            stack.callback(group.disband)
            group.launch()
        yield RayBackend(groups)


@dataclass
class _Task:
    tag: Any
    job: Job
    deal: ApInputs
    tries: int = 0
    started: float = 0.0
    references: list[Any] = field(default_factory=list)


class RayBackend:
    def __init__(self, groups: list[Group]) -> None:
        self._groups = groups
        self._is_started = False

    def run(self, work: Iterable[tuple[Any, Job, ApInputs]]) -> Iterator[tuple[Any, Outcome]]:
        """The driver draws and scores while the actors work."""
        tasks = (_Task(*each) for each in work)
        upcoming = next(tasks, None)
        if not self._is_started:
            for group in self._groups:
                _await_start(group)
            self._is_started = True
        running: dict[Group, _Task] = {}
        finished: tuple[Any, Outcome] | None = None
        while True:
            for group in self._groups:
                if upcoming is not None and group not in running:
                    running[group] = _submitted(group, upcoming)
                    upcoming = next(tasks, None)
            if finished is not None:
                yield finished
            if not running:
                return
            by_transcript = {task.references[0]: group for group, task in running.items()}
            (ready,), _ = ray.wait(list(by_transcript))
            group = by_transcript[ready]
            task = running.pop(group)
            outcome = _outcome(group, task)
            finished = None if outcome is None else (task.tag, outcome)
            if outcome is None:
                running[group] = _submitted(group, task)


def _submitted(group: Group, task: _Task) -> _Task:
    try:
        pickled_job = cloudpickle.dumps(task.job)
    except Exception as error:
        raise InputError(
            f"{task.job.program.access_point.__name__} cannot be sent to Ray's actors ({error}); "
            "put it in a file, or use the inline back end"
        ) from error
    task.tries, task.started = task.tries + 1, monotonic()
    task.references = group.submit(pickled_job, task.deal)
    return task


def _outcome(group: Group, task: _Task) -> Outcome | None:
    """None if the batch must run again, on the rebuilt group."""
    job = task.job
    try:
        return group.outcome(task.references, job.network.aps)
    except RayError as error:
        _raise_unless_lost(error)
    may_hang = not job.program.is_built_in and monotonic() - task.started > job.time_limit_s
    _log.warning(
        "An actor died in drops %d to %d; rebuilding its group.", job.drops[0], job.drops[-1]
    )
    group.disband()
    group.launch()
    _await_start(group)
    if task.tries < TRIES:
        return None
    hang = f"hung in compiled code past the time limit of {job.time_limit_s:g} s (time_limit_s), "
    reason = (
        f"its actor died {TRIES} times in this batch: it {hang * may_hang}crashed or was killed"
    )
    return Outcome(abandoned_batch(job, reason), [], [])


def _raise_unless_lost(error: BaseException) -> None:
    """A node's own errors never get here, so what is not Ray's is a fault in the set-up."""
    while isinstance(error, RayTaskError):
        error = error.cause
    if not isinstance(error, RayError):
        raise InputError(
            f"an actor cannot run the protocol: {type(error).__name__}: {error}. Packages that "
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


@contextmanager
def _by_value(needs: Needs) -> Iterator[None]:
    """Classes from the user's own modules travel whole, since other nodes lack those files."""
    installed = tuple(sysconfig.get_paths().values())
    names = {each.__module__.partition(".")[0] for program, _ in needs for each in program.classes}
    own = [
        module
        for name in names
        - {"cfisac_ray", "__main__", *cloudpickle.cloudpickle.list_registry_pickle_by_value()}
        if (file := getattr(module := sys.modules.get(name), "__file__", None))
        and not file.startswith(installed)
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
