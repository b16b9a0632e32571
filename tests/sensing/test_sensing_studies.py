"""`[sensing]` in a scenario, in a result folder, in the report and on Ray."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
from report_support import Report
from sensing_support import SCHEMES, SMALL, keys, sense
from support import ROOT, assert_same_tables, cfisac, files_of

import cfisac_ray
from cfisac_ray import AccessPoint, InputError
from cfisac_ray.report.sensing import sensing
from cfisac_ray.report.sensing_roc import roc
from cfisac_ray.results.layout import SENSING_RUN_COLUMNS
from cfisac_ray.study.scenario.plan import make_plan

EXAMPLE = ROOT / "examples" / "whitened_beam.py"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"network": {"targets": 0}}, "nothing to sense with network.targets = 0"),
        ({"channel": {}}, "sensing.clutter_db: it is relative to the direct path"),
        ({"sensing": {"scheme": "raw", "snapshots": 30}}, "set channel.snapshots"),
        ({"channel": {"model": "umi", "snapshots": 2}}, "2 is fewer than the 3 streams"),
        ({"channel": {"model": "umi", "snapshots": 20_000}}, "grows as receivers × targets × snap"),
        ({"channel": {"model": "book", "power_dbm": 100, "bandwidth_mhz": 0.001}}, "130 dB over"),
        ({"sensing": {"looks": 5}}, "sensing.scheme: name one of raw, beam"),
        ({"sensing": {"scheme": "bits"}}, "unknown scheme 'bits'; did you mean 'bit'?"),
        ({"sensing": {"scheme": ["raw", "bit"]}}, "put a list of them under [sweep]"),
        ({"sensing": {"scheme": f"{EXAMPLE}:Server"}}, "is not a subclass of Sensing"),
        ({"sensing": {"scheme": "raw", "look": 5}}, "sensing.look: unknown key; did you mean"),
        ({"sensing": {"scheme": "raw", "false_alarm": 0.1}}, "did you mean 'network.false_alarm'"),
        ({"sensing": {"scheme": "raw", "swerling": 2}}, "sensing.swerling: must be less"),
        ({"sensing": {"scheme": "bit", "votes": 0}}, "sensing.votes: must be greater"),
        ({"sensing": {"scheme": "bit", "votes": 4}}, "4 votes are asked for, but network.rec"),
        (
            {"realizations": 20, "sensing": {"scheme": "bit", "looks": 10**6}},
            "sensing.looks: the reports of one drop",
        ),
        ({"fronthaul": {"links": {"rx3": {"loss": 0.1}}}}, "the receive APs are rx0 to rx2"),
    ],
)
def test_what_cannot_sense_gets_one_message(changes, message):
    with pytest.raises(InputError) as caught:
        make_plan(SMALL | changes)
    assert message in str(caught.value) and "\n" not in str(caught.value)


def test_more_streams_than_snapshots_is_inapplicable():
    class Wide(AccessPoint):
        def start(self):
            self.precoder = np.full((3, 7), 0.1, complex)

    run = sense(protocols=[Wide]).sensing_runs.iloc[0]
    assert run.status == "inapplicable" and "at least its 7 streams" in run.reason


@pytest.mark.parametrize(("drops", "warnings"), [(99, 1), (100, 0)])
def test_too_few_false_alarms_are_warned_of_once(drops, warnings, caplog):
    with caplog.at_level(logging.WARNING):
        make_plan(SMALL, {"drops": drops, "sweep.sensing.scheme": ["raw", "bit"]})
    assert caplog.text.count("false alarms") == warnings


def test_sensing_adds_to_a_study_and_changes_nothing_in_it(tmp_path):
    scenario = SMALL | {"drops": 2, "fronthaul": {"loss": 0.2}}
    scenario["fronthaul"]["links"] = {"ap1": {"silent_from_round": 3}}
    scenario["protocols"] = [{"name": "splitopt", "sinr_floor_db": 60}]
    without = {key: value for key, value in scenario.items() if key != "sensing"}
    plain, sensed = (
        cfisac_ray.run(each, tmp_path / name, backend="inline", report=False)
        for name, each in (("plain", without), ("sensed", scenario))
    )
    columns = list(SENSING_RUN_COLUMNS)
    assert plain.runs[columns].isna().all(axis=None)
    empty = {name for name in columns if sensed.runs[name].isna().any()}
    of_lists = {"gospa_m", "missed_targets", "false_targets"}
    assert empty == {"velocity_rmse_mps", "velocity_bound_mps", *of_lists}
    assert plain.runs.drop(columns=columns).equals(sensed.runs.drop(columns=columns))
    assert set(sensed.sensing_runs.status) == {"not_converged"} != set(plain.runs.status)
    before, after = files_of(plain.path), files_of(sensed.path)
    changed = {name.partition(".")[0] for name in before if before[name] != after[name]}
    changed.discard("command")  # it has the time of day
    assert changed == {"runs", "scenario", "timings", "nodes"}
    assert {name.partition("/")[0] for name in after.keys() - before.keys()} == {"sensing"}
    assert '"sensing"' not in json.dumps(plain.scenario)
    with pytest.raises(InputError, match=r"has no \[sensing\]"):
        _ = plain.looks


def test_a_study_grows_to_what_one_run_would_give(tmp_path):
    lossy = {"fronthaul__loss": 0.2, "realizations": 2, "sensing__looks": 5}
    sense(["bit"], tmp_path / "grown", drops=2, **lossy)
    grown = sense(["none", "beam", "bit"], tmp_path / "grown", drops=3, **lossy)
    sense(["none", "beam", "bit"], tmp_path / "whole", drops=3, batch_drops=1, **lossy)
    assert_same_tables(grown.path, tmp_path / "whole")
    again = cfisac_ray.run(grown.path / "scenario.json", backend="inline")
    assert_same_tables(grown.path, again.path)
    with pytest.raises(InputError, match=r"sensing\.looks: 5 stored, 6 now"):
        sense(["none", "beam", "bit"], grown.path, drops=3, **lossy | {"sensing__looks": 6})


def test_an_edited_scheme_is_not_mixed_with_its_old_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = EXAMPLE.read_text("utf-8")
    (tmp_path / "mine.py").write_text(source, "utf-8")
    sense("mine.py:WhitenedBeam", "out")
    (tmp_path / "mine.py").write_text(source.replace("** 2", "** 3"), "utf-8")
    with pytest.raises(InputError, match=r"sensing\.scheme: its contents have changed"):
        sense("mine.py:WhitenedBeam", "out", drops=2)


def test_a_table_that_lost_rows_is_noticed_and_rebuilt(tmp_path):
    whole = sense(out=tmp_path).looks
    whole[:-1].to_parquet(tmp_path / "sensing" / "looks.parquet")
    with pytest.raises(InputError, match=r"looks\.parquet: damaged"):
        _ = cfisac_ray.load(tmp_path).looks
    assert sense(out=tmp_path).looks.equals(whole)


def test_users_own_names_win():
    def scnr_db(truth, precoders):
        return {"scnr_db": 7.0}

    assert sense(scores=[scnr_db]).runs.scnr_db.tolist() == [7]
    scenario = {"protocols": [{"name": "splitopt", "label": "sensing"}], "drops": 1}
    results = cfisac_ray.run(scenario, overrides={"sensing.sinr_floor_db": 3}, backend="inline")
    assert results.scenario["protocols"][0]["sinr_floor_db"] == 3


def test_trace_and_list_show_sensing(tmp_path):
    results = sense("statistic", tmp_path, protocols=["splitopt"])
    looks, last = results.looks, results.runs.rounds[0]
    lines = cfisac("trace", tmp_path).output.splitlines()
    assert f"round {last}" in lines and f"sensing set-up, round {last + 1}" in lines
    assert sum("rx2 → cs" in line and "Estimate(statistic=" in line for line in lines) == 3
    assert f"estimated ({looks.estimate_x_m[2]:.1f}, {looks.estimate_y_m[2]:.1f}) m" in lines[-2]
    listed = [line.split()[0] for line in cfisac("list").output.splitlines() if line]
    assert set(SCHEMES) <= set(listed)


def test_the_roc_counts_ties_as_detections():
    statistics = np.array([1, 2, 2, 3, 2, 3, 4, 0])
    false_alarms, detections = roc(statistics, np.arange(8) >= 4)
    assert (false_alarms.tolist(), detections.tolist()) == ([0.25, 0.75, 1], [0.5, 0.75, 0.75])


def test_the_figures_show_the_tables():
    results = sense(("raw", "bit"), drops=2, sweep__sensing__clutter_db=[-50, -30])
    report, summary = Report(results, sensing), results.summary
    names = {"sensing-bytes", "sensing-sensing.clutter_db", "sensing-roc", "sensing-map"}
    assert set(report.charts) == names and not report.notes

    def points(chart, panel):
        lines = report.charts[chart].figure.axes[panel].lines
        return np.vstack([line.get_xydata() for line in lines])

    look = summary.sensing_look_wire_bytes
    total = look + summary.sensing_setup_wire_bytes
    assert points("sensing-bytes", 0) == pytest.approx(np.c_[look, summary.measured_detection])
    assert points("sensing-bytes", 5) == pytest.approx(np.c_[total, summary.position_rmse_m])
    swept = summary[["sensing.clutter_db", "measured_detection"]].to_numpy()
    assert points("sensing-sensing.clutter_db", 0) == pytest.approx(swept)

    best = summary.position_rmse_m.idxmin()
    targets = pd.read_parquet(results.path / "sensing" / "targets.parquet")
    target = targets[targets.variant == best].iloc[0]
    x, y = report.charts["sensing-map"].figure.axes[2].lines[-1].get_data()
    distance = target.fisher_xx * x**2 + 2 * target.fisher_xy * x * y + target.fisher_yy * y**2
    assert distance == pytest.approx(5.9915, rel=1e-4)  # the 95% point of χ² with two degrees


def test_the_figures_show_only_what_holds():
    results = sense("bit", drops=2, network__false_alarm=0.9, sweep__sensing__search_m=[0, 15])
    charts = Report(results, sensing).charts
    assert "search_m = 15" in charts["sensing-map"].caption
    assert [len(line.get_xdata()) for line in charts["sensing-roc"].figure.axes[0].lines] == [1, 1]
    assert charts["sensing-bytes"].figure.axes[2].get_ylim()[1] == 1.04


def test_a_study_without_sensing_has_no_such_section():
    assert Report(sense("none"), sensing).charts == {}


@pytest.mark.ray
@pytest.mark.parametrize("is_scored_here", [False, True])
def test_ray_writes_the_same_bytes_with_receivers_in_actors_of_their_own(is_scored_here, tmp_path):
    def in_this_process(truth, precoders):
        return {"power": float(np.sum(np.abs(precoders) ** 2))}

    schemes = ["statistic"] if is_scored_here else [*SCHEMES, f"{EXAMPLE}:WhitenedBeam"]
    overrides = keys(
        drops=3,
        realizations=2,
        scores=[in_this_process] * is_scored_here,
        network={"aps": 4, "receive_aps": 2, "targets": 2},
        sensing__looks=8,
        fronthaul={"topology": "chain", "loss": 0.1, "jitter_us": 9, "number_format": "bfp9"},
        sweep__sensing__scheme=schemes,
    )
    actors = 3 if is_scored_here else 5
    inline, on_ray = (
        cfisac_ray.run(
            SMALL,
            tmp_path / each,
            overrides=overrides,
            backend=each,
            max_actors=actors,
            report=False,
        )
        for each in ("inline", "ray")
    )
    assert_same_tables(inline.path, on_ray.path)
    assert inline.runs.sensing_lost.sum() > 0 and "failed" not in set(inline.runs.status)
    assert "failed" not in set(inline.sensing_runs.status)
    assert on_ray.nodes.node.tolist() == ["cs", "ap0", "ap1", "rx0", "rx1"]
    assert on_ray.nodes.pid.nunique() == actors
