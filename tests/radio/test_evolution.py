"""Channels over consecutive slots."""

import numpy as np
import pytest
from scipy.special import j0
from support import cfisac, run_inline

from cfisac_ray import InputError
from cfisac_ray.radio.batch import Batch
from cfisac_ray.study.scenario.plan import make_plan

DOPPLER_HZ, SLOT_US = 100, 500


def batch_of(channel, drops, slots, **network):
    scenario = {"protocols": ["mr"], "realizations": slots, "time": {"slot_us": SLOT_US}}
    scenario |= {"channel": {"doppler_hz": DOPPLER_HZ, **channel}, "network": network}
    (point,) = make_plan(scenario).sweep_points
    settings, indices = point.scenario, range(drops)
    return Batch(point.draw(indices), indices, 1, settings.network, settings.channel)


@pytest.mark.parametrize("channel", [{"model": "umi", "line_of_sight": "never"}, {"model": "book"}])
def test_the_autocorrelation_is_j0_at_every_lag(channel):
    batch = batch_of(channel, drops=12, slots=200, aps=5, antennas=4)
    rows = batch.channel / np.sqrt(batch.large_scale_gain)[:, None, :, :, None]
    for lag in (0, 1, 3, 5, 8, 12, 22, 40, 100):
        measured = np.mean(rows[:, lag:] * rows[:, : 200 - lag].conj())
        assert abs(measured - j0(2 * np.pi * DOPPLER_HZ * SLOT_US * 1e-6 * lag)) < 0.03


def test_the_covariance_is_kept_and_a_direct_ray_turns_steadily():
    channel = {"model": "umi", "line_of_sight": "always", "angular_spread_deg": 10}
    (drop,) = batch_of(channel, drops=1, slots=4000, antennas=3).drops
    step = drop.ray_turn[1]
    assert drop.ray_turn[7] == pytest.approx(step**7)
    shifts = np.angle(step) / (2 * np.pi * SLOT_US * 1e-6)
    assert np.abs(shifts).max() <= DOPPLER_HZ and np.ptp(shifts) > DOPPLER_HZ
    scatter = drop.channel - drop.fading.mean * drop.ray_turn[..., None]
    measured = np.einsum("rnki,rnkj->nkij", scatter.conj(), scatter) / len(scatter)
    error = (measured - drop.fading.scatter) / drop.fading.variance[..., None, None]
    assert np.abs(error).mean() < 0.12  # about 1/√127, from the number of rays


def test_pilot_estimates_follow_the_direct_ray():
    channel = {"model": "umi", "line_of_sight": "always", "pilots": {"length": 2}}
    batch = batch_of(channel, drops=4, slots=300)
    measured = np.mean(np.abs(batch.estimate - batch.channel) ** 2, axis=(1, 4))
    assert np.mean(measured / batch.error_variance) == pytest.approx(1, abs=0.05)


def test_a_protocol_that_sends_nothing_loses_sinr_as_the_doppler_shift_rises():
    scenario = {"drops": 10, "realizations": 3, "time": {"slot_us": 1000}}
    results = run_inline("local_rzf", sweep={"channel.doppler_hz": [0, 20, 50, 100]}, **scenario)
    assert (results.runs.wire_bytes == 0).all()
    assert results.runs[["se_bps_hz", "hardening_rate_bps_hz"]].isna().all(axis=None)
    assert (np.diff(results.summary.min_sinr_db) < -0.5).all()
    assert (results.runs.query("variant == 0").groupby("drop").min_sinr_db.std() < 1e-9).all()


def test_a_files_realizations_are_the_slots(tmp_path):
    gains, path = np.array([1.0, 2.0, 5.0]), tmp_path / "walk.npz"
    np.savez(path, H=gains.reshape(1, 1, 1, 1, 3) + 0j)
    channel = {"path": str(path), "noise_power": 1.0, "max_power": 1.0}
    channel |= {"variable": "H", "axes": ["drops", "aps", "users", "antennas", "realizations"]}
    scenario = {"time": {"slot_us": 500}, "channel": channel}
    runs = run_inline("mr", realizations=2, **scenario).runs
    assert runs.min_sinr_db.tolist() == pytest.approx(20 * np.log10(gains[1:]))
    with pytest.raises(InputError, match=r"walk\.npz.*holds 3.*one more than the scenario's 3"):
        run_inline("mr", realizations=3, **scenario)
    with pytest.raises(InputError, match=r"channel\.doppler_hz: with time\.slot_us"):
        run_inline("mr", **scenario | {"channel": channel | {"doppler_hz": 5}})


def test_slots_are_not_exported_as_if_they_were_independent(tmp_path):
    output = cfisac("export", "demo", tmp_path / "h.npz", "--set", "time.slot_us=500").output
    assert "time.slot_us" in output and not (tmp_path / "h.npz").exists()
