"""The summary's means, intervals, percentiles and gaps. An outage improves none of them."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, run_inline

import cfisac_ray
from cfisac_ray.results.statistics import describe

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

AT_FLOOR = {"name": "centralized", "label": "floor", "sinr_floor_db": 15}


def test_intervals_are_taken_over_drops():
    results = run_inline("mr", drops=8, realizations=5)
    means = results.runs.groupby("drop").min_sinr_db.mean()
    low, high = stats.t.interval(0.95, 7, means.mean(), stats.sem(means))
    assert results.summary.min_sinr_db_ci[0] == pytest.approx((high - low) / 2)


def test_the_summary_holds_each_protocol_against_the_right_optimum():
    at_floor = {"name": "centralized", "label": "floor"}
    sweep = {"floor.sinr_floor_db": [5, 15], "network.users": [3, 6]}
    results = run_inline("splitopt", "centralized", at_floor, drops=3, sweep=sweep)
    means = results.summary[results.summary["network.users"] == 6].set_index("protocol")
    split, best = means.loc["splitopt"], means.loc["floor"].iloc[1]
    assert (split.sinr_gap_to, split.sensing_gap_to) == ("centralized", "floor")
    assert split.sinr_gap_db == pytest.approx(
        means.sinr_bound_db["centralized"] - split.min_sinr_db
    )
    assert split.sensing_gap_db == pytest.approx(best.sensing_bound_db - split.sensing_snr_db)


@pytest.mark.parametrize("harm", [{"fronthaul": {"loss": 0.5}}, {"channel": {"csi_nmse_db": -9}}])
def test_a_harmed_optimum_does_not_lower_the_yardstick(harm):
    clean, harmed = (
        run_inline("mr", "centralized", AT_FLOOR, drops=4, **h).summary for h in ({}, harm)
    )
    for gap, score, row in (
        ("sinr_gap_db", "min_sinr_db", 1),
        ("sensing_gap_db", "sensing_snr_db", 2),
    ):
        assert list(harmed[gap] + harmed[score]) == pytest.approx([clean[score][row]] * 3, abs=0.01)
    assert harmed.sinr_gap_db[1] > 3


@pytest.mark.parametrize(
    ("mode", "gaps"),
    [({}, {"sinr"}), ({"sinr_floor_db": 15}, {"sensing"}), ({"tradeoff": 0.1}, set())],
)
def test_a_gap_is_only_to_an_optimum_of_that_score(mode, gaps):
    summary = run_inline("splitopt", "local_mmse", {"name": "centralized", **mode}, drops=2).summary
    for gap in ("sinr", "sensing"):
        assert summary[f"{gap}_gap_db"].notna().tolist() == [gap in gaps] * 3
        assert set(summary[f"{gap}_gap_to"]) == {"centralized" if gap in gaps else ""}


def test_a_gaps_interval_is_that_of_the_paired_differences():
    results = run_inline("local_rzf", "centralized", drops=7, realizations=2)
    own, best = (each.reset_index() for _, each in results.runs.groupby("variant"))
    gaps = best.sinr_bound_db - own.min_sinr_db
    means, row = gaps.groupby(own["drop"]).mean(), results.summary.iloc[0]
    low, high = stats.t.interval(0.95, 6, means.mean(), stats.sem(means))
    assert (row.sinr_gap_db, row.sinr_gap_db_ci) == pytest.approx((means.mean(), (high - low) / 2))
    assert row.sinr_gap_db_median == pytest.approx(gaps.median())


def test_a_column_with_holes_has_no_mean():
    results = run_inline({"name": "centralized", "sinr_floor_db": 20.9}, drops=10)
    assert 0 < results.runs.sensing_bound_db.isna().sum() < 10
    assert np.isnan(results.summary.sensing_bound_db[0])


def test_the_optimum_is_no_yardstick_under_a_looser_power_rule():
    results = run_inline("mr", "centralized", drops=1, network={"power_limit": "total"})
    assert results.summary.sinr_gap_db.isna().all() and results.runs.sinr_bound_db.isna().all()


def test_a_coarser_format_with_outages_is_worse_in_every_figure():
    sweep = {"fronthaul.number_format": ["bfp3", "bfp2"]}
    results = run_inline("stripe", "centralized", drops=20, sweep=sweep)
    fine, coarse = (row for _, row in results.summary.query("protocol == 'stripe'").iterrows())
    assert fine.zero_sinr == 0 and 10 < coarse.zero_sinr < 20
    for column in ("min_sinr_db", "mean_sinr_db", "min_sinr_db_median", "min_sinr_db_p5"):
        assert coarse[column] == -np.inf < fine[column]
    assert fine.sinr_gap_db < coarse.sinr_gap_db == np.inf and coarse.sinr_gap_to == "centralized"
    assert np.isnan(coarse.min_sinr_db_ci) and np.isnan(coarse.sinr_gap_db_ci)


def test_one_more_outage_never_improves_a_figure():
    results = run_inline("mr", "centralized", AT_FLOOR, drops=7, realizations=3)
    runs, before = results.runs.copy(), results.summary.iloc[0]
    scores = ["min_sinr_db", "mean_sinr_db", "sensing_snr_db"]
    signs = dict.fromkeys(scores, 1) | {"sinr_gap_db": -1, "sensing_gap_db": -1}
    # The weakest runs go first, since leaving those out would raise a mean.
    for row in runs.query("protocol == 'mr'").sort_values("min_sinr_db").index:
        runs.loc[row, scores] = -np.inf
        edited = cfisac_ray.load(results.path)
        edited.runs[scores] = runs[scores]
        after = edited.summary.iloc[0]
        for name, sign in signs.items():
            for column in (name, f"{name}_median", f"{name}_p5"):
                assert sign * after[column] <= sign * before[column]
        before = after


def test_percentiles_are_numpys_with_a_huge_number_for_infinity():
    rng = np.random.default_rng(0)
    for count in range(1, 45):
        for stand_in in (-1e200, 1e200):
            values = np.where(rng.random(count) < rng.random(), stand_in, rng.normal(size=count))
            expected = np.percentile(values, [50, 5])
            for each in (values, expected):
                each[np.abs(each) > 1e100] *= np.inf
            found = describe(values, np.arange(count))
            assert [found.median, found.p5] == pytest.approx(expected)
            assert found.infinite_share == np.isinf(values).mean()


def test_percentiles_of_a_rate_are_over_users_and_others_over_runs():
    results = run_inline("mr", "local_rzf", drops=5, realizations=20)
    by_run, by_user = results.runs.groupby("variant"), results.users.groupby("variant")
    sources = {
        "min_sinr_db": by_run.min_sinr_db,
        "mean_rate_bps_hz": by_user.rate_bps_hz,
        "hardening_rate_bps_hz": by_user.hardening_rate_bps_hz,
    }
    for name, values in sources.items():
        assert list(results.summary[f"{name}_p5"]) == pytest.approx(list(values.quantile(0.05)))
        assert list(results.summary[f"{name}_median"]) == pytest.approx(list(values.median()))
    (results.path / "users.parquet").unlink()
    summary = cfisac_ray.load(results.path).summary
    assert summary.mean_rate_bps_hz_p5.isna().all() and summary.mean_rate_bps_hz.notna().all()


def test_a_users_score_may_be_infinite_or_huge():
    turns = iter(range(5))

    def mine(truth, precoders):
        turn = next(turns)
        return {
            "low": turn or -np.inf,
            "high": turn or np.inf,
            "both": [-np.inf, 1, 2, 3, np.inf][turn],
            "huge": 1.5e308,
        }

    row = run_inline("mr", drops=5, scores=[mine]).summary.iloc[0]
    assert (row.low, row.low_median, row.low_p5) == (-np.inf, 2, -np.inf)
    assert (row.high, row.high_median, row.high_p5) == (np.inf, 3, pytest.approx(1.2))
    assert np.isnan(row.both) and row.both_median == 2
    assert row.huge == pytest.approx(1.5e308)


def test_a_users_score_wins_over_a_percentile_of_its_name():
    names = {"foo_p5": 1.0, "foo": 2.0, "foo_median": 3.0, "min_sinr_db_median": 4.0}
    row = run_inline("mr", drops=2, scores=[lambda truth, precoders: names]).summary.iloc[0]
    assert {name: row[name] for name in names} == names


def test_a_stored_folder_gets_its_outages_and_its_floors_right(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "format_1", tmp_path / "old")
    stored = pd.read_csv(folder / "runs.csv", dtype=str, keep_default_na=False)
    stored.loc[0, "min_sinr_db"] = "-inf"
    stored.to_csv(folder / "runs.csv", index=False)
    results = cfisac_ray.load(folder)
    assert np.isneginf(results.runs.mean_sinr_db).tolist() == [True] + [False] * (len(stored) - 1)
    first, second = results.summary.query("protocol == 'splitopt'").itertuples()
    assert first.variant == 0 and first.mean_sinr_db == first.min_sinr_db == -np.inf
    assert (first.floor_met, second.floor_met) == (0.5, 1)


def test_a_protocol_with_a_floor_has_a_gap_only_to_the_optimum_at_that_floor():
    protocols = [{"name": "splitopt", "sinr_floor_db": x, "label": f"at-{x}"} for x in (8, 15)]
    gaps = run_inline(*protocols, "mr", AT_FLOOR, drops=2).summary
    assert gaps.sensing_gap_to.tolist() == ["", "floor", "floor", "floor"]
    assert gaps.sensing_gap_db.isna().tolist() == [True, False, False, False]


def test_runs_are_paired_by_their_keys():
    results = run_inline("mr", "centralized", drops=6, realizations=2)
    shuffled = cfisac_ray.load(results.path)
    shuffled.runs = results.runs.sample(frac=1, random_state=0, ignore_index=True)
    pd.testing.assert_frame_equal(shuffled.summary, results.summary)
    pair = "mr", "centralized"
    pd.testing.assert_frame_equal(shuffled.difference(*pair), results.difference(*pair))


@pytest.mark.parametrize("error_aware", [False, True])
def test_an_ageing_channel_has_only_the_mean_gap_of_the_true_sinr(error_aware):
    optimum = {"name": "centralized", "error_aware": error_aware}
    results = run_inline("mr", optimum, drops=4, channel={"doppler_hz": 300, "csi_nmse_db": -20})
    own, best = (row for _, row in results.summary.iterrows())
    assert own.sinr_gap_db == pytest.approx(best.sinr_bound_db - own.min_sinr_db)
    assert np.isnan([own.sinr_gap_db_median, own.sinr_gap_db_p5]).all()
    for keys in ({"kind": "cdf"}, {"statistic": "median"}, {"x": "drop"}):
        with pytest.raises(cfisac_ray.InputError, match="only the mean"):
            results.plot("sinr_gap_db", **keys)
