"""When to stop waiting for a plug-in that hangs.

After a protocol, or a score of its runs, has hung in two drops, the protocol is not run on any drop
with a higher number. The rule speaks of drop numbers and not of time, so it gives the same tables
in whatever order, and in whatever batches, the drops were run.
"""

from collections.abc import Iterable
from math import inf

from cfisac_ray.statuses import Verdict

HANGS_TOLERATED = 2
GIVEN_UP = Verdict("failed", "not run, since a plug-in passed time_limit_s in earlier drops")
HUNG_BEFORE = Verdict("failed", "not run, since an earlier step of this drop passed time_limit_s")


class Hangs:
    def __init__(self, drops: Iterable[int] = ()) -> None:
        self.drops = set(drops)

    @property
    def last_drop(self) -> float:
        """The highest drop that is still run."""
        if len(self.drops) < HANGS_TOLERATED:
            return inf
        return sorted(self.drops)[HANGS_TOLERATED - 1]

    def refusal(self, drop: int) -> Verdict | None:
        """Why no more of this drop is run, if that is so."""
        if drop > self.last_drop:
            return GIVEN_UP
        return HUNG_BEFORE if drop in self.drops else None
