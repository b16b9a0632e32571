"""Result folders under Windows' rules for files, which these tests impose on any system."""

import errno
import os
import re
import threading
from pathlib import Path

import psutil
import pytest
from support import assert_same_tables, cfisac

import cfisac_ray
from cfisac_ray.results import atomic

STUDY = ("demo", "--backend", "inline", "--set", 'protocols=["mr"]', "--save-precoders")


@pytest.fixture
def refused(monkeypatch):
    """An open file is neither renamed, replaced nor deleted. Lists those that were refused."""
    paths = []

    def guarded(change):
        def attempt(*arguments, **options):
            is_open = {each.path for each in psutil.Process().open_files()}
            for path in is_open.intersection(map(os.path.realpath, arguments)):
                if Path(path).name != "lock":  # on Windows, filelock itself closes it first
                    paths.append(Path(path).name)
                    error = PermissionError(errno.EACCES, "Access is denied", arguments[0])
                    error.winerror = 5
                    raise error
            return change(*arguments, **options)

        return attempt

    for name in ("replace", "rename", "unlink", "remove"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    return paths


def run(out, drops):
    return cfisac("run", *STUDY, "--no-report", "--set", f"drops={drops}", "--out", out)


def test_no_file_is_changed_while_we_hold_it_open(tmp_path, refused):
    assert run(tmp_path / "out", 2).exit_code == 0
    results = cfisac_ray.load(tmp_path / "out")
    assert len(results.runs) == 2 and len(results.users) == 12
    assert run(tmp_path / "out", 4).exit_code == 0
    assert cfisac("export", "demo", tmp_path / "h.npz", "--set", "drops=2").exit_code == 0
    assert refused == [] and not (tmp_path / "out" / ".partial").exists()


def test_a_table_that_is_open_elsewhere_is_named_and_nothing_is_lost(
    tmp_path, refused, monkeypatch
):
    out = tmp_path / "out"
    run(out, 2)
    with monkeypatch.context() as patch, (out / "runs.csv").open():
        patch.setattr(atomic, "PATIENCE_S", 0.1)
        stopped = run(out, 4)
    assert stopped.exit_code == 2
    assert re.search(r"\Wruns.csv: .*open in another program", stopped.output)
    assert len(cfisac_ray.load(out).runs) == 4
    assert run(out, 4).exit_code == run(tmp_path / "whole", 4).exit_code == 0
    assert_same_tables(out, tmp_path / "whole")


def test_a_file_that_is_open_for_a_moment_is_waited_for(tmp_path, refused):
    path = tmp_path / "table"
    with path.open("w") as scanned:
        threading.Timer(0.5, scanned.close).start()
        with atomic.atomically(path) as draft:
            draft.write_text("new")
    assert path.read_text() == "new" and "table" in refused


def test_labels_give_names_that_windows_allows_and_tells_apart(tmp_path):
    labels = ["aux", "NUL.5", "com1", "a:b?", "Same", "same", "console"]
    protocols = [{"name": "mr", "label": label} for label in labels]
    scenario = {"drops": 1, "protocols": protocols, "save_precoders": True}
    cfisac_ray.run(scenario, tmp_path, backend="inline", report=False)
    stems = {path.stem for path in (tmp_path / "precoders").iterdir()}
    assert stems == {"_aux", "_NUL.5", "_com1", "a_b", "Same", "same_5", "console"}
