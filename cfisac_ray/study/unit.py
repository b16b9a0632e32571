"""The unit of work: some drops of one sweep point, for all the variants that lack them.

`run_unit` shows a whole study. A unit holds all that it needs, so it can run in any process.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Protocol

from cfisac_ray.engine.hosts import Hosts
from cfisac_ray.errors import InputError
from cfisac_ray.phases.emulation import Emulation, RadioPhase
from cfisac_ray.phases.precoding.phase import Precoding
from cfisac_ray.phases.precoding.subbands import BandEmulation
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.phases.sensing.cueing import Cueing
from cfisac_ray.phases.sensing.phase import Sensing
from cfisac_ray.phases.uplink.phase import uplink_phases
from cfisac_ray.radio.sensing.aims import Aims
from cfisac_ray.radio.sensing.draws import scene_of
from cfisac_ray.results.shards import Shard
from cfisac_ray.statuses import STOPPED, UNSCORED, Verdict
from cfisac_ray.study.done import Done
from cfisac_ray.study.parts import Part, parts_of, selection_of
from cfisac_ray.study.scenario.band import band_hz
from cfisac_ray.study.scenario.sweep_point import SweepPoint
from cfisac_ray.study.scenario.uplink import air_of
from cfisac_ray.study.scenario.variant import Variant
from cfisac_ray.study.tables import selection_tables, shard_of, unrun_shard


@dataclass(frozen=True)
class Unit:
    sweep_point: SweepPoint
    drops: range
    variants: Sequence[Variant]
    scores: Sequence[Score]


def run_unit(unit: Unit, hosts: Hosts) -> Iterator[bytes]:
    """Gives a shard of results for each variant. They all meet the same drops and roles.

    A variant is run and scored only when its shard is asked for.
    """
    point, drops = unit.sweep_point, unit.sweep_point.draw(unit.drops)
    selection = selection_of(point, unit.drops, drops)
    parts = parts_of(point, unit.drops, drops, selection and selection.run(hosts))
    finished = hosts.map(lambda each: each.run(hosts), (Work(x, parts) for x in unit.variants))
    # A loop's variable would keep one variant's precoders while the next one runs.
    return map(methodcaller("scored_shard", parts, unit.scores), finished)


class Work:
    """One variant on the parts of a unit. It holds no part, so it may run in another process."""

    def __init__(self, variant: Variant, parts: Sequence[Part]) -> None:
        #: By part: the variant as it is there, and its emulation or why it has none.
        self._tasks = [_task(variant, part) for part in parts]

    def run(self, hosts: Hosts) -> "Work":
        has_hung = False
        for at, (variant, emulation) in enumerate(self._tasks):
            if isinstance(emulation, Emulation) and has_hung:
                self._tasks[at] = variant, STOPPED
            elif isinstance(emulation, Emulation):
                has_hung = emulation.run(hosts).has_hung
        return self

    def scored_shard(self, parts: Sequence[Part], scores: Sequence[Score]) -> bytes:
        shards = [
            shard_of(part, scores, variant, ran)
            if isinstance(ran, Emulation)
            else unrun_shard(part.point, variant, part.drops, ran, selection_tables(part))
            for part, (variant, ran) in zip(parts, self._tasks, strict=True)
        ]
        return Shard.joined(shards).to_bytes()


def _task(variant: Variant, part: Part) -> tuple[Variant, Emulation | Verdict]:
    if part.verdict.status in UNSCORED:
        return variant, part.verdict
    if part.chosen:
        try:
            variant = variant.after_selection(part.job.network, part.chosen[0].choice)
        except InputError as error:
            return variant, Verdict("inapplicable", f"after the selection, {error}")
    emulation = _emulation(variant, part)
    if part.selection:
        emulation.follow(part.selection)
    return variant, emulation


def _emulation(variant: Variant, part: Part) -> Emulation:
    """Ready to run: its phases, and what the APs know of the world."""
    point, scenario, job = part.point, part.point.scenario, part.job
    if variant.is_uplink:
        uplink = uplink_phases(job, variant.program, point.power_rule, air_of(scenario))
        return Emulation(uplink[-1].job, part.heard, uplink)
    phases: list[RadioPhase] = [Precoding(job, variant.program)]
    aims = None
    if point.scheme and scenario.sensing and job.receivers:
        given = (
            scenario.channel,
            scenario.sensing,
            scenario.network.false_alarm,
            band_hz(scenario),
        )
        scenes = [scene_of(drop, *given) for drop in part.world.drops]
        if scenario.sensing.track:
            scenes = [replace(each, slot_s=job.slot_s) for each in scenes]
        phases.append(sensing := Sensing(job, point.scheme, scenario.sensing, scenes))
        if scenario.sensing.track:
            aims = Aims(scenes, job.realizations)
            phases.append(Cueing(job, sensing))
    if job.subbands:
        return BandEmulation(job, part.known_by_subband, phases, aims)
    return Emulation(job, part.known, phases, aims)


class Backend(Protocol):
    def run(self, units: Iterator[Unit]) -> Iterator[Done]:
        """Takes units only as they are needed."""


#: Given the number of units, it starts a back end.
StartBackend = Callable[[int], AbstractContextManager[Backend]]
