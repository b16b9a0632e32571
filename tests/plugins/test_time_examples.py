"""The examples of asynchronous consensus and of a warm start."""

import cvxpy as cp
import numpy as np
import pytest
from support import ROOT, run_inline

import cfisac_ray
from cfisac_ray.study.scenario.plan import make_plan

CONSENSUS = f"{ROOT}/examples/consensus.py:Consensus"
WARM_START = f"{ROOT}/examples/warm_start.py:WarmStart"


def test_consensus_finds_the_best_zero_forcing_within_the_power_limits():
    protocol = {"name": CONSENSUS, "tolerance": 1e-5, "step": 0.5}
    scenario = {"drops": 1, "network": {"aps": 5, "antennas": 2, "users": 3}}
    (drop,) = make_plan({"protocols": ["mr"], **scenario}).sweep_points[0].draw(range(1))
    beams, gain = [cp.Variable((2, 3), complex=True) for _ in range(4)], cp.Variable()
    total = sum(channel @ own for channel, own in zip(drop.channel[0], beams, strict=True))
    limits = [cp.norm(own, "fro") <= 1 for own in beams]
    best = cp.Problem(cp.Maximize(gain), [total == gain * np.eye(3), *limits]).solve()
    run = run_inline(protocol, **scenario).runs.iloc[0]
    assert run.min_sinr_db == pytest.approx(10 * np.log10(best**2 / drop.noise_power), abs=0.01)


def test_the_first_seven_come_within_half_a_decibel_in_a_fifth_of_the_time():
    overrides = {"drops": 5, "fronthaul.links.ap7.compute_us": 5000}
    results = cfisac_ray.run("stragglers", overrides=overrides, backend="inline")
    assert (results.runs.status == "ok").all()
    waiting, early = results.summary.itertuples()
    assert early.min_sinr_db > waiting.min_sinr_db - 0.5
    assert early.fronthaul_time_s <= waiting.fronthaul_time_s / 5
    late = results.messages.query("protocol == 'first 7' and destination == 'ap7'")
    assert late["drop"].nunique() == 5  # the late report is used, and answered


def test_consensus_gives_up_by_its_timer_when_reports_stop():
    fronthaul = {"links": {"ap1": {"silent_from_round": 2}}}
    run = run_inline(CONSENSUS, drops=1, fronthaul=fronthaul).runs.iloc[0]
    assert (run.status, run.reason) == ("not_converged", "too few APs reported")


def test_at_walking_pace_a_warm_start_needs_fewer_rounds():
    scenario = {"drops": 2, "realizations": 5, "network": {"aps": 9}, "time": {"slot_us": 4000}}
    runs = run_inline(CONSENSUS, WARM_START, channel={"doppler_hz": 10}, **scenario).runs
    cold, warm = (own for _, own in runs.query("realization > 0").groupby("variant"))
    assert warm.rounds.mean() < 0.6 * cold.rounds.mean()
    assert warm.min_sinr_db.mean() > cold.min_sinr_db.mean() - 0.2
