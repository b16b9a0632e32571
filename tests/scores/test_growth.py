"""New columns, keys and protocols break no stored folder and no user's names."""

import shutil

import numpy as np
import pytest
from pydantic import BaseModel
from support import ROOT, cfisac, run_inline
from toy_protocols import Matched

import cfisac_ray
from cfisac_ray import Objective, Protocol, Scenario
from cfisac_ray.results import registry
from cfisac_ray.results.registry import Metric
from cfisac_ray.study.plugins import loading


@pytest.fixture
def newer_release(monkeypatch):
    """It has a score `best_db` for runs and for users, and a scenario key `weather`."""
    best = Metric("best_db", "run", "Best SINR", "dB", lambda each: each.sinr_db.max(axis=-1))
    own = Metric("best_db", "user", "SINR again", "dB", lambda each: each.sinr_db)
    monkeypatch.setattr(registry, "METRICS", (*registry.METRICS, best, own))
    monkeypatch.setitem(Scenario.model_fields, "weather", Scenario.model_fields["description"])


def test_one_entry_gives_a_score_its_column_and_its_mean(newer_release):
    results = run_inline("mr", drops=2)
    best = results.users.groupby("drop").sinr_db.max()
    assert results.runs.best_db.tolist() == best.tolist()
    assert results.summary.best_db[0] == pytest.approx(best.mean())


def test_format_1_opens_whole_after_a_column_is_added(newer_release, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "format_1", tmp_path / "old")
    results = cfisac_ray.load(folder)
    for table in (results.runs, results.users, results.summary):
        assert len(table) and table.best_db.isna().all()
    assert results.runs.min_sinr_db.notna().any()
    assert cfisac("report", folder).exit_code == 0


def test_a_users_names_win_over_newer_ones(newer_release):
    def mine(truth, precoders):
        return {"best_db": -7.0, "weather": 2.0, "floor_met": 0.0}

    scenario = {
        "drops": 2,
        "protocols": [{"name": "splitopt", "label": "weather"}],
        "scores": [mine],
    }
    overrides = {"weather.sinr_floor_db": 9}
    results = cfisac_ray.run(scenario, overrides=overrides, backend="inline")
    row = results.summary.iloc[0]
    assert (row.best_db, row.weather, row.floor_met, row.ok) == (-7, 2, 0, 2)
    assert row.min_sinr_db == pytest.approx(9, abs=0.1)


def test_an_installed_protocol_wins_over_a_built_in_of_its_name(monkeypatch):
    assert run_inline("mr", drops=1).runs.rounds[0] == 0
    monkeypatch.setattr(loading, "installed", lambda kind: {"mr": "toy_protocols:Echo"})
    assert run_inline("mr", drops=1).runs.rounds[0] > 0


class Declared(Protocol):
    access_point = Matched

    class Parameters(BaseModel):
        gamma_db: float = 15

        @property
        def objective(self):
            return Objective(maximises="sensing_snr_db", sinr_floor_db=self.gamma_db)


class Undeclared(Protocol):
    access_point = Matched

    def objective(self, precoder):
        """The plug-in's own, of no concern to the emulator."""

    class Parameters(BaseModel):
        objective: str = "mine"
        sinr_floor_db: float = 5


def test_an_objective_sets_the_floor_and_the_reference_optimum():
    optima = [{"name": "centralized", "label": f"at {x}", "sinr_floor_db": x} for x in (5, 15)]
    low = {"name": Declared, "label": "low", "gamma_db": -50}
    summary = run_inline(Declared, Undeclared, low, Matched, *optima, drops=2).summary
    assert summary.sensing_gap_to.tolist()[:4] == ["at 15", "at 5", "", ""]
    assert summary.floor_unmet.tolist()[::2] == [2, 0, 0]
    assert summary.floor_met.tolist()[::2] == [0, 1, 1] and np.isnan(summary.floor_met[3])


def test_a_missed_floor_shows_in_a_run_that_did_not_converge():
    table = {"name": "splitopt", "sinr_floor_db": 40}
    run = run_inline(table, drops=1, max_rounds=1).runs.iloc[0]
    assert (run.status, run.floor_met) == ("not_converged", 0)
