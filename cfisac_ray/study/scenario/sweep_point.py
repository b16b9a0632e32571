"""A sweep point as all protocols share it: the network, its drops and its fronthaul."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from cfisac_ray.engine.program import Program
from cfisac_ray.errors import InputError
from cfisac_ray.files.drops import FileSource
from cfisac_ray.files.function import PluginChannel
from cfisac_ray.files.settings import FileChannel
from cfisac_ray.fronthaul.meter import MAX_MESSAGES
from cfisac_ray.fronthaul.topology import Topology
from cfisac_ray.nodes import Goal, Network
from cfisac_ray.radio.drop import Drop, DropSource
from cfisac_ray.radio.evolution import in_slots, require_evolving
from cfisac_ray.radio.knowledge import check_fit
from cfisac_ray.radio.paper import PaperDrops
from cfisac_ray.radio.settings import MAX_USERS
from cfisac_ray.radio.user_antennas import with_antennas
from cfisac_ray.slicing import in_slices
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario.band import check_band, flat_warning, sensing_in_band
from cfisac_ray.study.scenario.memory import batch_size, channel_entries, require_memory
from cfisac_ray.study.scenario.schema import DEFAULT_DROPS, Scenario
from cfisac_ray.study.scenario.selection import goal_of, selector_program
from cfisac_ray.study.scenario.sensing import (
    false_alarm_warning,
    require_receivers_can_report,
    require_scene,
    require_scheme_can_locate,
    scheme_program,
    sensing_of,
)
from cfisac_ray.study.scenario.sources import Sources
from cfisac_ray.study.scenario.time_settings import bandwidth_warning
from cfisac_ray.study.scenario.uplink import power_rule

SIZE_KEYS = ("aps", "receive_aps", "antennas", "users", "user_antennas", "targets")
#: APs × the longest route, which bounds the hops of one round.
MAX_HOPS = 4_000_000
#: A network with more channel entries is recorded in detail once, unless more is asked for.
_LARGE_NETWORK = 50_000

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
    receivers: int  # how many APs listen, unless a selector decides otherwise
    scheme: Program | None = None  # of sensing
    power_rule: Program | None = None  # of the uplink, unless its users send at full power
    #: Where the drops are cut down to the APs' roles. `network` is then that of all APs.
    goal: Goal | None = None
    selector: Program | None = None
    special_aps: tuple[int, ...] = ()  # those that some protocol gives a class of their own

    @property
    def programs(self) -> list[Program]:
        """Those that run beside the protocols."""
        return [each for each in (self.scheme, self.power_rule, self.selector) if each]

    @property
    def network_by_user(self) -> Network:
        """As selectors and tables have it: its `users` are users, and not their streams."""
        return replace(self.network, users=self.source.sizes.users)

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
        if (antennas := source.sizes.user_antennas) > 1:
            pairs = zip(drops, indices, strict=True)
            drops = [with_antennas(drop, antennas, seed, index) for drop, index in pairs]
        if scenario.time.slot_us is None:
            return drops
        slots = (scenario.realizations, scenario.channel.doppler_hz, scenario.time.slot_s)
        return [in_slots(drop, *slots, seed, at) for drop, at in zip(drops, indices, strict=True)]

    def batches(self) -> Iterator[range]:
        return in_slices(range(self.drops), self.batch_size)


def check_keys(scenario: Scenario) -> None:
    """As far as the keys alone show. A file's sizes are known only once it is read."""
    sensing_of(scenario)
    if not isinstance(scenario.channel, FileChannel):
        require_memory(scenario, scenario.drawn_network.sizes(scenario.realizations))


