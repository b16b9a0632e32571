"""The optimum's protocols under estimation error and clusters, with their bounds and gaps."""

import numpy as np
import pytest
from support import cfisac, run_inline

import cfisac_ray
from cfisac_ray import InputError

AWARE = {"name": "centralized", "label": "aware", "error_aware": True}
NOISY = {"channel": {"csi_nmse_db": -10}}
BOOK = {
    "channel": {"model": "book", "pilots": {"length": 3}},
    "network": {"aps": 13, "antennas": 3, "users": 5, "clusters": "pilots"},
}
# Six APs or more serve nobody.
IDLE = {
    "channel": {"model": "umi", "csi_nmse_db": -15},
    "network": {"aps": 10, "antennas": 4, "users": 3, "serving_aps": 1},
}
BYTES = ("bytes_up", "bytes_down")
RIVALS = ["mr", "local_rzf", "local_mmse", "central_rzf", "subspace", "p_mmse"]


def by_run(results, protocol, column):
    return results.runs[results.runs.protocol == protocol][column].to_numpy()


def assert_closed(bound, score):
    assert ((bound - score >= -1e-4) & (bound - score <= 0.011)).all()


@pytest.mark.parametrize("scenario", [NOISY, BOOK, IDLE])
def test_it_reaches_its_bounds_and_no_protocol_beats_them(scenario):
    scenario = scenario | {"drops": 3, "realizations": 2, "seed": 4}
    results = run_inline(AWARE, *RIVALS, **scenario)
    assert set(results.runs.status) == {"ok"}
    top = by_run(results, "aware", "sinr_bound_db")
    assert_closed(top, by_run(results, "aware", "expected_min_sinr_db"))

    sinrs = np.array([by_run(results, name, "expected_min_sinr_db") for name in RIVALS])
    snrs = np.array([by_run(results, name, "sensing_snr_db") for name in RIVALS])
    assert (sinrs <= top).all()
    floor_db = float(min(np.median(sinrs), top.min() - 0.1))
    floored = run_inline(AWARE | {"sinr_floor_db": floor_db}, **scenario).runs
    assert set(floored.status) == {"ok"}
    assert (floored.expected_min_sinr_db >= floor_db - 0.001).all()
    assert_closed(floored.sensing_bound_db, floored.sensing_snr_db)
    assert (snrs <= floored.sensing_bound_db.to_numpy())[sinrs >= floor_db].all()


@pytest.mark.parametrize("scenario", [NOISY, BOOK, IDLE])
def test_the_iterative_protocols_do_not_beat_the_bounds_either(scenario):
    scenario = scenario | {"drops": 2, "seed": 5}
    top = run_inline(AWARE, **scenario).runs.sinr_bound_db.to_numpy()
    floor = {"sinr_floor_db": float(top.min() - 6)}
    rivals = [
        "wmmse",
        {"name": "stripe", "error_aware": True, **floor},
        {"name": "cordis_split", "variant": "repaired", **floor},
        {"name": "cordis_admm", "variant": "repaired", "max_iterations": 30, **floor},
    ]
    runs = run_inline(*rivals, **scenario).runs.query("status != 'inapplicable'")
    assert runs.protocol.nunique() >= 3
    assert (runs.expected_min_sinr_db <= top[runs["drop"]]).all()
    # The bound is for a floor just under theirs, which they may miss by a rounding.
    lower_db = floor["sinr_floor_db"] - 0.02
    bound = run_inline(AWARE | {"sinr_floor_db": lower_db}, **scenario).runs.sensing_bound_db
    met = runs[runs.expected_min_sinr_db >= lower_db]
    assert len(met) and (met.sensing_snr_db <= bound.to_numpy()[met["drop"]]).all()


def test_a_hundred_aps_with_forty_users_end_at_their_certificates():
    scenario = {
        "channel": {"model": "book", "pilots": {"length": 10}},
        "network": {"aps": 101, "antennas": 4, "users": 40, "clusters": "pilots"},
    }
    runs = run_inline(
        AWARE, AWARE | {"label": "floor", "sinr_floor_db": 15}, drops=1, **scenario
    ).runs
    assert list(runs.status) == ["ok", "ok"]
    assert_closed(runs.sinr_bound_db[0], runs.expected_min_sinr_db[0])
    assert_closed(runs.sensing_bound_db[1], runs.sensing_snr_db[1])


