"""What all phases of a batch share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cfisac_ray.arrays import Booleans, Integers
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.fronthaul.topology import CS, Topology, node_name
from cfisac_ray.nodes import Network


@dataclass(frozen=True)
class Job:
    """Of B drops. It holds no channel, since the CS's process gets all of it.

    The run of drop `drops[offset]` and realization r has the number offset·R + r.
    """

    network: Network
    receivers: int  # the receive APs that take part in some phase
    fronthaul: FronthaulSettings
    seed: int
    drops: range
    realizations: int
    sample_drops: int  # drops numbered below this are recorded in detail, in realization 0
    max_rounds: int
    time_limit_s: float
    slot_s: float  # infinite without slots
    serving: Booleans  # (B, N, K)
    pilots: Integers  # (B, K)
    named_aps: int  # of the whole network: those that the tables call ap0, ap1, …
    #: (B, N + listeners), after a selection: the AP of each transmitter, and then of each listener.
    #: The drops' links are alike, so that those of the first stand for all.
    homes: Integers | None = None
    subbands: int | None = None  # None for a flat channel

    @property
    def runs(self) -> int:
        return len(self.drops) * self.realizations

    def topology(self, receivers: int = 0) -> Topology:
        """Among the transmit APs and that many receive APs, as the nodes number them."""
        if self.homes is None:
            return Topology(self.fronthaul, self.network.aps, receivers)
        homes, aps = self.homes[0].tolist(), self.network.aps
        return self.whole_topology().seated(homes[:aps], homes[aps : aps + receivers])

    def whole_topology(self) -> Topology:
        """As the log and the tables number its nodes."""
        return Topology(self.fronthaul, self.named_aps, self.receivers if self.homes is None else 0)

    def home(self, drop_offset: int, node: int) -> int:
        """A node's number in the whole network."""
        return node if self.homes is None or node == CS else int(self.homes[drop_offset, node])

    def at_homes(self, values: Any) -> Any:
        """(B, R, named APs, ...) from the (B, R, N, ...) of the transmitters. The rest is zero."""
        if self.homes is None:
            return values
        drops, realizations, aps, *rest = values.shape
        spread = np.zeros((drops, realizations, self.named_aps, *rest), values.dtype)
        spread[np.arange(drops)[:, None], :, self.homes[:, :aps]] = values.swapaxes(1, 2)
        return spread

    def name(self, home: int) -> str:
        return node_name(home, self.named_aps)

    def is_sampled(self, drop_offset: int, realization: int) -> bool:
        return realization == 0 and self.drops[drop_offset] < self.sample_drops

    @property
    def end_of_slot(self) -> str:
        """For the reason of a run that it cuts short."""
        return f"the end of the slot (time.slot_us = {self.slot_s * 1e6:g})"
