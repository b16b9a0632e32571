"""A study that grows in its folder runs only what is new, and ends as if it had run at once."""

import logging
import signal
from contextlib import contextmanager

import pytest
from support import assert_same_tables, cfisac, files_of

import cfisac_ray
from cfisac_ray import InputError
from cfisac_ray.results import folder, merge
from cfisac_ray.study import execution, resume, unit

PLUGINS = """
import os, time
import numpy as np
from pydantic import BaseModel
from cfisac_ray import AccessPoint, Inapplicable

class Matched(AccessPoint):
    columns = 1

    def start(self):
        beams = np.hstack([self.local.channel.conj().T, *[self.local.steering.T] * self.columns])
        self.precoder = beams / np.linalg.norm(beams)

class Moody(Matched):
    '''Its width, and whether it runs at all, change from drop to drop.'''

    def start(self):
        mood = self.local.channel[0, 0].real
        if self.local.index == 0 and mood > 0.2:
            raise ValueError("bad, \\"drop\\"")
        if self.local.index == 1 and mood > 0.2:
            raise Inapplicable("=one\\r\\ntwo")
        self.columns = 12 if mood < -0.35 else 0
        self.record(mood=mood)
        super().start()

class Flaky(Matched):
    def start(self):
        if "FLAKY" in os.environ and self.local.channel[0, 0].real > 0.25:
            raise OSError("the licence server is down")
        super().start()

class SomeHang(Matched):
    def start(self):
        if self.local.index == 0 and self.local.channel[0, 0].real > 0.2:
            time.sleep(0.3)
        super().start()

class Worse(SomeHang):
    def start(self):
        if "FLAKY" in os.environ and self.local.index == 0 and self.local.channel[0, 0].real > 0.2:
            raise OSError("the licence server is down")
        super().start()

class Tunable(Matched):
    class Parameters(BaseModel):
        gain: float = 1

def width(truth, precoders):
    return {"width": precoders.shape[-1], "floor_met": 0.1}
"""


@pytest.fixture
def plugins(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGINS)
    return tmp_path / "mine.py"


@pytest.fixture
def made(monkeypatch):
    """The (variant, drop) pairs that are run."""
    pairs, start = [], unit.Worker.start

    def noting(worker, work):
        pairs.extend((each.index, drop) for each in work.variants for drop in work.drops)
        start(worker, work)

    monkeypatch.setattr(unit.Worker, "start", noting)
    return pairs


def run(scenario, out, **options):
    return cfisac_ray.run(scenario, out, **{"backend": "inline", "report": False, **options})


def test_a_grown_study_has_the_bytes_of_one_that_ran_at_once(tmp_path, plugins, made):
    moody = {"name": f"{plugins}:Moody", "label": '=moody, "one"'}
    scenario = {
        "drops": 2,
        "realizations": 2,
        "sample_drops": 5,
        "save_precoders": True,
        "scores": [f"{plugins}:width"],
        "protocols": ["splitopt", moody],
        "fronthaul": {"loss": 0.2},
    }
    steps = [
        ({}, 4),
        ({"drops": 30}, 56),
        ({"protocols": ["centralized", "splitopt", moody]}, 30),
        ({"sweep": {"splitopt.sinr_floor_db": [12.5, 15]}}, 30),
        ({"sweep": {"splitopt.sinr_floor_db": [12.5, 15], "network.users": [3, 6]}}, 120),
        ({"description": "grown", "report": {"figures": ["overhead"]}, "batch_drops": 7}, 0),
    ]
    for change, new_drops in steps:
        scenario |= change
        made.clear()
        grown = run(scenario, tmp_path / "grown")
        assert len(made) == len(set(made)) == new_drops
    whole = run(scenario, tmp_path / "whole")
    assert {"ok", "failed", "inapplicable"} <= set(whole.runs.status)
    assert whole.runs.width.nunique() == 6
    assert_same_tables(grown.path, whole.path)
    ours, theirs = files_of(grown.path), files_of(whole.path)
    assert ours.keys() == theirs.keys()
    assert all(ours[name] == theirs[name] for name in ("scenario.json", "failures.txt"))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2, "network.users": 5}, ["seed: 1 stored, 2 now", "network.users: 6 stored, 5"]),
        ({"drops": 1}, ["drops: 2 stored, 1 now"]),
        ({"splitopt.sinr_floor_db": 3}, ["splitopt.sinr_floor_db: 15"]),
        ({"protocols": ["splitopt"]}, ["jointopt is stored, and no longer"]),
        ({"sweep.fronthaul.loss": [0.1, 0.2]}, ["fronthaul.loss: 0.0 stored, 0.1 now"]),
        ({"time_limit_s": 99}, ["time_limit_s", "--retry-failed"]),
    ],
)
def test_a_change_to_stored_results_is_refused_by_its_keys(tmp_path, change, named):
    run("demo", tmp_path, overrides={"drops": 2})
    before = files_of(tmp_path)
    with pytest.raises(InputError) as refusal:
        run("demo", tmp_path, overrides={"drops": 2, **change})
    assert all(each in str(refusal.value) for each in named)
    assert files_of(tmp_path) == before


