"""How much memory a drop takes, so that batches fit and what cannot fit is refused at once.

Amounts are in complex numbers of 16 bytes. Their factors count the copies that are alive at the
peak; `python -m benchmarks.memory` holds them against measured peaks. N is the transmit APs, M the
antennas, K the users, Q the targets and R the realizations.
"""

from collections.abc import Iterable
from math import pi, radians
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.algorithms.optimum.protocol import OptimumParameters
from cfisac_ray.engine import budgets
from cfisac_ray.engine.program import Program
from cfisac_ray.errors import InputError
from cfisac_ray.radio.drop import Drop, Sizes
from cfisac_ray.radio.sensing.scene import CELLS_PER_SIDE
from cfisac_ray.study.scenario.schema import Scenario

#: What is left of 6 GB of address space beside Python and the libraries.
MAX_BYTES = 4_300_000_000
ENTRY_BYTES = 16

_PER_MESSAGE, _PER_RUN, _PER_NODE, _PER_SAMPLED_SCALAR = 24, 150, 300, 6
_ROUND_COUNTS = ("max_iterations", "passes", "stripe_passes")
_CHANNEL = "realizations × APs × (users + targets) × antennas"
_ONE_REALIZATION = "APs × (users + targets) × antennas"
_COVARIANCES = "APs × users × antennas²"


class _Cost(NamedTuple):
    """What a built-in protocol adds, in arrays of each size."""

    channels: float = 0  # N × M × (K + Q)
    links: float = 0  # N × K
    covariances: float = 0  # N × K × M × M
    grams: float = 0  # N × K × K
    relays: bool = False  # its APs pass sums along, so a round crosses each link twice


#: By the module of any of a protocol's classes, or of one that they inherit from.
_COSTS = {
    "central_rzf": _Cost(channels=7),
    "optimum": _Cost(channels=6, links=3),
    "splitopt": _Cost(channels=5),
    "jointopt": _Cost(channels=5, links=10),
    "stripe": _Cost(channels=4, grams=5.3, relays=True),
    "wmmse": _Cost(channels=7, grams=5.3, relays=True),
    "cordis_split": _Cost(channels=4, covariances=1.3, grams=1),
    "cordis_admm": _Cost(channels=8, covariances=1.6, grams=7),
    "distributed_mmse": _Cost(covariances=1.2),
    "central_mmse": _Cost(channels=6, covariances=3.7),
}


class Load(NamedTuple):
    """A protocol with its parameters."""

    label: str
    program: Program
    parameters: Any

    @property
    def cost(self) -> _Cost:
        modules = {base.__module__ for each in self.program.classes for base in each.__mro__}
        own = [cost for name, cost in _COSTS.items() if f"cfisac_ray.algorithms.{name}" in modules]
        return _Cost._make(map(max, zip(_Cost(), _Cost(), *own, strict=True)))

    @property
    def is_silent(self) -> bool:
        return self.program.is_built_in and self.program.server is None

    def most_rounds(self, max_rounds: int) -> int:
        if not self.program.is_built_in:
            return max_rounds
        counts = (getattr(self.parameters, name, None) or 0 for name in _ROUND_COUNTS)
        return min(2 * sum(counts) + 4, max_rounds)


