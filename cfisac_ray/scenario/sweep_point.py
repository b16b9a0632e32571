"""A sweep point as all protocols share it: the network, its drops and its fronthaul."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from cfisac_ray.channel_files.drops import FileSource
from cfisac_ray.channel_files.settings import FileChannel
from cfisac_ray.channel_files.source import read_source
from cfisac_ray.engine.watchdog import TimeLimited
from cfisac_ray.errors import InputError
from cfisac_ray.fronthaul.topology import Topology
from cfisac_ray.nodes import Network
from cfisac_ray.plugins.channel import PluginChannel, PluginDrops
from cfisac_ray.plugins.loading import Plugins
from cfisac_ray.radio.drop import DropSource, Sizes
from cfisac_ray.radio.knowledge import check_fit
from cfisac_ray.radio.settings import MAX_DROP_VALUES
from cfisac_ray.scenario.schema import DEFAULT_DROPS, Scenario

SIZE_KEYS = ("aps", "receive_aps", "antennas", "users", "targets")
#: APs × the longest route, which bounds the hops of one round.
MAX_HOPS = 4_000_000

_BATCH_VALUES = 1_000_000
_BATCH_HOPS = 20_000
_LARGEST_BATCH = 1000
_SAMPLE_VALUES = 50_000

_log = logging.getLogger("cfisac_ray")


@dataclass(frozen=True)
class SweepPoint:
    index: int
    scenario: Scenario
    source: DropSource
    network: Network
    topology: Topology
    drops: int

    @property
    def sample_drops(self) -> int:
        """A large network is recorded in detail once, unless more is asked for."""
        is_chosen = "sample_drops" in self.scenario.model_fields_set
        is_large = _values(self.source.sizes) > _SAMPLE_VALUES * self.scenario.realizations
        return self.scenario.sample_drops if is_chosen or not is_large else 1

    @property
    def batch_size(self) -> int:
        """In drops. It changes no result."""
        sizes = self.source.sizes
        hops = sizes.realizations * sizes.aps * self.topology.longest_route
        in_memory = min(_BATCH_VALUES // _values(sizes), _BATCH_HOPS // max(hops, 1))
        # Several batches, so that progress shows and groups have something to share.
        wanted = max(25, min(500, -(-self.drops // 4)), -(-self.drops // 16))
        size = min(_LARGEST_BATCH, in_memory, wanted)
        return self.scenario.batch_drops or max(size, 1)

    def portable(self, drops: range) -> "SweepPoint":
        """What a worker needs for these drops. A channel file stays here, and a part of it goes."""
        source = self.source
        if isinstance(source, FileSource):
            source = source.part(drops, self.scenario.seed)
        scenario = self.scenario.model_copy(update={"protocols": [], "scores": []})
        return replace(self, scenario=scenario, source=source)

    def batches(self) -> Iterator[range]:
        size = self.batch_size
        return (range(first, min(first + size, self.drops)) for first in range(0, self.drops, size))


def make_sweep_point(
    index: int, scenario: Scenario, plugins: Plugins, sources: dict[str, DropSource]
) -> SweepPoint:
    """`sources` is a cache, so that a file is read once for all sweep points."""
    key = repr((scenario.channel, scenario.network, scenario.realizations))
    if isinstance(scenario.channel, PluginChannel):
        key += repr(scenario.time_limit_s)
    if key not in sources:
        sources[key] = _source(scenario, plugins, sources.values())
    source = sources[key]
    if isinstance(source, FileSource):  # an exported file records keys of its own
        scenario = scenario.model_copy(update={"channel": source.settings})
    sizes, available = source.sizes, source.available_drops

    drops = scenario.drops or available or DEFAULT_DROPS
    if available is not None and drops > available:
        raise InputError(f"drops: {drops} asked for, but the channel file holds {available}")
    if (scenario.network.serving_aps or 0) > sizes.aps:
        raise InputError(f"network.serving_aps: only {sizes.aps} APs transmit")
    topology = Topology(scenario.fronthaul, sizes.aps)
    if sizes.aps * topology.longest_route > MAX_HOPS:
        raise InputError(
            f"fronthaul.topology: {sizes.aps} APs × a route of {topology.longest_route} hops "
            f"is past the limit of {MAX_HOPS:,}"
        )
    first = source.drop(scenario.seed, 0)
    check_fit(first, scenario.network, scenario.channel)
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
    return SweepPoint(index, scenario, source, network, topology, drops)


def _values(sizes: Sizes) -> int:
    return sizes.realizations * sizes.aps * (sizes.users + sizes.targets) * sizes.antennas


def _source(scenario: Scenario, plugins: Plugins, earlier: Iterable[DropSource]) -> DropSource:
    channel, network = scenario.channel, scenario.network
    if isinstance(channel, FileChannel):
        source = read_source(channel, scenario.realizations, network)
        _refuse_other_sizes(scenario, source.sizes, channel.path)
        files = [each for each in earlier if isinstance(each, FileSource)]
        for note in source.notes:
            if not any(note in each.notes for each in files):
                _log.warning("Warning: %s", note)
        return source.sharing(files[-1]) if files else source
    sizes = network.sizes(scenario.realizations)
    if _values(sizes) > MAX_DROP_VALUES:
        raise InputError(
            f"network: realizations × APs × (users + targets) × antennas is {_values(sizes):,}; "
            f"the limit for one drop is {MAX_DROP_VALUES:,}"
        )
    if isinstance(channel, PluginChannel):
        model = plugins.function(channel.model, "channel.model")
        return PluginDrops(channel, TimeLimited(model, scenario.time_limit_s), sizes)
    return channel.source(network, scenario.realizations)


def _refuse_other_sizes(scenario: Scenario, sizes: Sizes, path: str) -> None:
    network = scenario.network
    for key in ("aps", "antennas", "users", "targets"):
        given, held = getattr(network, key), getattr(sizes, key)
        agrees = given == held or (key == "aps" and given - network.receive_aps == held)
        if key in network.model_fields_set and not agrees:
            raise InputError(
                f"network.{key}: {given} given, but {path} holds {held}; "
                "the sizes come from the file, so leave the key out"
            )
