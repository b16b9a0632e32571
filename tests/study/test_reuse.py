"""A study that grows in its folder runs only what is new, and ends as if it had run at once."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_tables, cfisac, files_of
from toy_protocols import Matched

import cfisac_ray
from cfisac_ray import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.* runs failed")

PLUGINS = """
import os, pathlib, signal, time
import numpy as np
from pydantic import BaseModel
from cfisac_ray import SLEEP, AccessPoint, Inapplicable, SelectionAccessPoint, Selector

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

def learnt():
    return float(pathlib.Path(__file__).with_name("model.txt").read_text())

class Trained(Matched):
    def start(self):
        super().start()
        self.precoder = self.precoder * learnt()

AT_IMPORT = learnt()

class TrainedAtImport(Matched):
    def start(self):
        super().start()
        self.precoder = self.precoder * AT_IMPORT

class Resting(SelectionAccessPoint):
    def start(self):
        if self.local.index == 1 and self.rng.random() < 1 - learnt():
            self.role = SLEEP

class TrainedSelector(Selector):
    access_point = Resting

def trained_score(truth, precoders):
    return {"users": {"weight": np.full(6, learnt())}}

def trained_verdict(truth, precoders):
    return {"good": 1} if learnt() == 1 else {}

def trained_channel(sizes, rng):
    return learnt() * rng.normal(size=(sizes.aps, sizes.users, sizes.antennas, 2)) @ [1, 1j]

def interrupted_channel(sizes, rng):
    if str(sizes.drop) == os.environ.get("STOP_AT"):
        signal.raise_signal(signal.SIGINT)
    return trained_channel(sizes, rng)

def short_channel(sizes, rng):
    if sizes.drop >= 7:
        raise IndexError("no more data")
    return trained_channel(sizes, rng)
