"""Starts the Ray back end for a plan: on the Ray that this process is connected to, if there is
one, and otherwise through a child process."""

import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, starmap
from typing import Any

from cfisac_ray.engine.environment import source_digest
from cfisac_ray.errors import InputError
from cfisac_ray.phases.emulation import Emulation
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.radio.drop import Drop
from cfisac_ray.runtime.options import RuntimeOptions, is_ray_installed
from cfisac_ray.runtime.ray import shipping
from cfisac_ray.runtime.ray.placement import needs_of
from cfisac_ray.runtime.ray.request import PickledUnit, Request, Setup
from cfisac_ray.runtime.ray.session import child_session, job_address, withheld_variables
from cfisac_ray.study.done import Done
from cfisac_ray.study.parts import Part, parts_of, selection_of
from cfisac_ray.study.plugins import watch
from cfisac_ray.study.scenario.plan import Plan
from cfisac_ray.study.scenario.variant import Variant
from cfisac_ray.study.unit import Backend, Unit, Work

RunPickled = Callable[[Iterator[PickledUnit]], Iterator[Done]]


class RayBackend:
    """The groups' workers draw and score."""

    def __init__(self, run_pickled: RunPickled) -> None:
        self._run_pickled = run_pickled

    def run(self, units: Iterator[Unit]) -> Iterator[Done]:
        return self._run_pickled(map(self._pickled, units))

    def _pickled(self, unit: Unit) -> PickledUnit:
        portable = replace(unit, sweep_point=unit.sweep_point.portable(unit.drops))
        in_all = unit.scores or not all(each.is_built_in for each in unit.sweep_point.programs)
        with_plugins = frozenset(
            each.index for each in unit.variants if in_all or not each.program.is_built_in
        )
        return PickledUnit(
            data=shipping.pickled(portable),
            drops=unit.drops,
            variants=tuple(each.index for each in unit.variants),
            with_plugins=with_plugins,
            time_limit_s=unit.sweep_point.scenario.time_limit_s,
        )


class ScoringHereBackend:
    """This process draws and scores. The groups get bare work, and give it back done."""

    def __init__(self, run_pickled: RunPickled) -> None:
        self._run_pickled = run_pickled
        self._drawn: dict[tuple[int, range], tuple[list[Part], Sequence[Score]]] = {}

    def run(self, units: Iterator[Unit]) -> Iterator[Done]:
        for selects, alike in groupby(units, key=lambda each: bool(each.sweep_point.selector)):
            if selects:
                yield from chain.from_iterable(map(self._after_selection, alike))
            else:
                drawn = ((unit, unit.sweep_point.draw(unit.drops), None) for unit in alike)
                yield from self._scored(chain.from_iterable(starmap(self._pickled, drawn)))

    def _after_selection(self, unit: Unit) -> Iterator[Done]:
        drops = unit.sweep_point.draw(unit.drops)
        selection = selection_of(unit.sweep_point, unit.drops, drops)
        (done,) = self._run_pickled(iter([_bare(selection, unit, unit.variants[0])]))
        if not isinstance(done.shard, bytes):
            return (done._replace(variant=each.index) for each in unit.variants)
        return self._scored(self._pickled(unit, drops, pickle.loads(done.shard)))

    def _scored(self, pickled: Iterator[PickledUnit]) -> Iterator[Done]:
        for done in self._run_pickled(pickled):
            drawn = self._drawn.pop((done.variant, done.drops))
            if isinstance(done.shard, bytes):
                done = done._replace(shard=pickle.loads(done.shard).scored_shard(*drawn))
            yield done

    def _pickled(
        self, unit: Unit, drops: list[Drop], selection: Emulation | None
    ) -> Iterator[PickledUnit]:
        parts = parts_of(unit.sweep_point, unit.drops, drops, selection)
        for variant in unit.variants:
            self._drawn[variant.index, unit.drops] = parts, unit.scores
            yield _bare(Work(variant, parts), unit, variant)


def _bare(work: Any, unit: Unit, variant: Variant) -> PickledUnit:
    is_built_in = all(each.is_built_in for each in (variant.program, *unit.sweep_point.programs))
    return PickledUnit(
        data=shipping.pickled(work),
        drops=unit.drops,
        variants=(variant.index,),
        with_plugins=frozenset(() if is_built_in else (variant.index,)),
        time_limit_s=unit.sweep_point.scenario.time_limit_s,
        is_bare_job=True,
    )


@contextmanager
def ray_backend(options: RuntimeOptions, plan: Plan, units: int) -> Iterator[Backend]:
    if not is_ray_installed():
        raise InputError("Ray cannot be imported; use --backend inline")
    ray = sys.modules.get("ray")
    is_connected = ray is not None and ray.is_initialized()
    if is_connected and options.address is not None:
        raise InputError("address: this process is already connected to Ray; leave it out")
    if options.address is None and not is_connected:
        options = replace(options, address=job_address())
    is_ours = options.address is None and not is_connected
    if is_ours and (options.wait_for_nodes or 1) > 1:
        raise InputError("--wait-for-nodes: a run on one machine has one node; give --address")
    setup = Setup(
        plugin_folders=list(plan.plugins.folders.values()),
        files=shipping.files_of(plan),
        home=os.path.expanduser("~") if is_ours else None,
        variables=withheld_variables() if is_ours else {},
        import_paths=[os.path.abspath(path) for path in sys.path],
        source_digest=source_digest(),
    )
    needs = needs_of(shipping.programs_of(plan))
    request = Request(options, needs, units, setup)

    with ExitStack() as stack:
        if not is_ours:
            stack.enter_context(shipping.nodes_by_value(plan))
        shipping.require_portable_protocols(plan)
        backend = RayBackend if shipping.can_score_elsewhere(plan) else ScoringHereBackend
        if is_connected:
            from cfisac_ray.runtime.ray.dispatch import dispatcher_for

            run: RunPickled = stack.enter_context(dispatcher_for(request, None)).run
        else:
            run = stack.enter_context(child_session(request)).run
        yield backend(partial(_noting_what_actors_saw, run))


def _noting_what_actors_saw(run: RunPickled, units: Iterator[PickledUnit]) -> Iterator[Done]:
    for done in run(units):
        if done.seen:
            watch.absorb(done.seen)
        yield done
