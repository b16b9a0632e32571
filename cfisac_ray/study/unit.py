"""The unit of work: some drops of one sweep point, for all the variants that lack them.

`run_unit` shows a whole study. A unit holds all that it needs, so it can run in any process.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from cfisac_ray.engine.hosts import Hosts
from cfisac_ray.phases.ap_inputs import ApInputs
from cfisac_ray.phases.emulation import Emulation, RadioPhase
from cfisac_ray.phases.job import Job
from cfisac_ray.phases.precoding.phase import Precoding
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.phases.sensing.phase import Sensing
from cfisac_ray.phases.uplink.nature import UplinkInputs
from cfisac_ray.phases.uplink.phase import uplink_phases
from cfisac_ray.radio.sensing.draws import scene_of
from cfisac_ray.radio.world import World
from cfisac_ray.study.done import Done
from cfisac_ray.study.scenario.sweep_point import SweepPoint
from cfisac_ray.study.scenario.uplink import air_of
from cfisac_ray.study.scenario.variant import Variant
from cfisac_ray.study.tables import shard_of


@dataclass(frozen=True)
class Unit:
    sweep_point: SweepPoint
    drops: range
    variants: Sequence[Variant]
    scores: Sequence[Score]


def run_unit(unit: Unit, hosts: Hosts) -> Iterator[bytes]:
    """Gives a shard of results for each variant. They all meet the same world."""
    world = draw(unit)
    finished = hosts.map(lambda each: each.run(hosts), emulations(unit, world))
    return map(partial(shard_of, unit.sweep_point, world, unit.scores), unit.variants, finished)


def draw(unit: Unit) -> World:
    scenario, drops = unit.sweep_point.scenario, unit.sweep_point.draw(unit.drops)
    return World(drops, unit.drops, scenario.seed, scenario.network, scenario.channel)


def emulations(unit: Unit, world: World) -> Iterator[Emulation]:
    """One for each variant, ready to run: its phases, and what the APs know of the world."""
    point, scenario, known = unit.sweep_point, unit.sweep_point.scenario, ApInputs.of_world(world)
    job = Job(
        network=point.network,
        receivers=scenario.network.receive_aps if point.scheme else 0,
        fronthaul=scenario.fronthaul,
        seed=scenario.seed,
        drops=unit.drops,
        realizations=scenario.realizations,
        sample_drops=point.sample_drops,
        max_rounds=scenario.max_rounds,
        time_limit_s=scenario.time_limit_s,
        slot_s=scenario.time.slot_s,
        serving=world.serving,
        pilots=world.pilots,
    )
    heard = None
    for variant in unit.variants:
        if variant.is_uplink:
            heard = heard or UplinkInputs.of_world(world, known)
            uplink = uplink_phases(job, variant.program, point.power_rule, air_of(scenario))
            yield Emulation(uplink[-1].job, heard, uplink)
            continue
        phases: list[RadioPhase] = [Precoding(job, variant.program)]
        if point.scheme and scenario.sensing:
            given = (scenario.channel, scenario.sensing, scenario.network.false_alarm)
            scenes = [scene_of(drop, *given) for drop in world.drops]  # type: ignore[arg-type]
            phases.append(Sensing(job, point.scheme, scenario.sensing, scenes))
        yield Emulation(job, known, phases)


class Backend(Protocol):
    def run(self, units: Iterator[Unit]) -> Iterator[Done]:
        """Takes units only as they are needed."""


#: Given the number of units, it starts a back end.
StartBackend = Callable[[int], AbstractContextManager[Backend]]
