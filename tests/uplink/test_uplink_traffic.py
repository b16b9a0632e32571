"""What an uplink puts on the links: counts, formats, load, slots and captures."""

import struct

import numpy as np
import pytest
from report_support import Report
from support import assert_same_tables, cfisac
from uplink_support import (
    ANTENNAS,
    APS,
    BLOCK,
    PILOTS,
    SAMPLES,
    SCHEMES,
    SMALL,
    USERS,
    by_user,
    run_small,
)

import cfisac_ray
from cfisac_ray.report.uplink import uplink_bits

SET_UP_TYPES = ["Amplitudes", "Powers", "Statistics"]


def later(table):
    """Without the runs that have the set-up."""
    return table[table.realization > 0]


def test_each_scheme_sends_the_papers_count_of_scalars():
    star = later(run_small("uplink_level2", "uplink_level3", "uplink_level4").links)
    assert star.groupby("protocol").scalars.agg(set).tolist() == [
        {2 * USERS * SAMPLES},
        {2 * USERS * SAMPLES},
        {2 * ANTENNAS * BLOCK},
    ]
    keys = {"channel__pilots": {"length": 10, "coherence_samples": 200}, "network__users": 10}
    chain = run_small("uplink_stripe", fronthaul__topology="chain", **keys).links
    assert len(chain) == 20 * APS and set(chain.scalars) == {3900}


def test_the_set_up_is_metered_once_a_drop_and_in_order():
    results = run_small("uplink_level4", uplink__power_control="fractional")
    first = results.messages[results.messages.realization == 0]
    by_type = first.groupby("type", sort=False)
    assert list(by_type.groups) == [*SET_UP_TYPES, "Pilots", "Samples"]
    assert (by_type.sent_s.min().to_numpy()[1:4] >= by_type.arrived_s.max().to_numpy()[:3]).all()
    set_up = first[first.type.isin(SET_UP_TYPES)]
    assert results.runs.statistics_bytes.tolist() == [set_up["bytes"].sum()] + [0] * 19


def test_only_data_takes_the_uplinks_number_format():
    keys = {
        "fronthaul__topology": "chain",
        "fronthaul__links": {"ap0": {"number_format": "float16"}},
    }
    messages = later(run_small("uplink_level4", uplink__number_format="bfp4", **keys).messages)
    sizes = messages.groupby("type")["bytes"].agg(set)
    values, header = 2 * ANTENNAS * SAMPLES, 4
    assert sizes["Samples"] == {header + values // 2 + -(-values // 24)}
    assert sizes["Pilots"] == {header + width * 2 * ANTENNAS * PILOTS for width in (2, 4)}


@pytest.mark.parametrize("resource_blocks", [1, 3])
def test_the_load_is_that_of_the_whole_band(resource_blocks):
    keys = {"fronthaul__topology": "chain", "fronthaul__resource_blocks": resource_blocks}
    results = run_small("uplink_level2", **keys)
    gbps = APS * (4 + 8 * USERS * SAMPLES) * 8 * (20e6 / BLOCK) / 1e9
    np.testing.assert_allclose(results.runs.data_gbps, gbps)
    np.testing.assert_allclose(results.runs.link_load, gbps * 1542 / 1492 / 10)


@pytest.mark.parametrize("streams", [1, 2])
def test_the_power_is_that_of_the_users_the_aps_and_the_traffic(streams):
    keys = {"network__user_antennas": 2, "network__streams": streams, "uplink__power": 0.5}
    keys |= {"uplink__power_control": "fractional", "channel__pilots__power": 2}
    results = run_small("uplink_level2", **keys)
    data_w = (10 ** (by_user(results, 0, "uplink_power_dbm") / 10 - 3)).sum()
    radiated_w = (SAMPLES * data_w + PILOTS * USERS * 2) / BLOCK
    gbps = APS * (4 + 8 * USERS * streams * SAMPLES) * 8 * (20e6 / BLOCK) / 1e9
    power_w = radiated_w / 0.4 + APS * (0.2 * ANTENNAS + 0.825) + 0.25 * gbps
    assert 0.5 < data_w < 0.9 * 0.5 * USERS
    np.testing.assert_allclose(results.runs.power_w, power_w)
    np.testing.assert_allclose(results.runs.bits_per_joule, by_user(results).sum() * 20e6 / power_w)


def test_the_end_of_a_slot_cuts_off_the_far_aps():
    sweep = {"time.slot_us": [50, 250, 1000]}
    results = run_small("uplink_level4", fronthaul__topology="chain", sweep=sweep, drops=2)
    none, near, every = (by_user(results, each).sum() for each in range(3))
    assert 0 == none < near < every
    by_slot = results.runs.groupby("variant")
    assert by_slot.status.agg(set).tolist() == [{"not_converged"}] * 2 + [{"ok"}]
    assert (by_slot.fronthaul_time_s.max() <= np.array(sweep["time.slot_us"]) * 1e-6).all()


def test_a_direct_ray_in_one_drop_leaves_the_others_of_its_batch_their_pilots():
    scenario = SMALL | {"protocols": ["uplink_level4"], "drops": 6, "time": {"slot_us": 1000}}
    scenario["channel"] = {"model": "umi", "pilots": {"length": 2}, "doppler_hz": 30}
    scenario["network"] = scenario["network"] | {"aps": 2, "users": 2}
    alone, together = (
        cfisac_ray.run(scenario | {"batch_drops": size}, backend="inline") for size in (1, 6)
    )
    assert {"Pilots", "Channel"} <= set(together.messages.type)
    assert_same_tables(alone.path, together.path)


def test_the_stripe_takes_one_hop_of_time_for_each_ap():
    runs = run_small("uplink_stripe", fronthaul__topology="chain").runs
    np.testing.assert_allclose(runs.fronthaul_time_s, APS * 100e-6, rtol=0.03)


@pytest.mark.parametrize("name", SCHEMES)
def test_a_capture_and_a_trace_have_the_set_up_and_the_first_block(tmp_path, name):
    keys = {"uplink__power_control": "fractional", "uplink__number_format": "bfp9"}
    keys |= {"fronthaul__topology": "chain", "fronthaul__loss": 0.2, "fronthaul__retries": 2}
    results = run_small(name, out=tmp_path / "a", sample_drops=1, **keys)
    assert "Powers(" in cfisac("trace", tmp_path / "a").output
    assert cfisac("trace", tmp_path / "a", "--pcap", tmp_path / "a.pcap").exit_code == 0
    capture, at, on_wire = (tmp_path / "a.pcap").read_bytes(), 24, 0
    while at < len(capture):
        (length,) = struct.unpack_from("<I", capture, at + 8)
        at, on_wire = at + 16 + length, on_wire + length + 20  # with preamble and gap
    assert on_wire == results.runs.wire_bytes[0]


def test_the_report_says_where_samples_overtake_estimates():
    sweep = {"uplink.number_format": ["bfp2", "bfp4", "bfp8", "bfp12"]}
    results = run_small("uplink_level3", "uplink_level4", network__antennas=8, sweep=sweep)
    (note,) = Report(results, uplink_bits).notes
    assert note.startswith("uplink_level4 overtakes uplink_level3 at about")
    kbit = float(note.split("about ")[1].split()[0])
    rows = later(results.runs).groupby("variant")[["bytes_up", "uplink_se_bps_hz"]].mean()
    estimates, samples = rows[:4], rows[4:]
    is_ahead = samples.uplink_se_bps_hz > estimates.uplink_se_bps_hz.max()
    assert is_ahead.tolist() == (samples.bytes_up * 8e-3 / APS > kbit).tolist()
