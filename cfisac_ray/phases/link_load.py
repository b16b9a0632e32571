"""Each link's load in Gbit/s: the users' data, and the messages of all phases over their slot."""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.fronthaul.framing import capacity_of, wire_bytes
from cfisac_ray.fronthaul.load import DataFlow
from cfisac_ray.fronthaul.topology import Topology
from cfisac_ray.phases.emulation import Emulation
from cfisac_ray.phases.scores.scoring import Scores
from cfisac_ray.phases.traffic import Traffic
from cfisac_ray.results.shards import Columns


class Loads(NamedTuple):
    links: Columns  # all of links.csv
    runs: Columns  # the columns of runs.csv that concern the load
    total_gbps: Real | float = 0.0  # by run: of the data and the messages, over all links


def link_loads(emulation: Emulation, traffic: Traffic, scores: Scores) -> Loads:
    """A run that has no score has no user data, and so no total load."""
    job, links, flows = emulation.job, traffic.used_links(), None
    if emulation.main.flows_per_s:
        flows = _metered_flows(emulation, traffic)
    elif job.fronthaul.data is not None:
        flows = _flows(emulation, traffic, scores)
    has_data, has_slots = flows is not None, job.slot_s < inf
    if not (has_data or has_slots):
        return Loads(traffic.by_link(links), {})

    if flows is not None:
        links = np.union1d(links, flows.links[flows.data_gbps > 0])
    control = np.zeros(len(links))
    if has_slots:
        links, control = _control_gbps(emulation, traffic, links)
    run, source, destination = traffic.ends_of(links)
    pairs = zip(source.tolist(), destination.tolist(), strict=True)
    rate_gbps = np.array([traffic.topology.link_settings(*pair).rate_mbps for pair in pairs]) / 1e3

    is_known = scores.is_scored.ravel() | (not has_data)
    data, framed, spare = np.zeros(len(links)), np.zeros(len(links)), rate_gbps.copy()
    if flows is not None:
        _, rows, own = np.intersect1d(links, flows.links, True, return_indices=True)
        data[rows], framed[rows] = flows.data_gbps[own], flows.framed_gbps[own]
        spare[rows] = flows.spare_gbps[own]
    given = {"link_load": ((framed + control) / rate_gbps, is_known)}
    if has_data:
        given["data_gbps"] = (data, is_known)
    if has_slots:
        given["control_gbps"] = (control, np.ones_like(is_known))

    by_link, by_run = {"spare_gbps": spare} if job.fronthaul.data else {}, {}
    for name, (values, has_value) in given.items():
        largest = np.zeros(len(has_value))
        np.maximum.at(largest, run, values)
        by_run[name] = np.where(has_value, largest, np.nan)
        by_link[name] = np.where(has_value[run], values, np.nan)
    total = np.bincount(run, data + control, job.runs)
    return Loads({**traffic.by_link(links), **by_link}, by_run, total)


def _control_gbps(emulation: Emulation, traffic: Traffic, links: Integers) -> tuple[Integers, Real]:
    """`links` with those that other phases use, and the rate of the messages on each."""
    log = emulation.log
    trials: dict[str, float] = {
        label: count for phase in emulation.phases for label, count in phase.trials.items()
    }
    trials |= dict.fromkeys(emulation.main.flows_per_s, inf)  # those count as data
    repeats = np.array([trials.get(label, 1) for label in log.phases])
    in_slot = log.rows["wire_bytes"] / repeats[log.rows["phase"]]
    used = traffic.links_of(log.rows)
    links = np.union1d(links, used)
    on_wire = np.bincount(np.searchsorted(links, used), in_slot, len(links))
    return links, on_wire * 8 / emulation.job.slot_s / 1e9


class _Flows(NamedTuple):
    """An entry for each run and each link that data may take."""

    links: Integers  # numbered by `Traffic`
    data_gbps: Real
    framed_gbps: Real
    spare_gbps: Real


def _flows(emulation: Emulation, traffic: Traffic, scores: Scores) -> _Flows:
    job, is_scored = emulation.job, scores.is_scored[..., None]
    topology = Topology(job.fronthaul, job.named_aps)
    flow = DataFlow(topology, job.fronthaul, job.network.antennas)
    is_beamed: Any = emulation.precoded.precoders.any(axis=-2)
    is_beamed = is_beamed.reshape(*is_beamed.shape[:-1], -1, job.subbands or 1).any(axis=-1)
    rates = np.where(is_scored, scores.built_in["user", "rate_bps_hz"], 0)
    has_beam = job.at_homes(is_beamed[..., : job.network.users]) & is_scored[..., None]
    if job.fronthaul.data and job.fronthaul.data.split == "bits":  # a user's streams share a code
        has_beam = has_beam.reshape(*has_beam.shape[:-1], -1, job.network.streams).any(axis=-1)
    data, framed = flow.gbps(has_beam, rates)
    serving = job.at_homes(job.serving[:, None])[:, 0]
    spare = np.broadcast_to(flow.spare_gbps(serving)[:, None], data.shape)
    parents = np.array([topology.parent[node] for node in flow.nodes])
    links = traffic.link_number(np.arange(job.runs)[:, None], parents, np.array(flow.nodes))
    return _Flows(links.ravel(), data.ravel(), framed.ravel(), spare.ravel())


def _metered_flows(emulation: Emulation, traffic: Traffic) -> _Flows:
    """Of messages that the whole band sends, again and again. They share full frames."""
    log, job, per_s = emulation.log, emulation.job, emulation.main.flows_per_s
    rows = log.of_phase(*per_s)
    repeats = np.array([per_s.get(label, 0.0) for label in log.phases])[rows["phase"]]
    gbps = rows["bytes"] * repeats / job.fronthaul.resource_blocks * 8 / 1e9
    ends, pair = np.unique(traffic.link_number(0, rows["source"], rows["destination"]), False, True)
    settings = map(traffic.topology.link_settings, *traffic.ends_of(ends)[1:])
    framings = [(each.framing, each.mtu) for each in settings]
    framed = np.zeros(len(rows))
    for framing in set(framings):
        own, full = np.array([each == framing for each in framings])[pair], capacity_of(*framing)
        tries = rows["wire_bytes"][own] / wire_bytes(rows["bytes"][own], *framing)
        framed[own] = gbps[own] * tries * wire_bytes(np.array(full), *framing) / full
    links, link = np.unique(traffic.links_of(rows), return_inverse=True)
    data_gbps, framed_gbps = (np.bincount(link, each, len(links)) for each in (gbps, framed))
    return _Flows(links, data_gbps, framed_gbps, np.zeros(len(links)))
