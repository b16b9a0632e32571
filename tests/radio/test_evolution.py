"""Channels that change in time, and the scores of runs on them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import j0
from support import cfisac, run_inline

from cfisac_ray import AccessPoint, Compute, InputError
from cfisac_ray.radio.fading import complex_normal
from cfisac_ray.radio.world import World
from cfisac_ray.study.scenario.plan import make_plan

DOPPLER_HZ, SLOT_US = 100, 500


def batch_of(channel, drops, slots, **network):
    scenario = {"protocols": ["mr"], "realizations": slots, "time": {"slot_us": SLOT_US}}
    scenario |= {"channel": {"doppler_hz": DOPPLER_HZ, **channel}, "network": network}
    (point,) = make_plan(scenario).sweep_points
    settings, indices = point.scenario, range(drops)
    return World(point.draw(indices), indices, settings.seed, settings.network, settings.channel)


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
    assert (np.diff(results.summary.min_sinr_db) < -0.3).all()
    assert (results.runs.query("variant == 0").groupby("drop").min_sinr_db.std() < 1e-9).all()


def test_a_files_realizations_are_the_slots(tmp_path):
    gains, path = np.array([1.0, 2.0, 5.0]), tmp_path / "walk.npz"
    np.savez(path, H=gains.reshape(1, 1, 1, 1, 3) + 0j)
    channel = {"path": str(path), "noise_power": 1.0, "max_power": 1.0}
    channel |= {"variable": "H", "axes": ["drops", "aps", "users", "antennas", "realizations"]}
    scenario = {"time": {"slot_us": 500}, "channel": channel}
    runs = run_inline("mr", realizations=2, **scenario).runs
    assert runs.min_sinr_db.tolist() == pytest.approx(20 * np.log10(gains[1:]))
    with pytest.raises(InputError, match=r"walk\.npz.*holds 3.*one more than the scenario's"):
        run_inline("mr", realizations=3, **scenario)
    with pytest.raises(InputError, match=r"channel\.doppler_hz: with time\.slot_us"):
        run_inline("mr", **scenario | {"channel": channel | {"doppler_hz": 5}})


def test_slots_are_not_exported_as_if_they_were_independent(tmp_path):
    output = cfisac("export", "demo", tmp_path / "h.npz", "--set", "time.slot_us=500").output
    assert "time.slot_us" in output and not (tmp_path / "h.npz").exists()


def rician(sizes, rng):
    shape = (sizes.realizations, sizes.aps, sizes.users, sizes.antennas)
    mean = np.full(shape[1:], 3 + 0j)
    return {"H": mean + complex_normal(rng, shape), "mean": mean, "variance": 1.0}


def gauss_markov(correlation):
    def model(sizes, rng):
        rows = complex_normal(rng, (sizes.realizations, sizes.aps, sizes.users, sizes.antennas))
        for slot in range(1, len(rows)):
            rows[slot] = correlation * rows[slot - 1] + (1 - correlation**2) ** 0.5 * rows[slot]
        return rows

    return model


def test_independent_realizations_are_refused_as_slots(tmp_path):
    path = tmp_path / "drops.npz"
    settings = ("--set", "realizations=3", "--set", "drops=4", "--set", "channel.model=umi")
    assert cfisac("export", "demo", path, *settings).exit_code == 0
    scenario = {"drops": 4, "realizations": 2, "time": {"slot_us": 500}}
    for channel in ({"path": str(path)}, {"model": rician}, {"model": gauss_markov(0.1)}):
        with pytest.raises(InputError, match=r"time\.slot_us.*like independent draws"):
            run_inline("mr", channel=channel, **scenario)
    assert len(run_inline("mr", channel={"model": gauss_markov(0.5)}, **scenario).runs) == 8


def test_supplied_links_that_each_turn_at_their_own_pace_are_slots():
    def turning(sizes, rng):
        """Over the links, the mean of a slot's phasor is zero."""
        start = complex_normal(rng, (sizes.aps, sizes.users, sizes.antennas))
        pace = np.arange(sizes.users)[:, None] / sizes.users
        return start * np.exp(
            2j * np.pi * pace * np.arange(sizes.realizations).reshape(-1, 1, 1, 1)
        )

    scenario = {"drops": 2, "realizations": 3, "channel": {"model": turning}}
    # All APs' links to a user turn alike, which costs that user nothing.
    moving = run_inline("mr", time={"slot_us": 500}, **scenario).runs
    assert np.allclose(moving.min_sinr_db, run_inline("mr", **scenario).runs.min_sinr_db)


def two_rays(sizes, rng):
    """Two APs, to the east and the west of the user, so their rays turn in opposite senses."""
    positions = {"ap_positions": [[50, 0, 0], [-50, 0, 0]], "user_positions": [[0, 0, 0]]}
    return {"mean": np.ones((2, 1, 1)), "variance": 0.0, **positions}


def first_ray(truth, precoders):
    return {"phase": np.angle(truth.channel[0, 0, 0])}


class Constant(AccessPoint):
    def start(self):
        self.precoder = self.local.channel.conj().T
        return Compute(300e-6)


