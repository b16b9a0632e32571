"""A protocol with event timing whose nodes act at random, and random networks to run it on."""

import random
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from cfisac_ray import AccessPoint, CentralServer, Compute, Message, Protocol, Timer, To

START, MESSAGE, TIMER = range(3)
CS, EVERY_AP = -1, "every AP"


class Action(NamedTuple):
    sends: list  # (destination, padding bytes)
    timers: list  # seconds, or None to cancel those of that tag
    compute_s: float
    finishes: bool


class Mind:
    """What one node does next depends on all that it has seen, and in which order."""

    def __init__(self, node, seed, destinations):
        self.node, self.destinations = node, destinations
        self.memory, self.steps = seed * 1000 + node, 0

    def act(self, kind, source, value):
        self.memory = hash((self.memory, kind, source + 5, value)) % 10**9
        self.steps += 1
        draw = random.Random(self.memory)
        is_awake = self.steps <= (25 if self.node == CS else 7)
        count = draw.choice([0, 1, 1, 2]) if is_awake and self.destinations else 0
        chosen = draw.sample(self.destinations, min(count, len(self.destinations)))
        if self.node == CS:
            chosen = [EVERY_AP] if draw.random() < 0.2 and is_awake else sorted(chosen)
        timers = (
            draw.choice([[], [], [0.0], [1e-4], [2e-3, 3e-5], [None, 1e-3]]) if is_awake else []
        )
        return Action(
            [(each, draw.choice([1, 1, 100, 2000])) for each in chosen],
            timers,
            draw.choice([0.0, 0.0, 1e-4, 7e-4]),
            self.node == CS and draw.random() < 0.04,
        )


class Word(Message):
    value: int
    padding: np.ndarray


def word(value, padding):
    return Word(value % 60, np.zeros(padding, bool))


class Chatty:
    def step(self, kind, source, value):
        self.record(now=self.now_s, kind=kind, source=source, value=value)
        action = self.mind.act(kind, source, value)
        extras = [Timer(after, tag) for tag, after in enumerate(action.timers)]
        sends = [(to, word(self.mind.memory, padding)) for to, padding in action.sends]
        return [*self.addressed(sends, action), *extras, Compute(action.compute_s)]

    def timer(self, tag):
        return self.step(TIMER, self.mind.node, tag)


class ChattyAccessPoint(Chatty, AccessPoint):
    def start(self):
        local = self.local
        self.precoder = np.zeros_like(local.channel.T)
        known = {*local.neighbours, *local.downstream, local.upstream} - {None}
        destinations = sorted(known) + [CS] * self.parameters.has_server
        self.mind = Mind(local.index, self.parameters.seed, destinations)
        return self.step(START, local.index, 0)

    def receive(self, message):
        return self.step(MESSAGE, CS, message.value)

    def receive_from(self, index, message):
        return self.step(MESSAGE, index, message.value)

    def timeout(self):
        raise AssertionError("under event timing, loss is silent")

    def addressed(self, sends, action):
        return [message if to == CS else To(to, message) for to, message in sends]


class ChattyServer(Chatty, CentralServer):
    def start(self):
        self.mind = Mind(CS, self.parameters.seed, list(range(self.network.aps)))
        return self.step(START, CS, 0)

    def receive(self, reports):
        ((ap, message),) = reports.items()
        return self.step(MESSAGE, ap, message.value)

    def addressed(self, sends, action):
        if action.finishes:
            self.finish()
        answers = dict(sends)
        return [answers.get(EVERY_AP, answers)]


class Gossip(Protocol):
    access_point, timing = ChattyAccessPoint, "events"

    class Parameters(BaseModel):
        seed: int = 0
        has_server: bool = False


class Chatter(Gossip):
    server = ChattyServer


def random_scenario(seed, is_noisy=False):
    """A tree of APs and switches. Its links lose all or nothing, unless they are noisy."""
    draw = random.Random(seed)
    aps = [f"ap{n}" for n in range(draw.randint(2, 6))]
    others = aps + [f"sw{n}" for n in range(draw.choice([0, 0, 1, 3]))]
    order = ["cs", *draw.sample(others, len(others))]
    is_star = draw.random() < 0.2
    pairs = [
        f"{'cs' if is_star else draw.choice(order[:n])}-{order[n]}" for n in range(1, len(order))
    ]
    latencies = draw.choice([[100], [100, 130, 700], [0, 10, 100]])
    links = {
        pair: {
            "latency_us": draw.choice(latencies),
            "rate_mbps": draw.choice([10, 10_000, 10_000]),
            "loss": draw.choice([0, 0.3] if is_noisy else [0] * 9 + [1]),
            "jitter_us": draw.choice([0, 60, 400]) * is_noisy,
            "retries": draw.choice([0, 2]) * is_noisy,
        }
        for pair in pairs
    }
    has_server = draw.random() < 0.8
    protocol = {"name": Chatter if has_server else Gossip, "seed": seed, "has_server": has_server}
    return {
        "drops": 1,
        "network": {"aps": len(aps) + 1, "users": 1, "antennas": 1},
        "protocols": [protocol],
        "time": {"slot_us": draw.choice([None, None, 1510])},
        "fronthaul": {
            "topology": pairs,
            "compute_us": draw.choice([0, 20]),
            "links": links | {"cs": {"compute_us": draw.choice([0, 50])}},
        },
    }
