"""What all phases of a batch share."""

from dataclasses import dataclass

from cfisac_ray.arrays import Booleans, Integers
from cfisac_ray.fronthaul.settings import FronthaulSettings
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

    @property
    def runs(self) -> int:
        return len(self.drops) * self.realizations

    def is_sampled(self, drop_offset: int, realization: int) -> bool:
        return realization == 0 and self.drops[drop_offset] < self.sample_drops

    @property
    def end_of_slot(self) -> str:
        """For the reason of a run that it cuts short."""
        return f"the end of the slot (time.slot_us = {self.slot_s * 1e6:g})"
