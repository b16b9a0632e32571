"""Each link's load in Gbit/s: the users' data, and the messages spread over their slot."""

from math import inf
from typing import NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Integers, Real
from cfisac_ray.fronthaul.load import DataFlow
from cfisac_ray.phases.scores.scoring import Scores
from cfisac_ray.results.shards import Columns
from cfisac_ray.study.scenario.sweep_point import SweepPoint
from cfisac_ray.study.traffic import Traffic


class Loads(NamedTuple):
    links: Columns  # all of links.csv
    runs: Columns  # the columns of runs.csv that concern the load


def link_loads(
    point: SweepPoint, traffic: Traffic, serving: Booleans, precoders: Complex, scores: Scores
) -> Loads:
    """`serving` is (B, N, K) and `precoders` (B, R, N, M, S). A run that has no score has no user
    data, and so no total load."""
    scenario, topology = point.scenario, traffic.topology
    has_data, slot_s = scenario.fronthaul.data is not None, scenario.time.slot_s
    if not has_data and slot_s == inf:
        return Loads(traffic.by_link(traffic.used_links()), {})

    flows = _flows(point, traffic, serving, precoders, scores) if has_data else None
    links = traffic.used_links()
    if flows is not None:
        links = np.union1d(links, flows.links[flows.data_gbps > 0])
    table = traffic.by_link(links)
    run, source, destination = traffic.ends_of(links)
    pairs = zip(source.tolist(), destination.tolist(), strict=True)
    rate_gbps = np.array([topology.link_settings(*pair).rate_mbps for pair in pairs]) / 1e3

    is_known = scores.is_scored.ravel() | (not has_data)
    data, framed, spare = np.zeros(len(links)), np.zeros(len(links)), rate_gbps.copy()
    if flows is not None:
        _, rows, own = np.intersect1d(links, flows.links, True, return_indices=True)
        data[rows], framed[rows] = flows.data_gbps[own], flows.framed_gbps[own]
        spare[rows] = flows.spare_gbps[own]
    control = table["wire_bytes"] * 8 / slot_s / 1e9
    given = {"link_load": ((framed + control) / rate_gbps, is_known)}
    if has_data:
        given["data_gbps"] = (data, is_known)
    if slot_s < inf:
        given["control_gbps"] = (control, np.ones_like(is_known))

    by_link, by_run = {"spare_gbps": spare} if has_data else {}, {}
    for name, (values, has_value) in given.items():
        largest = np.zeros(len(has_value))
        np.maximum.at(largest, run, values)
        by_run[name] = np.where(has_value, largest, np.nan)
        by_link[name] = np.where(has_value[run], values, np.nan)
    return Loads({**table, **by_link}, by_run)


class _Flows(NamedTuple):
    """An entry for each run and each link that leads away from the CS."""

    links: Integers  # numbered by `Traffic`
    data_gbps: Real
    framed_gbps: Real
    spare_gbps: Real


def _flows(
    point: SweepPoint, traffic: Traffic, serving: Booleans, precoders: Complex, scores: Scores
) -> _Flows:
    topology, is_scored = traffic.topology, scores.is_scored[..., None]
    flow = DataFlow(topology, point.scenario.fronthaul, point.network.antennas)
    is_beamed = precoders[..., : point.network.users].any(axis=-2) & is_scored[..., None]
    rates = np.where(is_scored, scores.built_in["user", "rate_bps_hz"], 0)
    data, framed = flow.gbps(is_beamed, rates)
    spare = np.broadcast_to(flow.spare_gbps(serving)[:, None], data.shape)
    parents = np.array([topology.parent[node] for node in flow.nodes])
    links = traffic.link_number(np.arange(is_scored.size)[:, None], parents, np.array(flow.nodes))
    return _Flows(links.ravel(), data.ravel(), framed.ravel(), spare.ravel())
