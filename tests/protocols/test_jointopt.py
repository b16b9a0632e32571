"""JointOpt, run whole."""

import numpy as np
import pytest
from support import reference, run_inline

from cfisac_ray import JointOpt
from cfisac_ray.algorithms.jointopt.local_exact import ExactLocalSolver
from cfisac_ray.radio.drop import complex_normal

SCORES = ["min_sinr_db", "sensing_snr_db"]
USERS = 6


def from_file(path):
    return {"model": "file", "path": str(path)}


def run(parameters=None, **scenario):
    return run_inline({"name": "jointopt", **(parameters or {})}, **scenario).runs


def scores(runs):
    return runs[SCORES].to_numpy(float)


@pytest.mark.parametrize(
    ("name", "parameters", "sinr_db", "sensing_db", "iterations"),
    [
        ("full_rank", {"tradeoff": 0.3}, 4.09, 20.20, 8.65),
        ("full_rank", {"tradeoff": 0.6}, 6.03, 14.45, 6.4),
        ("full_rank", {"tradeoff": 0.9}, 6.12, 12.18, 6.65),
        ("full_rank", {"variant": "printed"}, -6.33, 21.59, 1),
        ("low_rank", {"tradeoff": 0.3}, 1.41, 26.85, 24.0),
        ("low_rank", {"tradeoff": 0.6}, 5.04, 25.72, 18.05),
        ("low_rank", {"tradeoff": 0.9}, 6.28, 23.07, 4.8),
        ("low_rank", {"variant": "printed"}, -6.6, 26.99, 25),
    ],
)
def test_means_on_the_authors_channels(name, parameters, sinr_db, sensing_db, iterations):
    """The expected values come from separate implementations of the same rules."""
    runs = run(parameters, channel=from_file(reference(f"{name}.npz")))
    assert scores(runs).mean(axis=0) == pytest.approx([sinr_db, sensing_db], abs=0.3)
    assert runs.rounds.mean() - 1 == pytest.approx(iterations, abs=0.5)


def test_both_solvers_give_one_result():
    scenario = {"drops": 1, "network": {"users": 4, "antennas": 5, "targets": 2}}
    exact, cvxpy = (run({"solver": s, "max_iterations": 5}, **scenario) for s in ("exact", "cvxpy"))
    np.testing.assert_allclose(scores(exact), scores(cvxpy), atol=0.02)


@pytest.mark.parametrize(
    ("parameters", "extra"),
    [({}, 0), ({"share": "gain"}, USERS), ({"target_weights": "gain"}, 2)],
)
def test_counts(parameters, extra):
    runs = run(parameters, drops=10, network={"targets": 2})
    iterations = runs.rounds - 1
    assert (runs.scalars_up == 3 * (USERS + extra + iterations * (USERS + 1))).all()
    assert (runs.scalars_down == 3 * (extra + iterations * (USERS + 1))).all()
    # The paper's channels have equal gains, so exchanging them changes nothing.
    plain = run(drops=10, network={"targets": 2})
    np.testing.assert_allclose(scores(runs), scores(plain), atol=0.01)


def test_the_cap_ends_a_run_that_is_still_scored():
    runs = run({"max_iterations": 2}, drops=3)
    assert set(runs.status) == {"not_converged"}
    assert set(runs.rounds) == {3}
    assert np.isfinite(scores(runs)).all()


@pytest.mark.parametrize(
    "protocol",
    [
        {"name": "jointopt"},
        {"name": "jointopt", "share": "gain", "target_weights": "gain"},
        {"name": "splitopt", "user_regularisation": 0.01, "sensing_regularisation": 0.01},
        {"name": "splitopt", "slack_penalty": 0.5},
        {"name": "fixed_split"},
    ],
)
def test_units_do_not_matter(protocol):
    plain, weak, faint = (
        scores(run_inline(protocol, drops=5, channel=channel).runs)
        for channel in (
            {},
            {"channel_scale": 1e-7, "noise_power": 1e-16, "sensing_gain": 0.5e-14},
            {"max_power": 1e-7, "noise_power": 1e-9},
        )
    )
    np.testing.assert_allclose(weak, plain, atol=0.01)
    np.testing.assert_allclose(faint, plain, atol=0.01)


def test_path_loss_needs_shares_by_gain_and_gets_them_unasked():
    scenario = {"drops": 30, "channel": {"model": "umi"}}
    by_gain = run({"share": "gain", "target_weights": "gain"}, **scenario)
    assert by_gain.min_sinr_db.mean() > 0
    assert by_gain.min_sinr_db.mean() > run({"share": "equal"}, **scenario).min_sinr_db.mean() + 10
    np.testing.assert_array_equal(scores(run(**scenario)), scores(by_gain))


