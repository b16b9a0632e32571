"""Writing, resuming, refusing and reading result folders."""

import csv
import errno
import os
import shutil
import signal

import numpy as np
import pytest
from support import ROOT, assert_same_tables, cfisac, cfisac_process, files_of, wait_for

import cfisac_ray
from cfisac_ray import InputError
from cfisac_ray.results.layout import columns_of
from cfisac_ray.study import resume

QUIET = ("--backend", "inline", "--no-report")
SMALL = ("demo", "--set", "drops=6", "--set", "batch_drops=2", *QUIET)
GATE = """
import os, pathlib, time
from cfisac_ray import SplitOpt

class Waiting(SplitOpt.access_point):
    starts = 0

    def start(self):
        Waiting.starts += 1
        if Waiting.starts == 20 and "GATE" in os.environ:
            pathlib.Path(os.environ["GATE"]).touch()
            time.sleep(50)
        return super().start()

class Gated(SplitOpt):
    access_point = Waiting
"""


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_study_resumes_to_the_same_bytes(tmp_path, stop):
    (tmp_path / "gate.py").write_text(GATE)
    (tmp_path / "s.toml").write_text(
        'drops = 10\nbatch_drops = 2\nprotocols = ["gate.py:Gated", "mr"]\n[fronthaul]\nloss = 0.2'
    )
    command, out = ("run", tmp_path / "s.toml", *QUIET, "--out"), tmp_path / "out"
    process = cfisac_process(*command, out, env={**os.environ, "GATE": str(tmp_path / "gate")})
    wait_for((tmp_path / "gate").exists)

    written = files_of(out)
    second = cfisac(*command, out)
    assert second.exit_code == 2 and "in use by another run" in second.output
    assert files_of(out) == written
    process.send_signal(stop)
    output, _ = process.communicate()
    assert (
        process.returncode == (130 if stop == signal.SIGINT else -9) and "Traceback" not in output
    )
    with pytest.raises(InputError, match="unfinished"):
        cfisac_ray.load(out)

    damaged = max(out.glob(".partial/*-0-1.zip"))
    damaged.write_bytes(damaged.read_bytes()[:-40])
    assert cfisac(*command, out).exit_code == cfisac(*command, tmp_path / "whole").exit_code == 0
    assert_same_tables(out, tmp_path / "whole")
    assert set(cfisac_ray.load(out).nodes.pid) == {process.pid, os.getpid()}
    assert not [name for name in files_of(out) if name.startswith(".")]


@pytest.mark.parametrize("writes", [0, 3, 9], ids=["at once", "in the shards", "in the merge"])
def test_a_full_disk_is_one_message_and_the_study_resumes(tmp_path, monkeypatch, writes):
    left = iter(range(writes))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fsync)
        result = cfisac("run", *SMALL, "--out", tmp_path / "out")
    assert result.exit_code == 2 and "No space left on device" in result.output
    assert cfisac("run", *SMALL, "--out", tmp_path / "out").exit_code == 0
    cfisac("run", *SMALL, "--out", tmp_path / "whole")
    assert_same_tables(tmp_path / "out", tmp_path / "whole")


def test_another_studys_leftover_shards_are_not_used(tmp_path, monkeypatch):
    with monkeypatch.context() as stopped:
        stopped.setattr(resume, "merge", lambda *_: signal.raise_signal(signal.SIGINT))
        assert cfisac("run", *SMALL, "--out", tmp_path).exit_code == 130
    (tmp_path / "scenario.json").unlink()  # all that `rm *` finds there
    cfisac("run", *SMALL, "--set", "splitopt.sinr_floor_db=5", "--out", tmp_path)
    assert cfisac_ray.load(tmp_path).summary.min_sinr_db[0] < 8


def test_other_peoples_files_are_never_touched(tmp_path):
    cfisac("run", *SMALL, "--out", tmp_path / "study")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "runs.csv").write_text("mine")
    before = files_of(tmp_path)
    for out in ("study", "notes", "notes/runs.csv", "notes/runs.csv/x"):
        result = cfisac("run", *SMALL, "--set", "seed=2", "--out", tmp_path / out)
        assert result.exit_code == 2 and out in result.output
    assert "nothing was run" in cfisac("run", *SMALL, "--out", tmp_path / "study").output
    assert files_of(tmp_path) == before