"""


@pytest.fixture
def plugins(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGINS)
    (tmp_path / "model.txt").write_text("1")
    return tmp_path / "mine.py"


def run(scenario, out, **options):
    return cfisac_ray.run(scenario, out, **{"backend": "inline", "report": False, **options})


def run_more(scenario, out, **options):
    """Also the (variant, drop) pairs that were run: a batch that is kept keeps its timings."""
    known = cfisac_ray.load(out).timings.protocol_s if out.exists() else []
    results = run(scenario, out, **options)
    new = results.timings[~results.timings.protocol_s.isin(known)].itertuples()
    return results, [(x.variant, d) for x in new for d in range(x.first_drop, x.last_drop + 1)]


def interrupt(scenario, out, drop):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("STOP_AT", str(drop))
        run(scenario, out)


def test_a_grown_study_has_the_bytes_of_one_that_ran_at_once(tmp_path, plugins):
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
        grown, made = run_more(scenario, tmp_path / "grown")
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
        ({"time_limit_s": 99}, ["time_limit_s", "retry_failed=True"]),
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
def test_a_sweep_may_gain_a_value_in_front(tmp_path, plugins, before, sweep, new_drops):
    protocols = ["jointopt", {"name": f"{plugins}:Tunable", "label": "mine"}]
    scenario = {"drops": 4, "protocols": protocols}
    run({**scenario, "sweep": before}, tmp_path / "grown")
    _, made = run_more({**scenario, "sweep": sweep}, tmp_path / "grown")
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
    plugins.write_text(PLUGINS + "EDITED = True")
    with pytest.raises(InputError, match=r"mine\.name"):
        run(scenario, tmp_path / "out", retry_failed=True)


def test_retry_failed_runs_the_failed_drops_alone(tmp_path, plugins, monkeypatch):
    (tmp_path / "s.toml").write_text('drops = 20\nprotocols = ["mr", "mine.py:Flaky"]')
    command = ("run", tmp_path / "s.toml", "--backend", "inline", "--no-report", "--out")
    with monkeypatch.context() as down:
        down.setenv("FLAKY", "1")
        assert cfisac(*command, tmp_path / "out").exit_code == 1
    failed = cfisac_ray.load(tmp_path / "out").runs.query("status == 'failed'")["drop"].tolist()
    assert 0 < len(failed) < 20
    again = cfisac(*command, tmp_path / "out")
    assert again.exit_code == 1 and "nothing was run" in again.output
    retried = cfisac(*command, tmp_path / "out", "--retry-failed")
    assert retried.exit_code == 0 and f"{len(failed)} runs were new" in retried.output
    cfisac(*command, tmp_path / "whole")
    assert_same_tables(tmp_path / "out", tmp_path / "whole")


def test_the_first_hang_stops_a_protocol_until_it_is_retried(tmp_path, plugins):
    protocols = [f"{plugins}:SomeHang", "mr"]
    scenario = {"drops": 20, "batch_drops": 1, "time_limit_s": 0.1, "protocols": protocols}
    run(scenario, tmp_path / "out")
    runs = run({**scenario, "drops": 22}, tmp_path / "out").runs
    kinds = runs.failure_kind[runs.variant == 0].tolist()
    first = kinds.index("hang")
    assert first < 15 and kinds == [""] * first + ["hang"] + ["stopped"] * (21 - first)
    assert set(runs.status[runs.variant == 1]) == {"ok"}
    patient = {**scenario, "drops": 22, "time_limit_s": 60}
    assert set(run(patient, tmp_path / "out", retry_failed=True).runs.status) == {"ok"}


def test_a_retry_that_hangs_takes_no_stored_result_away(tmp_path, plugins, monkeypatch):
    scenario = {"drops": 30, "time_limit_s": 0.1, "protocols": [f"{plugins}:Worse"]}
    with monkeypatch.context() as down:
        down.setenv("FLAKY", "1")
        before = run(scenario, tmp_path / "out").runs.query("status == 'ok'")
    for drops in (30, 31):
        after = run({**scenario, "drops": drops}, tmp_path / "out", retry_failed=True).runs
        hung = after["drop"][after.failure_kind == "hang"]
        assert len(hung) and hung.max() < before["drop"].max()
        assert after.query("status == 'ok'").equals(before)


@pytest.mark.parametrize(
    "part",
    [
        {"protocols": ["mine.py:Trained"]},
        {"protocols": ["mine.py:TrainedAtImport"]},
        {"scores": ["mine.py:trained_score"]},
        {"scores": ["mine.py:trained_verdict"]},
        {"channel": {"model": "mine.py:trained_channel"}},
    ],
    ids=["protocol", "read at import", "score", "a score that lapses", "channel"],
)
def test_results_of_other_data_are_neither_shown_nor_mixed(tmp_path, plugins, monkeypatch, part):
    monkeypatch.chdir(tmp_path)
    scenario, out = {"drops": 2, "protocols": ["mr"], **part}, tmp_path / "out"
    run(scenario, out)
    before = files_of(out)
    (tmp_path / "model.txt").write_text("0.5")
    for drops in (2, 4):
        with pytest.raises(InputError, match="no longer gives: in drop 0"):
            run({**scenario, "drops": drops}, out)
    assert files_of(out) == before
    (tmp_path / "model.txt").write_text("1")
    assert run_more({**scenario, "drops": 3}, out)[1] == [(0, 2)]


def test_a_retrained_selector_is_noticed_though_it_keeps_its_first_choice(tmp_path, plugins):
    selection = {"selector": f"{plugins}:TrainedSelector"}
    scenario = {"drops": 12, "protocols": ["mr"], "selection": selection}
    run(scenario, tmp_path / "out")
    assert run_more({**scenario, "drops": 13}, tmp_path / "out")[1] == [(0, 12)]
    (tmp_path / "model.txt").write_text("0.8")
    with pytest.raises(InputError, match=r"no longer gives: in drop [1-9]"):
        run({**scenario, "drops": 13}, tmp_path / "out")


def test_a_stopped_study_is_not_resumed_on_other_data(tmp_path, plugins):
    channel = {"model": f"{plugins}:interrupted_channel"}
    scenario = {"drops": 4, "batch_drops": 1, "protocols": ["mr"], "channel": channel}
    interrupt(scenario, tmp_path / "out", drop=2)
    (tmp_path / "model.txt").write_text("0.5")
    with pytest.raises(InputError, match="no longer gives"):
        run(scenario, tmp_path / "out")


def test_a_retrained_plugin_gets_the_next_default_folder(tmp_path, plugins, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text('drops = 2\nprotocols = ["mine.py:Trained"]')
    for amplitude, folder in (("1", "s"), ("0.1", "s-2"), ("1", "s"), ("0.1", "s-2")):
        (tmp_path / "model.txt").write_text(amplitude)
        printed = cfisac("run", "s.toml", "--backend", "inline", "--no-report").output
        assert printed.split()[-1].endswith(folder)
    strong, weak = (cfisac_ray.load(f"results/{x}").runs.sensing_snr_db for x in ("s", "s-2"))
    assert np.allclose(strong - weak, 20)


def test_a_notebooks_class_resumes_until_its_model_changes(tmp_path):
    model = {"amplitude": 1.0}

    class Scaled(Matched):
        def start(self):
            super().start()
            self.precoder = self.precoder * model["amplitude"]

    run({"drops": 2, "protocols": [Scaled]}, tmp_path / "out")
    assert run_more({"drops": 3, "protocols": [Scaled]}, tmp_path / "out")[1] == [(0, 2)]
    model["amplitude"] = 0.5
    with pytest.raises(InputError, match="Nothing was changed"):
        run({"drops": 3, "protocols": [Scaled]}, tmp_path / "out")


def test_an_unfinished_study_is_read_and_shortened(tmp_path, plugins):
    scenario = {
        "drops": 10,
        "batch_drops": 3,
        "protocols": ["mr", "local_rzf"],
        "channel": {"model": f"{plugins}:short_channel"},
    }
    out = tmp_path / "out"
    with pytest.raises(InputError, match="no more data"):
        run(scenario, out)
    before = files_of(out)
    begun = cfisac_ray.load(out)
    assert begun.summary.ok.tolist() == [6, 6] and "12 of its 20 runs" in begun.warnings[-1]
    assert files_of(out) == before
    assert cfisac("trace", out).exit_code == 0

    shortened, made = run_more({**scenario, "drops": 7}, out)
    assert made == [(0, 6), (1, 6)] and not shortened.warnings
    assert shortened.runs.query("drop < 6").reset_index(drop=True).equals(begun.runs)
    assert_same_tables(out, run({**scenario, "drops": 7}, tmp_path / "whole").path)


def test_the_default_folder_is_shortened_only_if_no_drop_is_lost(tmp_path, plugins, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = 'drops = 10\nbatch_drops = 3\nprotocols = ["mr"]\n'
    (tmp_path / "s.toml").write_text(scenario + 'channel.model = "mine.py:short_channel"')
    command = ("run", "s.toml", "--backend", "inline", "--no-report", "--set")
    assert "no more data" in cfisac(*command, "drops=10").output
    assert cfisac(*command, "drops=2").output.split()[-1].endswith("s-2")
    assert "6 were already in the folder" in cfisac(*command, "drops=7").output
    assert len(cfisac_ray.load("results/s").runs) == 7


def test_a_study_stays_readable_until_its_extension_is_done(tmp_path, plugins):
    channel, out = {"model": f"{plugins}:interrupted_channel"}, tmp_path / "out"
    scenario = {"drops": 3, "batch_drops": 3, "protocols": ["mr"], "channel": channel}
    small = run(scenario, out).runs
    interrupt({**scenario, "drops": 9}, out, drop=6)
    assert cfisac_ray.load(out).runs.equals(small)
    run({**scenario, "description": "new"}, out)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STOP_AT", "4")  # that drop is stored, so it is not drawn again
        run({**scenario, "drops": 9}, out)
    assert_same_tables(out, run({**scenario, "drops": 9}, tmp_path / "whole").path)


def test_a_folder_that_was_emptied_starts_afresh(tmp_path, plugins):
    channel, out = {"model": f"{plugins}:interrupted_channel"}, tmp_path / "out"
    scenario = {"drops": 4, "batch_drops": 1, "protocols": ["mr"], "channel": channel}
    interrupt(scenario, out, drop=2)
    (out / "scenario.json").unlink()  # as `rm out/*` does, which spares .partial
    (tmp_path / "model.txt").write_text("0.5")
    assert_same_tables(run(scenario, out).path, run(scenario, tmp_path / "whole").path)


def test_no_file_outlives_the_study_that_it_was_of(tmp_path, plugins, monkeypatch):
    scenario = {"drops": 9, "save_precoders": True, "protocols": [f"{plugins}:Flaky"]}
    with monkeypatch.context() as down:
        down.setenv("FLAKY", "1")
        run(scenario, tmp_path / "out")
    assert (tmp_path / "out" / "failures.txt").exists()
    for name in ("out", "whole"):
        run({**scenario, "sweep": {"seed": [1]}}, tmp_path / name, retry_failed=True)
    assert files_of(tmp_path / "out").keys() == files_of(tmp_path / "whole").keys()
    assert_same_tables(tmp_path / "out", tmp_path / "whole")


def test_a_new_description_keeps_the_record_of_what_ran(tmp_path, monkeypatch):
    scenario = {"drops": 2, "protocols": ["mr"]}
    packages = run(scenario, tmp_path).scenario["provenance"]["packages"]
    monkeypatch.setattr("platform.python_version", lambda: "3.99.0")
    described = run({**scenario, "description": "new"}, tmp_path).scenario
    assert described["description"] == "new" and described["provenance"]["packages"] == packages


def test_a_report_never_outlives_its_tables(tmp_path):
    scenario = {"drops": 2, "sample_drops": 0, "protocols": ["mr"]}
    run(scenario, tmp_path, report=True)
    assert list(tmp_path.glob("figures/*.pdf"))
    (tmp_path / "figures" / "mine.png").write_text("mine")
    run({**scenario, "drops": 3}, tmp_path)
    assert not (tmp_path / "report.html").exists()
    assert [each.name for each in (tmp_path / "figures").iterdir()] == ["mine.png"]


@pytest.mark.parametrize(
    ("name", "table", "harm"),
    [
        ("runs.parquet", "runs", lambda data: data[:50] + bytes(9) + data[59:]),
        ("timings.pq", "timings", lambda data: data[:-9]),
        ("messages.parquet", "messages", lambda data: data[:-9]),
        ("precoders/splitopt.npz", None, lambda data: b""),
    ],
)
def test_a_damaged_table_is_named_and_rebuilt(tmp_path, caplog, name, table, harm):
    options = {"overrides": {"drops": 3}, "save_precoders": True}
    whole = run("demo", tmp_path / "whole", **options)
    path = run("demo", tmp_path / "out", **options).path / name
    path.write_bytes(harm(path.read_bytes()))
    if table:
        with pytest.raises(InputError, match=name):
            getattr(cfisac_ray.load(tmp_path / "out"), table)
    rebuilt = run("demo", tmp_path / "out", **options)
    assert name in caplog.text and not rebuilt.warnings
    assert_same_tables(rebuilt.path, whole.path)
    assert len(rebuilt.nodes) == 4 and len(rebuilt.timings) == 2


def test_nothing_depends_on_the_csv_files(tmp_path):
    scenario, out = {"drops": 4, "protocols": ["local_rzf", "centralized"]}, tmp_path / "out"
    summary = run(scenario, out).summary
    exported = (out / "links.csv").read_bytes()
    pd.read_csv(out / "runs.csv").sort_values("min_sinr_db").round(1).to_csv(out / "runs.csv")
    (out / "links.csv").unlink()
    assert cfisac_ray.load(out).summary.equals(summary)
    assert run_more(scenario, out)[1] == [] and (out / "links.csv").read_bytes() == exported


def test_a_table_of_many_row_groups_grows_to_the_same_bytes(tmp_path):
    """samples/messages.parquet has a row group for every 1,000 messages."""
    scenario = {"drops": 100, "sample_drops": 300, "protocols": ["splitopt", "central_rzf"]}
    run(scenario, tmp_path / "grown")
    for name, size in (("grown", 7), ("whole", 200)):
        results = run({**scenario, "drops": 200, "batch_drops": size}, tmp_path / name)
    assert len(pd.read_parquet(results.path / "samples" / "messages.parquet")) > 3000
    assert_same_tables(tmp_path / "grown", tmp_path / "whole")


def test_results_that_were_loaded_before_their_folder_grew_give_no_other_rows(tmp_path):
    small = run({"drops": 2, "protocols": ["mr", "local_rzf"]}, tmp_path)
    small.difference("mr", "local_rzf", "sinr_db")
    run({"drops": 2, "protocols": ["splitopt", "mr", "local_rzf"]}, tmp_path)
    with pytest.raises(InputError, match="changed since the study was loaded"):
        small.difference("mr", "local_rzf", "sinr_db")
