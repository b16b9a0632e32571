"""Outages, missed floors and users' own scores, in the terminal, the tables and the figures."""

import numpy as np
import pandas as pd
import pytest
from report_support import Report, Silent
from support import run_inline
from toy_protocols import Matched

from cfisac_ray.cli.summary import print_summary
from cfisac_ray.report import build
from cfisac_ray.report import traces as convergence
from cfisac_ray.report.paper import paper_fig1, paper_fig2
from cfisac_ray.report.presets import (
    distributions,
    quality_against_bytes,
    quality_by_round,
    sweep_curves,
    tradeoff,
)
from cfisac_ray.report.summary import detail_tables, scores_table
from cfisac_ray.report.traces import recorded_traces

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

FORMAT = "fronthaul.number_format"
DETAILS = "Fronthaul and further scores"


@pytest.fixture(scope="module")
def coarse():
    """At two bits, most runs of stripe are outages, and a few of subspace."""
    at_floor = {"name": "subspace", "sinr_floor_db": 15}
    return run_inline("stripe", at_floor, "centralized", drops=20, sweep={FORMAT: ["bfp3", "bfp2"]})


def printed(results, capsys):
    """The words of each row of the printed table, and all of the text."""
    print_summary(results)
    text = capsys.readouterr().out
    return [line.split() for line in text.split("\n\n")[0].split("─\n")[1].splitlines()], text


def medians_and_outages(runs, column="min_sinr_db"):
    by_variant = runs.groupby("variant")[column]
    return by_variant.apply(np.median), by_variant.apply(lambda each: np.isneginf(each).mean())


def minus(value):
    return f"{value:.2f}".replace("-", "−").replace("inf", "∞")


def test_tables_show_every_median_with_its_share_of_outages(coarse, capsys):
    medians, shares = medians_and_outages(coarse.runs)
    assert not shares[::2].any() and shares[1] > 0.5 > shares[3] > 0
    report, (rows, text) = Report(coarse, scores_table), printed(coarse, capsys)
    assert report.column("Scores", "Min. SINR (dB)")[1:4:2] == ["−∞", "−∞"]
    assert report.column("Scores", "SINR gap (dB)")[1:4:2] == ["∞ to centralized"] * 2
    assert report.column("Scores", "Min. SINR, median") == list(map(minus, medians))
    assert report.column("Scores", "Min. SINR, outages") == [f"{each:.0%}" for each in shares]
    assert rows[3][2:5] == ["-inf", f"{medians[3]:.2f}", f"{shares[3]:.0%}"]
    assert rows[0][4:6] == [f"{medians[0]:.2f}", "0%"] and "compare the medians" in text


def test_one_outage_turns_a_whole_panel_to_medians(coarse):
    medians, shares = medians_and_outages(coarse.runs)
    report = Report(coarse, sweep_curves, quality_against_bytes)
    for name, own in (("stripe", [0, 1]), ("subspace", [2, 3]), ("centralized", [4, 5])):
        for chart in (f"sweep-{FORMAT}", "quality"):
            assert report.lines(chart, 0)[name][1] == pytest.approx(list(medians[own]))
            assert report.lines(chart, 1)[name][1] == pytest.approx(list(100 * shares[own]))
    titles = [axes.get_ylabel() for axes in report.charts["quality"].figure.axes]
    assert "median" in titles[0] and "outages" in titles[1] and titles[2] == "Sensing SNR (dB)"


def test_the_course_by_round_has_the_outages_of_the_sampled_drops():
    results = run_inline("stripe", drops=5, sample_drops=5, fronthaul={"number_format": "bfp2"})
    rounds = pd.read_parquet(results.path / "samples/rounds.parquet")
    by_round = rounds.groupby("round").min_sinr_db
    report = Report(results, quality_by_round)
    shares = by_round.apply(lambda each: 100 * np.isneginf(each).mean())
    assert shares.max() > 0
    assert report.lines("rounds", 0)["stripe"][1] == pytest.approx(list(by_round.apply(np.median)))
    assert report.lines("rounds", 2)["stripe"][1] == pytest.approx(list(shares))


