"""The precoders that APs end with, copied out of the nodes."""

from dataclasses import dataclass, field

import numpy as np

from cfisac_ray.arrays import Complex, Integers
from cfisac_ray.engine.job import Job, TracePoint
from cfisac_ray.nodes import AccessPoint, Network

NEVER_SET = "it never set self.precoder"


@dataclass
class ApOutputs:
    """Of n APs. A precoder with fewer sensing columns than another is padded with zeros."""

    aps: range
    precoders: Complex  # (runs, n, M, S)
    streams: Integers  # (runs, n): the columns that each precoder really has
    faults: dict[tuple[int, int], str] = field(default_factory=dict)  # by (run, AP)
    #: Of sampled runs, by (drop, completed rounds, AP).
    snapshots: dict[tuple[int, int, int], Complex] = field(default_factory=dict)
    traces: list[TracePoint] = field(default_factory=list)
    shared_state: list[str] = field(default_factory=list)  # see `SharedState`
    compute_s: dict[int, float] = field(default_factory=dict)  # measured, by AP

    @classmethod
    def empty(cls, job: Job, aps: range) -> "ApOutputs":
        shape = (job.runs, len(aps), job.network.antennas, job.network.users)
        return cls(aps, np.zeros(shape, complex), np.zeros(shape[:2], int))

    def keep(self, run: int, ap_offset: int, precoder: Complex | str) -> None:
        """`precoder` is what `precoder_of` gave."""
        if isinstance(precoder, str):
            self.faults[run, self.aps[ap_offset]] = precoder
            return
        streams = precoder.shape[1]
        if (lacking := streams - self.precoders.shape[-1]) > 0:
            self.precoders = np.pad(self.precoders, [(0, 0)] * 3 + [(0, lacking)])
        self.precoders[run, ap_offset, :, :streams] = precoder
        self.streams[run, ap_offset] = streams


def precoder_of(node: AccessPoint, network: Network) -> Complex | str:
    """A copy of the node's precoder, or what is wrong with it."""
    antennas, users = network.antennas, network.users
    try:
        if (given := getattr(node, "precoder", None)) is None:
            return NEVER_SET
        precoder = np.array(given, complex)
    except Exception as error:
        return f"its precoder is not an array of numbers ({error})"
    if precoder.ndim != 2 or precoder.shape[0] != antennas or precoder.shape[1] < users:
        return (
            f"its precoder has shape {precoder.shape}; it needs {antennas} rows, one per "
            f"antenna, and {users} columns, one per user, before any sensing columns"
        )
    return precoder
