"""Parameters of the type `Path`."""

import shutil

import numpy as np
import pytest

import cfisac_ray
from cfisac_ray import InputError

PLUG_INS = """
import os
from pathlib import Path
import numpy as np
from pydantic import BaseModel, FilePath
from cfisac_ray import AccessPoint
from cfisac_ray.algorithms.selection import Nearest

class Scaled(AccessPoint):
    class Parameters(BaseModel):
        gain: FilePath = Path("half.txt")
        more: list[Path] | None = None
        deletes: str = ""

    def start(self):
        if self.parameters.deletes:
            Path(self.parameters.deletes).unlink(missing_ok=True)
        files = [self.parameters.gain, *(self.parameters.more or [])]
        gain = np.prod([float(each.read_text()) for each in files])
        beam = self.local.steering.T * np.sqrt(gain * self.local.max_power)
        self.precoder = np.hstack([0 * self.local.channel.T, beam])

class Chooser(Nearest):
    class Parameters(BaseModel):
        table: Path
"""
STUDY = 'drops = 2\n[[protocols]]\nname = "mine.py:Scaled"\nlabel = "mine"\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "study").mkdir()
    files = {"mine.py": PLUG_INS, "s.toml": STUDY, "half.txt": "0.5", "whole.txt": "1"}
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def run(scenario="study/s.toml", out=None, backend="inline", **overrides):
    return cfisac_ray.run(scenario, out, overrides=overrides, backend=backend, report=False)


def gains(results):
    whole = run(**{"mine.gain": "study/whole.txt"}).runs.sensing_snr_db[0]
    return list(np.round(10 ** ((results.runs.sensing_snr_db[::2] - whole) / 10), 9))


def test_a_scenarios_paths_start_at_it_and_an_overrides_here(folder):
    assert gains(run()) == [0.5]
    sweep = 'more = ["half.txt"]\n[sweep]\n"mine.gain" = ["half.txt", "whole.txt"]'
    (folder / "swept.toml").write_text(STUDY + sweep)
    results = run("study/swept.toml", "out")
    assert gains(results) == [0.25, 0.5]
    assert list(results.runs["mine.gain"][::2]) == ["half.txt", "whole.txt"]
    assert gains(run("out/scenario.json")) == [0.25, 0.5]
    with pytest.raises(InputError, match=r"mine\.gain: there is no file .*whole\.txt"):
        run(**{"mine.gain": "whole.txt"})


@pytest.mark.parametrize("key", ["mine.gain", "selection.table"])
def test_a_study_is_identified_by_the_contents_wherever_they_lie(folder, key):
    selector = {"selection.selector": "study/mine.py:Chooser", "channel.model": "umi"}
    others = selector if key == "selection.table" else {}
    run(out="out", **others, **{key: "study/whole.txt"})
    shutil.move(folder / "whole.txt", "moved.txt")
    assert len(run(out="out", drops=3, **others, **{key: "moved.txt"}).runs) == 3
    (folder.parent / "moved.txt").write_text("1.0")  # which no repeated drop would show
    with pytest.raises(InputError, match=f"{key}: its contents have changed"):
        run(out="out", drops=3, **others, **{key: "moved.txt"})


def test_a_file_that_changes_during_a_study_is_not_used(folder):
    with pytest.warns(UserWarning, match="runs failed"):
        results = run(batch_drops=1, **{"mine.deletes": str(folder / "half.txt")})
    assert "has changed since the study began" in results.runs.reason[1]


@pytest.mark.ray
def test_actors_need_no_original(folder):
    results = run(backend="ray", batch_drops=1, **{"mine.deletes": str(folder / "half.txt")})
    assert not (folder / "half.txt").exists()
    assert set(results.runs.status) == {"ok"} and gains(results) == [0.5]
