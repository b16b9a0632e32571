"""SplitOpt and its fixed-split baseline, run whole."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import reference, run_inline

from cfisac_ray import SplitOpt
from cfisac_ray.radio.drop import complex_normal

SCORES = ["min_sinr_db", "sensing_snr_db"]


def authors_channels():
    return {"model": "file", "path": str(reference("full_rank.npz"))}


def scores(results):
    return results.runs[SCORES].to_numpy(float)


def with_access_point(access_point):
    return type("Changed", (SplitOpt,), {"access_point": access_point})


@pytest.mark.parametrize("solver", ["exact", "gradient", "cvxpy"])
def test_every_drop_matches_the_authors_code(solver):
    seen = {"alpha": {}, "delta": {}, "rho": {}}

    class Watched(SplitOpt.access_point):
        def receive(self, message):
            answer = super().receive(message)
            values = {"rho": message.value}
            if answer is not None:
                values = {"alpha": answer.amplitude, "delta": answer.sensing_change}
            for name, value in values.items():
                seen[name].setdefault(self.local.index, []).append(value)
            return answer

    protocol = {"name": with_access_point(Watched), "solver": solver}
    results = run_inline(protocol, channel=authors_channels())
    expected = pd.read_csv(reference("full_rank_expected.csv"))
    assert set(results.runs.status) == {"ok"}
    np.testing.assert_allclose(
        scores(results), expected[[f"splitopt_{name}" for name in SCORES]], atol=0.02
    )
    for name, tolerance in {"alpha": 1e-5, "delta": 1e-5, "rho": 0.005}.items():
        for ap in range(3):
            np.testing.assert_allclose(
                seen[name][ap], expected[f"splitopt_{name}_{ap}"], atol=tolerance
            )


def test_counts_and_that_the_metric_round_changes_nothing():
    both, one = (
        run_inline({"name": "splitopt", "exchange_metric": exchange}, drops=5)
        for exchange in (True, False)
    )
    counts = ["rounds", "scalars_up", "scalars_down"]
    assert (both.runs[counts] == [2, 3 * 3, 3 * 2]).all(axis=None)
    assert (one.runs[counts] == [1, 3 * 2, 3 * 1]).all(axis=None)
    np.testing.assert_array_equal(scores(both), scores(one))


def test_a_fixed_split_sends_nothing_and_its_sinr_follows_the_split():
    low, high = (run_inline({"name": "fixed_split", "power_split": s}, drops=5) for s in (0.2, 0.8))
    assert not low.runs[["scalars_up", "scalars_down"]].any(axis=None)
    np.testing.assert_allclose(high.runs.min_sinr_db - low.runs.min_sinr_db, 10 * np.log10(4))


def test_a_floor_out_of_reach_gives_the_users_all_the_power():
    results = run_inline({"name": "splitopt", "sinr_floor_db": 40}, drops=5)
    assert set(results.runs.status) == {"floor_unmet"}
    everything = run_inline({"name": "fixed_split", "power_split": 1}, drops=5)
    np.testing.assert_allclose(scores(results), scores(everything))


def test_cheap_slack_gives_up_the_floor_for_sensing():
    soft = run_inline({"name": "splitopt", "slack_penalty": 0.1}, drops=5).runs
    assert set(soft.status) == {"floor_unmet"}
    assert (soft.sensing_snr_db > run_inline("splitopt", drops=5).runs.sensing_snr_db).all()


@pytest.mark.parametrize("name", ["splitopt", "fixed_split"])
@pytest.mark.parametrize(
    ("network", "advice"), [({"antennas": 6}, "jointopt"), ({"serving_aps": 1}, "serving_aps")]
)
def test_inapplicable_networks(name, network, advice):
    runs = run_inline(name, drops=2, network=network).runs
    assert set(runs.status) == {"inapplicable"}
    assert runs.reason.str.contains(advice).all()


def test_several_targets_or_none():
    several = run_inline({"name": "splitopt", "sinr_floor_db": 14}, drops=5, network={"targets": 3})
    np.testing.assert_allclose(several.runs.min_sinr_db, 14, atol=1e-4)
    none, everything = (
        run_inline(name, drops=5, network={"targets": 0}).runs
        for name in ("splitopt", "fixed_split")
    )
    assert (none.min_sinr_db > 15).all()
    np.testing.assert_allclose(none.min_sinr_db, everything.min_sinr_db)


def test_the_server_does_not_count_on_an_ap_of_low_rank(tmp_path):
    rng = np.random.default_rng(0)
    channel = complex_normal(rng, (4, 3, 2, 8))
    channel[:, 0, 1] = channel[:, 0, 0]
    # At the weak AP the target lies where no user's beam goes, so serving users only costs it.
    channel[:, 0, :, 0] = 0
    steering = np.zeros((4, 3, 1, 8), complex)
    steering[..., 0] = 1
    powers = {"noise_power": 0.01, "max_power": 1.0, "sensing_gain": 0.5}
    np.savez(tmp_path / "twins.npz", H=channel, steering=steering, **powers)
    results = run_inline("splitopt", channel={"model": "file", "path": str(tmp_path / "twins.npz")})
    np.testing.assert_allclose(results.runs.min_sinr_db, 15, atol=1e-4)


def test_the_floor_holds_with_other_beams():
    class Uneven(SplitOpt.access_point):
        def user_beams(self):
            return 7 * super().user_beams() * np.linspace(1, 1.3, 6)

        def sensing_beams(self):
            return np.repeat(super().sensing_beams(), 2, axis=1)

    runs = run_inline({"name": with_access_point(Uneven), "sinr_floor_db": 14}, drops=5).runs
    np.testing.assert_allclose(runs.min_sinr_db, 14, atol=1e-4)
    assert (runs.mean_sinr_db > 15).all()


def test_an_overridden_metric_sets_the_share_that_the_beams_see():
    shares = {}

    class ByIndex(SplitOpt.access_point):
        def metric(self):
            return self.local.index + 1

        def user_beams(self):
            shares[self.local.index] = self.share
            return super().user_beams()

    run_inline(with_access_point(ByIndex), drops=1)
    assert shares == pytest.approx({0: 1 / 6, 1: 2 / 6, 2: 3 / 6})


def test_beams_of_the_wrong_shape_are_named():
    class Transposed(SplitOpt.access_point):
        def user_beams(self):
            return self.local.channel.conj()

    runs = run_inline(with_access_point(Transposed), drops=1).runs
    assert runs.status[0] == "failed"
    assert "user_beams() must have shape (10, 6)" in runs.reason[0]


def test_loss_costs_sensing_but_never_the_floor():
    lossless = run_inline({"name": "splitopt", "sinr_floor_db": 12}, drops=40).runs
    lossy = run_inline({"name": "splitopt", "sinr_floor_db": 12}, drops=40, fronthaul={"loss": 0.3})
    assert (lossy.runs.min_sinr_db > 11.999).all()
    assert lossy.runs.sensing_snr_db.mean() < lossless.sensing_snr_db.mean() - 0.5


def test_with_no_answer_an_ap_gives_the_users_all_its_power():
    results = run_inline("splitopt", drops=3, fronthaul={"loss": 1})
    assert set(results.runs.status) == {"not_converged"}
    everything = run_inline({"name": "fixed_split", "power_split": 1}, drops=3)
    np.testing.assert_allclose(scores(results), scores(everything))


@pytest.mark.parametrize("number_format", ["float16", "bfp2"])
@pytest.mark.parametrize("model", ["paper", "umi"])
def test_narrow_number_formats(number_format, model):
    scenario = {"drops": 10, "channel": {"model": model}}
    coarse = run_inline("splitopt", fronthaul={"number_format": number_format}, **scenario)
    np.testing.assert_allclose(
        scores(coarse), scores(run_inline("splitopt", **scenario)), atol=0.05
    )


def test_it_needs_no_compiler_and_no_solver_library():
    code = (
        "import sys, cfisac_ray.algorithms.splitopt.protocol; from cfisac_ray import JointOpt;"
        "from cfisac_ray.algorithms.splitopt.power_split import solve_power_split;"
        "solve_power_split([1.0], [-1.0], 0.5);"
        "print({'numba', 'cvxpy', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