def test_the_default_folder_steps_aside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in (1, 2, 1, 2):
        assert cfisac("run", *SMALL, "--set", f"seed={seed}").exit_code == 0
    assert sorted(os.listdir("results")) == ["demo", "demo-2"]


def test_labels_stay_text_and_steer_no_path(tmp_path):
    labels = ["=1+1", "<script>", "$x^$", "../x", "..\\x", "NA", "007", "'q", 'a,"b"', "[red]用"]
    scenario = {
        "drops": 1,
        "protocols": [{"name": "mr", "label": label} for label in labels],
        "sweep": {"=1+1.power_split": [0.5]},
    }
    out = tmp_path / "deep" / "out"
    results = cfisac_ray.run(scenario, out, backend="inline", save_precoders=True, report=False)
    assert results.runs.protocol.tolist() == labels == results.targets.protocol.tolist()
    assert results.runs["=1+1.power_split"][0] == 0.5
    with (out / "runs.csv").open(encoding="utf-8") as file:
        assert not [cell for row in csv.reader(file) for cell in row if cell.startswith("=")]
    assert all(name.startswith("deep/out/") for name in files_of(tmp_path))
    saved = list((out / "precoders").iterdir())
    assert [np.load(path)["W"].shape for path in saved] == [(1, 3, 10, 7)] * len(labels)
    printed = cfisac("run", out / "scenario.json", "--out", out, *QUIET).output
    assert all(label in printed for label in labels)


def test_a_damaged_folder_is_named(tmp_path):
    cfisac("run", *SMALL, "--out", tmp_path)
    lines = (tmp_path / "runs.csv").read_text().splitlines(keepends=True)
    (tmp_path / "runs.csv").write_text("".join(lines[:-1]))
    assert "11 rows, where the study wrote 12" in cfisac("trace", tmp_path).output
    (tmp_path / "users.parquet").write_text("no")
    with pytest.raises(InputError, match=r"users\.parquet: cannot be read"):
        _ = cfisac_ray.load(tmp_path).users
    (tmp_path / "scenario.json").write_text("[]")
    assert "damaged" in cfisac("report", tmp_path).output
    assert "no such folder" in cfisac("report", tmp_path / "gone").output


def test_trace_shows_a_runs_messages_with_their_values(tmp_path):
    cfisac("run", *SMALL, "--out", tmp_path)
    lines = cfisac("trace", tmp_path, "--protocol", "splitopt", "--drop", 1).output.splitlines()
    messages = [line for line in lines if "→" in line]
    assert len(messages) == 12 and "ap0 → cs" in messages[0] and "cs → ap2" in messages[-1]
    values = [float(line.split("=")[1].rstrip(")")) for line in messages[:4]]
    assert sum(values[:3]) == pytest.approx(values[3], rel=1e-4)
    assert "was not sampled" in cfisac("trace", tmp_path, "--drop", 5).output
    assert "did you mean 'jointopt'" in cfisac("trace", tmp_path, "--protocol", "joint").output


def test_a_folder_of_format_1_opens_whole(tmp_path):
    """The stored folder is never written again: later releases must read it as it is."""
    folder = shutil.copytree(ROOT / "tests" / "data" / "format_1", tmp_path / "old")
    results = cfisac_ray.load(folder)
    for name in ("runs", "links", "users", "targets", "messages", "timings", "nodes", "summary"):
        assert len(getattr(results, name))
    assert set(columns_of("runs.csv")) <= set(results.runs)
    assert results.summary.scalars.tolist()[:2] == [15, 15]
    assert cfisac("trace", folder).exit_code == cfisac("report", folder).exit_code == 0
    again = cfisac_ray.run(folder / "scenario.json", backend="inline").runs
    assert again.min_sinr_db.to_numpy() == pytest.approx(results.runs.min_sinr_db, abs=0.01)


def test_an_unfinished_folder_of_the_first_release_says_what_resumes_it(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "format_1", tmp_path / "old")
    (folder / ".partial").mkdir()
    with pytest.raises(InputError, match="with the version of cfisac-ray that began it"):
        cfisac_ray.load(folder)
