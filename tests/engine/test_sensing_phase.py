"""Sensing's nodes have the whole node API and share the slot, against times worked out by hand.

There are three transmitters and three receivers. A small message takes 84 µs, and a hop 184 µs.
"""

import numpy as np
import pytest
from link_support import SLOW, US, captured, link, traces
from sensing_support import SCHEMES, sense
from support import assert_same_tables, run_inline
from toy_protocols import Echo

from cfisac_ray import (
    From,
    Message,
    Missed,
    ReceiveAccessPoint,
    Sensing,
    SensingServer,
    SensingTransmitter,
    Timer,
    To,
)

LOOKS = 5
TIMINGS = ["rounds", "events"]


class Number(Message):
    value: int


class Brief(SensingTransmitter):
    def start(self):
        return Number(self.index)


class Reporting(ReceiveAccessPoint):
    def listen(self, echo):
        return Number(self.index + 1)


class Adding(SensingServer):
    """Declares the number of reports and their sum as the target's position."""

    def receive(self, reports):
        self.declare(True, (len(reports), sum(each.value for each in reports.values())))


class Gathering(SensingServer):
    """Likewise, once it has all three reports or hears that no more will come."""

    def prepare(self, reports):
        self.heard = {}

    def receive(self, reports):
        self.heard |= reports
        if len(self.heard) == 3 or not reports:
            Adding.receive(self, self.heard)
            self.heard = {}


def run(receiver=Reporting, server=Adding, transmitter=Brief, timing="rounds", **keys):
    members = {"receiver": receiver, "server": server, "transmitter": transmitter, "timing": timing}
    keys["fronthaul"] = SLOW | keys.get("fronthaul", {})
    return sense(type("Scheme", (Sensing,), members), **{"sensing__looks": LOOKS} | keys)


def declared(results):
    """What the CS declared, which must be the same in every look."""
    assert len(results.looks) == LOOKS, results.sensing_runs.reason[0]
    (position,) = set(zip(results.looks.estimate_x_m, results.looks.estimate_y_m, strict=True))
    return position


def times_us(results):
    """Of the set-up, and of a look."""
    run = results.runs.iloc[0]
    return pytest.approx((run.sensing_setup_time_s / US, run.sensing_look_time_s / US))


def test_scripts_live_through_the_set_up_and_all_looks():
    class Transmitter(SensingTransmitter):
        def run(self):
            asked = yield Number(self.index)
            return Number(asked.value + 1)

    class Receiver(ReceiveAccessPoint):
        def run(self):
            offset = yield
            yield
            for look in range(LOOKS):
                yield Number(offset.value + look)

    class Server(SensingServer):
        def run(self):
            first = yield
            second = yield To(2, Number(10 * len(first)))
            reports = yield second[2]
            while True:
                self.declare(True, (len(reports), reports[1].value))
                reports = yield

    results = run(Receiver, Server, Transmitter)
    assert results.looks.estimate_y_m.tolist() == [31, 32, 33, 34, 35]
    assert set(results.looks.estimate_x_m) == {3} and times_us(results) == (4 * 184, 184)


class Relay(ReceiveAccessPoint):
    """On a chain, the last receiver begins a sum that the first one reports."""

    def listen(self, echo):
        return self.passed_on(0) if self.index == 2 else None

    def receive_from(self, index, message):
        assert index == self.index + 1
        return self.passed_on(message.value)

    def timeout_from(self, index):
        return self.passed_on(10 * index)

    def passed_on(self, so_far):
        total = Number(so_far + self.index + 1)
        return To(self.index - 1, total) if self.index else total


class RelayScript(ReceiveAccessPoint):
    wake_on_missed = True

    def run(self):
        outgoing = None
        while True:
            match (yield outgoing):
                case From(_, message):
                    outgoing = Relay.passed_on(self, message.value)
                case Missed(index):
                    outgoing = Relay.passed_on(self, 10 * index)
                case _:
                    outgoing = Relay.passed_on(self, 0) if self.index == 2 else None


@pytest.mark.parametrize("timing", TIMINGS)
def test_aps_send_to_neighbours_of_their_own_kind(timing):
    class Whispering(SensingTransmitter):
        def start(self):
            return To(1, Number(7)) if self.index == 2 else None

        def receive_from(self, index, message):
            self.record(sender=index)

    results = run(Relay, transmitter=Whispering, timing=timing, fronthaul={"topology": "chain"})
    assert declared(results) == (1, 3 + 2 + 1) and times_us(results) == (184, 6 * 184)
    assert results.runs.sensing_look_wire_bytes[0] == 6 * 84
    assert traces(results)[["node", "value"]].values.tolist() == [["ap1", 2]]


