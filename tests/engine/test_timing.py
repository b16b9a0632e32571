"""Timers, declared compute time and the end of a slot, against times worked out by hand."""

import numpy as np
import pytest
from link_support import US, traces
from support import run_inline

from cfisac_ray import AccessPoint, CentralServer, Compute, Message, Protocol, Timer, To
from cfisac_ray.cli.check import on_runs

#: A least frame takes 84 µs at this rate, so a hop takes 184.
SLOW = {"rate_mbps": 8, "latency_us": 100}
ONE_USER = {"users": 1, "antennas": 1}


class Note(Message):
    count: int


def one_run(protocol, aps=1, **scenario):
    network = {"aps": aps + 1, **ONE_USER}
    return run_inline(protocol, **{"drops": 1, "network": network, "fronthaul": SLOW} | scenario)


def amplitudes(results):
    """(realizations, APs): the magnitude of each AP's one beam."""
    (file,) = (results.path / "precoders").iterdir()
    return np.abs(np.load(file)["W"][0]).reshape(len(results.runs), -1)


class Counting(AccessPoint):
    """Its precoder is a tenth of the number of answers that it has acted on."""

    cost_s = 0.0

    def start(self):
        return self.receive(Note(0))

    def receive(self, message):
        self.precoder = np.array([[message.count / 10]])
        return [Compute(self.cost_s), *[Note(message.count)] * (message.count < 3)]


class Counter(CentralServer):
    cost_s = 0.0

    def receive(self, reports):
        count = max((each.count for each in reports.values()), default=0) + 1
        if count == 3:
            self.finish()
        return [Note(count), Compute(self.cost_s)]


def counting(timing="rounds", ap_us=0, cs_us=0):
    access_point = type("Ap", (Counting,), {"cost_s": ap_us * US})
    server = type("Cs", (Counter,), {"cost_s": cs_us * US})
    members = {"access_point": access_point, "server": server, "timing": timing}
    return type("Count", (Protocol,), members)


@pytest.mark.parametrize("timing", ["rounds", "events"])
def test_declared_compute_time_adds_to_each_nodes_constant(timing):
    fronthaul = SLOW | {"compute_us": 10, "links": {"cs": {"compute_us": 7}}}
    results = one_run(counting(timing, ap_us=30, cs_us=200), fronthaul=fronthaul)
    assert results.messages.sent_s[:3].tolist() == pytest.approx([40 * US, 431 * US, 655 * US])
    run = results.runs.iloc[0]
    assert run.fronthaul_time_s == pytest.approx((4 * 40 + 3 * 207 + 6 * 184) * US)
    assert (run.status, run.rounds) == ("ok", 3)


@pytest.mark.parametrize("timing", ["rounds", "events"])
@pytest.mark.parametrize(
    ("slot_us", "answers", "outcomes"),
    [
        (20, 0, []),  # not even the first step has ended
        (100, 0, ["late"]),
        (300, 0, ["delivered", "late"]),
        (410, 0, ["delivered"] * 2),  # the answer has come, and the AP is still working on it
        (430, 1, ["delivered"] * 2 + ["late"]),
        (1220, 2, ["delivered"] * 6),
        (1230, 3, ["delivered"] * 6),
    ],
)
def test_a_slot_scores_what_is_held_at_its_end(timing, slot_us, answers, outcomes):
    scenario = {"time": {"slot_us": slot_us}, "save_precoders": True, "realizations": 2}
    results = one_run(counting(timing, ap_us=30), **scenario)
    assert amplitudes(results).ravel().tolist() == [answers / 10] * 2
    assert results.messages.outcome.tolist() == outcomes * 2
    run = results.runs.iloc[1]
    assert run.fronthaul_time_s == pytest.approx(min(slot_us, 1224) * US)
    cut_off = ("not_converged", f"cut off at the end of the slot (time.slot_us = {slot_us})")
    assert (run.status, run.reason) == (("ok", "") if answers == 3 else cut_off)


@pytest.mark.parametrize(("deadline_us", "answers"), [(None, 0), (250, 3)])
def test_only_a_deadline_lets_a_round_end_without_an_ap_that_misses_the_slot(deadline_us, answers):
    fronthaul = SLOW | {"deadline_us": deadline_us, "links": {"ap1": {"compute_us": 5000}}}
    scenario = {"fronthaul": fronthaul, "time": {"slot_us": 2000}, "save_precoders": True}

    class Patient(Counter):
        def start(self):
            self.count = 0

        def receive(self, reports):
            self.count += 1
            return super().receive({0: Note(self.count - 1)})

    results = one_run(type("P", (counting(),), {"server": Patient}), aps=2, **scenario)
    assert amplitudes(results).tolist() == [[answers / 10, 0]]
    assert "slot" in results.runs.reason[0]


@pytest.mark.parametrize("name", ["splitopt", "jointopt", "stripe", "centralized"])
def test_a_slot_that_is_long_enough_changes_no_message(name):
    fronthaul = {"topology": "chain", "loss": 0.2, "retries": 1, "jitter_us": 30}
    scenario = {"drops": 3, "fronthaul": fronthaul, "channel": {"model": f"{__name__}:still"}}
    free = run_inline(name, **scenario)
    slotted = run_inline(name, **scenario, time={"slot_us": 1e7})
    assert slotted.messages.equals(free.messages) and len(free.messages) > 10
    columns = ["status", "min_sinr_db", "fronthaul_time_s"]
    assert slotted.runs[columns].equals(free.runs[columns])


def still(sizes, rng):
    shape = (sizes.aps, sizes.users, sizes.antennas)
    channel = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return {"H": [channel] * sizes.realizations, "large_scale_gain": 2.0}