class Footprint:
    """Of one drop of a sweep point. `drop` shows what a file or a plug-in supplies."""

    def __init__(
        self,
        scenario: Scenario,
        sizes: Sizes,
        loads: Iterable[Load],
        drop: Drop | None = None,
        longest_route: int = 1,
        report_hops: int = 0,
    ) -> None:
        self._mean_route = max((longest_route + 1) // 2, 1)  # as in a chain
        self._scenario, self._sizes, self._loads = scenario, sizes, list(loads)
        self._entries = sizes.aps * sizes.antennas * (sizes.users + sizes.targets)
        shared = self._of_channel(drop) | self._of_sensing(report_hops)
        self._has_covariances = shared[_COVARIANCES] > 0
        self._has_clusters = (
            scenario.network.serving_aps is not None
            or scenario.network.clusters == "pilots"
            or (drop is not None and drop.serving is not None)
        )
        by_load = [(load.label, _added(shared, self._of_protocol(load))) for load in self._loads]
        self._label, self._parts = max(by_load, key=lambda each: sum(each[1].values()))
        self._drawing = self._of_local_scattering()

    @property
    def bytes(self) -> float:
        """While it runs, without the detailed record."""
        return ENTRY_BYTES * sum(self._parts.values())

    @property
    def sample_bytes(self) -> float:
        """What recording it in detail may add."""
        sizes, entries, rounds = self._sizes, self._entries, self._most_rounds()
        snapshots = min(rounds + 1, budgets.SNAPSHOT_ROUNDS, budgets.SNAPSHOT_ENTRIES // entries)
        total = snapshots * (entries + 20 * sizes.aps)
        total += 8 * entries if entries <= budgets.SAMPLED_PRECODER_ENTRIES else 0
        if rounds:
            streams = sizes.users + sizes.targets
            messages = min(2 * rounds * sizes.aps, budgets.SAMPLED_MESSAGES)
            scalars = messages * 2 * streams * max(sizes.antennas, streams)
            total += _PER_SAMPLED_SCALAR * min(scalars, budgets.SAMPLED_SCALARS) + 60 * messages
        return ENTRY_BYTES * total

    @property
    def most_messages(self) -> int:
        """If every protocol ran to its cap."""
        cap = self._scenario.max_rounds
        return max(self._round_messages(load) * load.most_rounds(cap) for load in self._loads)

    def require_fit(self, held_bytes: int = 0) -> None:
        """`held_bytes` are those of channel files."""
        sizes = self._sizes
        talkers = [load for load in self._loads if load.program.is_built_in and not load.is_silent]
        if talkers and (least := 2 * sizes.realizations * sizes.aps) > budgets.MAX_MESSAGES:
            raise InputError(
                f"realizations: {talkers[0].label} would send {least:,} messages or more in one "
                f"drop; the limit is {budgets.MAX_MESSAGES:,}"
            )
        sampled = self.sample_bytes if self._scenario.sample_drops else 0
        needed = held_bytes + max(self.bytes + sampled, ENTRY_BYTES * self._drawing)
        if needed > MAX_BYTES:
            parts = {**self._parts, _COVARIANCES: self._parts[_COVARIANCES] + self._drawing}
            raise InputError(
                f"network: one drop of {self._label} needs about {needed / 1e9:,.1f} GB of memory, "
                f"and the limit is {MAX_BYTES / 1e9:g} GB. The largest part grows as "
                f"{max(parts, key=parts.__getitem__)}"
            )

    def _round_messages(self, load: Load) -> int:
        """Of one round in every realization, with a message to and from each AP."""
        hops = 0 if load.is_silent else 1 if load.cost.relays else self._mean_route
        return 2 * self._sizes.realizations * self._sizes.aps * hops

    def _most_rounds(self) -> int:
        talkers = (load for load in self._loads if not load.is_silent)
        return max((load.most_rounds(self._scenario.max_rounds) for load in talkers), default=0)

    def _of_channel(self, drop: Drop | None) -> dict[str, float]:
        scenario, channel, sizes = self._scenario, self._scenario.channel, self._sizes
        runs, links = sizes.realizations, sizes.aps * sizes.users
        has_pilots = channel.pilots is not None
        is_estimated = has_pilots or channel.csi_nmse_db is not None
        is_correlated = getattr(channel, "angular_spread_deg", None) is not None
        receivers, extras = max(sizes.receivers, 1), 0.0
        if drop is not None:
            is_estimated |= drop.estimate is not None
            is_correlated |= drop.error_covariance is not None
            is_correlated |= drop.fading is not None and drop.fading.scatter is not None
            receivers = drop.echo_gain.shape[-1]
            extras = sum(np.asarray(each).nbytes for each in drop.extras.values()) / ENTRY_BYTES
        has_slots = scenario.time.slot_us is not None
        is_changed = is_estimated or channel.doppler_hz > 0 or has_slots
        copies = 3 + is_estimated + has_pilots + (4 if has_slots else bool(channel.doppler_hz))
        copies += 2 * scenario.save_precoders
        covariances = 9 if has_pilots else (5 + 3 * is_changed) * is_correlated
        leakage = runs * sizes.aps * sizes.antennas**2 if covariances and is_changed else 0
        return {
            _CHANNEL: copies * runs * self._entries,
            _ONE_REALIZATION: 4.4 * self._entries + 5 * links + _PER_NODE * sizes.aps,
            _COVARIANCES: covariances * links * sizes.antennas**2,
            "realizations × APs × antennas²": leakage,
            "realizations × users": runs * (_PER_RUN + 12 * sizes.users),
            "(realizations + APs) × targets × receivers": (
                (runs + sizes.aps) * sizes.targets * (2.5 * receivers + 6)
            ),
            "the channel's extras": 3 * extras,
        }

    def _of_sensing(self, report_hops: int) -> dict[str, float]:
        """`report_hops` is the links that one report from each receiver crosses."""
        settings, sizes = self._scenario.sensing, self._sizes
        if settings is None or settings.scheme is None:
            return {}
        snapshots = getattr(self._scenario.channel, "snapshots", 0)
        cells = CELLS_PER_SIDE**2 if settings.search_m else 1
        # Each receiver keeps filters for every target, and needs a few more while it makes them.
        copies = sizes.receivers * (sizes.targets + 2) + 4
        per_look = 25 * sizes.targets + _PER_MESSAGE * max(report_hops, sizes.receivers)
        echoes = sizes.receivers * (sizes.antennas + sizes.aps) * snapshots
        return {
            "receivers × targets × APs × snapshots": copies * cells * sizes.aps * snapshots,
            "receivers × targets × snapshots²": 3 * copies * snapshots**2,
            "receivers × targets × antennas²": copies * sizes.antennas * (cells + sizes.antennas),
            "APs × antennas × snapshots": sizes.aps * sizes.antennas * (8 * snapshots + 3 * cells),
            "APs²": 10 * sizes.aps**2,
            "realizations × looks": sizes.realizations * settings.looks * per_look,
            "receivers × antennas × snapshots": 4 * min(settings.looks * echoes, max(echoes, 5e5)),
        }

    def _of_protocol(self, load: Load) -> dict[str, float]:
        sizes, cost = self._sizes, load.cost
        links = sizes.aps * sizes.users
        if load.program.is_built_in and isinstance(load.parameters, OptimumParameters):
            objective = load.parameters.objective
            if objective.error_aware and self._has_covariances:
                cost = cost._replace(covariances=4.5)
            if objective.error_aware or self._has_clusters:
                cost = cost._replace(grams=6 * (1 + sizes.targets / sizes.users))
        draws = 0
        if load.program.is_built_in and self._scenario.network.power_limit != "instantaneous":
            draws = getattr(load.parameters, "draws", 0)
            # A server draws for all APs, 20 at a time.
            draws += min(draws, 20) * sizes.aps * (load.program.server is not None)
        messages = 0 if load.program.server is None else self._round_messages(load)
        return {
            _ONE_REALIZATION: cost.channels * self._entries + cost.links * links,
            _COVARIANCES: cost.covariances * links * sizes.antennas**2,
            "APs × users²": cost.grams * links * sizes.users,
            "draws × users × antennas": 4 * draws * sizes.users * sizes.antennas,
            "realizations × APs × hops": _PER_MESSAGE * min(messages, budgets.MAX_MESSAGES),
        }

    def _of_local_scattering(self) -> float:
        """Its sums over harmonics, which are gone before the drop runs."""
        spread, sizes = getattr(self._scenario.channel, "angular_spread_deg", None), self._sizes
        if spread is None:
            return 0
        aperture = pi * sizes.antennas
        last = min(aperture + 14 * aperture ** (1 / 3) + 8, 8.6 / radians(np.min(spread) or 1e-9))
        orders, links = 2 * last + 1, sizes.aps * sizes.users
        return 4 * links * orders + 3 * orders**2 + links * sizes.antennas**2


def _added(one: dict[str, float], other: dict[str, float]) -> dict[str, float]:
    return {name: one.get(name, 0) + other.get(name, 0) for name in one | other}