@pytest.mark.parametrize(
    ("before", "sweep", "new_drops"),
    [
        ({}, {"mine.gain": [0.5, 1]}, 4),
        ({}, {"jointopt.share": ["equal", "auto"]}, 4),
        ({}, {"drops": [2, 4]}, 4),
        ({"drops": [2, 4]}, {"drops": [1, 2, 4]}, 2),
    ],
    ids=["a whole number as default", "a value that auto chose", "drops", "fewer drops"],
)
def test_a_sweep_may_gain_a_value_in_front(tmp_path, plugins, made, before, sweep, new_drops):
    protocols = ["jointopt", {"name": f"{plugins}:Tunable", "label": "mine"}]
    scenario = {"drops": 4, "protocols": protocols}
    run({**scenario, "sweep": before}, tmp_path / "grown")
    made.clear()
    run({**scenario, "sweep": sweep}, tmp_path / "grown")
    assert len(made) == new_drops
    run({**scenario, "sweep": sweep}, tmp_path / "whole")
    assert_same_tables(tmp_path / "grown", tmp_path / "whole")


def test_an_edited_plugin_is_refused_unless_it_left_no_result(tmp_path, plugins):
    plugins.write_text(PLUGINS.replace("columns = 1\n", "columns = None\n"))
    scenario = {"drops": 2, "protocols": ["mr", {"name": f"{plugins}:Matched", "label": "mine"}]}
    assert run(scenario, tmp_path / "out").summary.failed.tolist() == [0, 2]
    plugins.write_text(PLUGINS)
    with pytest.raises(InputError, match=r"mine\.name: its contents have changed"):
        run(scenario, tmp_path / "out")
    assert run(scenario, tmp_path / "out", retry_failed=True).summary.ok.tolist() == [2, 2]
    assert not (tmp_path / "out" / "failures.txt").exists()
    plugins.write_text(PLUGINS + "# edited")
    with pytest.raises(InputError, match=r"mine\.name"):
        run(scenario, tmp_path / "out", retry_failed=True)


def test_retry_failed_runs_the_failed_drops_alone(tmp_path, plugins, made, monkeypatch):
    (tmp_path / "s.toml").write_text('drops = 20\nprotocols = ["mr", "mine.py:Flaky"]')
    command = ("run", tmp_path / "s.toml", "--backend", "inline", "--no-report", "--out")
    with monkeypatch.context() as down:
        down.setenv("FLAKY", "1")
        assert cfisac(*command, tmp_path / "out").exit_code == 1
    failed = cfisac_ray.load(tmp_path / "out").runs.query("status == 'failed'")["drop"].tolist()
    assert 0 < len(failed) < 20
    made.clear()
    assert cfisac(*command, tmp_path / "out").exit_code == 1 and not made
    retried = cfisac(*command, tmp_path / "out", "--retry-failed")
    assert retried.exit_code == 0 and f"{len(failed)} runs were new" in retried.output
    assert made == [(1, drop) for drop in failed]
    cfisac(*command, tmp_path / "whole")
    assert_same_tables(tmp_path / "out", tmp_path / "whole")


