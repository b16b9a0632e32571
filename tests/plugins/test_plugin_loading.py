"""Naming plug-ins, and `cfisac check`."""

import sys

import pytest
from support import cfisac, cfisac_process, run_inline

import cfisac_ray
from cfisac_ray import InputError

BEAMS = """
import numpy as np
from pydantic import BaseModel
from cfisac_ray import AccessPoint

class Mine(AccessPoint):
    class Parameters(BaseModel):
        level: float = 1.0

    def start(self):
        {prologue}
        beams = np.hstack([self.local.channel.conj().T, self.local.steering.T])
        self.precoder = beams * {scale} / np.linalg.norm(beams)
"""
SOUND = "np.sqrt(self.local.max_power) * self.parameters.level"
INLINE = ("--backend", "inline")


def plugin(folder, prologue="pass", scale=SOUND, name="mine.py"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(BEAMS.format(prologue=prologue, scale=scale))
    return f"{folder / name}:Mine"


def test_a_file_is_found_beside_its_scenario_and_its_parameters_are_swept(tmp_path):
    plugin(tmp_path, name="my-file.v2.py")
    (tmp_path / "s.toml").write_text(
        'drops = 1\nprotocols = ["my-file.v2.py:Mine"]\n[sweep]\n"Mine.level" = [1, 0.1]'
    )
    runs = cfisac_ray.run(tmp_path / "s.toml", backend="inline").runs
    assert set(runs.protocol) == {"my-file.v2.py:Mine"}
    assert runs.sensing_snr_db[0] - runs.sensing_snr_db[1] == pytest.approx(20)


def test_each_plugin_gets_its_own_siblings_and_an_edit_is_seen(tmp_path):
    names = []
    for folder, level in ((tmp_path / "a", 1), (tmp_path / "b", 0.1)):
        names.append(plugin(folder, "from helpers import level", "level"))
        (folder / "helpers.py").write_text("import tools.deep\nlevel = tools.deep.LEVEL")
        (folder / "tools").mkdir()
        (folder / "tools" / "deep.py").write_text(f"LEVEL = {level}")
    loud, quiet = run_inline(*names, drops=1).runs.sensing_snr_db
    assert loud - quiet == pytest.approx(20) and "helpers" not in sys.modules
    (tmp_path / "b" / "tools" / "deep.py").write_text("LEVEL = 1")
    assert run_inline(names[1], drops=1).runs.sensing_snr_db[0] == loud


def test_an_edit_to_a_module_from_elsewhere_is_another_study(tmp_path):
    plugin(tmp_path / "here", scale="far_away.LEVEL")
    file = tmp_path / "here" / "mine.py"
    file.write_text("import sys; sys.path.append('..'); import far_away" + file.read_text())
    sets = ("--set", 'protocols=["mine.py:Mine"]', "--set", "mine.py:Mine.level=1")
    outputs = []
    for level in (1, 1, 0.25):
        (tmp_path / "far_away.py").write_text(f"LEVEL = {level}")
        process = cfisac_process("run", "demo", *sets, *INLINE, "--no-report", cwd=file.parent)
        outputs.append(process.communicate()[0])
    assert ["nothing was run" in each for each in outputs] == [False, True, False]
    assert "results/demo-2" in outputs[2]


def test_a_module_and_an_entry_point(tmp_path, monkeypatch):
    plugin(tmp_path, name="lab_beams.py")
    info = tmp_path / "lab_beams-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: lab-beams\nVersion: 1\n")
    points = "[cfisac_ray.protocols]\nlab = lab_beams:Mine\nwmmse = lab_beams:Mine\n"
    (info / "entry_points.txt").write_text(points)
    monkeypatch.syspath_prepend(tmp_path)
    runs = run_inline("lab", "wmmse", "lab_beams:Mine", drops=1).runs
    assert set(runs.status) == {"ok"} and runs.min_sinr_db.nunique() == 1
    assert "lab_beams:Mine" in cfisac("list").output

    # This process still runs the old code, so its results must not pass for the edited file's.
    plugin(tmp_path, scale="0.1", name="lab_beams.py")
    flags = ("--set", 'protocols=["lab_beams:Mine"]', "--out", tmp_path / "out", "--no-report")
    assert cfisac("run", "demo", *flags, *INLINE).exit_code == 0
    del sys.modules["lab_beams"]
    assert cfisac("run", "demo", *flags, *INLINE).exit_code == 2


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("def broken(:", r"SyntaxError: .*mine\.py, line 1"),
        ("\nimport not_installed", r"No module named 'not_installed' \(mine\.py, line 2\)"),
        (
            "from cfisac_ray import SplitOpt\nclass Mine(SplitOpt.access_point): pass",
            "with access_point = Mine",
        ),
        ("class Mind: pass", "has no 'Mine'; did you mean 'Mind'"),
        ("from cfisac_ray import Protocol\nclass Mine(Protocol): pass", "access_point must be"),
    ],
)
def test_a_plugin_that_cannot_be_loaded(tmp_path, source, cause):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=cause):
        run_inline(f"{tmp_path}/mine.py:Mine")