def test_a_receiver_is_woken_for_a_neighbours_lost_message():
    fronthaul = {"topology": "chain", "links": {"rx1-rx2": {"loss": 1}}}
    results, scripted = (run(each, fronthaul=fronthaul) for each in (Relay, RelayScript))
    assert declared(results) == (1, 20 + 2 + 1) and results.runs.sensing_lost[0] == LOOKS
    # rx1 gives up one round trip after the frame was sent, and five hops are left.
    assert times_us(results) == (3 * 184, 84 + 200 + 5 * 184)
    assert_same_tables(results.path, scripted.path)


def test_a_receiver_is_woken_for_an_answer_that_does_not_come():
    class Asking(Reporting):
        missed = 0

        def start(self):
            return Number(0)

        def receive(self, message):
            return None

        def timeout(self):
            self.missed += 1

        def listen(self, echo):
            return Number(self.missed * (self.index + 1))

    class Choosy(Adding):
        def answer(self, requests):
            return {0: Number(0)}

    results = run(Asking, Choosy)
    assert declared(results) == (3, 2 + 3) and times_us(results) == (184 + 200, 184)


def test_under_event_timing_every_look_has_its_own_clock_and_timers():
    class Staggered(ReceiveAccessPoint):
        def listen(self, echo):
            return Timer(10 * US * self.index, "report")

        def timer(self, tag):
            return Number(round(self.now_s / US))

    class Impatient(SensingServer):
        heard = ()

        def receive(self, reports):
            self.heard = [*self.heard, *reports.values()]
            return Timer(300 * US) if len(self.heard) == 1 else None

        def timer(self, tag):
            self.declare(True, (round(self.now_s / US), sum(each.value for each in self.heard)))
            self.heard = ()

    slow = {"links": {"rx1": {"latency_us": 900}}}
    results = run(Staggered, Impatient, timing="events", fronthaul=slow)
    assert declared(results) == (184 + 300, 0 + 20) and times_us(results) == (184, 184 + 300)


def test_under_event_timing_sensing_keeps_out_of_the_protocols_rounds():
    """Losses are drawn by link and round, so a round in common would repeat them."""

    class Asking(Gathering):
        def start(self):
            return To(0, Number(0))

    keys = {"protocols": [Echo], "drops": 60, "sensing__looks": 1}
    results = run(server=Asking, timing="events", fronthaul={"loss": 0.5}, **keys)
    answers = link(results, "cs", "ap0").lost.to_numpy()
    asks = results.sensing_links.query("source == 'cs' and destination == 'ap0'").lost.to_numpy()
    assert np.mean(answers == asks) == pytest.approx(0.5, abs=0.2)


def test_what_sensing_nodes_record_is_stored_beside_the_protocols():
    class Noting(Reporting):
        def listen(self, echo):
            self.record(own=self.index)
            return super().listen(echo)

    class Server(Adding):
        def prepare(self, reports):
            self.record(prepared=len(reports))

    noted = traces(run(Noting, Server, protocols=[Echo], drops=2, sample_drops=1))
    assert set(noted["drop"]) == {0} and set(noted.query("name == 'heard'").phase) == {"precoding"}
    rows = noted.query("phase == 'sensing'")[["round", "node", "name", "value"]].values.tolist()
    looks = [[3 + look, f"rx{n}", "own", n] for look in range(LOOKS) for n in range(3)]
    assert rows == [[2, "cs", "prepared", 3], *looks]


@pytest.mark.parametrize("timing", TIMINGS)
def test_a_broadcast_crosses_only_the_links_to_its_audience(timing):
    class Announcing(Gathering):
        def start(self):
            return Number(0)

    class Listening(Reporting):
        def receive(self, message):
            return None

    to_aps = ["cs-sw0", "sw0-ap0", "sw0-ap1", "sw0-ap2"]
    to_receivers = ["cs-sw1", "sw1-rx0", "sw1-rx1", "sw1-rx2"]
    fronthaul = {"topology": [*to_aps, *to_receivers, "cs-sw2", "ap0-sw3"]}
    protocol = type("Timed", (Echo,), {"timing": timing})
    results = run(Listening, Announcing, timing=timing, protocols=[protocol], fronthaul=fronthaul)
    for table, wanted in ((results.links, to_aps), (results.sensing_links, to_receivers)):
        used = table.source + "-" + table.destination
        assert sorted(used[used.isin(fronthaul["topology"])]) == wanted
    assert results.runs.wire_bytes[0] == results.runs.sensing_setup_wire_bytes[0] == (6 + 4) * 84


