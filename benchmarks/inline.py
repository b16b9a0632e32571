"""The speed of the engine and of JointOpt's solver, in one process."""

from functools import partial

import numpy as np

from benchmarks.harness import Figure, Figures, Settings
from benchmarks.warm_study import timed
from cfisac_ray import AccessPoint, CentralServer, Message, Protocol

EXCHANGES = 20


def jointopt(settings: Settings) -> Figures:
    """JointOpt inline, on 1,000 drops with the `exact` solver and on 20 with CVXPY, which compiles
    its problem only once."""

    def ms_a_drop(solver: str, drops: int) -> list[float]:
        study = timed({"drops": drops, "protocols": [{"name": "jointopt", "solver": solver}]})
        return [
            1e3 * each / drops for each in (study.results.timings.protocol_s.sum(), study.seconds)
        ]

    for solver in ("exact", "cvxpy"):
        ms_a_drop(solver, 1)  # loads it
    exact, cvxpy = np.array(
        settings.in_turn(
            partial(ms_a_drop, "exact", settings.size(1000, 10)),
            partial(ms_a_drop, "cvxpy", settings.size(20, 1)),
            repeats=5,
        )
    )
    for column, part in enumerate(("nodes, codec and meter", "the whole study")):
        yield Figure(f"exact, {part}", exact[:, column], "ms a drop")
        yield Figure(f"cvxpy, {part}", cvxpy[:, column], "ms a drop")
        yield Figure(f"speed-up, {part}", cvxpy[:, column] / exact[:, column], at_least=200)


class Count(Message):
    value: float


class Replying(AccessPoint):
    def start(self) -> Count:
        self.precoder = np.zeros_like(self.local.channel.T)
        return Count(1.0)

    def receive(self, message: Count) -> Count | None:
        return Count(message.value + 1) if message.value < EXCHANGES else None


class Echoing(CentralServer):
    def receive(self, reports: dict[int, Count]) -> dict[int, Count]:
        return reports


class ByRounds(Protocol):
    access_point, server = Replying, Echoing


class ByEvents(ByRounds):
    timing = "events"


def events(settings: Settings) -> Figures:
    """Event timing against round timing, in 20 exchanges between the CS and APs that do nothing
    else. A step is one call of a node: under events, the CS has one for each report."""

    def us_a_step(protocol: type[Protocol], aps: int) -> float:
        drops = settings.size(2000 // aps, 1)
        network = {"aps": aps + 1, "users": 1, "antennas": 1}
        study = timed(
            {"drops": drops, "sample_drops": 0, "network": network, "protocols": [protocol]}
        )
        of_server = 1 + EXCHANGES * (aps if protocol is ByEvents else 1)
        steps = drops * (aps * (1 + EXCHANGES) + of_server)
        return 1e6 * study.results.timings.protocol_s.sum() / steps

    cases = [partial(us_a_step, each, aps) for aps in (10, 1000) for each in (ByRounds, ByEvents)]
    few_steps, few_events, many_steps, many_events = np.array(settings.in_turn(*cases, repeats=5))
    yield Figure("a step under round timing, 10 APs", few_steps, "µs")
    yield Figure("an event over a step, 10 APs", few_events / few_steps, at_most=2)
    yield Figure("an event over a step, 1,000 APs", many_events / many_steps, at_most=2)
    yield Figure("growth of an event from 10 to 1,000 APs", many_events / few_events, at_most=2)
