"""`cfisac trace`: its text, and its captures as Wireshark's tshark reads them."""

import io
import shutil
import struct
import subprocess

import pandas as pd
import pytest
from link_support import captured, echo
from sensing_support import sense
from support import cfisac, run_inline
from toy_protocols import Echo, Matched

import cfisac_ray

FIELDS = ["frame.time_epoch", "frame.len", "frame.protocols", "eth.src", "eth.dst"]
FIELDS += ["eth.fcs.status", "ecpri.size", "ecpri.payload", "_ws.malformed", "_ws.expert"]


def dissected(results, path, *flags, checks_sums=True):
    """Wireshark has to be told that a frame ends with its checksum."""
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed")
    captured(results, path, *flags)
    command = ["tshark", "-n", "-r", path, "-T", "fields"]
    command += ["-o", "eth.fcs:Always", "-o", "eth.check_fcs:TRUE"] * checks_sums
    command += [word for field in FIELDS for word in ("-e", field)]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    frames = pd.read_csv(io.StringIO(text), sep="\t", names=FIELDS, dtype={"ecpri.payload": str})
    assert frames["frame.protocols"].str.startswith("eth:ethertype:vlan:ethertype:ecpri").all()
    assert frames[["_ws.malformed", "_ws.expert"]].isna().all(axis=None)
    assert not checks_sums or (frames["eth.fcs.status"] == 1).all()
    return frames


def test_a_lossy_run_through_a_switch_has_the_meters_bytes_and_times(tmp_path):
    fronthaul = {"topology": "switch", "loss": 0.15, "retries": 2, "jitter_us": 20, "mtu": 500}
    fronthaul |= {"resource_blocks": 40, "rate_mbps": 3000, "data": {"split": "symbols"}}
    results = run_inline("jointopt", drops=5, fronthaul=fronthaul)
    frames = dissected(results, tmp_path / "run.pcap", "--drop", 4)
    links = results.links.query("drop == 4")
    names = {"cs": "00:00:00", "sw0": "02:00:00"} | {f"ap{n}": f"01:00:0{n}" for n in range(3)}
    metered = {
        (f"02:00:00:{names[row.source]}", f"02:00:00:{names[row.destination]}"): row.wire_bytes
        for row in links.itertuples()
    }
    wire = (frames["frame.len"] + 20).groupby([frames["eth.src"], frames["eth.dst"]]).sum()
    assert wire.to_dict() == metered
    assert frames.duplicated(["eth.src", "eth.dst", "ecpri.payload"]).any()  # some are retries
    sent_ns = (results.messages.query("drop == 4").sent_s * 1e9).round()
    assert set(sent_ns) <= set((frames["frame.time_epoch"] * 1e9).round())


def test_a_sampled_message_has_its_own_bytes(tmp_path):
    results = run_inline("splitopt", drops=1)
    frames = dissected(results, tmp_path / "run.pcap", checks_sums=False)
    assert (frames["frame.len"] + 20).sum() == results.runs.wire_bytes[0]
    first = pd.read_parquet(results.path / "samples" / "messages.parquet").iloc[0]
    payload = bytes.fromhex(frames["ecpri.payload"][0].replace(":", ""))
    assert payload[:4] == bytes([0, 1, 0, 0x80]) and len(payload) == 4 + first.bytes
    assert repr(struct.unpack("<f", payload[5:])[0]) in first["values"]


def test_nothing_but_a_capture_is_overwritten_and_unframed_links_are_refused(tmp_path):
    results, notes = echo(), tmp_path / "notes.txt"
    notes.write_text("mine")
    assert "is no capture" in cfisac("trace", results.path, "--pcap", notes).output
    assert notes.read_text() == "mine"
    for _ in range(2):
        assert "Wrote" in cfisac("trace", results.path, "--pcap", tmp_path / "a.pcap").output
    assert "cannot write" in cfisac("trace", results.path, "--pcap", tmp_path).output
    results = echo(framing="none")
    unframed = cfisac("trace", results.path, "--pcap", tmp_path / "b.pcap")
    assert 'framing = "none"' in unframed.output and not (tmp_path / "b.pcap").exists()


def test_a_capture_is_plain_ethernet_and_its_folder_may_be_named_like_a_column(tmp_path):
    scenario = {"protocols": [{"name": Echo, "size": 2000}], "drops": 2}
    results = cfisac_ray.run(scenario, tmp_path / "drop=1" / "out", backend="inline", report=False)
    frames = captured(results, tmp_path / "run.pcap")
    assert sorted(each.length for each in frames) == [64] * 3 + [30 + 508] * 3 + [1522] * 3
    assert (tmp_path / "run.pcap").read_bytes()[20:24] == bytes([1, 0, 0, 0])


def test_lossy_sensing_is_captured_with_its_retries(tmp_path):
    fronthaul = {"topology": "switch", "loss": 0.3, "retries": 2, "mtu": 200, "resource_blocks": 9}
    results = sense("statistic", protocols=["splitopt"], fronthaul=fronthaul, sensing__looks=1)
    run, frames = results.runs.iloc[0], captured(results, tmp_path / "run.pcap")
    metered = run.wire_bytes + run.sensing_setup_wire_bytes + run.sensing_look_wire_bytes
    assert sum(each.length + 20 for each in frames) == metered


def test_escape_codes_do_not_reach_the_terminal():
    codes = "\x1b]0;title\x07\x9b2J"
    noisy = type(f"Noisy{codes}", (cfisac_ray.Message,), {"__annotations__": {"value": int}})

    class Sender(Matched):
        def start(self):
            super().start()
            return noisy(1)

    class Server(cfisac_ray.CentralServer):
        def receive(self, reports):
            self.finish("not_converged", f"gave up{codes}")

    protocol = type("Loud", (cfisac_ray.Protocol,), {"access_point": Sender, "server": Server})
    results = run_inline(protocol, drops=1)
    text = cfisac("trace", results.path).output
    assert "Noisy" in text and "gave up" in text
    assert all(line.isprintable() for line in text.split("\n"))
