"""The tables' numbers, worked out again from exported channels and saved precoders."""

import time

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import cfisac, run_inline
from toy_protocols import Echo, Matched

import cfisac_ray
from cfisac_ray import AccessPoint, InputError


def test_the_tables_follow_from_the_channels_and_the_precoders(tmp_path):
    scenario = tmp_path / "s.toml"
    scenario.write_text(
        'drops = 4\nprotocols = ["local_rzf"]\n[channel]\nmodel = "umi"\ncsi_nmse_db = -15\n'
        "[network]\naps = 6\nreceive_aps = 2\ntargets = 2\n"
    )
    assert cfisac("export", scenario, tmp_path / "drops.npz").exit_code == 0
    results = cfisac_ray.run(scenario, backend="inline", save_precoders=True)
    file, saved = np.load(tmp_path / "drops.npz"), np.load(results.path / "precoders/local_rzf.npz")
    precoders, noise = saved["W"], file["noise_power"]

    power = np.abs(np.einsum("dakm,dams->dks", file["H"], precoders)) ** 2
    signal = np.einsum("dkk->dk", power[..., :6])
    sinr_db = 10 * np.log10(signal / (power.sum(axis=2) - signal + noise))
    lit = (np.abs(np.einsum("daqm,dams->daqs", file["steering"].conj(), precoders)) ** 2).sum(
        axis=3
    )
    gain = file["sensing_gain"].reshape(4, 4, 2, -1).sum(axis=3)
    sensing_db = 10 * np.log10((gain * lit).sum(axis=1) / noise)

    runs = results.runs
    assert results.users.sinr_db.to_numpy() == pytest.approx(sinr_db.ravel())
    assert results.targets.snr_db.to_numpy() == pytest.approx(sensing_db.ravel())
    assert runs.min_sinr_db.to_numpy() == pytest.approx(sinr_db.min(axis=1))
    assert runs.mean_sinr_db.to_numpy() == pytest.approx(sinr_db.mean(axis=1))
    assert runs.sensing_snr_db.to_numpy() == pytest.approx(sensing_db.min(axis=1))
    rates = np.log2(1 + 10 ** (sinr_db / 10))
    assert runs.mean_rate_bps_hz.to_numpy() == pytest.approx(rates.mean(axis=1))


@pytest.mark.parametrize(
    "channel",
    [
        {"channel_scale": 1e-7, "noise_power": 1e-16, "sensing_gain": 0.5e-14},
        {"max_power": 1e-7, "noise_power": 1e-9},
    ],
)
def test_no_protocol_depends_on_units(channel):
    names = ["splitopt", "jointopt", "stripe", "fixed_split", "mr", "local_rzf", "local_mmse"]
    names += ["central_rzf", "subspace", {"name": "centralized", "tradeoff": 0.05}]
    scores = ["min_sinr_db", "mean_sinr_db", "sensing_snr_db", "sinr_bound_db"]
    plain, scaled = (run_inline(*names, drops=3, channel=each).runs for each in ({}, channel))
    assert set(scaled.status) == {"ok"}
    assert scaled[scores].to_numpy() == pytest.approx(
        plain[scores].to_numpy(), abs=0.01, nan_ok=True
    )


@pytest.mark.parametrize("residue", [0, 1e-16])
def test_a_zero_sinr_is_minus_infinity_in_every_mean(residue):
    class Neglectful(Matched):
        def start(self):
            super().start()
            self.precoder[:, 0] *= residue

    results = run_inline(Neglectful, drops=3, network={"targets": 0})
    runs, summary = results.runs, results.summary.iloc[0]
    assert (runs.min_sinr_db == -np.inf).all() and runs.sensing_snr_db.isna().all()
    assert (runs.mean_sinr_db == -np.inf).all()
    assert summary.zero_sinr == 3 and summary.min_sinr_db == summary.mean_sinr_db == -np.inf
    assert ",-inf," in (results.path / "runs.csv").read_text()


def test_the_scored_sinr_decides_whether_the_floor_is_met():
    runs = run_inline("splitopt", drops=5, channel={"csi_nmse_db": -10}).runs
    assert set(runs.status) == {"floor_unmet"} and (runs.min_sinr_db < 14).all()


