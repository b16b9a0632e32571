"""Whole studies that locate targets, against the bounds and the false-alarm rate that was set."""

import numpy as np
import pytest
from sensing_support import keys, standard_errors

import cfisac_ray
from cfisac_ray import InputError, Message, ReceiveAccessPoint, Sensing, SensingServer
from cfisac_ray.phases.sensing import nature
from cfisac_ray.radio.sensing.draws import Targets, draw_targets
from cfisac_ray.study.scenario.plan import make_plan

WIDE = {
    "drops": 1,
    "seed": 7,
    "protocols": ["local_rzf"],
    "network": {"aps": 10, "receive_aps": 4, "antennas": 4, "users": 3, "false_alarm": 0.001},
    "channel": {"model": "umi", "snapshots": 32, "bandwidth_mhz": 100},
    "sensing": {"scheme": "raw", "looks": 20},
}
WIDE["channel"]["radar_cross_section_m2"] = 20_000
LONG = pytest.mark.long


def locate(**overrides):
    return cfisac_ray.run(WIDE, overrides=keys(**overrides), backend="inline", report=False)


def with_truth(monkeypatch, change):
    monkeypatch.setattr(nature, "draw_targets", lambda *given: change(*draw_targets(*given)))


@pytest.mark.parametrize(
    "sensing",
    [
        {"pulses": 1},
        {"scheme": "statistic", "clock_ns": 1},
        {"pulses": 12, "offset_hz": 200, "clutter_db": -20},
        pytest.param({"scheme": "cube", "pulses": 12, "clock_ns": 1}, marks=LONG),
        pytest.param({"scheme": "list", "pulses": 12}, marks=LONG),
    ],
    ids=str,
)
def test_strong_targets_are_located_near_the_bounds(sensing):
    runs = locate(drops=3, sensing=sensing).runs
    assert runs.scnr_db.median() > 50 and (runs.measured_detection == 1).all()
    assert 0.7 < (runs.position_rmse_m / runs.position_bound_m).median() < 1.5
    if sensing.get("pulses", 1) > 1:
        assert 0.7 < (runs.velocity_rmse_mps / runs.velocity_bound_mps).median() < 1.5
        assert runs.false_targets.max() < 0.1


@pytest.mark.parametrize(
    ("scheme", "apart_m", "pulses", "mhz"),
    [*((each, 10, 1, 20) for each in ("raw", "matched", "bit")), ("raw", 3, 12, 100)],
)
def test_two_close_targets_are_both_found(scheme, apart_m, pulses, mhz, monkeypatch):
    def side_by_side(is_present, states):
        states[:, 0, :2] = (states[:, 0, :2] + np.array([20, 10])) / 2
        states[:, 1, :2] = states[:, 0, :2] + np.array([apart_m, 0])
        return Targets(np.ones_like(is_present), states)

    with_truth(monkeypatch, side_by_side)
    channel = {"target_positions_m": [[20, 10], [20 + apart_m, 10]], "bandwidth_mhz": mhz}
    channel["radar_cross_section_m2"] = 1000
    sensing = {"scheme": scheme, "pulses": pulses, "cutoff_m": apart_m / 2}
    results = locate(network__targets=2, channel=channel, sensing=sensing)
    assert results.looks.groupby("look").detected.all().mean() >= 0.9
    assert scheme != "raw" or results.runs.false_targets[0] <= 0.1


def test_where_squares_overlap_a_bit_is_false_only_if_its_square_is_empty():
    cues = np.array([[20, 10], [30, 10]])
    channel = {"target_positions_m": cues.tolist(), "bandwidth_mhz": 20, "snapshots": 12}
    channel["radar_cross_section_m2"] = 100
    results = locate(network__targets=2, channel=channel, sensing={"scheme": "bit", "looks": 60})
    looks, (run,) = results.looks, results.runs.itertuples()
    places = looks[["x_m", "y_m"]].to_numpy().reshape(-1, 2, 1, 2)
    is_empty = ~(np.abs(places - cues).max(axis=-1) <= 15).any(axis=1).ravel()
    assert run.looks_without_target == is_empty.sum() < (~looks.present).sum()
    assert run.measured_false_alarm == looks.detected[is_empty].mean() == 0
    assert run.measured_detection > 0.9


@pytest.mark.parametrize(("rate", "count"), [(0.01, 1500), pytest.param(0.1, 500, marks=LONG)])
def test_cfar_keeps_its_rate_whatever_the_clutter(rate, count, monkeypatch):
    with_truth(monkeypatch, lambda is_present, states: Targets(is_present & False, states))
    results = locate(
        network={"aps": 6, "receive_aps": 2, "false_alarm": rate},
        channel={"radar_cross_section_m2": 1, "snapshots": 12, "bandwidth_mhz": 40},
        sensing={"pulses": 8, "looks": count, "clutter_db": -10, "offset_hz": 100},
        sweep__sensing__scheme=["raw", "cube", "map", "list"],
    )
    for scheme, looks in results.looks.groupby("sensing.scheme"):
        errors = standard_errors(looks.detected, rate)
        assert errors < -3 if scheme == "list" else abs(errors) < 3, scheme


