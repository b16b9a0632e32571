"""`centralized` and `subspace`, run over the metered fronthaul and scored by the study."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError
from support import reference, run_inline

from cfisac_ray.algorithms.optimum.protocol import Optimum
from cfisac_ray.algorithms.optimum.solver import dual, modes

BOTH = ("centralized", "subspace")
MODES = {"max-min": {}, "floor": {"sinr_floor_db": 10}, "trade-off": {"tradeoff": 0.6}}
SCORES = ["min_sinr_db", "sensing_snr_db"]


def runs_of(name="centralized", parameters=None, drops=3, **scenario):
    return run_inline({"name": name, **(parameters or {})}, drops=drops, **scenario).runs


def from_file(path):
    return {"model": "file", "path": str(path)}


def assert_certified(runs, floor_db=None, tolerance_db=0.01):
    assert list(runs.status.unique()) == ["ok"]
    if floor_db is None:
        gap = runs.sinr_bound_db - runs.min_sinr_db
    else:
        assert (runs.min_sinr_db >= floor_db - 0.001).all()
        gap = runs.sensing_bound_db - runs.sensing_snr_db
    assert gap.between(-1e-4, tolerance_db).all()


@pytest.mark.parametrize("solver", ["dual", "cvxpy"])
@pytest.mark.parametrize("file", ["full_rank", "low_rank"])
def test_every_reference_drop_reaches_the_expected_optimum(file, solver):
    channel = from_file(reference(f"{file}.npz"))
    expected = pd.read_csv(reference(f"{file}_expected.csv"))
    (floor_db,) = expected.sinr_floor_db.unique().tolist()

    fairest = runs_of(parameters={"solver": solver}, drops=20, channel=channel)
    assert_certified(fairest)
    np.testing.assert_allclose(fairest.min_sinr_db, expected.max_min_sinr_db, atol=0.05, rtol=0)

    parameters = {"solver": solver, "sinr_floor_db": floor_db}
    floored = runs_of(parameters=parameters, drops=20, channel=channel)
    assert_certified(floored, floor_db, tolerance_db=0.05)
    np.testing.assert_allclose(floored.sensing_snr_db, expected.sensing_bound_db, atol=0.05, rtol=0)


@pytest.mark.parametrize("floor_db", [None, 60])
def test_a_thousand_aps_end_at_their_certificates(floor_db):
    network = {"aps": 1001, "users": 16, "antennas": 8}
    runs = runs_of(parameters={"sinr_floor_db": floor_db}, drops=1, network=network)
    assert_certified(runs, floor_db)


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize(
    ("network", "floor_db"),
    [
        ({}, 10),
        ({"aps": 9, "antennas": 4, "targets": 3}, 10),
        ({"users": 8, "antennas": 2}, -10),
    ],
)
def test_urban_channels_end_at_their_certificates(name, network, floor_db):
    scenario = {"drops": 10, "network": network, "channel": {"model": "umi"}}
    assert_certified(runs_of(name, **scenario))
    assert_certified(runs_of(name, {"sinr_floor_db": floor_db}, **scenario), floor_db)


def test_float32_messages_keep_a_very_high_floor():
    channel = {"model": "umi", "power_dbm": 70}
    assert_certified(runs_of(parameters={"sinr_floor_db": 60}, drops=10, channel=channel), 60)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("network", [{}, {"aps": 11, "antennas": 3}, {"targets": 2}])
def test_subspace_equals_centralized(network, mode):
    first, second = (runs_of(name, MODES[mode], network=network) for name in BOTH)
    assert set(first.status) == set(second.status) == {"ok"}
    np.testing.assert_allclose(first[SCORES], second[SCORES], atol=0.05, rtol=0)


@pytest.mark.parametrize(
    ("name", "antennas", "targets", "up", "down"),
    [
        ("centralized", 10, 1, 140, 140),
        ("centralized", 64, 1, 896, 896),
        ("centralized", 3, 1, 42, 42),
        ("centralized", 10, 0, 120, 120),
        ("subspace", 10, 1, 49, 98),
        ("subspace", 64, 1, 49, 98),
        ("subspace", 3, 1, 33, 42),
        ("subspace", 1, 1, 13, 14),
        ("subspace", 10, 0, 36, 72),
        ("subspace", 10, 3, 81, 162),
    ],
)
def test_scalars_per_ap(name, antennas, targets, up, down):
    run = runs_of(name, drops=1, network={"antennas": antennas, "targets": targets}).iloc[0]
    assert (run.status, run.rounds) == ("ok", 1)
    assert (run.scalars_up, run.scalars_down) == (3 * up, 3 * down)


def test_no_protocol_beats_a_bound():
    rivals = [{"name": "splitopt", "sinr_floor_db": 10}, "jointopt", "mr", "central_rzf", "stripe"]
    runs = run_inline(*rivals, drops=5).runs
    sinr_bounds = runs_of(drops=5).sinr_bound_db.to_numpy()
    assert (runs.min_sinr_db <= sinr_bounds[runs["drop"]]).all()
    for floor_db in (0, 9.99):
        bounds = runs_of(parameters={"sinr_floor_db": floor_db}, drops=5).sensing_bound_db
        above = runs[runs.min_sinr_db >= floor_db]
        assert len(above) >= 10
        assert (above.sensing_snr_db <= bounds.to_numpy()[above["drop"]]).all()


@pytest.mark.parametrize("solver", ["dual", "cvxpy"])
def test_a_floor_out_of_reach_gives_the_best_sinr_there_is(solver):
    runs = runs_of(parameters={"sinr_floor_db": 40, "solver": solver})
    assert set(runs.status) == {"floor_unmet"}
    assert runs.sensing_bound_db.isna().all()
    np.testing.assert_allclose(runs.min_sinr_db, runs_of().sinr_bound_db, atol=0.01, rtol=0)


def test_a_solver_failure_fails_its_own_run_alone(monkeypatch):
    import cvxpy

    solve, calls = cvxpy.Problem.solve, []

    def fail_once(*arguments, **options):
        calls.append(1)
        if len(calls) == 1:
            raise cvxpy.SolverError("no progress")
        return solve(*arguments, **options)

    monkeypatch.setattr(cvxpy.Problem, "solve", fail_once)
    runs = runs_of(parameters={"solver": "cvxpy"})
    assert list(runs.status) == ["failed", "ok", "ok"]
    assert "Clarabel failed: no progress" in runs.reason[0]


def test_bounds_that_do_not_close_are_reported(monkeypatch):
    monkeypatch.setattr(dual, "MAX_MIN_STEPS", 1)
    monkeypatch.setattr(modes, "MAX_FALLBACK_SIZE", 0)
    runs = runs_of()
    assert set(runs.status) == {"not_converged"}
    assert (runs.sinr_bound_db - runs.min_sinr_db).between(0.01, 3).all()


@pytest.mark.parametrize("name", BOTH)
def test_with_no_target_every_mode_is_max_min(name):
    best = runs_of(name, network={"targets": 0})
    assert_certified(best)
    for mode in ("floor", "trade-off"):
        runs = runs_of(name, MODES[mode], network={"targets": 0})
        assert list(runs.min_sinr_db) == list(best.min_sinr_db)
        assert runs[["sensing_snr_db", "sensing_bound_db"]].isna().all(axis=None)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", BOTH)
def test_units_change_nothing(name, mode, tmp_path):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((2, 3, 5, 6, 2)) @ [1, 1j]
    rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
    results = []
    for amplitude, power in ((1, 1), (1e-7, 1), (1, 40)):
        path = tmp_path / f"{len(results)}.npz"
        np.savez(
            path,
            H=amplitude * rows[:, :, :4],
            steering=rows[:, :, 4:],
            noise_power=0.01 * amplitude**2 * power,
            sensing_gain=0.5 * amplitude**2,
            max_power=power,
        )
        runs = runs_of(name, MODES[mode], drops=2, channel=from_file(path))
        assert set(runs.status) == {"ok"}
        results.append(runs[[*SCORES, "sinr_bound_db", "sensing_bound_db"]])
    for scaled in results[1:]:
        np.testing.assert_allclose(scaled, results[0], atol=0.01, rtol=0)


@pytest.mark.parametrize("model", ["paper", "umi"])
@pytest.mark.parametrize("number_format", ["float16", "bfp8", "bfp2"])
@pytest.mark.parametrize("name", BOTH)
def test_coarse_numbers_cost_sinr_but_never_break_the_power_limit(name, number_format, model):
    scenario = {"fronthaul": {"number_format": number_format}, "channel": {"model": model}}
    runs = runs_of(name, **scenario)
    assert set(runs.status) == {"ok"}
    assert (runs.min_sinr_db < runs.sinr_bound_db).all()
    assert set(runs_of(name, MODES["floor"], **scenario).status) <= {"ok", "floor_unmet"}


@pytest.mark.parametrize("name", BOTH)
def test_with_every_message_lost_the_aps_split_their_power_alone(name):
    runs = runs_of(name, fronthaul={"loss": 1.0})
    assert set(runs.status) == {"not_converged"}
    alone = runs_of("fixed_split", {"power_split": 0.5})
    np.testing.assert_allclose(runs[SCORES], alone[SCORES], atol=1e-6)


@pytest.mark.parametrize("name", BOTH)
def test_the_server_solves_over_the_aps_it_heard(name, tmp_path):
    # The lost AP reaches no user, so the others' optimum is the network's.
    channel = np.random.default_rng(0).standard_normal((2, 3, 4, 6, 2)) @ [1, 1j]
    channel[:, 1] = 0
    np.savez(tmp_path / "h.npz", H=channel, noise_power=0.01, max_power=1.0)
    fronthaul = {"links": {"cs-ap1": {"loss": 1.0}}}
    runs = runs_of(name, drops=2, channel=from_file(tmp_path / "h.npz"), fronthaul=fronthaul)
    assert_certified(runs)
    assert set(runs.reason) == {"solved over 2 of the 3 APs"}


@pytest.mark.parametrize("name", BOTH)
def test_random_loss_fails_no_run(name):
    runs = runs_of(name, drops=20, fronthaul={"loss": 0.15})
    assert set(runs.status) <= {"ok", "not_converged"}
    gaps = runs.sinr_bound_db - runs.min_sinr_db
    assert 0 <= gaps.min() < 0.01 < 1 < gaps.max()


@pytest.mark.parametrize(
    ("parameters", "network", "reason"),
    [
        ({}, {"serving_aps": 1, "users": 129}, "at most 128 users"),
        ({"solver": "cvxpy"}, {"aps": 200, "users": 16, "antennas": 8}, "too large"),
        ({}, {"users": 1024}, "1024 users on 30 antennas would take minutes"),
    ],
)
def test_networks_that_do_not_apply(parameters, network, reason):
    run = runs_of(parameters=parameters, drops=1, network=network).iloc[0]
    assert run.status == "inapplicable"
    assert reason in run.reason


def test_a_floor_and_a_tradeoff_together_are_refused():
    with pytest.raises(ValidationError, match="not both"):
        Optimum.Parameters(sinr_floor_db=10, tradeoff=0.5)


def test_the_protocols_import_no_solver():
    code = (
        "import sys; from cfisac_ray.algorithms.optimum import centralized, subspace;"
        "sys.exit(bool({'numba', 'cvxpy', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
