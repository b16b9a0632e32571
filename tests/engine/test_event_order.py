"""Event timing on random networks, against a plain loop that takes one event at a time."""

from collections import defaultdict
from itertools import count, pairwise
from math import inf

import pytest
from chatter import CS, EVERY_AP, MESSAGE, START, TIMER, Mind, random_scenario
from link_support import traces

import cfisac_ray

DEPARTURE = 3


def number(name):
    return CS if name == "cs" else int(name[2:]) if name[:2] == "ap" else -2 - int(name[2:])


class PlainLoop:
    """It shares nothing with the package but the rules that the manual states."""

    def __init__(self, scenario):
        fronthaul, (protocol,) = scenario["fronthaul"], scenario["protocols"]
        self.end = (scenario["time"]["slot_us"] or inf) * 1e-6
        self.parent, self.links = {}, {}
        for pair in fronthaul["topology"]:
            near, far = map(number, pair.split("-"))
            self.parent[far] = near
            self.links[near, far] = self.links[far, near] = fronthaul["links"][pair]
        self.aps = range(scenario["network"]["aps"] - 1)
        self.compute = dict.fromkeys(self.aps, fronthaul["compute_us"] * 1e-6)
        self.compute[CS] = fronthaul["links"]["cs"]["compute_us"] * 1e-6
        self.minds = {
            ap: Mind(ap, protocol["seed"], self.known_to(ap) + [CS] * protocol["has_server"])
            for ap in self.aps
        }
        if protocol["has_server"]:
            self.minds[CS] = Mind(CS, protocol["seed"], list(self.aps))
        self.clock, self.link_free = defaultdict(float), defaultdict(float)
        self.steps, self.hops = defaultdict(list), []
        self.finished_at, self.is_cut_off, self.sequence = inf, False, count()
        self.future = [(0.0, START, node, 0, node, 0) for node in self.minds]
        while self.future:
            self.future.sort(key=lambda event: event[:5])
            time, kind, sender, sequence, node, detail = self.future.pop(0)
            if kind == DEPARTURE:
                self.depart(time, sender, sequence, *detail)
            elif not (kind == TIMER and time > self.finished_at):
                self.step(time, kind, sender, node, detail)

    def way_up(self, node):
        return [node] if node == CS else [node, *self.way_up(self.parent[node])]

    def known_to(self, ap):
        def upstream(node):
            return next((each for each in self.way_up(node)[1:] if each >= 0), None)

        return [other for other in self.aps if ap == upstream(other) or other == upstream(ap)]

    def step(self, time, kind, sender, node, value):
        if node == CS and self.finished_at < inf:
            return
        now = max(time, self.clock[node])
        if now > self.end:
            self.is_cut_off = True
            return
        self.steps[node].append((now, kind, sender, value))
        mind = self.minds[node]
        action = mind.act(kind, sender, value)
        self.clock[node] = end = now + self.compute[node] + action.compute_s
        self.is_cut_off |= end > self.end
        if action.finishes:
            self.finished_at = end
        for tag, after in enumerate(action.timers):
            if after is None:
                own = (TIMER, node, tag)
                self.future = [each for each in self.future if (*each[1:3], each[5]) != own]
            else:
                self.future.append((end + after, TIMER, node, next(self.sequence), node, tag))
        for to, padding in action.sends:
            size = 4 + (padding > 127) + padding
            message = (mind.memory % 60, size)
            receivers = self.aps if to == EVERY_AP else [to]
            ways = [self.way(node, each) for each in receivers]
            self.send_on(end, node, next(self.sequence), ways, message)

    def way(self, origin, destination):
        up, down = self.way_up(origin), self.way_up(destination)
        if destination in up:
            return up[: up.index(destination) + 1]
        return down[: down.index(origin) + 1][::-1]

    def send_on(self, time, sender, sequence, ways, message):
        """One copy on each link that any of the ways takes next."""
        for following in {way[1] for way in ways}:
            own = [way for way in ways if way[1] == following]
            self.future.append((time, DEPARTURE, sender, sequence, following, (own, message)))

    def depart(self, time, sender, sequence, ways, message):
        (near, far), (value, size) = ways[0][:2], message
        arrival, link = inf, self.links[near, far]
        if time < self.end:
            wire = sum(max(84, 50 + min(1492, size - done)) for done in range(0, size, 1492))
            start = max(time, self.link_free[near, far])
            self.link_free[near, far] = start + wire * (8 / (link["rate_mbps"] * 1e6))
            arrival = self.link_free[near, far] + link["latency_us"] * 1e-6
            outcome = "lost" if link["loss"] else "late" if arrival > self.end else "delivered"
            self.hops.append((near, far, start, wire, outcome))
            if link["loss"]:
                return
        if any(len(way) == 2 for way in ways):
            self.future.append((arrival, MESSAGE, sender, sequence, far, value))
        self.send_on(arrival, sender, sequence, [way[1:] for way in ways if len(way) > 2], message)


def steps_of(results):
    """By node: (time, kind, source, value) of each step, in the order in which it took them."""
    return {
        number(node): list(map(tuple, rows.value.to_numpy().reshape(-1, 4).tolist()))
        for node, rows in traces(results).groupby("node")
    }


@pytest.mark.parametrize("seed", range(40))
def test_the_results_are_those_of_a_plain_loop(seed):
    scenario = random_scenario(seed)
    results, plain = cfisac_ray.run(scenario, backend="inline"), PlainLoop(scenario)
    assert steps_of(results) == plain.steps
    sent = results.messages
    ends = sent.source.map(number), sent.destination.map(number)
    hops = zip(*ends, sent.sent_s, sent.wire_bytes, sent.outcome, strict=True)
    assert sorted(hops) == sorted(plain.hops)
    (run,) = results.runs.itertuples()
    assert ("slot" in run.reason) == plain.is_cut_off
    assert run.fronthaul_time_s == (plain.end if plain.is_cut_off else max(plain.clock.values()))


@pytest.mark.parametrize("seed", range(100, 115))
def test_steps_are_in_time_order_and_follow_their_arrivals(seed):
    results = cfisac_ray.run(random_scenario(seed, is_noisy=True), backend="inline")
    assert results.runs.status[0] != "failed"
    delivered = results.messages.query("outcome == 'delivered'")
    for node, steps in steps_of(results).items():
        assert all(one[0] <= other[0] for one, other in pairwise(steps))
        # Some arrivals are only passed on, so the n-th step may be for a later one.
        arrivals = sorted(delivered.arrived_s[delivered.destination.map(number) == node])
        handled = [step[0] for step in steps if step[1] == MESSAGE]
        assert len(handled) <= len(arrivals)
        assert all(time >= arrival for time, arrival in zip(handled, arrivals, strict=False))
