"""Resource blocks, waiting and retries against examples worked by hand.

On a `SLOW` link a byte takes 1 µs, a small message 84 µs, and a hop with its latency 184 µs.
"""

import numpy as np
import pytest
from link_support import SLOW, US, echo
from support import run_inline
from toy_protocols import Echo, EchoAccessPoint, EchoServer, Matched, blob

from cfisac_ray import CentralServer, Protocol, To
from cfisac_ray.fronthaul.timetable import Timetable

CHAIN = {"network": {"aps": 5}, "topology": "chain", **SLOW}  # four transmit APs


def microseconds(column):
    return pytest.approx((column / US).tolist(), rel=1e-9)


def run_time(results):
    return pytest.approx(results.runs.fronthaul_time_s[0] / US, rel=1e-9)


def server_sends(results):
    """When, in µs."""
    return (results.messages.query("source == 'cs'").sent_s / US).round(6).tolist()


class PatientAccessPoint(EchoAccessPoint):
    def timeout(self):
        self.record(missed=1)


class Patient(Echo):
    access_point = PatientAccessPoint


@pytest.mark.parametrize("fronthaul", [{}, {"retries": 1, "loss": 0.3}])
def test_other_resource_blocks_do_not_change_the_scores(fronthaul):
    fronthaul = {"loss": 0.1, **fronthaul}
    sweep = {"fronthaul.resource_blocks": [1, 273]}
    network = {"aps": 3}
    runs = run_inline(
        "central_rzf", drops=30, network=network, fronthaul=fronthaul, sweep=sweep
    ).runs
    one, many = (each.reset_index() for _, each in runs.groupby("variant"))
    assert one.lost.sum() > 0
    assert one.lost.equals(many.lost) and one.min_sinr_db.equals(many.min_sinr_db)


@pytest.mark.parametrize(("size", "own_frames"), [(10, 1), (2000, 2)])
def test_a_block_is_lost_with_its_own_frames_and_all_frames_are_resent(size, own_frames):
    fronthaul = {"loss": 0.4, "retries": 1, "resource_blocks": 746}  # only full frames
    table = {"name": Echo, "size": size}
    links = run_inline(table, drops=20, network={"aps": 21}, fronthaul=fronthaul).links
    up = links[links.destination == "cs"]
    assert up.lost.mean() == pytest.approx(1 - (1 - 0.4**2) ** own_frames, abs=0.05)
    assert up.wire_bytes.mean() == pytest.approx(size / 2 * 1542 * 1.4, rel=0.03)


def test_resends_for_other_blocks_take_time_but_do_not_make_the_scored_one_late():
    # Two frames, of which the scored block needs the first. Only a first try meets the deadline.
    settings = {"drops": 100, "loss": 0.5, "retries": 1, "resource_blocks": 2, **SLOW}
    free, bound = (
        echo(1492, **settings, **more).messages.query("source == 'ap0'")
        for more in ({}, {"deadline_us": 3500})
    )
    alone = echo(1492, **{**settings, "retries": 0, "resource_blocks": 1}).messages
    has_arrived = alone.query("source == 'ap0'").outcome == "delivered"
    assert (bound.outcome == "delivered").tolist() == has_arrived.tolist()
    for messages, times in ((free, {3184, 4926, 6468}), (bound, {3184, 3500})):
        assert set((messages.query("outcome == 'delivered'").arrived_s / US).round()) == times


@pytest.mark.parametrize(
    ("far_link", "waits"),
    [
        ({}, 4 * 184),
        ({"loss": 1}, 4 * 184),
        ({"loss": 1, "retry_timeout_us": 0}, 4 * 184),
        ({"loss": 1, "retry_timeout_us": 900}, 84 + 900),
        ({"loss": 1, "jitter_us": 30}, 4 * 184 + 30),
        ({"loss": 1, "retries": 2}, 2 * 284 + 4 * 184),
        ({"silent_from_round": 1}, 4 * 184),
        ({"silent_from_round": 1, "retries": 2}, 2 * 284 + 4 * 184),
        ({"loss": 1, "deadline_us": 600}, 600),
    ],
)
def test_the_server_waits_until_a_distant_report_could_have_come(far_link, waits):
    assert server_sends(echo(**CHAIN, links={"ap3": far_link})) == [waits]


def test_a_lost_report_is_awaited_at_the_size_that_each_link_would_give_it():
    coarse = {"number_format": "bfp4", "rate_mbps": 1}
    times = []
    for loss in (0, 1):
        far = {"loss": loss, "latency_us": 5000, "retry_timeout_us": 0}
        fronthaul = {"topology": "chain", **SLOW, "links": {"ap0": coarse, "ap1": far}}
        results = run_inline("central_rzf", drops=1, network={"aps": 3}, fronthaul=fronthaul)
        times.append(server_sends(results)[0])
    assert times[0] == times[1]