@pytest.mark.parametrize("slot_us", [None, 1000])
def test_two_turning_rays_have_their_closed_form(slot_us):
    """Beams that were matched at time 0 give |2·cos(ωt)|² at time t."""
    scenario = {"drops": 3, "scores": [first_ray], "time": {"slot_us": slot_us}}
    scenario["network"] = {"aps": 2, "receive_aps": 0, "antennas": 1, "users": 1, "targets": 0}
    scenario["channel"] = {"model": two_rays, "doppler_hz": 300, "noise_power": 0.1}
    results = run_inline(Constant, **scenario)
    in_use_s = 300e-6 + (np.arange(1, 16, 2) / 16 * 1e-3 if slot_us else np.zeros(1))
    angles = np.outer(results.runs.phase, in_use_s / in_use_s.mean())
    rate = np.log2(1 + 40 * np.cos(angles) ** 2).mean(axis=1)
    assert np.abs(angles).max() > 0.3
    assert results.runs.mean_rate_bps_hz.to_numpy() == pytest.approx(rate)
    assert results.runs.min_sinr_db.to_numpy() == pytest.approx(10 * np.log10(2**rate - 1))
    rounds = pd.read_parquet(results.path / "samples/rounds.parquet").query("drop == 0")
    assert rounds.min_sinr_db.iloc[-1] == pytest.approx(results.runs.min_sinr_db[0])


def test_the_rate_in_a_slot_agrees_with_a_simulation_and_falls_with_the_latency():
    network = {"aps": 2, "receive_aps": 0, "antennas": 4, "users": 1, "targets": 0}
    channel = {"model": lambda sizes, rng: {"variance": 1.0}, "doppler_hz": 150, "noise_power": 1}
    scenario = {"network": network, "channel": channel, "time": {"slot_us": 1000}}
    sweep = {"fronthaul.compute_us": [0, 900]}
    results = run_inline("mr", drops=100, realizations=10, sweep=sweep, **scenario)

    rng = np.random.default_rng(0)
    start, new = complex_normal(rng, (2, 20_000, 2, 4))
    beams = start.conj() / np.linalg.norm(start, axis=-1, keepdims=True)
    expected = []
    for ready_s in (0, 900e-6):
        kept = j0(2 * np.pi * 150 * (ready_s + rng.uniform(0, 1e-3, (20_000, 1, 1))))
        gain = ((kept * start + np.sqrt(1 - kept**2) * new) * beams).sum(axis=(1, 2))
        expected.append(np.log2(1 + np.abs(gain) ** 2).mean())
    assert results.summary.mean_rate_bps_hz.tolist() == pytest.approx(expected, abs=0.07)
    assert expected[0] > expected[1] + 0.7


@pytest.mark.parametrize(
    "channel", [{"model": "umi", "line_of_sight": "always"}, {"model": "book"}, {"model": "paper"}]
)
def test_a_channel_ages_without_slots_as_it_does_with_them(channel):
    slots = batch_of(channel, drops=10, slots=200, antennas=2)
    settings = slots.network_settings, slots.channel_settings
    drops = [replace(drop, slot_s=None, ray_turn=None) for drop in slots.drops]
    drops = [replace(d, channel=d.fading.draw(np.random.default_rng(0), 200)) for d in drops]
    apart = World(drops, slots.indices, slots.seed, *settings)
    aged = apart.channels_after(np.full((10, 200), 4 * slots.slot_s))

    def correlation(before, after):
        """Of each link."""
        return np.mean(after * before.conj(), axis=(1, 4)) / slots.large_scale_gain

    error = correlation(apart.channel, aged) - correlation(
        slots.channel[:, :-4], slots.channel[:, 4:]
    )
    assert abs(error.mean()) < 0.03 and np.abs(error).mean() < 0.25
    assert correlation(aged, aged).real.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("doppler_hz", "status"), [(0, "ok"), (200, "floor_unmet")])
def test_under_ageing_a_floor_concerns_the_true_sinr(doppler_hz, status):
    protocol = {"name": "stripe", "sinr_floor_db": 12, "error_aware": True}
    runs = run_inline(protocol, drops=3, channel={"doppler_hz": doppler_hz}).runs
    assert (runs.expected_min_sinr_db > 11.99).all() and set(runs.status) == {status}
    assert runs.floor_met.tolist() == (runs.min_sinr_db > 11.99).tolist()


def test_under_ageing_a_bound_is_of_the_scored_channel_or_is_empty():
    def best(truth, precoders):
        """For one user, every AP's conjugate beam at full power."""
        gain = np.linalg.norm(truth.channel, axis=-1).sum() ** 2
        return {"best_db": 10 * np.log10(gain * truth.max_power / truth.noise_power)}

    scenario = {"drops": 3, "network": {"users": 1}, "scores": [best]}
    scenario["channel"] = {"model": "umi", "doppler_hz": 300, "csi_nmse_db": -10}
    optima = ("centralized", {"name": "centralized", "label": "aware", "error_aware": True})
    runs = run_inline(*optima, **scenario).runs
    assert runs.sinr_bound_db.to_numpy() == pytest.approx(runs.best_db.to_numpy(), abs=1e-3)
    assert run_inline(*optima, time={"slot_us": 500}, **scenario).runs.sinr_bound_db.isna().all()
