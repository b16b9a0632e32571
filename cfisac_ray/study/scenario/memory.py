"""Roughly how much memory a drop takes: enough to size batches, and to refuse the hopeless."""

from cfisac_ray.errors import InputError
from cfisac_ray.fronthaul.meter import MAX_MESSAGES
from cfisac_ray.radio.drop import Sizes
from cfisac_ray.radio.sensing.draws import span_hz, waveform_of
from cfisac_ray.radio.sensing.scene import search_cells
from cfisac_ray.radio.uplink import Block
from cfisac_ray.study.scenario.schema import Scenario

#: A complex number, times about as many copies of an array as are alive at once.
_BYTES_PER_ENTRY = 16 * 8
_BATCH_BYTES = 1_000_000_000

#: A batch should take seconds, so it has at most this many channel entries, hops and reports.
_BATCH_ENTRIES, _BATCH_HOPS, _BATCH_REPORTS = 1_000_000, 20_000, 20_000


def channel_entries(sizes: Sizes) -> int:
    """Of one realization."""
    return sizes.aps * (sizes.rows + sizes.targets) * sizes.antennas


def require_memory(scenario: Scenario, sizes: Sizes) -> None:
    import psutil

    arrays, total = _arrays(scenario, sizes), psutil.virtual_memory().total
    if (needed := _BYTES_PER_ENTRY * sum(arrays.values())) > total:
        largest = max(arrays, key=arrays.__getitem__)
        raise InputError(
            f"network: one drop needs about {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{total / 1e9:,.0f} GB. The largest part grows as {largest}"
        )


def batch_size(
    scenario: Scenario, sizes: Sizes, drops: int, longest_route: int, has_plugins: bool
) -> int:
    """How many drops advance in step. It changes no result."""
    entries, runs = channel_entries(sizes), sizes.realizations
    on_subbands = runs * (scenario.channel.subbands or 1)
    hops = max(runs * sizes.aps * longest_route, 1)
    # Several batches, so that progress shows and groups have something to share. Each takes the
    # driver and the CS a fixed time, so there are more than eight only where they would be too big.
    usual = min(max(25, min(500, -(-drops // 4)), -(-drops // 8)), 1000)
    usual = min(usual, _BATCH_ENTRIES // (on_subbands * entries), _BATCH_HOPS // hops)
    if (sensing := scenario.sensing) and sensing.scheme is not None:
        usual = min(usual, _BATCH_REPORTS // (runs * sensing.looks * max(sizes.receivers, 1)))

    # Protocols often keep a covariance for each link, or a Gram matrix at each AP.
    matrices = sizes.aps * sizes.rows * max(sizes.antennas**2, sizes.rows) // 2
    drop_bytes = _BYTES_PER_ENTRY * (sum(_arrays(scenario, sizes).values()) + matrices)
    fitting = _BATCH_BYTES // drop_bytes
    record_bytes = 16 * 200 * entries  # a sampled run keeps the precoders of that many rounds
    if scenario.sample_drops * record_bytes > _BATCH_BYTES:
        fitting = min(fitting, _BATCH_BYTES // record_bytes)
    if has_plugins:  # one that is being written may well send until `max_rounds`
        fitting = min(fitting, MAX_MESSAGES * runs // (on_subbands * hops * scenario.max_rounds))
    return max(min(scenario.batch_drops or usual, fitting), 1)


def _arrays(scenario: Scenario, sizes: Sizes) -> dict[str, int]:
    """The entries of one drop's largest arrays, whatever the protocol, by what they grow with."""
    channel, sensing = scenario.channel, scenario.sensing
    arrays = {
        "realizations × APs × (users + targets) × antennas": (
            sizes.realizations * channel_entries(sizes)
        ),
        "realizations × users": sizes.realizations * (sizes.rows * sizes.user_antennas + 20),
    }
    if channel.subbands:  # the taps are held twice, and take as much as six subbands
        arrays["subbands × realizations × APs × users × antennas"] = (
            (channel.subbands + 6) * sizes.realizations * channel_entries(sizes)
        )
    if scenario.is_cut:
        arrays["APs² × targets"] = sizes.aps**2 * sizes.targets // 2
    if channel.pilots or getattr(channel, "angular_spread_deg", None) is not None:
        covariances = sizes.aps * sizes.rows * sizes.antennas**2
        arrays["APs × users × antennas²"] = covariances * (channel.subbands or 1)
    if scenario.uplink:
        block = Block.of(channel)
        pilots = sizes.realizations * sizes.aps * sizes.antennas * block.pilots
        arrays["realizations × APs × antennas × pilots.length"] = pilots // 4
        arrays["APs × (antennas + users) × pilots.coherence_samples"] = (
            sizes.aps * (sizes.antennas + sizes.rows) * block.data
        )
    if sensing and sensing.scheme is not None:
        snapshots = waveform_of(channel, sensing).snapshots
        cells = search_cells(sensing.search_m, span_hz(channel, sensing)) ** 2
        listeners = scenario.network.receive_aps
        receivers = listeners if scenario.is_cut and isinstance(listeners, int) else sizes.receivers
        filters = snapshots * (snapshots + sizes.aps * (cells if sensing.search_m else 1))
        arrays["receivers × targets × snapshots × (snapshots + APs)"] = (
            receivers * sizes.targets * filters // 2
        )
        arrays["APs × antennas × snapshots"] = sizes.aps * sizes.antennas * snapshots
        arrays["receivers × antennas × sensing.pulses × snapshots"] = (
            receivers * sizes.antennas * sensing.pulses * snapshots
        )
    return arrays
