"""`cfisac compare`: its tracks, its ranking and its command."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from support import ROOT, cfisac, files_of

import cfisac_ray
from cfisac_ray.cli.compare.entries import plan_tracks
from cfisac_ray.cli.compare.tracks import TRACKS

PHASE_ONLY = f"{ROOT}/examples/phase_only.py:PhaseOnly"
QUICK = ("--backend", "inline", "--set", "drops=2")
PLUG_INS = """
from pathlib import Path
import numpy as np
from pydantic import BaseModel
from cfisac_ray import AccessPoint, Inapplicable

class Mine(AccessPoint):
    class Parameters(BaseModel):
        sinr_floor_db: float = 0.0
        gain: float = 1.0

    def start(self):
        beams = self.local.channel.conj().T
        beams *= np.sqrt(self.local.max_power) / np.linalg.norm(beams)
        self.precoder = self.parameters.gain * beams

class Trained(Mine):
    def start(self):
        super().start()
        self.precoder = self.precoder * float(Path(__file__).with_name("gain.txt").read_text())

class Quitter(Mine):
    def start(self):
        if self.local.index == 0 and self.local.channel[0, 0].real > 0.2:
            raise Inapplicable("too hard")
        super().start()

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
    ("uplink", 1): "8f870611",
    ("sensing", 1): "f158b844",
    ("selection", 1): "941ed36d",
    ("paper", 2): "5aba9cf0",
    ("low-rank", 2): "32d0853b",
    ("urban", 2): "5ab6837b",
    ("book", 2): "b00503b7",
    ("long-chain", 2): "59ad79e3",
    ("lossy", 2): "e519405c",
    ("uplink", 2): "a11e61d6",
}


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(PLUG_INS)
    return "mine.py"


def test_a_track_never_changes_under_its_version():
    found, tracks = {}, list(TRACKS.values())
    reseeded = [each for each in tracks if each.version == 2]
    for each in (*plan_tracks(tracks, [], {}), *plan_tracks(reseeded, [], {"seed": 1})):
        scenario = each.track.scenario()
        if each.edition.version < each.track.version:
            del scenario["seed"]
        point = each.plan.sweep_points[0]
        channel = point.source.drop(point.scenario.seed, 0).channel
        text = json.dumps([scenario, channel.shape, f"{np.abs(channel).sum():.6g}"])
        assert not each.edition.changes
        found[each.track.name, each.edition.version] = hashlib.sha256(text.encode()).hexdigest()[:8]
    assert found == DIGESTS


def compare(*arguments):
    """Into the folder `out`, with protocols that take few iterations."""
    brief = ("--set", "wmmse.max_iterations=1")
    done = cfisac("compare", *QUICK, *brief, "--out", "out", "--no-report", *arguments)
    assert done.exit_code == 0, done.output
    return done, pd.read_csv("out/ranking.csv").set_index("protocol")


def runs_of(track):
    return cfisac_ray.load(f"out/{track}").runs.set_index(["protocol", "drop"]).sort_index()


def test_a_second_track_joins_the_first_and_each_gives_a_plug_in_its_floor(file):
    compare(f"{file}:Mine", "--track", "paper", "--set", "gain=0.5", "--set", "time_limit_s=9")
    _, table = compare(f"{file}:Mine", "--track", "book")
    assert list(table.track["Mine"]) == ["paper", "book"]
    assert set(table.changed_by) == {"drops wmmse.max_iterations"}
    paper, book = (
        cfisac_ray.load(f"out/{name}").scenario["provenance"]["variants"][-1]["parameters"]
        for name in ("paper", "book")
    )
    assert (paper, book) == ({"sinr_floor_db": 15, "gain": 0.5}, {"sinr_floor_db": 0, "gain": 1})


def test_a_retrained_plug_in_is_never_ranked_by_its_old_runs(file, tmp_path):
    command = ("compare", f"{file}:Trained", *QUICK, "--no-report", "--track")
    (tmp_path / "gain.txt").write_text("1")
    cfisac(*command, "paper")
    (tmp_path / "gain.txt").write_text("0.01")
    for track in ("paper", "lossy"):
        refused = cfisac(*command, track, "--out", "results/compare-Trained")
        assert refused.exit_code == 2 and "no longer gives" in refused.stderr and not refused.stdout
    assert "compare-Trained-2" in cfisac(*command, "lossy").stdout
    assert "compare-Trained-2" in cfisac(*command, "paper").stdout
    old, new = (
        pd.read_csv(f"results/compare-Trained{end}/ranking.csv").set_index(["protocol", "track"])
        for end in ("", "-2")
    )
    assert new.min_sinr_db["Trained", "paper"] < old.min_sinr_db["Trained", "paper"] - 10
    replaced = cfisac(*command, "lossy", "--overwrite")
    assert "The track paper is out of date" in replaced.stdout
    assert set(pd.read_csv("results/compare-Trained/ranking.csv").track) == {"lossy"}


