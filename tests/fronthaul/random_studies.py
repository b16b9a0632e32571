"""Seeded random scenarios, and what their settings imply, worked out without the package."""

import random
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from pydantic import BaseModel
from scipy.sparse.csgraph import shortest_path
from toy_protocols import Matched, blob

from cfisac_ray import CentralServer, Protocol
from cfisac_ray.algorithms.catalogue import BUILT_IN

FORMATS = ["float64", "float32", "float16", "bfp16", "bfp9", "bfp4", "bfp2"]
LABELS = ["=1+1", "NA", "007", 'a, "b"', "'tis", "-x", "nan", "μ→∞"]
REASONS = ["two\nlines", "cr\r\nlf", "lone\rreturn", '"', "=SUM(A1)", " spaced ", "NULL"]


class RestlessAccessPoint(Matched):
    """Reports after every answer and every timeout, so that its clock shows in the tables."""

    def start(self):
        super().start()
        self.reports_left = 4
        return self.timeout()

    def receive(self, message):
        return self.timeout()

    def timeout(self):
        self.reports_left -= 1
        return blob(int(self.rng.choice([3, 400, 2000]))) if self.reports_left >= 0 else None


class RestlessServer(CentralServer):
    """Answers all APs with one message, or some of them with one each."""

    def start(self):
        self.calls = 0

    def receive(self, reports):
        self.calls += 1
        if self.calls == 4:
            self.finish("ok", self.parameters.reason)
        if self.rng.random() < 0.5:
            return blob(40)
        return {ap: blob(300) for ap in range(self.network.aps) if self.rng.random() < 0.7}


class Restless(Protocol):
    access_point, server = RestlessAccessPoint, RestlessServer

    class Parameters(BaseModel):
        reason: str = ""


@dataclass
class Wire:
    """One link, in seconds and bytes."""

    settings: dict

    def __post_init__(self):
        self.latency = self.settings["latency_us"] * 1e-6
        self.byte_time = 8e-6 / self.settings["rate_mbps"]

    def frames(self, payload):
        if self.settings["framing"] == "none":
            room = self.settings["mtu"]
            return [min(room, payload - done) for done in range(0, payload, room)]
        room = self.settings["mtu"] - 8
        return [max(84, 50 + min(room, payload - done)) for done in range(0, payload, room)]

    def crossing(self, payload):
        return sum(self.frames(payload)) * self.byte_time + self.latency


class RandomStudy:
    """Nodes are numbered with the CS as 0, so AP n is n + 1."""

    def __init__(self, seed):
        draw = random.Random(seed)
        aps = draw.randint(2, 6)
        self.names = ["cs", *(f"ap{n}" for n in range(aps))]
        pairs = _pairs(draw, aps)
        common = _link_settings(draw)
        self.has_deadline = draw.random() < 0.2
        if self.has_deadline:
            common["deadline_us"] = draw.choice([300, 2000])
        exceptions = {pair: _link_settings(draw) for pair in pairs if draw.random() < 0.3}
        links = {f"{self.names[a]}-{self.names[b]}": each for (a, b), each in exceptions.items()}
        if draw.random() < 0.3:
            links[f"ap{draw.randrange(aps)}"] = {"silent_from_round": draw.randint(1, 3)}
        blocks = draw.choice([1, 1, 1, 3, 20, 273])

        # Consecutive seeds go through the whole catalogue.
        catalogue = sorted(BUILT_IN)
        names = [catalogue[seed % len(catalogue)], draw.choice(catalogue), Restless]
        labels = draw.sample(LABELS, len(names))
        protocols = [{"name": n, "label": label} for n, label in zip(names, labels, strict=True)]
        protocols[-1]["reason"] = self.reason = draw.choice(REASONS)
        protocols.append({"name": "centralized", "label": "optimum"})
        self.scenario = {
            "seed": seed,
            "drops": 3,
            "realizations": draw.choice([1, 1, 2]),
            "max_rounds": 8,
            "protocols": protocols,
            "network": {"aps": aps + 1, "antennas": draw.choice([2, 4]), "users": 2},
            "fronthaul": {
                **common,
                "topology": [f"{self.names[a]}-{self.names[b]}" for a, b in pairs],
                "resource_blocks": blocks,
                "compute_us": draw.choice([0, 15]),
                "links": links,
            },
        }

        self.wires, least = {}, np.zeros((aps + 1, aps + 1))
        for a, b in pairs:
            self.wires[a, b] = self.wires[b, a] = Wire(common | exceptions.get((a, b), {}))
            least[a, b] = self.wires[a, b].crossing(blocks)
        depth = shortest_path(least, directed=False, unweighted=True)[0]
        self.parent = {
            ap: min(b for a, b in self.wires if a == ap and depth[b] < depth[ap])
            for ap in range(1, aps + 1)
        }
        #: By node: the time of the shortest message between it and the CS, by the fastest way.
        self.distance = shortest_path(least, directed=False)[0]

    def first_hop(self, ap):
        """The CS's neighbour through which this AP is reached."""
        return ap if self.parent[ap] == 0 else self.first_hop(self.parent[ap])


def _pairs(draw, aps):
    shape = draw.choice(["star", "chain", "chain", "tree", "mesh"])
    if shape == "star":
        return [(0, n + 1) for n in range(aps)]
    if shape == "chain":
        return [(n, n + 1) for n in range(aps)]
    order = [0, *draw.sample(range(1, aps + 1), aps)]
    pairs = {tuple(sorted((order[n], draw.choice(order[:n])))) for n in range(1, aps + 1)}
    if shape == "mesh":
        pairs.update(draw.sample(list(combinations(range(aps + 1), 2)), 2))
    return sorted(pairs)


def _link_settings(draw):
    return {
        "number_format": draw.choice(FORMATS),
        "latency_us": draw.choice([0, 10, 100, 100, 700]),
        "jitter_us": draw.choice([0, 0, 0, 60]),
        "rate_mbps": draw.choice([1, 10, 10, 100, 10_000]),
        "loss": draw.choice([0, 0.05, 0.3, 0.3, 0.6, 1]),
        "retries": draw.choice([0, 0, 1, 3]),
        "retry_timeout_us": draw.choice([None, None, 0, 30, 1600]),
        "framing": draw.choice(["ecpri", "ecpri", "none"]),
        "mtu": draw.choice([500, 1500, 9000]),
    }
