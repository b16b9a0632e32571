"""Helpers for the tests of the fronthaul."""

import struct
from typing import NamedTuple

import pandas as pd
from support import cfisac, run_inline
from toy_protocols import Echo

US = 1e-6
ONE_AP = {"aps": 2}
#: At this rate a byte takes a microsecond.
SLOW = {"rate_mbps": 8, "latency_us": 100}


def echo(size=10, rounds=1, protocol=Echo, drops=1, network=ONE_AP, **fronthaul):
    table = {"name": protocol, "size": size, "rounds": rounds}
    return run_inline(table, drops=drops, sample_drops=drops, network=network, fronthaul=fronthaul)


def link(results, source, destination):
    links = results.links
    return links[(links.source == source) & (links.destination == destination)]


def traces(results):
    return pd.read_parquet(results.path / "samples" / "traces.parquet")


class Captured(NamedTuple):
    time_ns: int
    source: str  # its Ethernet address, in hexadecimal
    length: int


def captured(results, path, *flags):
    """The frames that `cfisac trace --pcap` writes."""
    outcome = cfisac("trace", results.path, "--pcap", path, *flags)
    assert outcome.exit_code == 0, outcome.output
    data, offset, frames = path.read_bytes(), 24, []
    while offset < len(data):
        seconds, nanoseconds, length, _ = struct.unpack_from("<IIII", data, offset)
        source = data[offset + 22 : offset + 28].hex()
        frames.append(Captured(seconds * 10**9 + nanoseconds, source, length))
        offset += 16 + length
    return frames