def test_the_ranking_is_the_median_over_certified_drops_with_misses_last(file):
    """The floor is out of reach in some drops, and frames are lost in others."""
    hard = ["drops=30", "*.sinr_floor_db=20.8", "fronthaul.loss=0.03", "splitopt.sinr_floor_db=0"]
    hard.append("cordis_admm.max_iterations=1")
    _, table = compare("--track", "paper", *(f"--set={each}" for each in hard))
    runs, row = runs_of("paper"), table.loc["subspace"]
    bound = runs.sensing_bound_db["centralized"].dropna()
    assert 5 < len(bound) == row.drops < 30
    own = runs.loc["subspace"].loc[bound.index]
    is_met = own.min_sinr_db >= 20.79
    assert 0.5 < row.floors_met == pytest.approx(is_met.mean()) and not is_met.all()
    for column, values in (("gap_db", bound - own.sensing_snr_db), ("wire_bytes", own.wire_bytes)):
        assert row[column] == pytest.approx(np.median(np.where(is_met, values, np.inf)))
    assert list(table.index[table.unbeaten == 1]) == ["subspace"]
    # It meets its own, lower floor, and so beats the optimum in sensing. That earns nothing.
    assert (runs.sensing_snr_db["splitopt"] - bound).mean() > 0
    assert np.isnan(table["rank"]["splitopt"]) and table.floors_met["splitopt"] == 0


def test_giving_up_on_some_drops_never_improves_a_row(file):
    plug_ins = (f"{file}:Mine", f"{file}:Quitter")
    low = ("--set", "*.sinr_floor_db=-20", "--set", "drops=12")
    _, table = compare(*plug_ins, "--track", "paper", *low)
    assert 0.5 < table.floors_met["Quitter"] < table.floors_met["Mine"] == 1
    assert table.gap_db["Mine"] <= table.gap_db["Quitter"] and table.gap_p90_db["Quitter"] == np.inf


def test_an_ageing_channel_is_ranked_by_the_mean_gap_of_the_true_sinr(file):
    _, table = compare("--track", "book", "--set", "channel.doppler_hz=500")
    runs = runs_of("book")
    gaps = runs.sinr_bound_db["centralized"].mean() - runs.min_sinr_db.groupby("protocol").mean()
    assert list(table.gap_db) == pytest.approx(list(gaps[table.index]))
    assert table.gap_p90_db.isna().all()


def test_slots_of_an_ageing_channel_are_ranked_by_the_score_with_no_gap(file):
    slots = ("--set", "channel.doppler_hz=100", "--set", "time.slot_us=1000")
    _, table = compare("--track", "book", *slots)
    scores = runs_of("book").min_sinr_db.groupby("protocol").mean()
    assert scores[table.index].round(2).is_monotonic_decreasing and table.gap_db.isna().all()


def test_a_file_of_two_drops_is_enough_and_an_overload_is_named(file):
    assert cfisac("export", "demo", "two.npz", "--set", "drops=2").exit_code == 0
    settings = ["channel.path=two.npz", "fronthaul.data.split=symbols", "fronthaul.rate_mbps=5"]
    done, table = compare(f"{file}:Mine", "--track", "paper", *(f"--set={x}" for x in settings))
    assert "Mine: the fronthaul cannot carry 2 of its 2 runs" in done.stdout
    assert set(table.drops) == {2}


def test_the_command_ranks_reports_and_resumes(file, tmp_path):
    command = ("compare", PHASE_ONLY, f"{file}:Picky", "--track", "Book", *QUICK)
    command += ("--set", "wmmse.max_iterations=1")
    done, folder = cfisac(*command), tmp_path / "results" / "compare-PhaseOnly-Picky"
    assert done.exit_code == 0 and "Track book, version 2, changed by drops" in done.stdout
    assert "Picky on book (inapplicable: it needs a ring)" in done.stdout
    table = pd.read_csv(folder / "ranking.csv").set_index("protocol")
    runs = cfisac_ray.load(folder / "book").runs.set_index(["protocol", "drop"])
    assert set(zip(table.track, table.version, strict=True)) == {("book", 2)}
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
    (line,) = {each for each in done.stdout.splitlines() if "has shape" in each}
    assert done.exit_code == 1 and line in advice and "rows, one per antenna" in line
    assert not (tmp_path / "results").exists()


