"""Helpers for the tests of the fronthaul."""

import pandas as pd
from support import run_inline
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
