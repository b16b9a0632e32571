"""`cfisac compare`: its tracks, its ranking and its command."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from support import ROOT, cfisac, files_of, run_inline

import cfisac_ray
from cfisac_ray import InputError
from cfisac_ray.cli.compare.entries import plan_tracks, plug_ins_named
from cfisac_ray.cli.compare.page import gap_chart
from cfisac_ray.cli.compare.ranking import rank
from cfisac_ray.cli.compare.tracks import TRACKS

PHASE_ONLY = f"{ROOT}/examples/phase_only.py:PhaseOnly"
QUICK = ("--backend", "inline", "--set", "drops=2")
PLUG_INS = """
import numpy as np
from pydantic import BaseModel
from cfisac_ray import AccessPoint, Inapplicable

class Mine(AccessPoint):
    class Parameters(BaseModel):
        sinr_floor_db: float = 0.0
        gain: float = 1.0

    def start(self):
        beams = self.local.channel.conj().T
        self.precoder = self.parameters.gain * beams / np.linalg.norm(beams)

class Transposed(AccessPoint):
    def start(self):
        self.precoder = self.local.channel

class Picky(AccessPoint):
    def start(self):
        raise Inapplicable("it needs a ring")
"""
#: By name and version. A track that changes needs a new version, and a new entry here.
DIGESTS = {
    ("paper", 1): "9d5eefea",
    ("low-rank", 1): "73815c7d",
    ("urban", 1): "abb9839f",
    ("book", 1): "fcf2a538",
    ("long-chain", 1): "e60ee5a8",
    ("lossy", 1): "737c212e",
}


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(PLUG_INS)
    return "mine.py"


def test_a_track_never_changes_under_its_version():
    plans = plan_tracks(list(TRACKS.values()), [], {})
    found = {}
    for each in plans:
        point = each.plan.sweep_points[0]
        channel = point.source.drop(point.scenario.seed, 0).channel
        text = json.dumps([each.track.scenario(), channel.shape, f"{np.abs(channel).sum():.6g}"])
        found[each.track.name, each.track.version] = hashlib.sha256(text.encode()).hexdigest()[:8]
    assert found == DIGESTS


def test_a_plug_in_gets_each_tracks_floor_and_its_own_parameters_change_no_track(file):
    tracks, plug_ins = [TRACKS["paper"], TRACKS["book"]], plug_ins_named([f"{file}:Mine"])
    paper, book = plan_tracks(tracks, plug_ins, {"gain": 0.5, "time_limit_s": 5})
    assert paper.plan.variants[-1].parameters.model_dump() == {"sinr_floor_db": 15, "gain": 0.5}
    assert book.plan.variants[-1].parameters.sinr_floor_db == 0
    assert (paper.title, book.title) == ("paper, version 1", "book, version 1")
    paper, book = plan_tracks(tracks, plug_ins, {"*.sinr_floor_db": 9})
    assert {each.objective.sinr_floor_db for each in paper.plan.variants} == {9, None}
    assert paper.title.endswith("changed by *.sinr_floor_db") and not book.changes


@pytest.fixture(scope="module")
def hard():
    """The floor is out of reach in some drops, and frames are lost in others."""
    optimum = {"name": "centralized", "sinr_floor_db": 20.8}
    low = {"name": "subspace", "label": "low", "sinr_floor_db": 10}
    protocols = (optimum, {**optimum, "name": "subspace"}, low, "mr")
    return run_inline(*protocols, drops=30, fronthaul={"loss": 0.03})


def test_the_ranking_is_the_median_over_certified_drops_with_misses_last(hard):
    ranking, runs = rank("hard", hard), hard.runs
    bound = runs[runs.protocol == "centralized"].set_index("drop").sensing_bound_db.dropna()
    assert 5 < len(bound) == ranking.certified_runs < 30
    standings = {each.variant.label: each for each in ranking.standings}
    own = runs[runs.protocol == "subspace"].set_index("drop").loc[bound.index]
    is_met = own.min_sinr_db >= 20.79
    assert 0.5 < standings["subspace"].served_share == is_met.mean() < 1
    gaps = np.where(is_met, bound - own.sensing_snr_db, np.inf)
    assert standings["subspace"].gap_db.value == pytest.approx(np.median(gaps))
    assert standings["subspace"].wire_bytes == np.median(np.where(is_met, own.wire_bytes, np.inf))
    assert [label for label, each in standings.items() if each.is_unbeaten] == ["subspace"]
    # It meets its own, lower floor, and so beats the optimum in sensing. That earns nothing.
    assert hard.difference("low", "centralized", "sensing_snr_db").difference[0] > 1
    assert (standings["low"].rank, standings["low"].served_share) == (None, 0)

    strip, axes = gap_chart("hard", ranking).figure.axes
    assert [line.get_xydata().tolist() for line in axes.lines[:2]] == [
        [[each.wire_bytes, each.gap_db.value]] for each in ranking.standings[:2]
    ]
    assert len(strip.lines) == 2


def test_failing_in_any_drops_never_improves_a_row():
    at_floor = {"name": "centralized", "sinr_floor_db": 15}
    results = run_inline(at_floor, "splitopt", drops=12, fronthaul={"loss": 0.2, "retries": 5})
    honest, rng = rank("", results).standings[1], np.random.default_rng(0)
    rows = results.runs[results.runs.protocol == "splitopt"]
    gaps = results.runs.sensing_bound_db[:12].to_numpy() - rows.sensing_snr_db.to_numpy()
    orders = [np.argsort(-gaps), np.argsort(-rows.wire_bytes.to_numpy()), rng.permutation(12)]
    for order, count in ((order, count) for order in orders for count in (3, 5, 6)):
        cheating = cfisac_ray.load(results.path)
        cheating.runs.loc[rows.index[order[:count]], ["status", "wire_bytes"]] = "failed", 0
        row = rank("", cheating).standings[1]
        assert row.gap_db.value >= honest.gap_db.value and row.served_share == (12 - count) / 12
        assert row.rank is None if count == 6 else row.wire_bytes >= honest.wire_bytes


def test_with_no_certificate_nothing_is_ranked():
    with pytest.raises(InputError, match="a certificate in no drop"):
        rank("", run_inline({"name": "centralized", "sinr_floor_db": 60}, drops=1))


def test_the_command_ranks_reports_and_resumes(file, tmp_path):
    command = ("compare", PHASE_ONLY, f"{file}:Picky", "--track", "Book", *QUICK)
    command += ("--set", "wmmse.max_iterations=1")
    done, folder = cfisac(*command), tmp_path / "results" / "compare-PhaseOnly-Picky"
    assert done.exit_code == 0 and "Track book, version 1, changed by drops" in done.stdout
    assert "Picky on book (inapplicable: it needs a ring)" in done.stdout
    table = pd.read_csv(folder / "ranking.csv").set_index("protocol")
    runs = cfisac_ray.load(folder / "book").runs.set_index(["protocol", "drop"])
    assert set(zip(table.track, table.version, strict=True)) == {("book", 1)}
    gaps = runs.sinr_bound_db["centralized"] - runs.expected_min_sinr_db["PhaseOnly"]
    assert table.gap_db["PhaseOnly"] == pytest.approx(gaps.median())
    assert table.gap_db.is_monotonic_increasing and np.isnan(table["rank"]["Picky"])
    page = (folder / "report.html").read_text("utf-8")
    assert "gap-vs-bytes-book.pdf" in page and "PhaseOnly − mr" in page and "Not drawn" not in page

    before = files_of(folder / "book")
    assert cfisac(*command, "--no-report").stdout in done.stdout
    assert files_of(folder / "book") == before and not (folder / "report.html").exists()


def test_a_broken_plug_in_gets_the_advice_of_check_and_nothing_runs(file, tmp_path):
    done = cfisac("compare", f"{file}:Transposed", "--track", "paper", "--track", "lossy")
    advice = cfisac("check", f"{file}:Transposed", "--backend", "inline").stdout
    (line,) = {each for each in done.stdout.splitlines() if "To mend" in each}
    assert done.exit_code == 1 and line in advice and "antennas × (users" in line
    assert not (tmp_path / "results").exists()


def test_a_swept_parameter_gives_a_row_for_each_value(file):
    sweep = ("--set", "sweep.gain=[0.5, 1.5]", "--track", "low-rank", "--no-report")
    done = cfisac("compare", f"{file}:Mine", *QUICK, *sweep)
    assert "Mine (Mine.gain = 0.5)" in done.stdout and "= 1.5) has 2 failed runs" in done.stdout
    assert done.exit_code == 1 and "To mend: scale the precoder" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--track", "urbn"], "did you mean 'urban'"),
        (["mine.py:Min"], "did you mean 'Mine'"),
        (["mine.py:Mine", "--set", "gian=1"], "did you mean 'gain'"),
        (["--set", "sweep.network.users=[2, 3]"], "only a plug-in's parameters can be swept"),
        (["--set", "network.power_limit=total"], "no optimum is certified"),
        (["--track", "book", "--set", "splitopt.solver=cvxpy"], "concerns nothing"),
        (["--out", "."], "holds other files"),
    ],
)
def test_mistakes_are_named(file, arguments, message):
    done = cfisac("compare", *arguments)
    assert done.exit_code == 2 and message in done.stderr