def test_hangs_give_the_same_tables_in_any_batches_and_go_with_a_higher_limit(tmp_path, plugins):
    scenario = {"drops": 30, "time_limit_s": 0.1, "protocols": [f"{plugins}:SomeHang"]}
    whole = run({**scenario, "batch_drops": 30}, tmp_path / "whole").runs
    first, second = whole["drop"][whole.reason.str.contains("one step passed")]
    assert whole.status.tolist().count("ok") == second - 1
    assert whole.reason[second + 1 :].str.startswith("not run").all() and second < 25
    for drops in (first + 1, 30):
        run({**scenario, "drops": drops, "batch_drops": 3}, tmp_path / "grown")
    assert_same_tables(tmp_path / "grown", tmp_path / "whole")
    patient = run({**scenario, "time_limit_s": 60}, tmp_path / "grown", retry_failed=True)
    assert set(patient.runs.status) == {"ok"}


def test_a_retry_that_hangs_takes_no_stored_result_away(tmp_path, plugins, monkeypatch):
    scenario = {"drops": 30, "time_limit_s": 0.1, "protocols": [f"{plugins}:Worse"]}
    with monkeypatch.context() as down:
        down.setenv("FLAKY", "1")
        before = run(scenario, tmp_path / "out").runs.query("status == 'ok'")
    for drops in (30, 31):
        after = run({**scenario, "drops": drops}, tmp_path / "out", retry_failed=True).runs
        hung = after["drop"][after.reason.str.contains("one step passed")]
        assert len(hung) == 2 and hung.max() < before["drop"].max()
        assert after.query("status == 'ok'").equals(before)


def test_a_study_stays_readable_until_its_extension_is_done(tmp_path, monkeypatch, made):
    small = run("demo", tmp_path / "out", overrides={"drops": 3}).runs
    larger = {"drops": 9, "batch_drops": 3}
    keep = execution.Execution._keep

    def stopping(self, variant, drops, shard):
        keep(self, variant, drops, shard)
        if variant.index == 1:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as stopped, pytest.raises(KeyboardInterrupt):
        stopped.setattr(execution.Execution, "_keep", stopping)
        run("demo", tmp_path / "out", overrides=larger)
    assert cfisac_ray.load(tmp_path / "out").runs.equals(small)
    made.clear()
    run("demo", tmp_path / "out", overrides=larger)
    assert {drop for _, drop in made} == {6, 7, 8}
    assert_same_tables(tmp_path / "out", run("demo", tmp_path / "whole", overrides=larger).path)


