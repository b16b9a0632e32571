"""A frequency-selective band: its channel, its rates, its bytes and its bounds."""

import json
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy.special import j0
from support import assert_same_tables, cfisac, reference, run_inline

import cfisac_ray
from cfisac_ray import (
    AccessPoint,
    CentralServer,
    InputError,
    Message,
    Protocol,
    ReceiveAccessPoint,
    Sensing,
    SensingServer,
)
from cfisac_ray.radio import scores
from cfisac_ray.radio.evolution import in_slots
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.radio.spectrum import DrawnSpectrum, channel_at
from cfisac_ray.radio.umi import UmiChannel

NETWORK = {"aps": 4, "antennas": 4, "users": 2}
SMALL = {"network": NETWORK, "drops": 2}
UMI = {"model": "umi", "subbands": 3}


def run_in(folder, scenario, backend="inline"):
    return cfisac_ray.run(scenario, out=folder, backend=backend, report=False)


def phasors(*shape):
    return np.exp(2j * np.pi * (np.arange(np.prod(shape)) ** 3 % 1009) / 1009).reshape(shape)


def test_rates_are_those_of_the_reference():
    stored = json.loads(reference("wideband/expected.json").read_text())
    hz, far = (np.array(stored["inputs"][key]) for key in ("frequencies_mhz", "user_distances_m"))
    channel = channel_at(hz * 1e6, phasors(1, 3, 2, 4), phasors(24, 1, 3, 2, 4), far, 100e-9)
    heard = scores.reception(channel.reshape(2, 2, 3, 2, 4), phasors(2, 1, 3, 4, 3) / 12**0.5)
    rates = np.log2(1 + scores.effective_sinr(scores.sinr(heard, 1.0).reshape(4, 2)))
    np.testing.assert_allclose(rates, stored["expected"]["band_rates_bps_hz"], atol=1e-5)


def test_scatter_has_the_delay_spread_asked_for_after_the_flight_time():
    impulses, step_hz = np.eye(24).reshape(24, 24, 1, 1, 1), 1e3
    turn = channel_at(np.array([step_hz]), np.zeros(1), impulses, np.array([[300.0]]), 80e-9)
    delays = -np.angle(turn.ravel()) / (2 * np.pi * step_hz)
    assert delays.std() == pytest.approx(80e-9)
    assert 1e-6 < delays.min() < 1.01e-6


@pytest.mark.parametrize("slot_s", [None, 1.0])
def test_every_frequency_keeps_the_law_of_a_flat_channel_in_time_too(slot_s):
    channel, count = UmiChannel(model="umi", subbands=2, doppler_hz=100.0), 400
    drop = channel.source(NetworkSettings(**NETWORK), count).drop(1, 0)
    if slot_s:
        drop = in_slots(drop, count, 100.0, slot_s, 1, 0)
    centre = DrawnSpectrum(drop, channel, 20e6, 1, 0).centre(1)

    def scatter(rows):
        return rows / np.sqrt(drop.fading.variance)[..., None]

    power = np.mean(np.abs(centre.channel) ** 2, axis=(0, 3)) / drop.large_scale_gain
    assert power.mean() == pytest.approx(1, abs=0.03)
    turn = 1 if drop.ray_turn is None else drop.ray_turn[..., None]
    now = scatter(centre.channel - centre.fading.mean * turn)
    assert np.mean(np.abs(now) ** 2) == pytest.approx(1, abs=0.05)
    later = scatter(centre.later(np.arange(count), np.full(count, 2e-3)))
    assert np.mean(later * now.conj()).real == pytest.approx(j0(2 * np.pi * 0.2), abs=0.08)


def selective(sizes, rng):
    shape = (sizes.realizations, 8, sizes.aps, sizes.users, sizes.antennas)
    common = rng.normal(size=shape[2:]) * 3
    steering = np.ones((sizes.aps, sizes.targets, sizes.antennas)) / np.sqrt(sizes.antennas)
    return {
        "H": common + rng.normal(size=shape) + 1j * rng.normal(size=shape),
        "steering": steering,
    }


