"""Users' own plots show what the tables hold."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from report_support import Page, Silent
from scipy import stats
from support import ROOT, cfisac, run_inline
from toy_protocols import Matched

import cfisac_ray
from cfisac_ray.results import statistics

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

USERS, FLOOR = "network.users", "*.sinr_floor_db"


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def swept():
    return run_inline("centralized", "jointopt", "mr", drops=12, sweep={USERS: [4, 2]})


def lines_of(axes):
    named = [line for line in axes.lines if not line.get_label().startswith("_")]
    return {line.get_label(): np.array(line.get_data(), float) for line in named}


def example(name, **overrides):
    path = ROOT / "examples" / f"{name}.toml"
    results = cfisac_ray.run(path, overrides=overrides, backend="inline")
    (keys,) = results.scenario["report"]["plots"]
    return results, results.plot(**keys)


def test_the_worst_user_cdf_of_the_example():
    results, axes = example("worst_user_cdf", drops=8)
    users = results.users[results.users.protocol == "local_rzf"]
    values, share = lines_of(axes)["Local RZF"]
    assert values[1:] == pytest.approx(np.sort(users.groupby("drop").sinr_db.min()))
    assert share == pytest.approx(np.arange(9) / 8)


def test_the_outage_curve_of_the_example_is_the_share_of_missed_floors():
    results, axes = example("outage_curve", drops=3)
    missed = 1 - results.runs.groupby(["protocol", FLOOR]).floor_met.mean()
    assert len(lines_of(axes)) == 4 and 0 < missed.mean() < 1
    for label, (floors, outage) in lines_of(axes).items():
        assert floors.tolist() == missed[label].index.tolist()
        assert outage == pytest.approx(missed[label])
    assert axes.xaxis.label.get_parse_math()


def test_the_own_score_of_the_example_against_estimation_error():
    results, axes = example("score_against_error", drops=3)
    means = results.runs.groupby(["protocol", "channel.csi_nmse_db"]).covered_share.mean()
    assert means.nunique() > 3
    for label, (_, shares) in lines_of(axes).items():
        assert shares == pytest.approx(means[label])
    assert axes.get_xlabel() == "NMSE of the channel estimates (dB)"


def test_the_convergence_plot_of_the_example_ends_at_the_runs_own_gaps():
    results, axes = example("convergence", drops=5)
    assert axes.get_yscale() == "log" and len(lines_of(axes)) == 3
    finals = results.summary[results.summary.protocol == "stripe"].sinr_gap_db_median
    for (_, gaps), final in zip(lines_of(axes).values(), finals, strict=True):
        assert gaps[0] > gaps[-1] == pytest.approx(final)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, np.mean),
        ({"statistic": "median"}, np.median),
        ({"statistic": "linear_mean"}, lambda db: 10 * np.log10(np.mean(10 ** (db / 10)))),
        ({"statistic": "percentile", "percentile": 5}, lambda db: np.percentile(db, 5)),
        ({"statistic": "share_under", "threshold": 6}, lambda db: np.mean(db < 6)),
    ],
)
def test_each_statistic_over_the_users(swept, keys, expected):
    users = swept.users[swept.users.protocol == "mr"]
    x, y = lines_of(swept.plot("sinr_db", **keys))["mr"]
    assert x.tolist() == [2, 4]
    assert y == pytest.approx(users.groupby(USERS).sinr_db.apply(expected))


def test_the_mean_of_an_rmse_is_the_root_of_the_mean_square():
    results = run_inline("mr", drops=3)
    results.runs["position_rmse_m"] = [1.0, 5.0, 7.0]
    assert (
        results.summary.position_rmse_m[0]
        == lines_of(results.plot("position_rmse_m"))["mr"][1]
        == 5
    )


def test_error_bars_are_over_drops_and_not_over_users(swept):
    axes = swept.plot("sinr_db", where={"protocol": "mr", USERS: 4})
    users = swept.users[(swept.users.protocol == "mr") & (swept.users[USERS] == 4)]
    by_drop = users.groupby("drop").sinr_db.mean()
    ((low, high),) = np.array(axes.collections[0].get_segments())[:, :, 1]
    assert (low, high) == pytest.approx(stats.t.interval(0.95, 11, by_drop.mean(), by_drop.sem()))
    assert not swept.plot("sinr_db", error_bars=False).collections


def test_intervals_cover_the_truth_though_a_drops_values_are_correlated():
    rng, drops = np.random.default_rng(3), np.repeat(np.arange(60), 5)
    truths = [0, 10 * np.log10(np.exp((np.log(10) / 10) ** 2 / 2)), stats.norm.ppf(0.2), 0.5]
    hits = []
    for _ in range(300):
        values = 0.8 * rng.normal(size=60)[drops] + 0.6 * rng.normal(size=300)
        found = [
            statistics.describe(values, drops).estimate,
            statistics.linear_mean(values, drops),
            statistics.percentile(values, drops, 20),
            statistics.share_under(values, drops, 0),
        ]
        hits.append(
            [one.low <= truth <= one.high for one, truth in zip(found, truths, strict=True)]
        )
    *exact, wide = np.mean(hits, axis=0)
    assert exact == pytest.approx([0.95] * 3, abs=0.035) and wide >= 0.95
    wilson = stats.binomtest(0, 60).proportion_ci(method="wilson")
    assert statistics.share_under(np.ones(60), np.arange(60), 0) == pytest.approx((0, *wilson))


def test_a_result_on_the_x_axis_gives_a_point_per_variant_or_per_run(swept):
    own = swept.runs[swept.runs.protocol == "centralized"]
    means = own.groupby(USERS)[["wire_bytes", "min_sinr_db"]].mean()
    line = lines_of(swept.plot("min_sinr_db", "wire_bytes", log_x=True))["centralized"]
    assert line == pytest.approx(means.to_numpy().T)
    axes = swept.plot("min_sinr_db", "sensing_snr_db", kind="scatter", where={USERS: 2})
    runs = own.loc[own[USERS] == 2, ["sensing_snr_db", "min_sinr_db"]]
    assert lines_of(axes)["centralized"] == pytest.approx(runs.to_numpy().T)


def test_by_splits_lines_and_a_trace_is_a_column(swept):
    chosen = {"protocol": "jointopt", USERS: 2}
    lines = lines_of(swept.plot("sinr_db", kind="cdf", by="user", where=chosen))
    assert list(lines) == ["jointopt, user = 0", "jointopt, user = 1"]
    traces = pd.read_parquet(swept.path / "samples/traces.parquet")
    own = traces[(traces[USERS] == 2) & (traces["name"] == "gamma")]
    _, gamma = lines_of(swept.plot("gamma", where=chosen))["jointopt"]
    assert gamma[-1] == pytest.approx(own.groupby("drop").value.last().mean())


def test_a_paired_difference_is_students_paired_interval(swept):
    table = swept.difference("centralized", "jointopt").set_index(USERS)
    scores = swept.runs[swept.runs[USERS] == 4].groupby("protocol").min_sinr_db
    test = stats.ttest_rel(scores.get_group("centralized"), scores.get_group("jointopt"))
    mean, half_width = table.difference[4], table.difference_ci[4]
    assert (mean - half_width, mean + half_width) == pytest.approx(test.confidence_interval())
    assert table.paired_runs.tolist() == [12, 12] and table.share_higher.tolist() == [1, 1]
    lines = lines_of(swept.plot("min_sinr_db", baseline="jointopt"))
    assert list(lines) == ["centralized", "mr"]
    assert lines["centralized"][1] == pytest.approx(table.difference.sort_index())


class Picky(Matched):
    def start(self):
        if self.local.index == 0 and self.local.channel[0, 0].real > 0:
            raise ValueError("not this drop")
        super().start()


def test_failed_runs_are_unpaired_and_named_in_the_legend(caplog):
    with pytest.warns(match="runs failed"):
        results = run_inline(Picky, "mr", Silent, drops=10)
    scores = results.runs.pivot(index="drop", columns="protocol", values="min_sinr_db")
    failed = scores.Picky.isna().sum()
    assert 0 < failed < 10
    for sign, pair in ((1, ("Picky", "mr")), (-1, ("mr", "Picky"))):
        (row,) = results.difference(*pair).itertuples()
        assert (row.paired_runs, row.unpaired_runs) == (10 - failed, failed)
        assert row.difference == pytest.approx(sign * (scores.Picky - scores.mr).mean())
    assert results.difference("Silent", "mr").difference[0] == -np.inf
    with caplog.at_level(logging.WARNING):
        assert f"Picky (up to {failed}0% missing)" in lines_of(results.plot("min_sinr_db"))
    assert "not finite are left out of Silent" in caplog.text


def test_a_floor_for_all_leaves_the_max_min_optimum_alone():
    at_floor = {"name": "centralized", "label": "floor", "sinr_floor_db": 3}
    results = run_inline("centralized", at_floor, "splitopt", drops=2, sweep={FLOOR: [5, 30]})
    summary = results.summary
    assert summary.protocol.tolist() == ["centralized", "floor", "floor", "splitopt", "splitopt"]
    assert summary[FLOOR].fillna(0).tolist() == [0, 5, 30, 5, 30]
    assert summary.min_sinr_db[1] == pytest.approx(5, abs=0.01)
    # The max-min optimum ran once, and is held against each floor in turn.
    axes = results.plot("min_sinr_db", statistic="share_under", threshold=FLOOR)
    assert lines_of(axes)["centralized"].tolist() == [[5, 30], [0, 1]]
    again = cfisac_ray.run(results.path / "scenario.json", backend="inline")
    assert again.runs.equals(results.runs)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"y": "min_sinr"}, "y: no column or swept key is called 'min_sinr'; did you mean 'min_"),
        ({"x": "network.user"}, "did you mean 'network.users'"),
        ({"where": {"protocol": "jointop"}}, "did you mean 'jointopt'"),
        ({"where": {USERS: 3}}, "network.users was never 3; its values are 4, 2"),
        ({"where": {"status": "fine"}}, "no scored run that `where` keeps"),
        ({"x": "sinr_db"}, "min_sinr_db is in runs and rounds; sinr_db is in users"),
        ({"y": "status"}, "status holds text"),
        ({"y": "rounds", "statistic": "linear_mean"}, "is for decibels"),
        ({"statistic": "percentile"}, "needs the key percentile"),
        ({"ylabel": "SINR"}, "did you mean 'y_label'"),
        ({"y_label": r"$\gama$", "math": True}, "Matplotlib cannot set"),
        ({"baseline": "mrr"}, "baseline: no protocol is called 'mrr'; did you mean 'mr'"),
    ],
)
def test_mistakes_are_named(swept, keys, message):
    with pytest.raises(cfisac_ray.InputError, match=re.escape(message)):
        swept.plot(**{"y": "min_sinr_db"} | keys)


def test_a_misspelt_column_stops_the_study_before_it_runs_or_else_only_its_plot(tmp_path):
    with pytest.raises(cfisac_ray.InputError, match=r"plots\[0\].y: .* mean 'sensing_snr_db'"):
        run_inline("mr", report={"plots": [{"y": "sensing_snr"}]})
    scores = [f"{ROOT}/examples/power_score.py:power_use"]
    plots = [{"y": "mean_power"}, {"y": "peak_power_share"}]
    page = Page(run_inline("mr", drops=2, sample_drops=0, scores=scores, report={"plots": plots}))
    assert "plot-1" not in page.captions and "mean 'mean_power_share'" in page.notes[0]
    assert page.panels("plot-2")[0].y.tolist() == pytest.approx([1])


def test_a_plot_added_to_a_finished_study_runs_nothing_and_the_terminal_shows_own_scores(tmp_path):
    scenario = tmp_path / "study.toml"
    text = f"protocols = ['mr']\ndrops = 2\nscores = ['{ROOT}/examples/power_score.py:power_use']\n"
    command = ("run", scenario, "--backend", "inline", "--out", tmp_path / "out", "--no-report")
    scenario.write_text(text)
    header, _, row = cfisac(*command).stdout.splitlines()[1:4]
    assert "mean_power_share" in header and re.search(r" 1 ±", row)
    scenario.write_text(text + "[[report.plots]]\ny = 'mean_power_share'\n")
    assert "nothing was run" in cfisac(*command).stdout
    assert len(cfisac_ray.load(tmp_path / "out").scenario["report"]["plots"]) == 1


def test_given_axes_are_used_and_a_new_figure_is_saved_for_print(swept, tmp_path):
    before = dict(pyplot.rcParams)
    _, (left, right) = pyplot.subplots(1, 2)
    assert swept.plot("rounds", ax=right, labels={"mr": "$5"}) is right and not left.lines
    assert "$5" in [text.get_text() for text in right.get_legend().get_texts()]
    swept.plot("sinr_db", kind="cdf").figure.savefig(tmp_path / "figure.pdf")
    assert b"/Type3" not in (tmp_path / "figure.pdf").read_bytes()
    assert dict(pyplot.rcParams) == before


def test_a_plot_names_missed_floors_and_runs_with_no_bound(caplog):
    protocols = ["splitopt", {"name": "centralized", "sinr_floor_db": 15}, "mr"]
    results = run_inline(*protocols, drops=4, sweep={FLOOR: [10, 40]})
    results.plot("sensing_gap_db", where={"protocol": "splitopt"})
    at_40 = f"as many as 100%, for splitopt ({FLOOR} = 40)."
    assert "no certified bound are left out of splitopt" in caplog.text
    assert f"under their SINR floor count: {at_40}" in caplog.text

    keys = {"where": {FLOOR: 40}, "statistic": "share_under", "threshold": FLOOR}
    axes = results.plot("min_sinr_db", x="protocol", **keys)
    assert [line.get_ydata().tolist() for line in axes.lines] == [[1]] * 3


def test_a_legend_gives_a_swept_key_its_unit_or_the_users_own_text():
    results = run_inline("mr", drops=2, sweep={"channel.doppler_hz": [1, 97]})

    def legend(**labels):
        (box,) = results.plot("min_sinr_db", kind="cdf", labels=labels).figure.legends
        return [text.get_text().replace("\xa0", " ") for text in box.get_texts()]

    assert legend() == ["mr, doppler = 1 Hz", "mr, doppler = 97 Hz"]
    assert legend(**{"mr": "", "channel.doppler_hz": "{} Hz"}) == ["1 Hz", "97 Hz"]