class SweepPointMaker:
    """What the points of a sweep have in common is read, drawn and checked once."""

    def __init__(self, plugins: Plugins, programs: Sequence[Program]) -> None:
        self._plugins, self._sources = plugins, Sources(plugins)
        self._has_servers = any(each.server for each in programs)
        self._has_plugins = not all(each.is_built_in for each in programs)
        self._special_aps = tuple({ap for each in programs for ap in each.access_points})
        self._last_drawn: tuple[DropSource, Drop] | None = None
        self._warned_of: set[str] = set()

    def make(self, index: int, scenario: Scenario) -> SweepPoint:
        scenario, source = sensing_in_band(scenario), self._sources.of(scenario)
        sizes, available = source.sizes, source.available_drops
        if isinstance(source, FileSource):  # an exported file records keys of its own
            scenario = scenario.model_copy(update={"channel": source.settings})
            require_memory(scenario, sizes)

        drops = scenario.drops or available or DEFAULT_DROPS
        if available is not None and drops > available:
            raise InputError(f"drops: {drops} asked for, but the channel file holds {available}")
        goal = goal_of(scenario, sizes) if scenario.is_cut else None
        usual = replace(sizes, aps=goal.transmit_aps, receivers=goal.receive_aps) if goal else sizes
        if (scenario.network.serving_aps or 0) > usual.aps:
            raise InputError(f"network.serving_aps: only {usual.aps} APs transmit")
        if (streams := scenario.network.streams) > sizes.user_antennas:
            raise InputError(
                f"network.streams: {streams} streams need as many antennas at each user, and "
                f"network.user_antennas is {sizes.user_antennas}"
            )
        if sizes.users * streams > MAX_USERS:
            raise InputError(f"network.streams: users × streams must be at most {MAX_USERS:,}")
        topology = Topology(scenario.fronthaul, sizes.aps)
        longest_route, has_server = topology.longest_route, topology.has_server
        if sizes.aps * longest_route > MAX_HOPS:
            raise InputError(
                f"fronthaul.topology: {sizes.aps} APs × a route of {longest_route} hops is past "
                f"the limit of {MAX_HOPS:,}"
            )
        least_messages = 2 * sizes.realizations * sizes.aps
        if least_messages > MAX_MESSAGES and self._has_servers:
            raise InputError(
                f"realizations: a report and an answer for each AP are {least_messages:,} messages "
                f"in one drop; the limit is {MAX_MESSAGES:,}"
            )
        first, scheme, selector = self._first_drop(source, scenario), None, None
        check_band(scenario, first)
        self._warn_once("flat", flat_warning(scenario))
        if sensing := sensing_of(scenario):
            require_scene(scenario, sensing, usual, first)
            scheme = scheme_program(sensing, usual, self._plugins)
            require_scheme_can_locate(scenario, sensing, scheme, usual.targets)
            require_receivers_can_report(scenario, sensing, sizes, usual.receivers)
            warning = false_alarm_warning(scenario, sensing, drops * sizes.targets)
            self._warn_once("false alarms", warning)
        rule = power_rule(scenario, self._plugins)
        check_fit(first, scenario.network, scenario.channel)
        if scenario.time.slot_us and first.is_supplied:
            require_evolving(source.drop(scenario.seed, number) for number in range(drops))
        self._check_time(scenario, first, has_server)
        network = Network(
            aps=sizes.aps,
            antennas=sizes.antennas,
            users=sizes.users * streams,
            targets=sizes.targets,
            max_power=float(first.max_power),
            noise_power=float(first.noise_power),
            power_limit=scenario.network.power_limit,
            equal_channel_gains=source.equal_channel_gains,
            equal_sensing_gains=source.equal_sensing_gains,
            pilot_power=scenario.channel.pilot_power(float(first.max_power), sizes.user_antennas),
            streams=streams,
            user_antennas=sizes.user_antennas,
        )
        is_chosen = "sample_drops" in scenario.model_fields_set
        is_large = channel_entries(sizes) > _LARGE_NETWORK
        sampled = 1 if is_large and not is_chosen else scenario.sample_drops
        if goal and scenario.selection and scenario.selects:
            selector = selector_program(
                scenario.selection,
                replace(network, users=sizes.users),
                goal,
                has_server,
                self._plugins,
            )
        has_plugins = self._has_plugins or (selector is not None and not selector.is_built_in)
        size = batch_size(
            scenario, replace(usual, aps=sizes.aps), drops, longest_route, has_plugins
        )
        return SweepPoint(
            *(index, scenario, source, network, has_server, drops, sampled, size, usual.receivers),
            *(scheme, rule, goal, selector, self._special_aps),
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

    def _first_drop(self, source: DropSource, scenario: Scenario) -> Drop:
        """It shows the powers and what the source supplies, which no seed changes."""
        if self._last_drawn is None or self._last_drawn[0] is not source:
            self._last_drawn, drawn = None, source
            if not isinstance(scenario.channel, FileChannel | PluginChannel):
                drawn = scenario.channel.source(
                    scenario.drawn_network, 1
                )  # one realization shows it
            first, antennas = drawn.drop(scenario.seed, 0), source.sizes.user_antennas
            self._last_drawn = source, with_antennas(first, antennas, scenario.seed, 0)
        return self._last_drawn[1]
