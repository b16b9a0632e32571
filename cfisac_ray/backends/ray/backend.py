"""Starts the Ray back end for a plan: on the Ray that this process is connected to, if there is
one, and otherwise through a child process."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import ray
from ray import cloudpickle

from cfisac_ray.backends.inline import InlineBackend
from cfisac_ray.backends.options import RuntimeOptions
from cfisac_ray.backends.ray import shipping
from cfisac_ray.backends.ray.placement import needs_of
from cfisac_ray.backends.ray.request import PickledUnit, Request, Setup
from cfisac_ray.backends.ray.session import child_session
from cfisac_ray.engine.environment import source_digest
from cfisac_ray.errors import InputError
from cfisac_ray.scenario.plan import Plan
from cfisac_ray.study.done import Done
from cfisac_ray.study.unit import Backend, Unit

_log = logging.getLogger("cfisac_ray")


class RayBackend:
    def __init__(self, run_pickled: Callable[[Iterator[PickledUnit]], Iterator[Done]]) -> None:
        self._run_pickled = run_pickled

    def run(self, units: Iterator[Unit]) -> Iterator[Done]:
        return self._run_pickled(map(_pickled, units))


@contextmanager
def ray_backend(options: RuntimeOptions, plan: Plan, units: int) -> Iterator[Backend]:
    is_connected = ray.is_initialized()
    if is_connected and options.address is not None:
        raise InputError("address: this process is already connected to Ray; leave it out")
    is_ours = options.address is None and not is_connected
    setup = Setup(
        bundles=list(plan.plugins.bundles.values()),
        home=os.path.expanduser("~") if is_ours else None,
        import_paths=[os.path.abspath(path) for path in sys.path],
        source_digest=source_digest(),
    )
    needs = needs_of((each.program, each.sweep_point.network.aps) for each in plan.variants)
    request = Request(options, needs, units, setup)

    with ExitStack() as stack:
        if not is_ours:
            stack.enter_context(shipping.nodes_by_value(plan))
        shipping.require_portable_protocols(plan)
        stack.enter_context(shipping.worker_code_by_value(plan))
        if error := shipping.why_worker_cannot_travel(plan):
            _log.warning(
                "A score or channel plug-in cannot be sent to Ray's actors (%s), so the study runs "
                "inline, with the same results. To use Ray, put the plug-in in a file.",
                error,
            )
            yield InlineBackend()
        elif is_connected:
            from cfisac_ray.backends.ray.dispatch import dispatcher_for

            yield RayBackend(stack.enter_context(dispatcher_for(request, None)).run)
        else:
            yield RayBackend(stack.enter_context(child_session(request)).run)


def _pickled(unit: Unit) -> PickledUnit:
    portable = replace(unit, sweep_point=unit.sweep_point.portable(unit.drops))
    return PickledUnit(
        data=cloudpickle.dumps(portable),
        drops=unit.drops,
        variants=tuple(each.index for each in unit.variants),
        with_plugins=frozenset(
            each.index for each in unit.variants if unit.scores or not each.program.is_built_in
        ),
        time_limit_s=unit.sweep_point.scenario.time_limit_s,
    )
