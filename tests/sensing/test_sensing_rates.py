"""Rates that whole studies measure, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from sensing_support import SCHEMES, first_scene, reference_model, sense, standard_errors

import cfisac_ray
from cfisac_ray.radio.sensing.draws import RunKey, steady_amplitudes

LOOKS = 1000


def by_scheme(results):
    return results.looks.groupby("sensing.scheme", sort=False)


def closed_forms(results, swerling):
    """By scheme, the chance of detecting a target that is anywhere in its square."""
    model, (scene, drop) = reference_model(), first_scene()
    theirs = model.Scene(
        scene.transmitters,
        scene.receivers,
        scene.cues[0],
        np.load(next(results.path.glob("precoders/*.npz")))["W"][0],
        scene.echo_gain[:, 0],
        drop.noise_power,
        scene.symbols,
        clutter_db=-40,
        residue_db=-40,
    )
    amplitudes = None if swerling else steady_amplitudes(RunKey(1, 0, 0), scene)[:, 0]
    line = list(zip(*np.polynomial.legendre.leggauss(5), strict=True))
    points = [(theirs.cue + 15 * np.array([x, y, 0]), u * v / 4) for x, u in line for y, v in line]
    detectors = {scheme: model.Detector(theirs, scheme, 0.1) for scheme in SCHEMES}
    return {
        scheme: sum(weight * each.probability(None, point, amplitudes) for point, weight in points)
        for scheme, each in detectors.items()
    }


@pytest.mark.parametrize("swerling", [0, 1])
def test_measured_rates_are_the_closed_forms(swerling):
    results = sense(SCHEMES, save_precoders=True, sensing={"looks": LOOKS, "swerling": swerling})
    chances = closed_forms(results, swerling)
    assert 0.2 < min(chances.values()) < max(chances.values()) < 0.95
    for scheme, looks in by_scheme(results):
        loud, quiet = looks[looks.present], looks[~looks.present]
        assert abs(standard_errors(loud.detected, chances[scheme])) < 4, scheme
        assert abs(standard_errors(quiet.detected, 0.1)) < 4, scheme
        # So the rate is right wherever the ROC's threshold is put.
        assert stats.kstest(10**-quiet.statistic, "uniform").pvalue > 1e-3, scheme
        run = results.runs.set_index("sensing.scheme").loc[scheme]
        assert run.measured_detection == pytest.approx(loud.detected.mean())
        assert run.measured_false_alarm == pytest.approx(quiet.detected.mean())
        errors = np.hypot(loud.x_m - loud.estimate_x_m, loud.y_m - loud.estimate_y_m)
        assert run.position_rmse_m == pytest.approx(np.sqrt(np.mean(errors**2)))
        assert run.position_p95_m == pytest.approx(errors.quantile(0.95))
    raw, statistic = (by_scheme(results).get_group(each) for each in ("raw", "statistic"))
    assert raw.detected.tolist() == statistic.detected.tolist()
    assert abs(standard_errors(raw.present, 0.5)) < 4


@pytest.mark.parametrize(
    "fronthaul",
    [{"loss": 0.3}, {"links": {"rx0": {"silent_from_round": 1}, "rx1": {"silent_from_round": 50}}}],
    ids=["lossy", "silent"],
)
def test_lost_reports_leave_the_false_alarm_rate_as_it_is(fronthaul):
    quick = {"looks": 600, "search_m": 0, "votes": 2}
    results = sense(SCHEMES, fronthaul=fronthaul, sensing=quick, network__false_alarm=0.3)
    assert (results.runs.measured_detection > 0.3).all()
    sent = results.sensing_links.query("phase == 'looks'")
    assert ((sent.messages - sent.lost).groupby(sent.variant).sum() < 0.75 * 3 * 600).all()
    for scheme, looks in by_scheme(results):
        quiet = looks[~looks.present]
        was_heard = quiet.statistic > 0
        assert was_heard.mean() > 0.9 and not quiet.detected[~was_heard].any()
        assert stats.kstest(10 ** -quiet.statistic[was_heard], "uniform").pvalue > 1e-3, scheme
        assert abs(standard_errors(quiet.detected[was_heard], 0.3)) < 4, scheme


@pytest.mark.parametrize(("is_hard", "antennas"), [(False, 3), (True, 1), (True, 3)])
def test_with_two_targets_each_keeps_its_false_alarm_rate(is_hard, antennas):
    """In the hard case, allowing for the other's mean echo alone gives up to six times the rate."""
    places = [[20, 10], [55, 20]] if is_hard else [[-90, 60], [90, -60]]
    results = sense(
        SCHEMES,
        network={"targets": 2, "antennas": antennas, "false_alarm": 0.02},
        channel={"target_positions_m": places, "radar_cross_section_m2": 1000 if is_hard else 20},
        sensing={"looks": 200},
    )
    by_name = results.runs.set_index("sensing.scheme").measured_detection
    assert (by_name.drop(["energy", "statistic"]) > 0.5).all()
    for scheme, looks in by_scheme(results):
        for _, quiet in looks[~looks.present].groupby("target"):
            assert standard_errors(quiet.detected, 0.02) < 3, scheme


