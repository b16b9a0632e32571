"""Passive switches, and wideband messages."""

import numpy as np
import pytest
from link_support import SLOW, US, echo, link
from report_support import Report
from support import run_inline
from toy_protocols import Echo

from cfisac_ray import AccessPoint, CentralServer, InputError, Message, Protocol, To
from cfisac_ray.report.network_map import network_map
from cfisac_ray.report.sequence import sequence_diagram


def test_reports_queue_for_the_one_link_of_the_server():
    results = echo(size=10, network={"aps": 4}, topology="switch", **SLOW)
    queued = results.messages.query("destination == 'cs'")
    assert queued.source.tolist() == ["sw0"] * 3
    assert queued.arrived_s.tolist() == pytest.approx([368 * US, 452 * US, 536 * US])
    run, star = results.runs.iloc[0], echo(size=10, network={"aps": 4}, **SLOW).runs.iloc[0]
    assert run.bytes_up == 2 * star.bytes_up
    own = link(results, "sw0", "cs").bytes.item() + link(results, "cs", "sw0").bytes.item()
    assert run.cs_bytes == run.busiest_link_bytes == own
    assert Report(results, network_map).charts and Report(results, sequence_diagram).charts


@pytest.mark.parametrize("name", ["splitopt", "jointopt", "stripe", "subspace", "wmmse"])
def test_switches_change_no_precoder(name):
    topology = ["cs-sw0", "sw0-ap0", "ap0-sw1", "sw1-sw2", "sw2-ap1", "ap1-ap2", "sw0-sw3"]
    chain, switched = (
        run_inline(name, drops=2, fronthaul={"topology": each}) for each in ("chain", topology)
    )
    assert switched.runs.min_sinr_db.equals(chain.runs.min_sinr_db)
    assert (switched.runs.fronthaul_time_s > chain.runs.fronthaul_time_s).all()
    assert "sw3" not in set(switched.links.destination)


@pytest.mark.parametrize("timing", ["rounds", "events"])
def test_a_switch_with_no_ap_behind_it_is_sent_nothing(timing):
    protocol = type("Timed", (Echo,), {"timing": timing})
    results = echo(protocol=protocol, topology=["cs-ap0", "cs-sw0", "sw0-rx0", "ap0-sw1"])
    assert results.runs.wire_bytes[0] == 2 * 84 and set(results.links.destination) == {"cs", "ap0"}


class Narrow(Message):
    wideband: bool = True  # a field, which marks nothing


class Wide(Message):
    wideband = True
    values: np.ndarray


class Sender(AccessPoint):
    def start(self):
        self.precoder = np.zeros_like(self.local.channel.T)
        return [Narrow(), Wide(np.ones(100))]


def test_a_wideband_message_is_sent_once_whatever_the_blocks():
    server = type("Deaf", (CentralServer,), {"receive": lambda self, reports: None})
    protocol = type("Both", (Protocol,), {"access_point": Sender, "server": server})
    fronthaul = {"resource_blocks": 273, "jitter_us": 1}
    sent = run_inline(protocol, drops=1, network={"aps": 2}, fronthaul=fronthaul).messages
    assert sent[["bytes", "wire_bytes"]].values.tolist() == [[546, 596], [403, 453]]


@pytest.mark.parametrize(("topology", "status"), [("switch", "ok"), ("star", "failed")])
def test_aps_reach_one_another_through_a_switch_but_not_through_the_server(topology, status):
    class Caller(Sender):
        def start(self):
            super().start()
            assert self.local.neighbours == ()
            return To(2, Narrow()) if self.local.index == 0 else None

        def receive_from(self, index, message):
            assert (index, self.local.index) == (0, 2)

    results = run_inline(Caller, drops=1, fronthaul={"topology": topology})
    assert results.runs.status[0] == status
    assert results.messages.destination.tolist() == ["sw0", "ap2"] * (status == "ok")


@pytest.mark.parametrize(
    ("fronthaul", "message"),
    [
        ({"topology": ["cs-sw1", "sw1-ap0"]}, "no node 'sw1'; a topology's switches are numbered"),
        ({"topology": ["cs-ap0", "sw0-sw1"]}, "no path joins sw1, sw0 to cs"),
        ({"links": {"sw0": {"loss": 0.1}}}, "fronthaul.links.sw0: there is no node 'sw0'"),
        ({"topology": "switch", "links": {"sw0": {"compute_us": 1}}}, "this concerns an AP"),
        ({"topology": "switch", "links": {"cs-sw0": {"deadline_us": 1}}}, "a link of that AP"),
        ({"links": {"cs": {"loss": 0.1}}}, "fronthaul.links.cs.loss: the CS has only compute_us"),
    ],
)
def test_bad_settings_are_named(fronthaul, message):
    with pytest.raises(InputError, match=message):
        run_inline("mr", network={"aps": 2}, fronthaul=fronthaul)
