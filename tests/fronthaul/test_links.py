"""Bytes, times and losses against examples worked by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from link_support import SLOW, US, echo, link, traces
from support import run_inline
from toy_protocols import Echo, EchoAccessPoint, EchoServer, Matched, blob

from cfisac_ray import AccessPoint, CentralServer, InputError, Protocol, To
from cfisac_ray.fronthaul.codec import Codec


@pytest.mark.parametrize(
    ("size", "settings", "wire"),
    [
        (3, {}, 84),
        (34, {}, 84),
        (35, {}, 85),
        (1492, {}, 1542),
        (1493, {}, 1542 + 84),
        (1492 + 35, {}, 1542 + 85),
        (2 * 1492, {}, 2 * 1542),
        (5000, {"mtu": 9000}, 5050),
        (2000, {"framing": "none"}, 2000),
        (10, {"resource_blocks": 3}, 84),
        (10, {"resource_blocks": 150}, 1542 + 84),
    ],
)
def test_wire_bytes_and_time_of_one_message(size, settings, wire):
    results = echo(size, **SLOW, **settings)
    up, down = link(results, "ap0", "cs").iloc[0], link(results, "cs", "ap0").iloc[0]
    assert (up["bytes"], up.wire_bytes) == (size * settings.get("resource_blocks", 1), wire)
    expected_us = wire + 100 + down.wire_bytes + 100
    assert results.runs.fronthaul_time_s[0] == pytest.approx(expected_us * US, rel=1e-12)


def test_a_message_of_millions_of_frames_is_metered_at_once():
    up = link(echo(16_000, resource_blocks=10_000, mtu=46), "ap0", "cs")
    assert up.wire_bytes.item() == 160_000_000 // 38 * 88 + 84  # 12 bytes are left for the last


def test_metered_bytes_are_the_payloads_that_were_decoded(monkeypatch):
    decoded, decode = [], Codec.decode
    monkeypatch.setattr(Codec, "decode", lambda self, p: decoded.append(p[1]) or decode(self, p))
    runs = run_inline("splitopt", "jointopt", "subspace", drops=2, sample_drops=0).runs
    assert {type(payload) for payload in decoded} == {bytes}
    assert sum(map(len, decoded)) == (runs.bytes_up + runs.bytes_down).sum()


def test_each_step_of_a_node_takes_compute_time():
    run = echo(rounds=2, compute_us=7, **SLOW).runs.iloc[0]
    # Four messages; the AP steps three times, and the CS twice after a start that ran meanwhile.
    assert run.fronthaul_time_s == pytest.approx((4 * 184 + 5 * 7) * US)
    assert run.rounds == 2


def test_the_slowest_link_sets_the_round():
    results = echo(network={"aps": 4}, links={"ap1": {"latency_us": 500}}, **SLOW)
    assert results.runs.fronthaul_time_s[0] == pytest.approx(2 * 584 * US)


def test_jitter_is_uniform_on_top_of_the_latency():
    messages = echo(drops=10, network={"aps": 31}, jitter_us=50, **SLOW).messages
    extra = (messages.arrived_s - messages.sent_s) / US - 184
    assert extra.min() >= 0 and extra.max() <= 50
    assert extra.mean() == pytest.approx(25, abs=2) and extra.std() == pytest.approx(14.4, abs=1.5)


def test_a_report_past_the_deadline_is_lost_and_the_round_ends_there():
    results = echo(network={"aps": 3}, deadline_us=300, links={"ap1": {"latency_us": 250}}, **SLOW)
    assert results.messages.outcome.tolist() == ["delivered", "late", "delivered", "delivered"]
    assert results.messages.sent_s.iloc[-1] == pytest.approx(300 * US)
    assert traces(results).query("node == 'cs'").value.tolist() == [1]


def test_each_retry_costs_bytes_and_time():
    results = echo(loss=1, retries=2, retry_timeout_us=240, **SLOW)
    first = results.messages.iloc[0]
    assert (first.wire_bytes, first.outcome) == (3 * 84, "lost")
    assert first.arrived_s == pytest.approx(3 * (84 + 240) * US)
    assert results.runs.status[0] == "not_converged" and "lost" in results.runs.reason[0]
    assert np.isfinite(results.runs.min_sinr_db[0])


@pytest.mark.parametrize(("size", "frames", "retries"), [(10, 1, 0), (4000, 3, 0), (4000, 3, 1)])
def test_loss_is_per_frame(size, frames, retries):
    table = {"name": Echo, "size": size}
    fronthaul = {"loss": 0.3, "retries": retries}
    results = run_inline(table, drops=70, network={"aps": 31}, fronthaul=fronthaul)
    up = results.links[results.links.destination == "cs"]
    expected = 1 - (1 - 0.3 ** (retries + 1)) ** frames
    assert up.lost.mean() == pytest.approx(expected, abs=0.035)
    once = size + 50 * frames if size > 34 else 84
    assert up.wire_bytes.mean() == pytest.approx(once * (1 + 0.3 * retries), rel=0.02)


def test_sent_is_lost_plus_what_the_nodes_say_they_heard():
    results = echo(rounds=6, drops=20, network={"aps": 4}, loss=0.3)
    links = results.links
    heard = traces(results).groupby("node").value.sum()
    assert (links.messages == links.delivered + links.lost).all() and links.lost.sum() > 50
    assert (links.messages - links.lost).groupby(links.destination).sum().to_dict() == dict(heard)


def test_a_silent_ap_sends_nothing_and_hears_nothing():
    results = echo(rounds=4, network={"aps": 3}, links={"cs-ap1": {"silent_from_round": 3}})
    assert link(results, "ap1", "cs").messages.tolist() == [2]
    assert link(results, "cs", "ap1")[["messages", "lost"]].values.tolist() == [[4, 2]]
    assert traces(results).query("node == 'cs'").value.tolist() == [2, 2, 1, 1]


def test_a_silent_ap_on_a_chain_cuts_off_those_behind_it():
    silent = {"ap1": {"silent_from_round": 1}}
    links = echo(rounds=2, network={"aps": 4}, topology="chain", links=silent).links
    assert links[["source", "destination", "messages", "lost"]].values.tolist() == [
        ["cs", "ap0", 2, 0],
        ["ap0", "cs", 2, 0],
        ["ap0", "ap1", 2, 2],
        ["ap2", "ap1", 1, 1],
    ]


def test_timeout_from_names_the_neighbour_that_was_missed():
    class Greeting(Matched):
        def start(self):
            super().start()
            return [To(n, blob(3)) for n in self.local.neighbours]

        def receive_from(self, index, message):
            return None

        def timeout_from(self, index):
            self.record(missed=index)

    fronthaul = {"topology": "chain", "links": {"ap1-ap2": {"loss": 1}}}
    missed = traces(run_inline(Greeting, drops=1, fronthaul=fronthaul))
    assert missed[["node", "value"]].values.tolist() == [["ap1", 2], ["ap2", 1]]


def test_a_chain_meters_every_hop_and_queues_on_shared_links():
    results = echo(1000, network={"aps": 4}, topology="chain", **SLOW)
    counts = {(row.source, row.destination): row.messages for row in results.links.itertuples()}
    assert counts == {
        ("ap2", "ap1"): 1,
        ("ap1", "ap0"): 2,
        ("ap0", "cs"): 3,
        ("cs", "ap0"): 1,
        ("ap0", "ap1"): 1,
        ("ap1", "ap2"): 1,  # one broadcast
    }
    run = results.runs.iloc[0]
    assert (run.bytes_up, run.bytes_down, run.busiest_link_bytes) == (6000, 9, 3003)
    assert run.fronthaul_time_s == pytest.approx((3 * 1150 + 3 * 184) * US)
    # With a fast far link, the first link is the bottleneck: three messages back to back.
    fast = {f"ap{n}": {"rate_mbps": 1e9, "latency_us": 0} for n in (1, 2)}
    queued = echo(1000, network={"aps": 4}, topology="chain", links=fast, **SLOW)
    assert queued.runs.fronthaul_time_s[0] == pytest.approx((3 * 1050 + 100 + 184) * US)


def test_the_busiest_link_on_the_wire_need_not_have_the_most_payload():
    class Mixed(EchoAccessPoint):
        def start(self):
            super().start()
            return blob(500) if self.local.index == 0 else blob(3)

    class Mix(Echo):
        access_point = Mixed

    topology = ["cs-ap0", "cs-ap1", *(f"ap{n}-ap{n + 1}" for n in range(1, 7))]
    run = echo(protocol=Mix, network={"aps": 9}, topology=topology).runs.iloc[0]
    # cs-ap0 has 500 bytes up, and cs-ap1 seven small reports. Each has the small broadcast.
    assert (run.busiest_link_bytes, run.busiest_link_wire_bytes) == (503, 8 * 84)
    assert (run.cs_bytes, run.cs_wire_bytes) == (503 + 8 * 3, 550 + 84 + 8 * 84)


def test_a_star_protocol_takes_the_shortest_path_and_scores_the_same():
    ring = ["cs-ap0", ["ap0", "ap1"], [1, 2], "ap2-ap3", "CS-AP3"]
    star, routed = (
        run_inline("jointopt", "centralized", drops=2, network={"aps": 5}, fronthaul=fronthaul)
        for fronthaul in ({}, {"topology": ring})
    )
    assert routed.runs.min_sinr_db.equals(star.runs.min_sinr_db)
    assert link(routed, "ap1", "ap2").empty and not link(routed, "ap2", "ap3").empty
    assert (routed.runs.bytes_up * 4 == star.runs.bytes_up * 6).all()


def test_each_hop_rounds_to_its_own_number_format():
    fronthaul = {"topology": "chain", "links": {"ap0": {"number_format": "float16"}}}
    results = run_inline("splitopt", drops=1, network={"aps": 3}, fronthaul=fronthaul)
    hops = pd.read_parquet(results.path / "samples" / "messages.parquet").query("round == 1")
    far, near = hops[hops.source == "ap1"].iloc[0], hops[hops.destination == "cs"].iloc[-1]
    (before,), (after,) = (json.loads(each["values"]).values() for each in (far, near))
    assert (far["bytes"], near["bytes"]) == (5, 3)
    assert after == float(np.float16(before)) != before


@pytest.mark.parametrize(
    ("fronthaul", "cause"),
    [
        ({"topology": ["cs-ap0", "ap1-ap2"]}, "not connected: no path joins ap1, ap2 to cs"),
        ({"topology": ["ap0-ap1", "ap1-ap2"]}, "not connected: Echo needs its server"),
        ({"topology": ["cs-ap7"]}, "no node 'ap7'"),
        ({"topology": ["ap1-ap1"]}, "to itself"),
        ({"topology": "ring"}, 'fronthaul.topology: must be "star"'),
        (
            {
                "topology": ["cs-ap0", "cs-ap1", "cs-ap2", "ap0-ap1"],
                "links": {"ap0-ap1": {"compute_us": 1}},
            },
            "as fronthaul.links.ap1",
        ),
        ({"links": {"ap0-ap1": {"loss": 1}}}, "no such link"),
        ({"links": {"ap0": {"los": 1}}}, "links.ap0.los: unknown key; did you mean 'loss'"),
    ],
)
def test_a_wrong_topology_is_named(fronthaul, cause):
    with pytest.raises(InputError, match=cause):
        run_inline(Echo, fronthaul=fronthaul)


def test_timeout_stands_in_for_a_missed_answer():
    class Patient(EchoAccessPoint):
        def timeout(self):
            self.record(missed=1)

    class Choosy(EchoServer):
        def receive(self, reports):
            return {0: blob(3)}

    class Lossy(Echo):
        access_point = Patient

    class Partial(Lossy):
        server = Choosy

    lossy = echo(rounds=3, protocol=Lossy, drops=20, loss=0.4)
    assert (
        traces(lossy).query("name == 'missed'").value.sum() == link(lossy, "cs", "ap0").lost.sum()
    )
    partial = traces(echo(protocol=Partial, network={"aps": 3}))
    assert partial[["node", "name"]].values.tolist() == [["ap0", "heard"], ["ap1", "missed"]]


def test_the_server_may_speak_first_and_a_second_report_waits():
    class Answering(Matched):
        def receive(self, message):
            return [blob(5), blob(6)]

    class Asking(CentralServer):
        def start(self):
            return blob(4)

        def receive(self, reports):
            self.record(size=len(reports[0].bits) + 3)

    class Ask(Protocol):
        access_point, server = Answering, Asking

    assert traces(run_inline(Ask, drops=1)).value.tolist() == [5, 6]


def test_with_no_server_each_exchange_is_a_round():
    class Relay(Matched):
        def start(self):
            super().start()
            return To(1, blob(5)) if self.local.index == 0 else None

        def receive_from(self, index, message):
            return [To(n, message) for n in self.local.neighbours if n != index]

    fronthaul = {"topology": ["ap0-ap1", "ap1-ap2"], **SLOW}
    run = run_inline(Relay, drops=1, fronthaul=fronthaul).runs.iloc[0]
    assert (run.status, run.rounds, run.cs_bytes) == ("ok", 2, 0)
    assert run.fronthaul_time_s == pytest.approx(2 * 184 * US)
    slowed = run_inline(
        Relay, drops=1, fronthaul={**fronthaul, "links": {"ap2": {"compute_us": 9}}}
    )
    assert slowed.runs.fronthaul_time_s[0] == pytest.approx((2 * 184 + 9) * US)
    assert run_inline(Relay, drops=1, fronthaul={**fronthaul, "silent_from_round": 1}).links.empty


@pytest.mark.parametrize(("copies", "cause"), [(1, "max_rounds = 20"), (9, "multiplied")])
def test_aps_that_never_stop_talking_are_stopped(copies, cause):
    class Chatter(Matched):
        def start(self):
            super().start()
            return self.receive_from(0, blob(3))

        def receive_from(self, index, message):
            return [To(n, message) for n in self.local.neighbours] * copies

    network, fronthaul = {"aps": 3}, {"topology": "chain"}
    runs = run_inline(Chatter, drops=1, max_rounds=20, network=network, fronthaul=fronthaul).runs
    assert runs.status[0] == "not_converged" and cause in runs.reason[0]


@pytest.mark.parametrize(
    ("outgoing", "cause"),
    [(To(1, blob(3)), "ap0 has no link to ap1"), (blob(3), "has no server"), (1.0, "Message")],
)
def test_sending_where_there_is_no_link_fails_the_run(outgoing, cause):
    class Stray(AccessPoint):
        def start(self):
            return outgoing

    run = run_inline(Stray, drops=1).runs.iloc[0]
    assert run.status == "failed" and cause in run.reason