def file_of(tmp_path, name, channel, axes):
    np.savez(tmp_path / name, G=channel, a=np.full((3, 1, 4), 0.5), g=np.full((3, 2), 11.0))
    keys = {"steering": "a", "steering_axes": ["aps", "targets", "antennas"], "sensing_gain": 0.5}
    keys |= {"large_scale_gain": "g", "large_scale_gain_axes": ["aps", "users"]}
    powers = {"noise_power": 0.1, "max_power": 2.0, "conjugate": False}
    return {"path": str(tmp_path / name), "variable": "G", "axes": axes, **keys, **powers}


@pytest.fixture
def band(tmp_path):
    """Two drops of three realizations, on eight subcarriers, and the keys of their file."""
    rng = np.random.default_rng(3)
    channel = 3 * rng.normal(size=(2, 1, 3, 2, 4, 1)) + rng.normal(size=(2, 3, 3, 2, 4, 8, 2)) @ [
        1,
        1j,
    ]
    axes = ["drops", "realizations", "aps", "users", "antennas", "subcarriers"]
    return channel, file_of(tmp_path, "band.npz", channel, axes)


def test_a_band_is_the_sum_of_flat_studies_at_its_centres(band):
    protocols = ["central_rzf", "wmmse", {"name": "centralized", "sinr_floor_db": 5}]
    keys, given = band[1], {"realizations": 3, "fronthaul": {"number_format": "float64"}}
    wide = run_inline(*protocols, channel=keys | {"subbands": 2}, **given).runs
    centres = [keys | {"select": {"subcarriers": each}} for each in (2, 6)]
    one, other = (run_inline(*protocols, channel=each, **given).runs for each in centres)
    for name in ("bytes_up", "bytes_down", "scalars_up"):
        np.testing.assert_array_equal(wide[name], one[name] + other[name])
    np.testing.assert_array_equal(wide["rounds"], np.maximum(one["rounds"], other["rounds"]))
    assert (one["rounds"] != other["rounds"]).any()
    for name in ("sensing_snr_db", "sensing_bound_db"):
        mean = (10 ** (one[name] / 10) + 10 ** (other[name] / 10)) / 2
        np.testing.assert_allclose(10 ** (wide[name] / 10), mean, rtol=1e-9)
    optimum = wide[wide.protocol == "centralized"]
    # It holds its floor at the centres alone, and the floor concerns the whole band.
    assert (optimum.min_sinr_db < 4.9).all() and (optimum.status == "floor_unmet").all()
    np.testing.assert_allclose(optimum.sensing_snr_db, optimum.sensing_bound_db, atol=0.01)


@pytest.mark.parametrize("slots", [{}, {"time": {"slot_us": 1000}}])
def test_rates_are_means_over_the_subcarriers_with_the_saved_precoders(band, tmp_path, slots):
    channel, keys = band
    scenario = {"protocols": ["mr"], "channel": keys | {"subbands": 2}, "realizations": 2}
    out = tmp_path / "out"
    results = run_in(out, scenario | slots | {"save_precoders": True})
    (saved,) = np.load(next((out / "precoders").iterdir())).values()
    held = saved.reshape(2, 2, 3, 4, -1, 2).repeat(4, axis=-1) * np.sqrt(2)
    scored = channel[:, 1:] if slots else channel[:, :2]
    power = np.abs(np.einsum("drakmf,dramsf->drfks", scored, held)) ** 2
    wanted = np.einsum("...kk->...k", power[..., :2])
    rates = np.log2(1 + wanted / (power.sum(axis=-1) - wanted + 0.1)).mean(axis=2)
    np.testing.assert_allclose(results.users.rate_bps_hz, rates.ravel())


def test_a_function_supplies_subcarriers_and_scores_see_each_centre():
    def first_rate(truth, precoders):
        power = np.abs(np.einsum("am,ams->s", truth.channel[:, 0], precoders)) ** 2
        return {"own_rate": np.log2(1 + power[0] / (power[1:].sum() + truth.noise_power))}

    given = {"channel": {"model": selective}, "sweep": {"channel.subbands": [1, 8]}, **SMALL}
    results = run_inline("central_rzf", scores=[first_rate], **given)
    runs, rates = results.runs, results.users.query("user == 0").rate_bps_hz
    coarse, fine = (runs[runs["channel.subbands"] == each] for each in (1, 8))
    assert fine.sum_rate_bps_hz.min() > coarse.sum_rate_bps_hz.max()
    np.testing.assert_array_equal(fine.bytes_up, 8 * coarse.bytes_up)
    np.testing.assert_allclose(fine.own_rate, rates[2:])