def test_figures_with_no_panel_for_outages_label_their_points():
    floors = {"centralized.sinr_floor_db": [5, 15]}
    two_bits = {"number_format": "bfp2"}
    results = run_inline("centralized", Silent, drops=20, sweep=floors, fronthaul=two_bits)
    medians, shares = medians_and_outages(results.runs.query("protocol == 'centralized'"))
    report = Report(results, tradeoff)
    lines, (axes,) = report.lines("tradeoff"), report.charts["tradeoff"].figure.axes
    names = ["centralized (optimum), 1 point in outage", "Silent, 1 point in outage"]
    assert shares[0] > 0.5 > shares[1] > 0 and list(lines) == names
    assert lines[names[0]][0] == pytest.approx(list(medians))
    assert [text.get_text() for text in axes.texts] == [f"{shares[1]:.0%} out"]


def test_the_papers_figures_count_outages():
    results = run_inline("splitopt", {"name": "jointopt", "tradeoff": 0.6}, drops=4)
    runs = results.runs
    runs.loc[runs["drop"] == 0, ["min_sinr_db", "mean_sinr_db"]] = -np.inf
    report = Report(results, paper_fig1, paper_fig2)
    for chart in ("paper-fig1-left", "paper-fig1-right", "paper-fig2-left"):
        assert "25% out" in [text.get_text() for text in report.charts[chart].figure.axes[0].texts]
    median = medians_and_outages(runs)[0][1]
    assert report.charts["paper-fig2-left"].figure.axes[0].lines[0].get_ydata() == [median]
    expected = f"−∞ (median {minus(median)}, 25% out)"
    assert report.column("Fig. 2 in numbers", "Min. SINR") == [expected]


def test_only_a_swept_objective_of_an_optimum_is_a_frontier():
    optimum = {"name": "centralized", "sinr_floor_db": 15}
    sweep = {"centralized.solver": ["dual", "cvxpy"], "splitopt.sinr_floor_db": [5, 10]}
    results = run_inline(optimum, "splitopt", drops=1, network={"users": 2}, sweep=sweep)
    assert list(Report(results, tradeoff).lines("tradeoff")) == ["centralized", "splitopt"]


def test_a_cdf_keeps_a_line_that_is_all_outages(coarse):
    lines = Report(run_inline(Silent, "mr", drops=2), distributions).lines("cdf-sinr")
    assert set(lines["Silent"][1]) == {1} and lines["Silent"][0, 0] < lines["mr"][0, 0]
    _, share = Report(coarse, distributions).lines("cdf-sinr")["stripe, number format = bfp2"]
    assert share[0] == np.isneginf(coarse.users.query("variant == 1").sinr_db).mean() > 0


def test_a_floor_that_is_missed_at_the_cap_shows(capsys):
    def mine(truth, precoders):
        return {"floor_met": 1.0}

    floors = {"splitopt.sinr_floor_db": [-20, 40]}
    results = run_inline("splitopt", drops=2, max_rounds=1, sweep=floors, scores=[mine])
    assert set(results.runs.status) == {"not_converged"}
    report = Report(results, scores_table, detail_tables, sweep_curves)
    assert report.column("Scores", "Floor met") == ["100%", "0%"]
    assert report.column(DETAILS, "floor_met") == ["1 ± 0"] * 2
    assert "floor count: as many as 100%" in report.charts["sweep-splitopt.sinr_floor_db"].caption
    assert [row[6] for row in printed(results, capsys)[0]] == ["100%", "0%"]


def test_no_sinr_gap_is_shown_to_an_optimum_with_a_floor(capsys):
    optimum = {"name": "centralized", "sinr_floor_db": 15}
    results = run_inline("splitopt", "local_mmse", optimum, drops=2)
    header, (_, text) = (
        Report(results, scores_table).tables["Scores"].header,
        printed(results, capsys),
    )
    assert "Sensing gap (dB)" in header and "SINR gap (dB)" not in header
    assert "Sensing gap" in text and "SINR gap" not in text


def test_an_error_aware_optimum_is_shown_in_the_expected_sinr(capsys):
    aware = {"name": "centralized", "error_aware": True}
    protocols = (aware, {**aware, "label": "floor", "sinr_floor_db": 5})
    scores = [lambda truth, precoders: {"floor_met": 0.5}]
    results = run_inline(*protocols, drops=3, channel={"csi_nmse_db": -15}, scores=scores)
    assert (results.runs.min_sinr_db[3:] < 4.9).any()
    assert Report(results, scores_table).column("Scores", "Floor met") == ["–", "100%"]
    assert "SINR gap of centralized, floor: in expected_min_sinr_db" in printed(results, capsys)[1]