def test_raw_locks_to_the_direct_paths_even_beside_a_stronger_target():
    channel = {"radar_cross_section_m2": 1e6, "snapshots": 12, "bandwidth_mhz": 40}
    sensing = {"pulses": 12, "offset_hz": 200, "looks": 12}
    (run,) = locate(channel=channel, sensing=sensing).runs.itertuples()
    assert run.false_targets == 0 and run.velocity_rmse_mps < 3 * run.velocity_bound_mps


def test_a_map_locates_within_its_resolution_and_a_list_costs_least():
    schemes = ["raw", "cube", "map", "list"]
    runs = locate(sensing={"pulses": 16, "looks": 8}, sweep__sensing__scheme=schemes).runs
    assert runs.sensing_look_bytes.is_monotonic_decreasing and (runs.missed_targets == 0).all()
    assert runs.sensing_look_bytes[0] == 4 * (5 + 8 * 4 * 16 * 32)
    assert runs.position_rmse_m[2] < 3 / 2 and runs.velocity_rmse_mps[2] < 10.7 / 3
    assert (runs.sensing_look_time_s >= 16 * 500e-6).all()


class Shape(Message):
    shape: np.ndarray


class Measurer(ReceiveAccessPoint):
    takes = "cube"

    def listen(self, echo):
        return Shape(np.array(echo.shape))


class Guesser(SensingServer):
    """It lists the cue at a speed of 1 m/s, and a place where there is never a target."""

    def receive(self, reports):
        beams, modes = self.scene.beams(0).shape[1], self.scene.doppler_modes().shape[1]
        assert reports[0].shape.tolist() == [beams, modes, 32]
        places = self.scene.cues[0, :2] + np.array([[0, 0], [100, 0]])
        self.declare(positions=places, velocities=[[1, 0], [0, 0]])


class Guessing(Sensing):
    receiver, server = Measurer, Guesser


def test_a_list_is_matched_to_the_truth_and_pooled_over_its_matches():
    results = locate(drops=2, sensing={"scheme": Guessing, "pulses": 4, "cutoff_m": 12})
    looks = results.looks.join(results.runs.set_index("drop").position_rmse_m, on="drop")
    cues = looks.groupby("drop")[["estimate_x_m", "estimate_y_m"]].transform("first").to_numpy()
    off = np.hypot(*(looks[["x_m", "y_m"]].to_numpy() - cues).T)
    is_near = off < 12
    assert 0 < is_near.sum() < looks.present.sum()
    assert looks.detected.tolist() == (is_near | ~looks.present).tolist()
    gospa = np.sqrt(np.where(is_near, off**2 + 72, 72 * (2 + looks.present)))
    summary = results.summary.iloc[0]
    assert summary.gospa_m == pytest.approx(gospa.mean())
    assert summary.false_targets == pytest.approx(2 - is_near.mean())
    assert summary.missed_targets == pytest.approx((looks.present & ~is_near).mean())
    assert summary.position_rmse_m == pytest.approx(np.sqrt(np.mean(off[is_near] ** 2)))
    slips = np.hypot(looks.vx_mps - 1, looks.vy_mps)[is_near]
    assert summary.velocity_rmse_mps == pytest.approx(np.sqrt(np.mean(slips**2)))
    assert np.hypot(looks.vx_mps, looks.vy_mps).dropna().between(5, 15).all()


@pytest.mark.parametrize(
    ("given", "message", "remedy"),
    [
        (
            {"channel.snapshots": 20},
            "channel.snapshots: .* Raise it to 29",
            {"channel.snapshots": 29},
        ),
        ({"channel.snapshots": 20}, "lower sensing.search_m to 10.5", {"sensing.search_m": 10.5}),
        ({"channel.snapshots": 20}, "delays alias", {"sensing.scheme": "energy"}),
        (
            {"sensing.pulses": 8, "sensing.pulse_us": 2000},
            "sensing.pulse_us: .* over 10.7 m/s alias. Lower it to 1420,",
            {"sensing.pulse_us": 1420},
        ),
        (
            {"sensing.pulses": 8, "time.slot_us": 3999},
            "time.slot_us: .* 4000",
            {"time.slot_us": 4001},
        ),
        ({"sensing.scheme": "cube"}, "sensing.pulses: .* set it to 16", {"sensing.pulses": 16}),
        ({"sensing.scheme": "bit", "sensing.pulses": 2}, "takes one pulse", {"sensing.pulses": 1}),
        (
            {"sensing.symbols": "data", "sensing.pulses": 2},
            "sensing.symbols",
            {"sensing.pulses": 1},
        ),
        (
            {"sensing.scheme": "map", "sensing.pulses": 8, "network.targets": 2},
            "a map has no phases",
            {"sensing.scheme": "cube"},
        ),
    ],
)
def test_a_refusal_names_a_remedy_that_works(given, message, remedy):
    with pytest.raises(InputError, match=message):
        make_plan(WIDE, given)
    make_plan(WIDE, given | remedy)