def test_a_failing_plugin_gives_status_1_and_its_traceback_and_reading_never_runs_it(tmp_path):
    name = plugin(tmp_path, 'raise RuntimeError("mine broke")')
    protocols = f'protocols=["{name}", "mr"]'
    flags = ("--set", protocols, "--set", "drops=2", "--out", tmp_path / "out", "--no-report")
    result = cfisac("run", "demo", *flags, *INLINE)
    assert result.exit_code == 1 and "2 failed" in result.output and "2 ok" in result.output
    assert 'raise RuntimeError("mine broke")' in result.output

    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    assert cfisac("report", tmp_path / "out").exit_code == 0
    assert cfisac("trace", tmp_path / "out").exit_code == 0
    assert len(cfisac_ray.load(tmp_path / "out").runs) == 4 and not (tmp_path / "ran").exists()


def test_a_breakpoint_stops_inline_and_outlasts_the_time_limit(tmp_path):
    name = plugin(tmp_path, "self.local.index or breakpoint()")
    sets = ("--set", f'protocols=["{name}"]', "--set", "drops=1", "--set", "time_limit_s=1")
    flags = ("--out", tmp_path / "out", "--no-report", *INLINE)
    process = cfisac_process("run", "demo", *sets, *flags, stdin=-1)
    output, _ = process.communicate("p self.local.channel.shape\n!import time; time.sleep(2)\nc\n")
    assert "(6, 10)" in output and "1 ok" in output


def test_check_passes_a_sound_plugin(tmp_path):
    result = cfisac("check", plugin(tmp_path), "--set", "level=0.5", *INLINE)
    assert result.exit_code == 0 and "ok   determinism" in result.output


@pytest.mark.parametrize(
    ("prologue", "scale", "advice"),
    [
        ("pass", "1", "other units\n"),
        ("pass", "2", "at most local.max_power"),
        ("pass", "np.nan", "division by zero"),
        ("pass", "np.random.rand() / 9", "from self.rng alone"),
        ("self.local.steering[0]", SOUND, "raise Inapplicable(reason)"),
        ("return self.local.channel.T", SOUND, "assign beams to self.precoder"),
        ("self.local.chanel", SOUND, "did you mean 'channel'"),
        ("return None", SOUND, "set it in start()"),
    ],
)
def test_check_says_what_to_mend(tmp_path, prologue, scale, advice):
    result = cfisac("check", plugin(tmp_path, prologue, scale), *INLINE)
    assert result.exit_code == 1 and "FAIL" in result.output and advice in result.output


def test_check_finds_a_protocol_that_never_ends():
    result = cfisac("check", "toy_protocols:Echo", "--set", "rounds=0", *INLINE)
    assert result.exit_code == 1 and "with finish() or its script's return" in result.output