@contextmanager
def stopped_at(owner, name):
    """The study in the block is interrupted when it calls that function."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, name, lambda *_: signal.raise_signal(signal.SIGINT))
        yield


def test_a_folder_that_was_emptied_starts_afresh(tmp_path, plugins):
    scenario = {"drops": 9, "time_limit_s": 0.1, "protocols": [f"{plugins}:SomeHang"]}
    with stopped_at(resume, "merge"):
        run(scenario, tmp_path / "out")
    (tmp_path / "out" / "scenario.json").unlink()  # as `rm out/*` does, which spares .partial
    assert set(run({**scenario, "time_limit_s": 60}, tmp_path / "out").runs.status) == {"ok"}


def test_a_stop_leaves_no_file_of_an_earlier_merge(tmp_path, plugins, monkeypatch):
    scenario = {"drops": 9, "save_precoders": True, "protocols": [f"{plugins}:Flaky"]}
    with monkeypatch.context() as down:
        down.setenv("FLAKY", "1")
        run({**scenario, "drops": 8}, tmp_path / "out")
        with stopped_at(merge, "write_manifest"):
            run(scenario, tmp_path / "out")
    assert (tmp_path / "out" / "failures.txt").exists()
    for name in ("out", "whole"):
        run({**scenario, "sweep": {"seed": [1]}}, tmp_path / name, retry_failed=True)
    assert files_of(tmp_path / "out").keys() == files_of(tmp_path / "whole").keys()


def test_a_new_description_keeps_the_record_of_what_ran(tmp_path, monkeypatch):
    scenario = {"drops": 2, "protocols": ["mr"]}
    packages = run(scenario, tmp_path).scenario["provenance"]["packages"]
    monkeypatch.setattr("platform.python_version", lambda: "3.99.0")
    described = run({**scenario, "description": "new"}, tmp_path).scenario
    assert described["description"] == "new" and described["provenance"]["packages"] == packages


def test_a_new_description_keeps_a_stopped_extension(tmp_path, made):
    scenario = {"drops": 2, "protocols": ["mr"]}
    run(scenario, tmp_path)
    with stopped_at(folder, "remove_report"):
        run({**scenario, "drops": 9}, tmp_path)
    run({**scenario, "description": "new"}, tmp_path)
    made.clear()
    assert len(run({**scenario, "drops": 9}, tmp_path).runs) == 9 and not made


def test_a_report_never_outlives_its_tables(tmp_path):
    scenario = {"drops": 2, "sample_drops": 0, "protocols": ["mr"]}
    run(scenario, tmp_path, report=True)
    assert list(tmp_path.glob("figures/*.pdf"))
    (tmp_path / "figures" / "mine.png").write_text("mine")
    run({**scenario, "drops": 3}, tmp_path)
    assert not (tmp_path / "report.html").exists()
    assert [each.name for each in (tmp_path / "figures").iterdir()] == ["mine.png"]


def cut_last_lines(path):
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-1]))


@pytest.mark.parametrize(
    ("name", "table", "harm"),
    [
        ("links.csv", "links", cut_last_lines),
        ("runs.csv", "runs", cut_last_lines),
        ("timings.csv", "timings", cut_last_lines),
        ("nodes.csv", "nodes", cut_last_lines),
        ("users.parquet", "users", lambda path: path.unlink()),
        ("messages.parquet", "messages", lambda path: path.write_bytes(path.read_bytes()[:-9])),
        ("precoders/splitopt.npz", None, lambda path: path.write_bytes(b"")),
    ],
)
def test_a_damaged_table_is_named_and_rebuilt(tmp_path, caplog, name, table, harm):
    options = {"overrides": {"drops": 3}, "save_precoders": True}
    whole = run("demo", tmp_path / "whole", **options)
    harm(run("demo", tmp_path / "out", **options).path / name)
    with caplog.at_level(logging.WARNING):
        damaged = cfisac_ray.load(tmp_path / "out")
    assert name in caplog.text or name in ("timings.csv", "nodes.csv")
    if table:
        with pytest.raises(InputError, match=name):
            getattr(damaged, table)
    rebuilt = run("demo", tmp_path / "out", **options)
    assert_same_tables(rebuilt.path, whole.path)
    assert len(rebuilt.nodes) == 4 and len(rebuilt.timings) == 2


def test_a_table_that_was_saved_again_reads_but_is_not_built_on(tmp_path):
    runs = run("demo", tmp_path / "out", overrides={"drops": 3}).runs
    runs.round(3).to_csv(tmp_path / "out" / "runs.csv", index=False, lineterminator="\r\n")
    assert run("demo", tmp_path / "out", overrides={"drops": 3}).runs.equals(runs.round(3))
    for out in ("out", "whole"):
        run("demo", tmp_path / out, overrides={"drops": 4})
    assert_same_tables(tmp_path / "out", tmp_path / "whole")


def test_a_study_grows_after_its_host_files_were_edited(tmp_path, made):
    scenario = {"drops": 3, "batch_drops": 1, "protocols": ["mr", "local_rzf"]}
    timings = run(scenario, tmp_path).timings
    timings[::-1].to_csv(tmp_path / "timings.csv", index=False)
    with (tmp_path / "nodes.csv").open("a") as nodes:
        nodes.write("\n")
    made.clear()
    grown = run({**scenario, "drops": 4}, tmp_path)
    assert len(made) == 2 and len(grown.nodes) == 4
    assert grown.timings.query("last_drop < 3").reset_index(drop=True).equals(timings)


@pytest.mark.parametrize(
    ("text", "drops"),
    [("one\rtwo", 2), ("a\r\nb\n" * 2000, 300), ('"q", \0\n' * 300_000, 2)],
    ids=["a return", "many blocks", "longer than a block"],
)
def test_any_reason_survives(tmp_path, text, drops):
    (tmp_path / "says.py").write_text(
        "from cfisac_ray import AccessPoint, Inapplicable\nclass Says(AccessPoint):\n"
        f"    def start(self): raise Inapplicable({text!r})"
    )
    scenario = {"protocols": [f"{tmp_path / 'says.py'}:Says"]}
    for count in (drops - 1, drops):
        reasons = run({**scenario, "drops": count}, tmp_path / "out").runs.reason
        assert len(reasons) == count and bool((reasons == text).all())
