"""The load of each link, against hand calculations."""

import numpy as np
import pytest
from link_support import US, echo, link
from report_support import Report
from support import cfisac, run_inline
from toy_protocols import Matched

from cfisac_ray import InputError, load
from cfisac_ray.report.summary import trouble_blocks

SYMBOLS_PER_S = 28_000
#: One stream in bfp9 over 273 blocks: 27 bytes of mantissas and an exponent for each.
STREAM_BYTES = 273 * 28
SERVING = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 0], [0, 0, 1, 1]])


def clustered(sizes, rng):
    return {"variance": 1.0, "serving": SERVING}


def gbps(bytes_per_symbol):
    return bytes_per_symbol * 8 * SYMBOLS_PER_S / 1e9


def framed(payload):
    return sum(max(84, 50 + min(1492, payload - done)) for done in range(0, payload, 1492))


def with_data(split, topology, **data):
    fronthaul = {"topology": topology, "resource_blocks": 273, "data": {"split": split, **data}}
    scenario = {"network": {"aps": 5, "users": 4, "antennas": 3}, "channel": {"model": clustered}}
    return run_inline("mr", drops=1, fronthaul=fronthaul, **scenario)


@pytest.mark.parametrize(
    ("split", "topology", "streams"),
    [
        ("symbols", "star", {"ap0": 2, "ap1": 2, "ap3": 2}),
        ("symbols", "chain", {"ap0": 4, "ap1": 3, "ap2": 2, "ap3": 2}),
        ("symbols", "switch", {"sw0": 4, "ap0": 2, "ap1": 2, "ap3": 2}),
        ("samples", "star", {"ap0": 3, "ap1": 3, "ap3": 3}),
        ("samples", "chain", {"ap0": 9, "ap1": 6, "ap2": 3, "ap3": 3}),
    ],
)
def test_iq_data_crosses_each_link_once(split, topology, streams):
    results = with_data(split, topology)
    links, run = results.links.set_index("destination"), results.runs.iloc[0]
    payloads = {node: count * STREAM_BYTES for node, count in streams.items()}
    assert links.data_gbps.to_dict() == pytest.approx({n: gbps(p) for n, p in payloads.items()})
    loads = {node: gbps(framed(payload)) / 10 for node, payload in payloads.items()}
    assert links.link_load.to_dict() == pytest.approx(loads)
    assert (run.data_gbps, run.link_load) == (links.data_gbps.max(), links.link_load.max())
    assert np.isnan(run.control_gbps) and links.messages.sum() == 0


@pytest.mark.parametrize(
    ("topology", "users"),
    [
        ("star", {"ap0": [0, 1], "ap1": [1, 2], "ap3": [2, 3]}),
        ("chain", {"ap0": [0, 1, 2, 3], "ap1": [1, 2, 3], "ap2": [2, 3], "ap3": [2, 3]}),
    ],
)
def test_bits_are_the_achieved_rates_in_every_symbol(topology, users):
    results = with_data("bits", topology)
    rates = np.log2(1 + 10 ** (results.users.sinr_db.to_numpy() / 10)) * 91.728e6 / 1e9
    expected = {node: rates[own].sum() for node, own in users.items()}
    links = results.links.set_index("destination")
    assert links.data_gbps.to_dict() == pytest.approx(expected)
    payload = int(np.ceil(expected["ap0"] / gbps(1)))
    assert links.link_load["ap0"] == pytest.approx(gbps(framed(payload)) / 10)


class Choosy(Matched):
    """AP a leaves out the users from 2a on, and in every other realization user 0 too."""

    realization = 0

    def start(self):
        super().start()
        self.precoder[:, 2 * self.local.index : 6] = 0
        self.precoder[:, 0] *= self.realization % 2 == 0
        self.realization += 1


@pytest.mark.parametrize(("split", "streams"), [("symbols", [2, 4, 1, 3]), ("samples", [10] * 4)])
def test_an_ap_is_sent_only_the_data_that_it_transmits(split, streams):
    fronthaul = {"resource_blocks": 273, "rate_mbps": 25_000, "data": {"split": split}}
    links = run_inline(Choosy, drops=1, realizations=2, fronthaul=fronthaul).links
    assert links.destination.tolist() == ["ap1", "ap2"] * 2
    assert links.data_gbps.tolist() == pytest.approx([gbps(n * STREAM_BYTES) for n in streams])
    reserved = gbps(framed((6 if split == "symbols" else 10) * STREAM_BYTES))
    assert links.spare_gbps.tolist() == pytest.approx([25 - reserved] * 4)