def test_a_weak_target_that_is_placed_badly_is_a_false_target_but_no_false_alarm():
    weak = {"network": {"targets": 3, "false_alarm": 0.02}, "sensing__looks": 300}
    results = sense(channel__radar_cross_section_m2=10, **weak)
    assert results.runs.false_targets[0] > 0.15
    assert standard_errors(results.looks.query("not present").detected, 0.02) < 3


@pytest.mark.parametrize("targets", [2, 4])
def test_among_strong_targets_whole_echoes_do_no_worse_than_a_beam(targets):
    places = [[-120, 60], [120, -60], [110, 110], [-100, -120]][:targets]
    scenario = {
        "drops": 1,
        "protocols": ["local_rzf"],
        "network": {"aps": 6, "receive_aps": 2, "antennas": 4, "users": 3, "false_alarm": 0.1},
        "channel": {"model": "umi", "target_positions_m": places, "radar_cross_section_m2": 100},
        "sensing": {"looks": 30},
        "sweep": {"sensing.scheme": ["raw", "statistic", "beam"]},
    }
    runs = cfisac_ray.run(scenario, overrides={"network.targets": targets}, backend="inline").runs
    raw, statistic, beam = runs.itertuples()
    assert raw.measured_detection > 0.95 and statistic.measured_detection > 0.8
    assert raw.measured_detection >= beam.measured_detection - 0.02
    assert raw.position_rmse_m < 1.001 * beam.position_rmse_m  # 4 beams span 4 antennas
    assert raw.false_targets <= 0.2


def test_data_symbols_reach_the_receivers_and_cost_two_bits_each():
    seeded, data = (sense(("raw", "statistic"), sensing__symbols=e) for e in ("seeded", "data"))
    raw, statistic = (each.statistic.to_numpy() for _, each in by_scheme(data))
    assert statistic == pytest.approx(raw, rel=1e-4, abs=1e-5)
    extra = data.runs.sensing_setup_bytes - seeded.runs.sensing_setup_bytes
    assert extra[1] == 3 * (2 + np.ceil(3 * 6 * 2 / 8))


def test_under_data_symbols_every_receiver_is_sent_what_it_cancels():
    seeded, data = (
        sense(SCHEMES, sensing__symbols=each, sensing__looks=1).runs.sensing_setup_bytes.tolist()
        for each in ("seeded", "data")
    )
    # N = 3 precoders of 3 × 3 complex float32 go up. All of them, and 36 signs, go to 3 receivers.
    up, down = 3 * (4 + 9 * 8), 3 * (7 + 27 * 8 + 5)
    assert seeded[:3] == [up] * 3
    assert data == [up + down] * 6


@pytest.mark.parametrize("symbols", ["seeded", "data"])
def test_a_receiver_that_cannot_cancel_the_direct_paths_reports_nothing(symbols):
    deaf = {f"rx{receiver}": {"loss": 1.0} for receiver in range(3)}
    results = sense(SCHEMES[:3], sensing__symbols=symbols, fronthaul__links=deaf)
    assert (results.runs.sensing_look_bytes > 0).tolist() == [symbols == "seeded"] * 3


def test_every_scheme_declares_when_nothing_arrives():
    results = sense(SCHEMES, sensing__looks=4, fronthaul__loss=1.0)
    assert (results.sensing_runs.status == "not_converged").all()
    assert results.looks.detected.tolist() == [False] * 4 * len(SCHEMES)


@pytest.mark.parametrize("max_rounds", [5, 1000])
def test_every_scheme_declares_when_the_slot_ends_during_its_set_up(max_rounds):
    slow = {"time__slot_us": 500, "fronthaul__rate_mbps": 1, "max_rounds": max_rounds}
    results = sense(SCHEMES, sensing__looks=2, sensing__symbols="data", **slow)
    assert (results.sensing_runs.status == "not_converged").all()
    assert results.looks.detected.tolist() == [False] * 2 * len(SCHEMES)
    assert results.runs.sensing_setup_bytes.tolist() == [3 * (4 + 9 * 8)] * len(SCHEMES)


def test_the_stored_statistic_gives_the_decisions_at_another_rate():
    first, second = (sense(network__false_alarm=rate, sensing__looks=100) for rate in (0.3, 0.01))
    assert (first.looks.statistic > 2).tolist() == second.looks.detected.tolist()
    assert first.looks.detected.tolist() != second.looks.detected.tolist()


def test_the_example_in_small():
    """Its bytes are exact."""
    small = {"drops": 1, "sensing.looks": 2}
    runs = cfisac_ray.run("sensing-vs-bytes", overrides=small, backend="inline").runs
    assert runs.sensing_setup_bytes.tolist() == [3616] * 3 + [17972] * 3 + [968, 520]
    assert runs.sensing_look_bytes.tolist() == [5136, 656, 20, 272, 100, 8, 1352, 712]
    assert runs.sensing_look_wire_bytes[[2, 4, 5]].tolist() == [4 * 84] * 3
    assert not runs.wire_bytes.any()
