"""Each node's measured compute time, on a clock that only the nodes move."""

import sys

import numpy as np
import pytest
from support import run_inline

import cfisac_ray as cf
from cfisac_ray.engine import host


class Clock:
    now = 0.0


class Note(cf.Message):
    value: int


class Worker(cf.AccessPoint):
    def start(self):
        Clock.now += 1 + self.local.index
        self.precoder = np.zeros_like(self.local.channel.T)
        return Note(1)


class Server(cf.CentralServer):
    def receive(self, reports):
        Clock.now += 7
        self.finish()


class Busy(cf.Protocol):
    access_point, server = Worker, Server


@pytest.fixture
def clock(monkeypatch):
    Clock.now = host.perf_counter()
    monkeypatch.setattr(host, "perf_counter", lambda: Clock.now)


def test_each_node_is_charged_for_its_own_steps(clock):
    sweep = {"network.aps": [3, 4]}
    timings = run_inline(Busy, "mr", drops=5, batch_drops=3, sweep=sweep).timings
    totals = timings.groupby(["protocol", "network.aps"]).sum(min_count=1)
    nodes = [f"{node}_compute_s" for node in ("cs", "ap0", "ap1", "ap2")]
    assert totals.loc[("Busy", 4), nodes].tolist() == pytest.approx([35, 5, 10, 15])
    assert totals.loc[("Busy", 3), nodes].isna().tolist() == [False, False, False, True]
    assert totals.loc[("mr", 4), nodes].isna().tolist() == [True, False, False, False]


def test_a_step_that_loads_a_module_is_left_out(clock, monkeypatch):
    class Importing(Worker):
        def start(self):
            if "a_slow_solver" not in sys.modules:
                monkeypatch.setitem(sys.modules, "a_slow_solver", np)
                Clock.now += 30
            super().start()

    timings = run_inline(Importing, drops=5).timings
    assert [timings.ap0_compute_s[0], timings.ap1_compute_s[0]] == pytest.approx([4, 10])


def test_sensing_is_charged_to_the_receivers_and_the_server():
    sensing = {"scheme": "energy", "looks": 4}
    network = {"aps": 4, "receive_aps": 2}
    results = run_inline("mr", drops=1, network=network, channel={"model": "umi"}, sensing=sensing)
    times = results.timings.filter(like="_compute_s").iloc[0]
    assert [name.split("_")[0] for name in times.index] == ["cs", "ap0", "ap1", "rx0", "rx1"]
    assert (times > 0).all()