def in_a_slot(slot_us, timing="rounds", **fronthaul):
    """The protocol ends at 368 µs, and the set-up at 552 µs."""
    keys = {"protocols": [Echo], "time__slot_us": slot_us, "fronthaul": fronthaul}
    return run(server=Gathering if timing == "events" else Adding, timing=timing, **keys)


def test_the_load_counts_the_protocol_the_set_up_and_one_look():
    results = in_a_slot(1000)
    assert declared(results) == (3, 6) and results.sensing_runs.status[0] == "ok"
    # A frame keeps a link busy for 84 µs of the 1,000.
    frames = {("ap0", "cs"): 2, ("cs", "ap0"): 1, ("rx2", "cs"): 1}
    for ends, count in frames.items():
        assert link(results, *ends).link_load.item() == pytest.approx(count * 0.084)
    assert results.runs.link_load[0] == pytest.approx(0.168)
    assert results.runs.control_gbps[0] == pytest.approx(2 * 84 * 8 / 1e-3 / 1e9)


def test_the_load_is_that_of_the_mean_look():
    class Sparing(Reporting):
        looks = 0

        def listen(self, echo):
            self.looks += 1
            return [Number(0)] if self.looks in (2, 5) else None

    results = run(Sparing, time__slot_us=1000)
    assert link(results, "rx0", "cs").link_load.item() == pytest.approx(2 / 5 * 0.084)


def test_the_capture_has_the_set_up_and_the_first_look_after_the_protocol(tmp_path):
    frames = captured(in_a_slot(1000), tmp_path / "run.pcap")
    assert [each.time_ns / 1000 for each in frames] == np.repeat([0, 184, 368, 552], 3).tolist()
    assert [each.source for each in frames[6:]] == [f"02000001000{n}" for n in range(6)]


@pytest.mark.parametrize("timing", TIMINGS)
def test_a_report_past_the_slots_end_is_late_and_the_server_decides_without_it(timing):
    slow = {"links": {"rx1": {"latency_us": 400}}}  # its report would come at 1,036 µs
    assert in_a_slot(1037, timing, **slow).sensing_runs.status[0] == "ok"
    results = in_a_slot(1000, timing, **slow)
    assert declared(results) == (2, 1 + 3) and times_us(results) == (184, 1000 - 552)
    own, first = results.sensing_runs.iloc[0], results.runs.iloc[0]
    assert own.status == "not_converged" and "time.slot_us = 1000" in own.reason
    assert first.sensing_lost == LOOKS and results.summary.measured_detection[0] == 1
    alone = run_inline(Echo, drops=1, fronthaul=SLOW).runs
    columns = ["status", "bytes_up", "bytes_down", "wire_bytes", "lost", "fronthaul_time_s"]
    assert results.runs[columns].equals(alone[columns])


def test_under_event_timing_the_last_call_comes_at_the_slots_end():
    class Timed(SensingServer):
        def receive(self, reports):
            if not reports:
                self.declare(True, (round(self.now_s / US), 0))

    slow = {"links": {"rx1": {"latency_us": 5000}}}
    results = run(server=Timed, timing="events", time__slot_us=1000, fronthaul=slow)
    assert declared(results) == (1000 - 184, 0)


@pytest.mark.parametrize("slot_us", [300, 500])
def test_with_no_time_left_for_a_look_no_scheme_detects_anything(slot_us):
    keys = {"protocols": [Echo], "time__slot_us": slot_us, "sensing__looks": LOOKS}
    results = sense(SCHEMES, fronthaul=SLOW, **keys)
    assert set(results.sensing_runs.status) == {"not_converged"}
    assert len(results.looks) == LOOKS * len(SCHEMES) and not results.looks.detected.any()
    # The receivers of the last three schemes need a set-up, and send nothing without it.
    assert results.runs.sensing_lost.tolist() == [3 + 3 * LOOKS] * 3 + [3] * 3


@pytest.mark.parametrize("timing", TIMINGS)
def test_a_look_with_no_time_left_is_late_and_still_counts_in_the_load(timing):
    results = in_a_slot(500, timing)
    assert declared(results) == (0, 0) and results.runs.sensing_look_wire_bytes[0] == 3 * 84
    assert results.runs.sensing_lost[0] == 3 + 3 * LOOKS
    assert link(results, "rx0", "cs").link_load.item() == pytest.approx(84 / 500)
