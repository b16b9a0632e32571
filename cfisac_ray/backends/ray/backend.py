"""Starts the Ray back end for a plan, and leaves Ray as it was found."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import psutil
import ray

from cfisac_ray.backends.options import RuntimeOptions
from cfisac_ray.backends.ray import shipping
from cfisac_ray.backends.ray.actor import Setup
from cfisac_ray.backends.ray.dispatch import RayBackend
from cfisac_ray.backends.ray.group import Group, live_nodes
from cfisac_ray.backends.ray.placement import assign, layout_for
from cfisac_ray.backends.ray.session import connected
from cfisac_ray.errors import InputError
from cfisac_ray.scenario.plan import Plan

_log = logging.getLogger("cfisac_ray")


@contextmanager
def ray_backend(options: RuntimeOptions, plan: Plan, units: int) -> Iterator[RayBackend]:
    is_ours = options.address is None and not ray.is_initialized()
    needs = [(variant.program, variant.sweep_point.network.aps) for variant in plan.variants]
    cores = _own_cores()
    layout = layout_for(options, needs, units, cores, psutil.virtual_memory().available / 2)
    reserved = sum(request.get("CPU", 0) for request in layout.requests) * layout.groups
    setup = Setup(
        bundles=list(plan.plugins.bundles.values()),
        home=os.environ.get("HOME") if is_ours else None,
        import_paths=[os.path.abspath(path) for path in sys.path],
    )

    with ExitStack() as stack:
        if not is_ours:
            stack.enter_context(shipping.own_modules_by_value(plan))
        shipping.require_portable_protocols(plan)
        worker_is_here = _must_score_here(plan, options)
        # Ray starts a process for each core that it is told of.
        cpus = min(cores, max(layout.processes, int(reserved) + 1))
        stack.enter_context(connected(options.address, cpus))
        nodes = live_nodes()
        if not is_ours:
            cores = int(sum(node.get("CPU", 0) for node in nodes.values()))
            memory_bytes = sum(node.get("memory", 0) for node in nodes.values())
            layout = layout_for(options, needs, units, cores, memory_bytes)
        assign(layout.requests * layout.groups, nodes, 0)  # refuses what cannot fit
        groups = [Group(n, layout.requests, setup, worker_is_here) for n in range(layout.groups)]
        for group in groups:
            stack.callback(group.disband)
            group.launch()
        yield RayBackend(groups)


def _own_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _must_score_here(plan: Plan, options: RuntimeOptions) -> bool:
    if (error := shipping.why_worker_cannot_travel(plan)) is None:
        return False
    cause = f"a score or channel plug-in cannot be sent to Ray's actors ({error})"
    if options.is_packed:
        raise InputError(f"--max-actors: {cause}; put it in a file, or allow two actors a group")
    _log.warning("Drawing and scoring stay in this process, since %s.", cause)
    return True
