"""What event timing costs, with nodes that do nothing else."""

import numpy as np

from benchmarks.harness import Study, benchmark, repeated, show, show_ratio
from cfisac_ray import AccessPoint, CentralServer, Message, Protocol

EXCHANGES = 20


class Count(Message):
    value: float


class Replying(AccessPoint):
    def start(self):
        self.precoder = np.zeros_like(self.local.channel.T)
        return Count(1.0)

    def receive(self, message):
        return Count(message.value + 1) if message.value < EXCHANGES else None


class Echoing(CentralServer):
    def receive(self, reports):
        return reports


class ByRounds(Protocol):
    access_point, server = Replying, Echoing


class ByEvents(ByRounds):
    timing = "events"


def _seconds_per_step(protocol, aps):
    """A step is one call of a node: under events, the CS has one for each report."""
    drops = 2000 // aps
    network = {"aps": aps + 1, "users": 1, "antennas": 1}
    study = Study({"drops": drops, "sample_drops": 0, "network": network, "protocols": [protocol]})
    of_server = 1 + EXCHANGES * (aps if protocol is ByEvents else 1)
    return study.protocol_seconds / drops / (aps * (1 + EXCHANGES) + of_server)


@benchmark
def events():
    """Event timing against round timing, in 20 exchanges between the CS and each AP, inline"""
    cases = [(protocol, aps) for aps in (10, 1000) for protocol in (ByRounds, ByEvents)]
    few_steps, few_events, many_steps, many_events = repeated(
        *(lambda case=case: _seconds_per_step(*case) for case in cases)
    )
    show("a step under round timing, 10 APs", few_steps, "µs", 1e6)
    show("an event, 10 APs", few_events, "µs", 1e6)
    show_ratio("an event over a step, 10 APs", few_events, few_steps, at_most=2)
    show_ratio("an event over a step, 1,000 APs", many_events, many_steps, at_most=2)
    show_ratio("growth of an event from 10 to 1,000 APs", many_events, few_events, at_most=2)