def test_a_swept_parameter_gives_a_row_for_each_value(file):
    sweep = ("--set", "sweep.gain=[0.5, 1.5]", "--track", "low-rank", "--no-report")
    done = cfisac("compare", f"{file}:Mine", *QUICK, *sweep)
    shown = " ".join(done.stdout.split())
    assert "Mine (Mine.gain = 0.5)" in shown and "= 1.5) has 2 failed runs" in shown
    assert done.exit_code == 1 and "scale it to" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--track", "urbn"], "did you mean 'urban'"),
        (["mine.py:Min"], "did you mean 'Mine'"),
        (["mine.py:Mine", "--set", "gian=1"], "did you mean 'gain'"),
        (["--set", "sweep.network.users=[2, 3]"], "only a plug-in's parameters can be swept"),
        (["--set", "network.power_limit=total"], "no optimum is certified"),
        (["--track", "urban", "--set", "network.user_antennas=2"], "users with several antennas"),
        (["--track", "book", "--set", "splitopt.solver=cvxpy"], "concerns nothing"),
        (["--track", "paper", "--set", "network.targets=0"], "this network has no target"),
        (["--track", "paper", *QUICK, "--set", "*.sinr_floor_db=60"], "floor out of reach"),
        (["--out", "."], "holds other files"),
    ],
)
def test_mistakes_are_named(file, arguments, message):
    done = cfisac("compare", *arguments)
    assert done.exit_code == 2 and message in done.stderr


def test_a_second_plug_in_costs_only_its_own_runs(file):
    options = {"tracks": "book", "backend": "inline", "report": False}
    options["overrides"] = {"drops": 2, "wmmse.max_iterations": 1}
    first = cfisac_ray.compare(f"{file}:Mine", **options).set_index("protocol")
    second = cfisac_ray.compare(PHASE_ONLY, **options).set_index("protocol")
    assert first.gap_db.drop("Mine").equals(second.gap_db.drop("PhaseOnly"))
    one, other = (
        cfisac_ray.load(f"results/compare-{each}/book").timings.query("protocol != @each")
        for each in ("Mine", "PhaseOnly")
    )
    assert len(one) >= 8 and list(one.protocol_s) == list(other.protocol_s)


def test_a_selector_that_takes_more_aps_has_no_rank(file):
    class Idle(cfisac_ray.SelectionAccessPoint):
        pass

    cfisac("new", "good", "--kind", "selector")
    options = {"overrides": {"drops": 5}, "backend": "inline", "report": False, "out": "out"}
    table = cfisac_ray.compare("good.py:Good", Idle, **options).set_index("protocol")
    runs = cfisac_ray.load("out/selection").runs.set_index(["selection.selector", "drop"])
    met = runs.sensing_snr_db.where(runs.min_sinr_db > 14.99, -np.inf)
    gaps = (met["exhaustive"] - met["good.py:Good"])[met["exhaustive"] > -np.inf]
    assert table.gap_db["Good"] == pytest.approx(gaps.median()) and table["rank"]["Good"] >= 1
    assert list(table.floors_met[table["rank"].isna()]) == [0]


@pytest.mark.long
def test_a_scheme_that_cries_wolf_has_no_rank(file, tmp_path, capsys):
    cfisac("new", "good", "--kind", "sensing")
    source = (tmp_path / "good.py").read_text("utf-8").replace("Good", "Wolf")
    (tmp_path / "wolf.py").write_text(source.replace("< self.scene.false_alarm", "< 0.5"), "utf-8")
    options = {"overrides": {"drops": 2}, "backend": "inline", "report": False, "out": "out"}
    table = cfisac_ray.compare("good.py:Good", "wolf.py:Wolf", **options).set_index("protocol")
    looks = cfisac_ray.load("out/sensing").looks.query("present")
    rates = looks.groupby(["sensing.scheme", "drop"]).detected.mean()
    gaps = 100 * (rates["raw"] - rates["good.py:Good"])
    assert table.gap_points["Good"] == pytest.approx(gaps.mean())
    assert list(table.index[table["rank"].isna()]) == ["Wolf"]
    assert "no drop counts for Wolf." in " ".join(capsys.readouterr().out.split())