class Hello(Message):
    wideband = True
    value: float


class Counter(AccessPoint):
    """It counts its own slots."""

    slots = 0

    def start(self):
        self.slots += 1
        self.precoder = np.zeros(self.local.channel.T.shape)
        if self.local.index == 0:
            self.result(slots=self.slots)
        return Hello(1.0)


class Listener(CentralServer):
    def receive(self, reports):
        return None


class Counting(Protocol):
    access_point: ClassVar = Counter
    server: ClassVar = Listener


def test_each_subband_keeps_its_own_nodes_and_a_wideband_message_counts_once():
    given = {"realizations": 3, "time": {"slot_us": 1000}, **SMALL}
    wide, flat = (run_inline(Counting, channel=x, **given).runs for x in (UMI, {"model": "umi"}))
    assert list(wide.slots) == [1, 2, 3] * 2
    np.testing.assert_array_equal(wide.wire_bytes, flat.wire_bytes)


def test_the_band_is_that_of_the_blocks_if_they_are_given_and_a_folder_repeats_it(tmp_path):
    def rates(**keys):
        scenario = {"protocols": ["central_rzf"], "channel": UMI, **SMALL, **keys}
        results = run_in(tmp_path / str(len(keys)), scenario)
        again = cfisac_ray.run(results.scenario, backend="inline")
        pd.testing.assert_frame_equal(results.runs, again.runs)
        return results.runs

    whole, narrow = rates(), rates(fronthaul={"resource_blocks": 1})
    assert (narrow.sum_rate_bps_hz > 1.2 * whole.sum_rate_bps_hz).all()
    np.testing.assert_array_equal(narrow.bytes_up, whole.bytes_up)


def test_a_hair_of_a_band_has_the_mean_rate_of_a_flat_channel():
    channel = {"model": "book", "bandwidth_mhz": 1e-3, "pilots": {"length": 1}}
    given = {"network": NETWORK | {"targets": 0}, "drops": 1, "realizations": 1000}
    wide, flat = (
        run_inline("mr", channel=channel | x, **given).runs for x in ({"subbands": 2}, {})
    )
    for name in ("mean_rate_bps_hz", "se_bps_hz"):
        assert wide[name].mean() == pytest.approx(flat[name].mean(), rel=0.06)


def test_the_weakest_user_gets_no_bound_and_no_gap():
    results = run_inline("centralized", "mr", channel=UMI, **SMALL)
    assert results.runs.sinr_bound_db.isna().all()
    summary = results.summary
    assert "sinr_gap_db" not in summary or summary.sinr_gap_db.isna().all()


class Recorder(ReceiveAccessPoint):
    def listen(self, echo):
        return Hello(0.0)


class Checker(SensingServer):
    """It holds what leaves the transmitters against the precoder of each snapshot's subband."""

    def prepare(self, reports):
        precoders = np.array([reports[ap].precoder for ap in sorted(reports)])
        signals = self.scene.signals(precoders)
        assert np.mean(np.abs(self.scene.symbols) ** 2) == pytest.approx(1)
        for snapshot, subband in enumerate([1] * 10 + [2] * 10):
            symbols = self.scene.symbols[subband::4, snapshot]
            expected = precoders[..., subband::4] @ symbols
            gain = np.vdot(expected, signals[..., snapshot]) / np.vdot(expected, expected)
            np.testing.assert_allclose(
                signals[..., snapshot], gain * expected, atol=1e-6 * abs(gain)
            )
            assert abs(gain) > 0

    def receive(self, reports):
        self.declare([False])


class Checking(Sensing):
    receiver: ClassVar = Recorder
    server: ClassVar = Checker


def test_each_snapshot_is_sent_with_the_precoder_of_its_subband():
    sensing = {"scheme": Checking, "looks": 1, "span_mhz": 10}
    results = run_inline("mr", channel=UMI | {"subbands": 4}, sensing=sensing, **SMALL)
    assert list(results.sensing_runs.status) == ["ok"] * 2, results.sensing_runs.reason[0]