def test_the_floor_concerns_the_expected_sinr():
    floor = {"sinr_floor_db": 5}
    results = run_inline(AWARE | floor, {"name": "centralized"} | floor, drops=6, **NOISY)
    assert by_run(results, "aware", "min_sinr_db").min() < 4.9
    assert by_run(results, "aware", "floor_met").all()
    assert set(by_run(results, "centralized", "status")) == {"floor_unmet"}
    (reason,) = run_inline(AWARE | {"sinr_floor_db": 30}, drops=1, **NOISY).runs.reason
    assert reason == "the expected SINR is under the floor of 30 dB"


def test_the_printed_table_shows_the_expected_sinr(tmp_path):
    options = "--backend", "inline", "--no-report", "--set", "drops=1", "--out", tmp_path
    unwrapped = " ".join(cfisac("run", "estimation-error", *options).output.split())
    assert "in expected_min_sinr_db, which that optimum maximises" in unwrapped


def test_with_perfect_knowledge_it_is_the_plain_optimum():
    results = run_inline(AWARE, "centralized", drops=2)
    for column in ("min_sinr_db", "sinr_bound_db"):
        assert list(by_run(results, "aware", column)) == list(
            by_run(results, "centralized", column)
        )


@pytest.mark.parametrize(("scenario", "scalars"), [(NOISY, 3 * 6), (BOOK, 12 * 5 * 3 * 3)])
def test_statistics_travel_once_a_drop(scenario, scalars):
    results = run_inline(AWARE, "centralized", drops=1, realizations=3, **scenario)
    more = by_run(results, "aware", "scalars_up") - by_run(results, "centralized", "scalars_up")
    assert list(more) == [scalars, 0, 0]
    assert list(by_run(results, "aware", "rounds")) == [2, 1, 1]
    more = sum(by_run(results, "aware", c) - by_run(results, "centralized", c) for c in BYTES)
    assert list(by_run(results, "aware", "statistics_bytes")) == list(more)


@pytest.mark.parametrize("fronthaul", [{"loss": 0.08}, {"loss": 1.0}, {"number_format": "bfp2"}])
@pytest.mark.parametrize("scenario", [BOOK, IDLE])
def test_loss_and_coarse_numbers_fail_no_run(scenario, fronthaul):
    protocols = AWARE, AWARE | {"label": "floor", "sinr_floor_db": -5}, "subspace", "central_rzf"
    results = run_inline(*protocols, drops=2, realizations=3, fronthaul=fronthaul, **scenario)
    assert set(results.runs.status) <= {"ok", "not_converged", "floor_unmet"}
    gaps = by_run(results, "aware", "sinr_bound_db") - by_run(
        results, "aware", "expected_min_sinr_db"
    )
    assert gaps.min() >= 0
    assert gaps.max() > 0.1


def test_lost_statistics_are_sent_again():
    scenario = {"network": {"aps": 3, "users": 2}, "fronthaul": {"loss": 0.1}, **NOISY}
    runs = run_inline(AWARE, drops=30, realizations=2, **scenario).runs
    whole = runs[(runs.lost == 0) & (runs.realization > 0)]
    assert (whole.statistics_bytes > 0).any()
    assert_closed(whole.sinr_bound_db, whole.expected_min_sinr_db)


@pytest.mark.parametrize("parameters", [{}, {"sinr_floor_db": 5}, {"solver": "cvxpy"}])
def test_subspace_equals_centralized_under_clusters(parameters):
    protocols = [{"name": name} | parameters for name in ("centralized", "subspace")]
    runs = run_inline(*protocols, drops=2, network={"serving_aps": 2}).runs
    assert set(runs.status) == {"ok"}
    if "sinr_floor_db" in parameters:
        assert_closed(runs.sensing_bound_db, runs.sensing_snr_db)
    else:
        assert_closed(runs.sinr_bound_db, runs.min_sinr_db)
    # 12 links and 3 sensing columns, of 10 and of 7 complex numbers.
    assert list(runs.scalars_down) == [300, 300, 210, 210]