def test_the_channel_ages_by_each_runs_own_fronthaul_time():
    def similarity(truth, precoders):
        # The precoders are the conjugates of the channels as they were, at a norm of 1/√7 each.
        return {
            "kept": np.einsum("akm,amk->", truth.channel, precoders[..., :6]).real * 7**0.5 / 18
        }

    tables = [{"name": Echo, "rounds": n, "label": str(n)} for n in (1, 4)]
    summary = run_inline(
        *tables, drops=60, channel={"doppler_hz": 300}, scores=[similarity]
    ).summary
    expected = special.j0(2 * np.pi * 300 * summary.fronthaul_time_s)
    assert summary.kept.to_numpy() == pytest.approx(expected.to_numpy(), abs=0.02)
    assert expected[0] > 0.9 > 0.6 > expected[1]


def test_scores_by_round_end_at_the_runs_own():
    results = run_inline(
        "jointopt", drops=1, channel={"doppler_hz": 30}, fronthaul={"compute_us": 999}
    )
    rounds, run = pd.read_parquet(results.path / "samples/rounds.parquet"), results.runs.iloc[0]
    assert rounds["round"].tolist() == list(range(run.rounds + 1))
    assert rounds.min_sinr_db.iloc[-1] == pytest.approx(run.min_sinr_db)
    assert rounds["bytes"].iloc[[0, -1]].tolist() == [0, run.bytes_up + run.bytes_down]


@pytest.mark.parametrize(
    ("score", "cause"),
    [
        (lambda truth, precoders: {"status": 99}, "is taken"),
        (lambda truth, precoders: {"failed": 0}, "is taken"),
        (lambda truth, precoders: {"gain": np.complex128(1j)}, "gain must be one real number"),
        (lambda truth, precoders: exit(0), "it called exit(0)"),
        (lambda truth, precoders: 3, "must return a dict"),
        (lambda truth, precoders: precoders.fill(0), "read-only"),
    ],
)
def test_a_faulty_score_fails_the_run(score, cause):
    run = run_inline("mr", drops=1, scores=[score]).runs.iloc[0]
    assert run.status == "failed" and cause in run.reason


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (np.ones((3, 10, 6)), r"H has shape \(3, 10, 6\); it must be \(1, 3, 6, 10\)"),
        (np.full((3, 6, 10), np.nan), "H holds nan"),
        ({"H": np.ones((3, 6, 10)), "steering": np.ones((3, 1, 10))}, "must have norm 1"),
        ({"h": np.ones((3, 6, 10))}, "return H, or a dict"),
        ({"H": np.ones((3, 6, 10)), "variance": -1}, "variance holds -1"),
    ],
)
def test_a_faulty_channel_model_is_refused(arrays, cause):
    with pytest.raises(InputError, match=f"channel.model: drop 0: .*{cause}"):
        run_inline("mr", channel={"model": lambda sizes, rng: arrays})


def test_drawing_from_a_channel_with_no_statistics_is_inapplicable():
    class Expecting(AccessPoint):
        def start(self):
            self.local.draw(3)

    channel = {"model": lambda sizes, rng: np.ones((3, 6, 10))}
    assert run_inline(Expecting, drops=1, channel=channel).runs.status[0] == "inapplicable"


def test_the_hardening_bound_needs_twenty_realizations_and_the_net_rate_none():
    channel = {"model": "umi", "pilots": {"length": 3, "coherence_samples": 12}}
    results = run_inline("mr", drops=1, channel=channel, sweep={"realizations": [1, 19, 20]})
    for table in (results.runs, results.users):
        for name in ("se_bps_hz", "hardening_rate_bps_hz"):
            assert (table[name].notna() == (table.variant == 2)).all()
    net_rates = 0.75 * np.log2(1 + 10 ** (results.users.sinr_db.to_numpy() / 10))
    assert results.users.net_rate_bps_hz.to_numpy() == pytest.approx(net_rates)
    assert results.runs.net_rate_bps_hz.to_numpy() == pytest.approx(
        net_rates.reshape(-1, 6).mean(1)
    )


def test_a_score_that_hangs_is_not_called_again():
    def slow(truth, precoders):
        time.sleep(5)

    runs = run_inline("mr", drops=3, time_limit_s=0.2, scores=[slow]).runs
    assert set(runs.status) == {"failed"}
    assert ["passed the time limit" in reason for reason in runs.reason] == [True, False, False]
