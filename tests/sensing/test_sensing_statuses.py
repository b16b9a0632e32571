"""Runs that lack a value or did not sense, in the summary, the report and the command line."""

import json
import time

import numpy as np
import pytest
from report_support import Report
from scipy import stats
from sensing_support import SMALL, sense
from support import cfisac

import cfisac_ray
from cfisac_ray import ReceiveAccessPoint, Sensing, SensingServer
from cfisac_ray.report.sensing import sensing
from cfisac_ray.report.summary import trouble_blocks

BRITTLE = """
import os
from cfisac_ray import ReceiveAccessPoint, Sensing, SensingServer

class Receiver(ReceiveAccessPoint):
    def listen(self, echo):
        pass

class Server(SensingServer):
    def prepare(self, reports):
        if self.rng.random() < float(os.environ["SHARE_THAT_FAILS"]):
            raise ValueError("no luck")

    def receive(self, reports):
        self.declare(True)

class Brittle(Sensing):
    receiver, server = Receiver, Server
"""


def test_rates_and_errors_are_pooled_over_looks():
    results = sense("energy", drops=3, realizations=4, sensing__looks=2)
    assert results.runs[["measured_detection", "measured_false_alarm"]].isna().any().all()
    row, looks = results.summary.iloc[0], results.looks
    loud, quiet = looks[looks.present], looks[~looks.present]
    errors = np.hypot(loud.x_m - loud.estimate_x_m, loud.y_m - loud.estimate_y_m)
    assert row.measured_detection == pytest.approx(loud.detected.mean())
    assert row.measured_false_alarm == pytest.approx(quiet.detected.mean())
    assert row.position_rmse_m == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert row.position_p95_m == pytest.approx(results.runs.position_p95_m.mean(), rel=0.2)
    # The variance of a ratio estimator under cluster sampling.
    by_drop = (loud.detected - loud.detected.mean()).groupby(loud["drop"]).sum()
    deviation = np.sqrt(3 / 2 * np.sum(by_drop**2)) / len(loud)
    assert row.measured_detection_ci == pytest.approx(stats.t.ppf(0.975, 2) * deviation)


def test_a_scheme_that_fails_in_some_drops_is_counted_named_and_retried(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "brittle.py").write_text(BRITTLE, "utf-8")
    scenario = SMALL | {"drops": 6, "sweep": {"sensing.scheme": ["none", "brittle.py:Brittle"]}}
    (tmp_path / "study.json").write_text(json.dumps(scenario), "utf-8")
    command = ("run", "study.json", "--out", "out", "--backend", "inline", "--no-report")

    monkeypatch.setenv("SHARE_THAT_FAILS", "0.5")
    first, results = cfisac(*command), cfisac_ray.load("out")
    failed = sum(results.sensing_runs.status == "failed")
    plain, row = results.summary.itertuples()
    assert first.exit_code == 1 and 0 < failed < 6
    assert "no luck" in (results.path / "failures.txt").read_text("utf-8")
    assert (row.ok, row.sensing_failed, row.sensed) == (6, failed, 6 - failed)
    assert row.min_sinr_db == plain.min_sinr_db and row.measured_detection == 1
    report = Report(results, trouble_blocks, sensing)
    assert "sensing-bytes" in report.charts and f"({failed} did not sense)" in first.output
    for text in (first.output, str(report.notes)):
        assert f"sensing failed in {failed} of 6 runs" in text and "no luck" in text

    monkeypatch.setenv("SHARE_THAT_FAILS", "0")
    assert cfisac(*command).exit_code == 1
    assert cfisac(*command, "--retry-failed").exit_code == 0
    assert cfisac_ray.load("out").sensing_runs.status.tolist() == ["ok"] * 6


def test_a_scheme_that_hangs_fails_its_sensing_alone():
    class Receiver(ReceiveAccessPoint):
        def listen(self, echo):
            time.sleep(9)

    class Slow(Sensing):
        receiver, server = Receiver, SensingServer

    results = sense(Slow, time_limit_s=0.2)
    assert results.runs.status.tolist() == ["ok"]
    assert results.sensing_runs.status.tolist() == ["failed"]