@pytest.mark.parametrize("protocol", [Echo, Patient])
def test_aps_wait_until_a_lost_broadcast_could_have_come_down_the_tree(protocol):
    assert run_time(echo(protocol=protocol, loss=1, **CHAIN)) == 8 * 184


def test_a_lost_answer_to_one_ap_is_awaited_at_the_end_of_its_route():
    class ToTheLast(EchoServer):
        def receive(self, reports):
            self.finish()
            return {3: blob(1000)}

    class Addressed(Echo):
        server = ToTheLast

    assert run_time(echo(protocol=Addressed, loss=1, **CHAIN)) == 4 * 184 + 4 * 1150


def test_an_unanswered_ap_waits_as_long_as_an_answer_would_take():
    class Mute(CentralServer):
        def receive(self, reports):
            self.finish()

    class Unanswered(Patient):
        server = Mute

    assert run_time(echo(protocol=Unanswered, **CHAIN)) == 8 * 184
    assert run_time(echo(protocol=Unanswered, **SLOW)) == 184 + 200
    assert run_time(echo(protocol=Unanswered, retry_timeout_us=0, **SLOW)) == 2 * 184


def test_after_a_lost_downlink_the_server_waits_for_the_report_that_it_asked_for():
    heard = echo(1000, rounds=3, compute_us=5, **CHAIN)
    deaf = echo(1000, rounds=3, compute_us=5, **CHAIN, links={"ap3": {"loss": 1}})
    first = 5 + 4 * 1150 + 5
    expected = [first + n * (4 * 184 + first) for n in range(3)]
    assert server_sends(heard) == server_sends(deaf) == expected


def test_a_loss_between_distant_aps_takes_time_to_reach_the_server():
    class Whisper(Matched):
        def start(self):
            super().start()
            return To(2, blob(3)) if self.local.index == 3 else None

        def receive(self, message):
            return None

    class Whispering(Protocol):
        access_point, server, Parameters = Whisper, EchoServer, Echo.Parameters

    results = echo(protocol=Whispering, **CHAIN, links={"ap3": {"loss": 1}})
    assert server_sends(results) == [4 * 184]


@pytest.mark.parametrize(("timeout", "tries"), [(0, 4), (11, 3), (59, 2), (199, 2), (200, 1)])
def test_a_timeout_under_the_round_trip_resends_until_the_acknowledgement_comes(timeout, tries):
    # Try n, from 0, is due n·(84 + timeout) after the start, and the acknowledgement after 284.
    results = echo(retries=9, retry_timeout_us=timeout, **SLOW)
    assert results.messages.wire_bytes.tolist() == [tries * 84] * 2
    assert run_time(results) == 2 * 184


def test_needless_resends_under_loss_follow_the_closed_form():
    # After the first try that arrives, two more go out before its acknowledgement is back.
    fronthaul = {"loss": 0.3, "retries": 4, "retry_timeout_us": 20, **SLOW}
    messages = run_inline(Echo, drops=20, network={"aps": 31}, fronthaul=fronthaul).messages
    up = messages.query("destination == 'cs' and outcome == 'delivered'")
    failures = ((up.arrived_s / US - 184) / 104).round()
    assert (up.wire_bytes == 84 * np.minimum(failures + 3, 5)).all()
    assert (failures == 0).mean() == pytest.approx(0.7, abs=0.05)


def test_jitter_makes_some_acknowledgements_miss_the_timeout():
    # The two ways' jitters add up to more than 50 of at most 200 µs with probability 7/8.
    fronthaul = {"jitter_us": 100, "retries": 1, "retry_timeout_us": 250, **SLOW}
    messages = run_inline(Echo, drops=20, network={"aps": 31}, fronthaul=fronthaul).messages
    assert (messages.wire_bytes == 168).mean() == pytest.approx(7 / 8, abs=0.03)


def test_later_messages_use_the_gaps_between_resends():
    class Burst(Matched):
        def start(self):
            super().start()
            return [To(1, blob(size)) for size in (3, 3, 150, 3)] if self.local.index == 0 else None

    fronthaul = {"topology": ["ap0-ap1"], "loss": 1, "retries": 1, **SLOW}
    messages = run_inline(Burst, drops=1, network={"aps": 3}, fronthaul=fronthaul).messages
    # The first two are resent from 284 to 452. The third takes 200 µs, which the gap before
    # them does not hold. The fourth's resend is due at 936, and waits for the third's to end.
    assert microseconds(messages.sent_s) == [0, 84, 452, 652]
    assert microseconds(messages.arrived_s) == [568, 652, 1252, 1336]


def test_the_frames_of_one_try_may_go_on_both_sides_of_a_resend():
    timetable = Timetable(seconds_per_byte=1.0)
    timetable.book(10, [5])
    timetable.book(17, [3])
    assert timetable.book(0, [4, 4, 4, 1]) == [(0, 8), (20, 25)]
    assert timetable.book(0, [2, 2, 2]) == [(8, 10), (15, 17), (25, 27)]