def test_a_users_score_is_never_taken_for_a_built_in_one(capsys):
    def mine(truth, precoders):
        names = ["min_sinr_db_median", "se_bps_hz", "se_bps_hz_p5", "foo", "foo_median"]
        return dict.fromkeys(names, 777.0) | {"foo": -np.inf}

    scenario = {"drops": 2, "realizations": 2, "network": {"targets": 0}, "scores": [mine]}
    results = run_inline(Silent, "mr", **scenario)
    report = Report(results, scores_table, detail_tables, quality_against_bytes)
    for row in printed(results, capsys)[0]:
        assert row.index("777") > 5  # after the built-in scores
    assert "777" not in str(report.tables["Scores"].rows)
    assert report.lines("quality")["mr"][1] == medians_and_outages(results.runs)[0][1]
    assert report.column(DETAILS, "se_bps_hz") == report.column(DETAILS, "foo_median")
    assert report.column(DETAILS, "foo, median") == ["−∞"] * 2
    assert report.column(DETAILS, "foo, infinite") == ["100%"] * 2


class Diverging(Matched):
    def start(self):
        super().start()
        self.record(residual=1e308, swing=(-1) ** self.local.index * 1.7e308)
        self.record(spread=[1e-320, 1e150, np.inf][self.local.index])


def test_a_trace_that_overflows_is_still_drawn():
    results = run_inline(Diverging, drops=1)
    figure = Report(results, recorded_traces).charts["traces-0"].figure
    figure.draw_without_rendering()
    assert [axes.texts[0].get_text() for axes in figure.axes] == [
        "beyond ±1e+150, first in round 1"
    ] * 3


def test_a_figure_that_cannot_be_drawn_costs_only_that_figure(monkeypatch, caplog):
    protocols = [{"name": Diverging, "label": label} for label in ("unmade", "unsaved", "fine")]
    results = run_inline(*protocols, drops=1)
    monkeypatch.setattr(build, "DPI", 20)
    make_chart = convergence._traces_chart

    def faulty(variant, rows, styles):
        chart = make_chart(variant, rows, styles)
        if variant.label == "unmade":
            raise OverflowError("too large")
        if variant.label == "unsaved":
            chart.figure.text(0, 0, "$x^$", parse_math=True)
        return chart

    monkeypatch.setattr(convergence, "_traces_chart", faulty)
    page = build.build_report(results).read_text("utf-8")
    assert page.count("drawing it failed") == len(caplog.records) == 2
    assert "OverflowError: too large" in page and "Recorded by unsaved" in page
    stems = {path.stem for path in (results.path / "figures").iterdir()}
    assert {"quality", "traces-2", "map"} <= stems and not {"traces-0", "traces-1"} & stems


@pytest.mark.parametrize(
    ("realizations", "title", "column"),
    [(1, "Rate", "rate_bps_hz"), (3, "Spectral efficiency", "se_bps_hz")],
)
def test_with_no_target_the_tables_show_the_users_5_percent_point(
    realizations, title, column, capsys
):
    channel = {"model": "umi", "pilots": {"length": 6, "power_dbm": 20, "coherence_samples": 12}}
    scenario = {"realizations": realizations, "network": {"targets": 0}, "channel": channel}
    results = run_inline("local_rzf", drops=4, **scenario)
    values = results.users[column]
    mean, lowest = f"{values.mean():.2f}", f"{np.percentile(values, 5):.2f}"
    report, ((row,), text) = Report(results, scores_table), printed(results, capsys)
    assert (row[3], row[5]) == (mean, lowest) and title.lower() in text and "sensing" not in text
    assert report.column("Scores", f"{title} (bit/s/Hz)")[0].startswith(mean)
    assert report.column("Scores", f"{title}, 5% of users") == [lowest]


@pytest.mark.parametrize(("realizations", "warns"), [(1, False), (99, True), (100, False)])
def test_few_realizations_get_a_warning(realizations, warns, capsys, caplog):
    results = run_inline("mr", drops=1, realizations=realizations, network={"targets": 0})
    for text in (
        caplog.text,
        printed(results, capsys)[1],
        str(Report(results, scores_table).notes),
    ):
        assert ("hardening bound comes out too high" in text) == warns
