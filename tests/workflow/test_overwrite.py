"""`overwrite`, and the folder's record of what made it."""

from datetime import UTC, datetime
from pathlib import Path

import pytest
from support import assert_same_tables, cfisac

import cfisac_ray

TRAINED = """
from pathlib import Path
import numpy as np
from cfisac_ray import AccessPoint

class Trained(AccessPoint):
    def start(self):
        stop = Path("stop")
        if stop.exists():
            stop.write_text(stop.read_text() + "x")
            if len(stop.read_text()) > 7:  # the trial, one drop of 3 APs, and then a step
                raise KeyboardInterrupt
        beams = self.local.channel.conj().T
        self.precoder = beams / np.linalg.norm(beams) * float(Path("gain").read_text())
"""
STUDY = {"protocols": ["mr", "mine.py:Trained"], "drops": 4, "batch_drops": 1}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(TRAINED)
    Path("gain").write_text("1")


def run(out, **options):
    return cfisac_ray.run(STUDY, out, backend="inline", report=False, **options)


@pytest.mark.parametrize(("file", "text"), [("gain", "0.1"), ("mine.py", TRAINED + "\n# new")])
def test_only_what_changed_is_run_again(file, text):
    before = run("out").timings
    Path(file).write_text(text)
    with pytest.raises(cfisac_ray.InputError, match="folder with out=, or give overwrite=True"):
        run("out")
    after = run("out", overwrite=True).timings
    is_kept = (before.protocol_s == after.protocol_s).groupby(after.protocol).mean()
    assert is_kept.to_dict() == {"mr": 1, "mine.py:Trained": 0}
    assert_same_tables("out", run("fresh").path)
    assert Path("out/sources/mine.py").read_text() == Path("mine.py").read_text()


def test_a_stop_never_mixes_old_runs_with_new():
    run("out")
    Path("gain").write_text("0.1")
    Path("stop").write_text("")
    with pytest.raises(KeyboardInterrupt):
        run("out", overwrite=True)
    assert len(list(Path("out").rglob("*.zip"))) == 1
    Path("stop").unlink()
    assert_same_tables(run("out").path, run("fresh").path)


def test_other_files_are_never_overwritten():
    done = cfisac("run", "demo", "--out", ".", "--overwrite", "--backend", "inline")
    assert done.exit_code == 2 and "overwrite" not in done.stderr
    Path("notes.txt").write_text("mine")
    done = cfisac("run", "demo", "--out", "notes.txt", "--overwrite", "--backend", "inline")
    assert "is a file" in done.stderr and Path("notes.txt").read_text() == "mine"


class Silent(cfisac_ray.AccessPoint):
    def start(self):
        self.precoder = 0 * self.local.channel.T


def test_the_folder_records_the_command_the_date_and_a_class(monkeypatch):
    monkeypatch.setattr("sys.argv", ["/bin/study.py", "a b"])
    run("out")
    cfisac_ray.run({"protocols": [Silent]}, "out", backend="inline", report=False, overwrite=True)
    date, command = Path("out/command.txt").read_text("utf-8").splitlines()
    assert command == "study.py 'a b'"
    assert (datetime.now(UTC) - datetime.fromisoformat(date[2:])).total_seconds() < 600
    (copy,) = Path("out/sources").iterdir()
    assert copy.name == "Silent.py" and "0 * self.local.channel.T" in copy.read_text()