def test_the_number_format_and_the_spacing_scale_the_data():
    run = with_data("symbols", "star", number_format="float16", subcarrier_khz=15).runs.iloc[0]
    assert run.data_gbps == pytest.approx(2 * 273 * 48 * 8 * 14_000 / 1e9)


def test_messages_are_spread_over_the_slot_and_add_to_the_data():
    fronthaul = {"resource_blocks": 273, "rate_mbps": 25_000, "data": {"split": "symbols"}}
    results = run_inline("centralized", drops=1, fronthaul=fronthaul, time={"slot_us": 1000})
    down, up = link(results, "cs", "ap0").iloc[0], link(results, "ap0", "cs").iloc[0]
    assert down.data_gbps == pytest.approx(10.274, abs=5e-4) and up.data_gbps == 0
    assert down.control_gbps == pytest.approx(down.wire_bytes * 8e-6)
    data = gbps(framed(6 * STREAM_BYTES))
    assert down.link_load == pytest.approx((data + down.control_gbps) / 25)
    assert (down.spare_gbps, up.spare_gbps) == pytest.approx((25 - data, 25))
    assert results.runs.control_gbps[0] == max(down.control_gbps, up.control_gbps)


@pytest.mark.parametrize(("rate_mbps", "spare_mbps"), [(100, 100 - 48.832), (40, 0.4)])
def test_messages_get_the_rest_of_a_link_but_at_least_a_hundredth(rate_mbps, spare_mbps):
    """Six streams of one block are 168 bytes, so 218 on the wire, in each symbol."""
    up, down = echo(rate_mbps=rate_mbps, data={"split": "symbols"}).messages[:2].itertuples()
    assert up.arrived_s - up.sent_s == pytest.approx((100 + 84 * 8 / rate_mbps) * US)
    assert down.arrived_s - down.sent_s == pytest.approx((100 + 84 * 8 / spare_mbps) * US)


@pytest.mark.parametrize(("rate_mbps", "is_named"), [(40, True), (50, False)])
def test_an_overload_is_named_in_the_summary_and_the_report(tmp_path, rate_mbps, is_named):
    scenario = tmp_path / "load.toml"
    scenario.write_text(
        f'drops = 2\nprotocols = ["mr"]\nfronthaul.links.ap1.rate_mbps = {rate_mbps}\n'
        'fronthaul.data.split = "symbols"'
    )
    flags = ("--backend", "inline", "--no-report", "--out", tmp_path / "out")
    sentence = "mr: the fronthaul cannot carry 2 of its 2 runs. The load is up to 1.22 times a "
    sentence += "link's rate (cs to ap1)."
    assert (sentence in cfisac("run", scenario, *flags).output) == is_named
    assert (sentence in Report(load(tmp_path / "out"), trouble_blocks).notes) == is_named


def test_blocks_beyond_the_band_are_refused_with_data_and_else_warned_of(caplog):
    scenario = {"drops": 1, "channel": {"model": "umi"}}
    problem = "at 30 kHz, 56 of them take 20.16 MHz, but channel.bandwidth_mhz is 20"
    run_inline("mr", fronthaul={"resource_blocks": 55}, **scenario)
    assert "resource_blocks" not in caplog.text
    run_inline("mr", fronthaul={"resource_blocks": 56}, **scenario)
    assert problem in caplog.text
    with pytest.raises(InputError, match=problem):
        run_inline("mr", fronthaul={"resource_blocks": 56, "data": {"split": "bits"}}, **scenario)


def test_data_needs_a_link_from_the_server():
    fronthaul = {"topology": ["ap0-ap1", "ap1-ap2"], "data": {"split": "bits"}}
    with pytest.raises(InputError, match=r"fronthaul\.data: the data comes from the CS"):
        run_inline("mr", fronthaul=fronthaul)


def test_messages_go_before_bits_by_default():
    results = echo(rate_mbps=10, data={"split": "bits"})
    assert link(results, "cs", "ap0").spare_gbps.item() == pytest.approx(0.01)
    assert results.runs.fronthaul_time_s[0] == echo(rate_mbps=10).runs.fronthaul_time_s[0]


def test_the_reserve_for_bits_can_be_set_and_is_named():
    results = echo(rate_mbps=10, framing="none", data={"split": "bits", "reserved_bps_hz": 3.5})
    payload = np.ceil(6 * 3.5 * 12 / 8)
    spare = link(results, "cs", "ap0").spare_gbps.item()
    assert spare == pytest.approx(0.01 - gbps(payload))
    named = f"as little as {spare:.3g} Gbit/s (cs to ap0)"
    assert any(named in note for note in Report(results, trouble_blocks).notes)
