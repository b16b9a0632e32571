"""What a back end gives back. It is apart from `unit`, so that passing it on takes few imports."""

from typing import NamedTuple

from cfisac_ray.statuses import Verdict
from cfisac_ray.study.plugins.watch import Seen


class Done(NamedTuple):
    """One protocol's part of a unit."""

    variant: int
    drops: range
    shard: bytes | Verdict  # or why these drops could not be run at all
    seen: Seen | None = None  # in other processes
