"""A sweep point as all protocols share it: the network, its drops and its fronthaul."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from cfisac_ray.engine.budgets import MAX_MESSAGES
from cfisac_ray.engine.program import Program
from cfisac_ray.errors import InputError
from cfisac_ray.files.drops import FileSource
from cfisac_ray.files.settings import FileChannel
from cfisac_ray.fronthaul.topology import Topology
from cfisac_ray.nodes import Network
from cfisac_ray.radio.drop import Drop, DropSource, Sizes
from cfisac_ray.radio.evolution import in_slots
from cfisac_ray.radio.knowledge import check_fit
from cfisac_ray.radio.paper import PaperDrops
from cfisac_ray.radio.settings import MAX_DROP_VALUES
from cfisac_ray.slicing import in_slices
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario.memory import Footprint, Load
from cfisac_ray.study.scenario.schema import DEFAULT_DROPS, Scenario
from cfisac_ray.study.scenario.sensing import (
    false_alarm_warning,
    receivers_hops,
    scheme_program,
    sensing_of,
)
from cfisac_ray.study.scenario.sources import Sources, source_key
from cfisac_ray.study.scenario.time_settings import bandwidth_warning

SIZE_KEYS = ("aps", "receive_aps", "antennas", "users", "targets")
#: APs × the longest route, which bounds the hops of one round.
MAX_HOPS = 4_000_000

_BATCH_VALUES = 1_000_000
_BATCH_HOPS = 20_000
#: Of receivers' reports, so that a batch that senses takes seconds and not minutes.
_BATCH_REPORTS = 20_000
_LARGEST_BATCH = 1000
_SAMPLE_VALUES = 50_000
#: For the drops of a batch, and as much again for their detailed records.
_BATCH_BYTES = 600_000_000

_log = logging.getLogger("cfisac_ray")


@dataclass(frozen=True)
class SweepPoint:
    index: int
    scenario: Scenario
    source: DropSource
    network: Network
    has_server: bool  # whether any link reaches the CS
    drops: int
    sample_drops: int
    batch_size: int  # in drops; it changes no result
    scheme: Program | None = None  # of sensing

    @property
    def topology(self) -> Topology:
        """Made anew, since a sweep could not keep thousands of large ones."""
        return Topology(self.scenario.fronthaul, self.network.aps)

    def portable(self, drops: range) -> "SweepPoint":
        """What a worker needs for these drops. A channel file stays here, and a part of it goes."""
        source = self.source
        if isinstance(source, FileSource):
            source = source.part(drops, self.scenario.seed)
        scenario = self.scenario.model_copy(update={"protocols": [], "scores": []})
        return replace(self, scenario=scenario, source=source)

    def draw(self, indices: range) -> list[Drop]:
        scenario, source, seed = self.scenario, self.source, self.scenario.seed
        if isinstance(source, PaperDrops):
            drops = source.drops(seed, indices)
        else:
            drops = [source.drop(seed, index) for index in indices]
        if scenario.time.slot_us is None:
            return drops
        slots = (scenario.realizations, scenario.channel.doppler_hz, scenario.time.slot_s)
        return [in_slots(drop, *slots, seed, at) for drop, at in zip(drops, indices, strict=True)]

    def batches(self) -> Iterator[range]:
        return in_slices(range(self.drops), self.batch_size)


class _Shape(NamedTuple):
    """What is kept of a topology."""

    longest_route: int
    has_server: bool


def require_drop_fits(scenario: Scenario, loads: Sequence[Load]) -> None:
    """As far as the keys alone show. A file's sizes are known only once it is read."""
    sensing_of(scenario)
    if isinstance(scenario.channel, FileChannel):
        return
    sizes = scenario.network.sizes(scenario.realizations)
    if _values(sizes) > MAX_DROP_VALUES:
        raise InputError(
            f"network: realizations × APs × (users + targets) × antennas is {_values(sizes):,}; "
            f"the limit for one drop is {MAX_DROP_VALUES:,}"
        )
    Footprint(scenario, sizes, loads).require_fit()