def test_the_weights_are_each_aps_part_of_the_gains():
    weights = {}

    class Watched(JointOpt.access_point):
        def local_solver(self, problem):
            solver = super().local_solver(problem)
            key, reweigh = self.local.index, solver.reweigh

            def watch(shares, target_weights):
                weights[key] = shares, target_weights, self.local
                reweigh(shares, target_weights)

            solver.reweigh = watch
            return solver

    protocol = type("Changed", (JointOpt,), {"access_point": Watched})
    run_inline(protocol, drops=1, channel={"model": "umi"}, network={"targets": 2})
    shares, target_weights, views = zip(*weights.values(), strict=True)
    gains = np.array([np.linalg.norm(view.channel, axis=1) ** 2 for view in views])
    echoes = np.array([view.sensing_gain for view in views])
    np.testing.assert_allclose(shares, gains / gains.sum(axis=0), rtol=1e-5)
    np.testing.assert_allclose(target_weights, echoes / echoes.mean(axis=0), rtol=1e-5)


@pytest.mark.parametrize("model", ["paper", "umi"])
@pytest.mark.parametrize("targets", [0, 3])
def test_several_targets_or_none(model, targets):
    runs = run(drops=10, network={"targets": targets}, channel={"model": model})
    assert set(runs.status) <= {"ok", "not_converged"}
    assert runs.min_sinr_db.mean() > 0
    assert runs.sensing_snr_db.notna().all() == bool(targets)


@pytest.mark.parametrize("tradeoff", [0, 0.6, 1])
@pytest.mark.parametrize("share", ["equal", "gain"])
def test_degenerate_channels_fail_no_run(tmp_path, tradeoff, share):
    rng = np.random.default_rng(0)
    channel = complex_normal(rng, (3, 2, 3, 4))
    channel[0, 0] = 0
    channel[1, :, 0] = 0
    channel[2, :, 1] = channel[2, :, 0]
    steering = np.full((3, 2, 1, 4), 0.5 + 0j)
    powers = {"noise_power": 0.01, "max_power": 1.0, "sensing_gain": 0.5}
    np.savez(tmp_path / "corners.npz", H=channel, steering=steering, **powers)
    runs = run({"tradeoff": tradeoff, "share": share}, channel=from_file(tmp_path / "corners.npz"))
    assert set(runs.status) <= {"ok", "not_converged"}


def test_clusters_are_refused():
    assert set(run(drops=1, network={"serving_aps": 1}).status) == {"inapplicable"}


@pytest.mark.parametrize("name", ["full_rank", "low_rank"])
def test_thirty_percent_loss_costs_under_a_decibel(name):
    channel = from_file(reference(f"{name}.npz"))
    lossless, lossy = (run(channel=channel, fronthaul={"loss": loss}) for loss in (0, 0.3))
    assert lossy.min_sinr_db.mean() == pytest.approx(lossless.min_sinr_db.mean(), abs=1)
    assert (lossy.min_sinr_db[lossy.status == "ok"] > 0).all()


def test_shares_by_gain_survive_loss():
    scenario = {"drops": 30, "channel": {"model": "umi"}}
    lossless, lossy = (run(fronthaul={"loss": loss}, **scenario) for loss in (0, 0.3))
    assert lossy.min_sinr_db.mean() > lossless.min_sinr_db.mean() - 1.5


def test_with_no_answer_the_start_is_scored():
    runs = run(drops=3, fronthaul={"loss": 1})
    assert set(runs.status) == {"not_converged"}
    start = run_inline({"name": "fixed_split", "power_split": 0.5}, drops=3).runs
    np.testing.assert_allclose(scores(runs), scores(start))


def test_the_others_agree_without_an_ap_that_was_never_heard():
    runs = run(drops=5, fronthaul={"links": {"cs-ap0": {"silent_from_round": 1}}})
    assert set(runs.status) == {"ok"}


@pytest.mark.parametrize("model", ["paper", "umi"])
def test_narrow_number_formats(model):
    full, half, coarsest = (
        run(drops=20, channel={"model": model}, fronthaul={"number_format": number_format})
        for number_format in ("float32", "float16", "bfp2")
    )
    assert scores(half).mean(axis=0) == pytest.approx(scores(full).mean(axis=0), abs=0.2)
    assert set(coarsest.status) <= {"ok", "not_converged"}


def test_the_server_recovers_each_aps_target_and_records_the_residual():
    targets, recorded = [], []

    class Solver(ExactLocalSolver):
        def step(self, *arguments):
            answer = super().step(*arguments)
            targets.append(answer[0])
            return answer

    class Watched(JointOpt):
        class access_point(JointOpt.access_point):
            def local_solver(self, problem):
                return Solver(problem)

        class server(JointOpt.server):
            def record(self, gamma, residual):
                recorded.append((gamma, residual))

    run_inline(Watched, drops=1, fronthaul={"number_format": "float64"})
    gammas, residuals = np.transpose(recorded)
    expected = np.abs(np.reshape(targets, (-1, 3)) - gammas[:, None]).max(axis=1)
    np.testing.assert_allclose(residuals, expected, atol=1e-12)
    assert residuals[-1] < 0.01 * gammas[-1]


def test_an_ap_that_falls_silent_keeps_the_run_from_being_called_converged():
    runs = run(drops=5, fronthaul={"links": {"cs-ap0": {"silent_from_round": 3}}})
    assert set(runs.status) == {"not_converged"}