@pytest.mark.parametrize("protocol", [{"name": "subspace"}, AWARE])
def test_each_user_gets_its_own_floor(protocol):
    floors = [0, 3, 12, 12, 6.5, 9]
    scenario = {"drops": 2, "channel": {"csi_nmse_db": -20 if protocol is AWARE else None}}
    results = run_inline(protocol | {"sinr_floor_db": floors}, **scenario)
    assert set(results.runs.status) == {"ok"}
    assert_closed(results.runs.sensing_bound_db, results.runs.sensing_snr_db)
    sinrs = results.users.expected_sinr_db.to_numpy().reshape(2, 6)
    assert (sinrs >= np.array(floors) - 0.001).all()
    assert sinrs[:, 0].max() < 11
    run = run_inline(protocol | {"sinr_floor_db": [*floors[:5], 30]}, **scenario).runs.iloc[0]
    assert run.status == "floor_unmet" and "under its floor" in run.reason


@pytest.mark.parametrize(("weights", "shares"), [(None, [0.5, 0.5]), ([3, 1], [0.75, 0.25])])
def test_a_sum_of_targets_is_scored_and_bounded_with_its_weights(weights, shares):
    protocol = {
        "name": "centralized",
        "sinr_floor_db": 10,
        "sensing": "sum",
        "target_weights": weights,
    }
    results = run_inline(protocol, drops=3, network={"targets": 2})
    snrs = 10 ** (results.targets.snr_db.to_numpy().reshape(3, 2) / 10)
    np.testing.assert_allclose(results.runs.weighted_sensing_snr_db, 10 * np.log10(snrs @ shares))
    assert_closed(results.runs.sensing_bound_db, results.runs.weighted_sensing_snr_db)


def test_gaps_use_the_optimum_of_the_same_problem(tmp_path):
    floor = {"sinr_floor_db": 0}
    protocols = [
        "centralized",
        AWARE,
        "local_mmse",
        {"name": "centralized", "label": "sum", "sensing": "sum"} | floor,
        {"name": "centralized", "label": "plain floor"} | floor,
        AWARE | {"label": "aware floor"} | floor,
        AWARE | {"label": "list", "sinr_floor_db": [0, 1, 2, 3, 4, 5]},
        {"name": "splitopt"} | floor,
    ]
    scenario = {"protocols": protocols, "drops": 2, "network": {"targets": 2}, **NOISY}
    cfisac_ray.run(scenario, backend="inline", out=tmp_path)
    results = cfisac_ray.load(tmp_path)
    summary = results.summary.set_index("protocol")
    assert list(summary.sinr_gap_to[:3]) == ["centralized", "aware", "aware"]
    assert list(summary.sensing_gap_to[3:]) == [
        "sum",
        "plain floor",
        "aware floor",
        "list",
        "aware floor",
    ]
    gaps = by_run(results, "aware", "sinr_bound_db") - by_run(
        results, "local_mmse", "expected_min_sinr_db"
    )
    assert summary.sinr_gap_db["local_mmse"] == pytest.approx(gaps.mean())
    gaps = by_run(results, "sum", "sensing_bound_db") - by_run(
        results, "sum", "weighted_sensing_snr_db"
    )
    assert summary.sensing_gap_db["sum"] == pytest.approx(gaps.mean())


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"sinr_floor_db": [1, 2]}, "sinr_floor_db: it lists 2 values, but network.users is 6"),
        ({"sinr_floor_db": []}, "sinr_floor_db: .* at least 1"),
        ({"sinr_floor_db": [1, 2, 300]}, r"^[^\n]*sinr_floor_db\[2\]: must be less than[^\n]*$"),
        ({"sinr_floor_db": 300}, r"^[^\n]*sinr_floor_db: must be less than[^\n]*$"),
        ({"sinr_floor_db": "high"}, r"^[^\n]*sinr_floor_db: must be a valid number[^\n]*$"),
        ({"sensing": "sum"}, "needs sinr_floor_db or tradeoff"),
        ({"sinr_floor_db": 1, "target_weights": [1]}, 'needs sensing = "sum"'),
        ({"tradeoff": 0, "sensing": "sum", "target_weights": [0]}, "a weight above 0"),
        ({"tradeoff": 0, "sensing": "sum", "target_weights": [1, 1]}, "network.targets is 1"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(InputError, match=message):
        run_inline({"name": "centralized"} | parameters, drops=1)