class Ticking(AccessPoint):
    timing = "events"

    def start(self):
        self.precoder = np.zeros_like(self.local.channel.T)
        return self.timer(None)

    def timer(self, tag):
        return Timer(0)


class Doubling(Ticking):
    def timer(self, tag):
        return [Timer(1e-6), Timer(1e-6)]


class Returning(Ticking):
    def start(self):
        super().start()
        return To(1 - self.local.index, Note(0))

    def receive_from(self, index, message):
        return To(index, message)


@pytest.mark.parametrize(
    ("protocol", "max_rounds", "reason"),
    [
        (Ticking, 10, "still busy after 70 events"),
        (Doubling, 1000, "events multiplied"),
        (Returning, 10, "still sending after max_rounds = 10"),
    ],
)
def test_what_never_ends_is_ended_at_a_cap(protocol, max_rounds, reason):
    fronthaul = {"topology": "chain"}
    run = one_run(protocol, aps=2, max_rounds=max_rounds, fronthaul=fronthaul).runs.iloc[0]
    assert run.status == "not_converged" and run.reason.startswith(reason)
    assert run.min_sinr_db == -np.inf  # it is still scored


def test_a_script_is_given_its_timers_and_may_send_again_after_a_silent_loss():
    class Insisting(AccessPoint):
        def run(self):
            self.precoder = np.zeros((1, 1))
            for count in range(20):
                arrival = yield [Note(count), Timer(500 * US, {"any": "value"})]
                if isinstance(arrival, Note):
                    return self.record(tries=count + 1, now=self.now_s)
                assert arrival.tag == {"any": "value"}

    class Answering(CentralServer):
        def run(self):
            arrival = yield Timer(1.0)
            while True:
                arrival = yield None if isinstance(arrival, Timer) else Note(0)

    members = {"access_point": Insisting, "server": Answering, "timing": "events"}
    scenario = {"drops": 6, "sample_drops": 6, "fronthaul": SLOW | {"loss": 0.4}}
    results = one_run(type("Insist", (Protocol,), members), **scenario)
    noted = traces(results).pivot(index="drop", columns="name", values="value")
    assert noted.tries.max() > 1 and (noted.tries - 1).tolist() == results.runs.lost.tolist()
    assert noted.now.tolist() == pytest.approx(((noted.tries - 1) * 500 + 368) * US)


@pytest.mark.parametrize(
    ("step", "timing", "advice"),
    [
        (lambda self: Timer(1), "rounds", 'a Timer needs timing = "events"'),
        (lambda self: self.now_s, "rounds", 'now_s only if its protocol has timing = "events"'),
        (lambda self: Timer(1), "events", "set a Timer but has no timer()"),
        (lambda self: Timer(-1), "events", "after_s must be from 0 to 1000 seconds, not -1.0"),
        (lambda self: Compute(np.nan), "rounds", "seconds must be from 0 to 1000 seconds, not nan"),
        (lambda self: Compute("1"), "rounds", "must be one real number"),
    ],
)
def test_misuse_fails_the_run_with_advice(step, timing, advice):
    run = one_run(type("Wrong", (AccessPoint,), {"start": step, "timing": timing})).runs.iloc[0]
    assert run.status == "failed" and advice in run.reason


def test_a_plug_in_keeps_its_own_use_of_the_new_names(caplog):
    class Own(AccessPoint):
        timing, timer = np.arange(3), 5

        def start(self):
            self.now_s = 0.25
            self.precoder = np.array([[self.now_s]])

    results = one_run({"name": Own, "label": "time"}, save_precoders=True)
    assert amplitudes(results).tolist() == [[0.25]]
    one_run(type("Typo", (Own,), {"timing": "event"}))
    assert "timing = 'event' means rounds; did you mean 'events'?" in caplog.text


def test_a_cancelled_timer_does_not_hold_a_run_open():
    class Guarded(Returning):
        def start(self):
            return [super().start(), Timer(0.02, "guard"), None]

        def receive_from(self, index, message):
            return Timer(None, "guard")

    scenario = {"fronthaul": SLOW | {"topology": "chain"}, "time": {"slot_us": 1000}}
    run = one_run(Guarded, aps=2, **scenario).runs.iloc[0]
    assert (run.status, run.fronthaul_time_s) == ("ok", pytest.approx(184 * US))


@pytest.mark.parametrize("timing", ["rounds", "events"])
def test_a_report_that_reaches_a_switch_after_the_slot_cuts_the_run_off(timing):
    fronthaul = SLOW | {"topology": "switch", "deadline_us": 5000}
    run = one_run(counting(timing), fronthaul=fronthaul, time={"slot_us": 800}).runs.iloc[0]
    assert "slot" in run.reason and run.fronthaul_time_s == pytest.approx(800 * US)


@pytest.mark.parametrize(("loss", "status"), [(0.5, "ok"), (1, "not_converged")])
def test_a_server_that_only_listens_is_cut_off_only_if_it_hears_nothing(loss, status):
    class Reporting(Ticking):
        def timer(self, tag):
            return [Note(0)] * 20

    server = type("Listening", (CentralServer,), {"receive": lambda self, reports: None})
    protocol = type("Report", (Protocol,), {"access_point": Reporting, "server": server})
    assert one_run(protocol, fronthaul={"loss": loss}).runs.status[0] == status


@pytest.mark.parametrize(("protocol", "advice"), [(Ticking, "stop setting"), (Doubling, "at most")])
def test_check_fails_a_protocol_whose_events_never_end(protocol, advice):
    finding = on_runs("termination", one_run(protocol, max_rounds=300))
    assert finding.mark == "FAIL" and advice in finding.text
