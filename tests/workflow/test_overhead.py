"""`cfisac overhead`, against bytes that can be counted by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import cfisac

import cfisac_ray
from cfisac_ray import AccessPoint, CentralServer, Message, Protocol


class Hello(Message):
    pass


class Ap(AccessPoint):
    def start(self):
        self.precoder = self.local.channel.conj().T / 100
        return Hello()


class Server(CentralServer):
    def receive(self, reports):
        return self.finish()


class Greeting(Protocol):
    access_point, server = Ap, Server


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_one_frame_from_each_ap_of_a_chain(capsys):
    odd = type(r"[50%_&\x]", (Greeting,), {})
    chain = {"drops": 2, "fronthaul.topology": "chain", "network.receive_aps": 2}
    rows = cfisac_ray.overhead(odd, aps=[4, 2, 8], out="out", overrides=chain, backend="inline")
    own, aps = rows[rows.protocol == odd.__name__], np.array([2, 4, 8])
    assert list(own.tx_aps) == list(aps) and list(own.cs_wire_bytes) == list(84 * aps)
    hops = aps * (aps + 1) / 2
    assert list(own.wire_bytes) == list(84 * hops)
    assert own.cs_wire_bytes_exponent.iloc[0] == pytest.approx(1)
    assert own.wire_bytes_exponent.iloc[0] == pytest.approx(np.log(hops[2] / hops[0]) / np.log(4))
    assert own.gap_db.isna().all() and not own.floors_met.any()

    silent = rows[rows.protocol == "local_rzf"]
    assert not silent.wire_bytes.any() and silent.wire_bytes_exponent.isna().all()
    runs = cfisac_ray.load("out").runs.query("tx_aps == 8").set_index(["protocol", "drop"])
    gaps = runs.sensing_bound_db["centralized"] - runs.sensing_snr_db["local_rzf"]
    assert silent.gap_db.iloc[-1] == pytest.approx(gaps.median())

    pd.testing.assert_frame_equal(pd.read_csv("out/overhead.csv"), rows)
    assert r"{[}50\%\_\&\textbackslash{}x{]} & 672 & 1.00" in Path("out/overhead.tex").read_text()
    page = Path("out/report.html").read_text("utf-8")
    assert "Sending nothing: local_rzf" in page and page.count('class="own"') == 1
    assert "Not drawn" not in page and Path("out/figures/overhead.pdf").exists()
    assert max(map(len, capsys.readouterr().out.splitlines())) <= 80


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--aps", "4"], "two or more"),
        (["--aps", "4,-8"], "whole numbers"),
        (["--set", "network.aps=3"], "only --aps"),
        (["greedy"], "either protocols or uplink schemes"),
    ],
)
def test_mistakes_are_named(arguments, message):
    done = cfisac("overhead", *arguments, "--backend", "inline")
    assert done.exit_code == 2 and message in done.stderr
