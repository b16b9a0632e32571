"""Writing, resuming, refusing and reading result folders."""

import copy
import csv
import errno
import gc
import itertools
import os
import pickle
import signal
import warnings

import numpy as np
import pandas as pd
import pytest
from support import assert_same_tables, cfisac, cfisac_process, files_of, run_inline, wait_for
from toy_protocols import Matched

import cfisac_ray
from cfisac_ray import AccessPoint, Inapplicable, InputError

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
    assert "unfinished" in cfisac_ray.load(out).warnings[-1]

    damaged = max(out.glob(".partial/*-0-1.zip"))
    damaged.write_bytes(damaged.read_bytes()[:-40])
    assert cfisac(*command, out).exit_code == cfisac(*command, tmp_path / "whole").exit_code == 0
    assert_same_tables(out, tmp_path / "whole")
    assert set(cfisac_ray.load(out).nodes.pid) == {process.pid, os.getpid()}
    assert not [name for name in files_of(out) if name.startswith(".")]


@pytest.mark.parametrize("writes", [0, 3, 9], ids=["at once", "in the shards", "in the tables"])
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


@pytest.mark.parametrize(
    ("call", "successes"),
    [("fsync", 4), ("fsync", 18), ("replace", 4), ("replace", 24), ("replace", 34)],
)
def test_a_study_is_whole_wherever_its_extension_stops(tmp_path, monkeypatch, call, successes):
    out, calls, original = tmp_path / "out", itertools.count(), getattr(os, call)
    larger = (*SMALL, "--set", "drops=8")

    def failing(*arguments):
        if next(calls) >= successes:
            raise OSError(errno.ENOSPC, "No space left on device")
        return original(*arguments)

    cfisac("run", *SMALL, "--out", out)
    with monkeypatch.context() as full:
        full.setattr(os, call, failing)
        assert cfisac("run", *larger, "--out", out).exit_code == 2
    results = cfisac_ray.load(out)
    drops = 8 if successes > 20 else 6  # by then the new files are all written
    assert results.summary.ok.tolist() == [drops, drops] and len(results.users) == 12 * drops
    assert cfisac("run", *larger, "--out", out).exit_code == 0
    cfisac("run", *larger, "--out", tmp_path / "whole")
    assert_same_tables(out, tmp_path / "whole")
    assert not (out / ".partial").exists()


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
    (tmp_path / "runs.parquet").unlink()
    assert "runs.parquet: missing" in cfisac("trace", tmp_path).output
    (tmp_path / "users.parquet").write_text("no")
    with pytest.raises(InputError, match=r"users\.parquet: damaged"):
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


def test_the_csv_files_hold_the_tables_exactly(tmp_path):
    out = tmp_path / "drop=1" / "variant=7"  # Arrow can take such names for columns
    cfisac("run", *SMALL, "--out", out)
    results = cfisac_ray.load(out)
    for name in ("runs", "links", "timings", "nodes"):
        table = getattr(results, name)
        exported = pd.read_csv(out / f"{name}.csv", engine="pyarrow")
        assert list(exported) == list(table)
        numbers = list(table.select_dtypes("number"))
        np.testing.assert_array_equal(exported[numbers], table[numbers])
    assert set(results.messages["drop"]) == set(range(6)) and set(results.runs.variant) == {0, 1}
    assert cfisac("trace", out, "--pcap", tmp_path / "run.pcap").exit_code == 0


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda results: pickle.loads(pickle.dumps(results))]
)
def test_results_with_no_folder_survive_a_copy(duplicate):
    results = run_inline("mr", drops=2)
    expected, twin = results.users.sinr_db.tolist(), duplicate(results)
    del results
    gc.collect()
    assert twin.users.sinr_db.tolist() == expected and twin.summary.ok[0] == 2
    path = twin.path
    del twin
    gc.collect()
    assert not path.exists()


def test_failed_runs_give_a_python_warning_with_the_first_traceback():
    class Broken(AccessPoint):
        def start(self):
            raise ValueError("\x1b[2Jwrong \x1b]0;title\x07shape")

    with pytest.warns(UserWarning, match="2 of 4 runs failed") as caught:
        results = run_inline("mr", Broken, drops=2)
    text = str(caught[0].message)
    assert "Traceback" in text and "raise ValueError" in text
    stored = results.runs.reason[2] + (results.path / "failures.txt").read_text()
    assert "wrong" in results.runs.reason[2] and not {"\x1b", "\x07"} & set(text + stored)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        run_inline("mr", drops=2)


@pytest.mark.parametrize("text", ['=1+1, "one"\n\ttwo', "用" * 400_000], ids=["quotes", "long"])
def test_a_reason_stays_text(text):
    class Says(AccessPoint):
        def start(self):
            raise Inapplicable(text)

    results = run_inline(Says, drops=2)
    assert results.runs.reason.tolist() == [text] * 2
    assert pd.read_csv(results.path / "runs.csv").reason[1].removeprefix("'") == text


def test_warnings_are_stored_and_shown_again(tmp_path, caplog):
    (tmp_path / "noisy.py").write_text(
        "import logging\n"
        "def channel(sizes, rng):\n"
        "    if sizes.drop in (0, 2):\n"
        "        logging.getLogger('cfisac_ray').warning('look at drop %d', sizes.drop)\n"
        "    return rng.normal(size=(sizes.aps, sizes.users, sizes.antennas, 2)) @ [1, 1j]\n"
    )
    scenario = {"protocols": ["mr"], "channel": {"model": f"{tmp_path / 'noisy.py'}:channel"}}
    for drops in (3, 3, 4):
        caplog.clear()
        cfisac_ray.run(
            {**scenario, "drops": drops}, tmp_path / "out", backend="inline", report=False
        )
        assert {"look at drop 0", "look at drop 2"} <= set(caplog.messages)
        assert cfisac_ray.load(tmp_path / "out").warnings == ["look at drop 0", "look at drop 2"]


def test_a_users_score_replaces_the_score_of_its_name_in_every_batch():
    def sometimes(truth, precoders):
        return {"mean_sinr_db": 1000.0} if truth.channel[0, 0, 0].real > 0 else {}

    together, apart = (
        run_inline(Matched, drops=8, batch_drops=size, scores=[sometimes]) for size in (8, 1)
    )
    assert set(apart.runs.mean_sinr_db.fillna(0)) == {0, 1000}
    assert list(apart.runs).count("mean_sinr_db") == 1
    assert_same_tables(together.path, apart.path)


@pytest.mark.filterwarnings("ignore:.* runs failed")
@pytest.mark.parametrize("name", ["drop", "status", "wire_bytes", "variant", "failed"])
def test_a_score_cannot_replace_a_key_a_text_or_a_count(name):
    results = run_inline("mr", drops=1, scores=[lambda truth, precoders: {name: 1.0}])
    assert "is taken" in results.runs.reason[0]


def test_a_score_cannot_replace_a_swept_key():
    with pytest.raises(InputError, match="'seed' is a swept key"):
        run_inline("mr", drops=1, sweep={"seed": [1]}, scores=[lambda *_: {"seed": 1.0}])