class SweepPointMaker:
    """What the points of a sweep have in common is read, drawn and checked once."""

    def __init__(self, plugins: Plugins) -> None:
        self._plugins, self._sources = plugins, Sources(plugins)
        self._by_key: dict[str, DropSource] = {}
        self._shapes: dict[int, _Shape] = {}
        self._last_drawn: tuple[DropSource, Drop] | None = None
        self._warned_of: set[str] = set()

    def make(self, index: int, scenario: Scenario, loads: Sequence[Load]) -> SweepPoint:
        if (key := source_key(scenario)) not in self._by_key:
            self._last_drawn = None
            self._by_key[key] = self._sources.make(scenario)
        source = self._by_key[key]
        sizes, available = source.sizes, source.available_drops
        if isinstance(source, FileSource):  # an exported file records keys of its own
            scenario = scenario.model_copy(update={"channel": source.settings})
            Footprint(scenario, sizes, loads).require_fit(self._sources.file_bytes)

        drops = scenario.drops or available or DEFAULT_DROPS
        if available is not None and drops > available:
            raise InputError(f"drops: {drops} asked for, but the channel file holds {available}")
        if (scenario.network.serving_aps or 0) > sizes.aps:
            raise InputError(f"network.serving_aps: only {sizes.aps} APs transmit")
        longest_route, has_server = self._shape(scenario, sizes.aps)
        scheme, report_hops = None, 0
        if sensing := sensing_of(scenario):
            scheme = scheme_program(scenario, sensing, self._plugins)
            report_hops = receivers_hops(scenario, sensing)
            self._warn_once("false alarms", false_alarm_warning(scenario, sensing, drops))
        first = self._first_drop(source, scenario.seed)
        check_fit(first, scenario.network, scenario.channel)
        self._check_time(scenario, first, has_server)
        footprint = Footprint(scenario, sizes, loads, first, longest_route, report_hops)
        footprint.require_fit(self._sources.file_bytes)
        network = Network(
            aps=sizes.aps,
            antennas=sizes.antennas,
            users=sizes.users,
            targets=sizes.targets,
            max_power=float(first.max_power),
            noise_power=float(first.noise_power),
            power_limit=scenario.network.power_limit,
            equal_channel_gains=source.equal_channel_gains,
            equal_sensing_gains=source.equal_sensing_gains,
            pilot_power=scenario.channel.pilot_power(float(first.max_power)),
        )
        sampled = _sample_drops(scenario, sizes)
        wanted = scenario.batch_drops or _usual_batch(sizes, longest_route, drops)
        if sensing and not scenario.batch_drops:
            reports = sizes.realizations * sensing.looks * sizes.receivers
            wanted = min(wanted, _BATCH_REPORTS // reports)
        size = max(min(wanted, _largest_batch(footprint, sampled)), 1)
        return SweepPoint(
            index, scenario, source, network, has_server, drops, sampled, size, scheme
        )

    def _check_time(self, scenario: Scenario, first: Drop, has_server: bool) -> None:
        if scenario.time.slot_us and scenario.channel.doppler_hz and first.is_supplied:
            raise InputError(
                "channel.doppler_hz: with time.slot_us, the realizations that the channel supplies "
                "are the slots, and they alone say how it changes; set doppler_hz = 0"
            )
        if scenario.fronthaul.data and not has_server:
            raise InputError("fronthaul.data: the data comes from the CS, and no link reaches cs")
        self._warn_once("bandwidth", bandwidth_warning(scenario.fronthaul, scenario.channel))

    def _warn_once(self, topic: str, warning: str | None) -> None:
        if warning and topic not in self._warned_of:
            self._warned_of.add(topic)
            _log.warning("%s", warning)

    def _first_drop(self, source: DropSource, seed: int) -> Drop:
        """It shows the powers and what the source supplies, which no seed changes."""
        if self._last_drawn is None or self._last_drawn[0] is not source:
            self._last_drawn = None
            self._last_drawn = source, source.drop(seed, 0)
        return self._last_drawn[1]

    def _shape(self, scenario: Scenario, aps: int) -> _Shape:
        fronthaul = scenario.fronthaul
        if (key := hash(repr((fronthaul.topology, fronthaul.links, aps)))) not in self._shapes:
            topology = Topology(fronthaul, aps)
            if aps * topology.longest_route > MAX_HOPS:
                raise InputError(
                    f"fronthaul.topology: {aps} APs × a route of {topology.longest_route} hops "
                    f"is past the limit of {MAX_HOPS:,}"
                )
            self._shapes[key] = _Shape(topology.longest_route, topology.has_server)
        return self._shapes[key]


def _values(sizes: Sizes) -> int:
    return sizes.realizations * sizes.aps * (sizes.users + sizes.targets) * sizes.antennas


def _sample_drops(scenario: Scenario, sizes: Sizes) -> int:
    """A large network is recorded in detail once, unless more is asked for."""
    is_chosen = "sample_drops" in scenario.model_fields_set
    is_large = _values(sizes) > _SAMPLE_VALUES * scenario.realizations
    return scenario.sample_drops if is_chosen or not is_large else 1


def _usual_batch(sizes: Sizes, longest_route: int, drops: int) -> int:
    hops = sizes.realizations * sizes.aps * longest_route
    quick = min(_BATCH_VALUES // _values(sizes), _BATCH_HOPS // max(hops, 1))
    # Several batches, so that progress shows and groups have something to share. Each takes the
    # driver and the CS a fixed time, so there are more than eight only where they would be too big.
    wanted = max(25, min(500, -(-drops // 4)), -(-drops // 8))
    return min(_LARGEST_BATCH, quick, wanted)


def _largest_batch(footprint: Footprint, sample_drops: int) -> int:
    """The most drops that are sure to fit in memory together."""
    messages = max(footprint.most_messages, 1)
    largest = min(_BATCH_BYTES // footprint.bytes, MAX_MESSAGES // messages)
    if sample_drops * footprint.sample_bytes > _BATCH_BYTES:
        largest = min(largest, _BATCH_BYTES // footprint.sample_bytes)
    return int(largest)