@pytest.mark.parametrize("symbols", ["seeded", "data"])
def test_sensing_pays_for_every_subband_and_keeps_its_false_alarms(symbols):
    sensing = {"scheme": "statistic", "looks": 600, "search_m": 0, "symbols": symbols}
    given = {"sensing": sensing | {"clutter_db": -40}, "drops": 1}
    given |= {"network": NETWORK | {"false_alarm": 0.2}, "channel": {"model": "umi"}}
    runs = run_inline("local_rzf", sweep={"channel.subbands": [1, 2, 4]}, **given).runs
    np.testing.assert_allclose(runs.measured_false_alarm, 0.2, atol=0.07)
    # Three transmitters' 4 × 3 complex numbers in float32 go up, and down to the receiver.
    one_more = 2 * 3 * 4 * 3 * 8
    assert list(np.diff(runs.sensing_setup_bytes)) == [one_more, 2 * one_more]


EVERYTHING = {
    "protocols": ["local_mmse", "central_rzf"],
    "drops": 3,
    "realizations": 2,
    "save_precoders": True,
    "network": NETWORK | {"aps": 5, "user_antennas": 2, "serving_aps": 2},
    "channel": UMI | {"subbands": 2, "doppler_hz": 50, "pilots": {"length": 2}},
    "time": {"slot_us": 1000},
    "sensing": {"scheme": "raw", "looks": 2},
    "selection": {"selector": "nearest", "transmit_aps": 3},
    "fronthaul": {"data": {"split": "symbols"}, "resource_blocks": 20, "loss": 0.05},
}


@pytest.mark.parametrize("backend", ["inline", pytest.param("ray", marks=pytest.mark.ray)])
def test_tables_depend_on_neither_batch_nor_back_end(tmp_path, backend):
    results = run_in(tmp_path / "a", EVERYTHING | {"batch_drops": 1})
    run_in(tmp_path / "b", EVERYTHING, backend)
    assert results.runs.sum_rate_bps_hz.gt(0).all()
    assert_same_tables(tmp_path / "a", tmp_path / "b")


@pytest.mark.parametrize(
    ("protocol", "channel", "message"),
    [
        ("mr", {"model": "paper", "subbands": 2}, "the same at every frequency"),
        ("uplink_level4", UMI | {"pilots": {"length": 2}}, "uplink runs on a flat channel"),
        ("mr", {"model": selective, "subbands": 3}, "8 subcarriers, which 3 subbands"),
        ("mr", {"model": selective, "subbands": 2, "doppler_hz": 9}, "how they age together"),
        ("mr", {"model": lambda *_: np.ones((3, 2, 4)), "subbands": 2}, r"\(1, subcarriers, 3,"),
    ],
)
def test_what_cannot_run_on_subbands_is_refused(protocol, channel, message):
    with pytest.raises(InputError, match=message):
        run_inline(protocol, channel=channel, **SMALL)


def test_a_file_needs_both_the_axis_and_the_key(band, tmp_path):
    with pytest.raises(InputError, match=r"Set channel\.subbands"):
        run_inline("mr", channel=band[1])
    with pytest.raises(InputError, match="needs an axis named subcarriers"):
        run_inline("mr", channel=band[1] | {"subbands": 2, "sum_axes": ["subcarriers"]})
    assert "a flat channel" in cfisac("export", "subbands", tmp_path / "drops.npz").output


def test_a_delay_spread_without_subbands_is_warned_of(caplog):
    run_inline("mr", channel={"model": "umi", "delay_spread_ns": 300}, **SMALL)
    assert "delay_spread_ns has no effect" in caplog.text


def test_a_band_has_no_capture(tmp_path):
    run_in(tmp_path / "out", {"protocols": ["central_rzf"], "channel": UMI, **SMALL})
    said = cfisac("trace", tmp_path / "out", "--pcap", tmp_path / "frames.pcap").output
    assert "on channel.subbands" in said


def test_a_sweep_may_hold_the_flat_channel_beside_subbands():
    keys = {"drops": 1, "channel": {"model": "umi"}}
    swept = run_inline("mr", sweep={"channel.subbands": ["none", 2]}, **keys).runs
    flat, banded = swept.min_sinr_db
    assert flat == run_inline("mr", **keys).runs.min_sinr_db[0] != banded
