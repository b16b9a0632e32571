"""From nothing to a checked plug-in: `new`, `run FILE.py:Class`, `list NAME` and debugging."""

from pathlib import Path

import numpy as np
import pytest
from support import cfisac, files_of, run_inline

import cfisac_ray

INLINE = ("--backend", "inline", "--no-report", "--set", "drops=2")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mine(old="", new=""):
    cfisac("new", "mine")
    text = Path("mine.py").read_text("utf-8")
    assert old in text
    Path("mine.py").write_text(text.replace(old, new), "utf-8")
    return "mine.py:Mine"


class Forgetful(cfisac_ray.AccessPoint):
    def start(self):
        beams = self.local.channel.T
        self.precoder = beams * np.sqrt(self.local.max_power) / np.linalg.norm(beams)


@pytest.mark.parametrize("kind", ["protocol", "uplink", "sensing", "selector"])
def test_each_kind_runs_from_its_scenario_and_by_its_name(kind):
    assert "my_idea.py:MyIdea" in cfisac("new", "my_idea", "--kind", kind).stdout
    for given in ("my_idea.toml", "my_idea.py:MyIdea"):
        assert cfisac("run", given, *INLINE).exit_code == 0
    one, other = (cfisac_ray.load(f"results/{each}").runs for each in ("my_idea", "MyIdea"))
    assert one.variant.nunique() == 2 and set(one.status) == {"ok"} and one.equals(other)


def test_the_uplink_to_start_from_is_level_4_on_exact_links_and_survives_loss():
    cfisac("new", "mine", "--kind", "uplink")
    keys = {"drops": 1, "realizations": 20, "protocols": ["mine.py:Mine"]}
    keys["sweep"] = {"fronthaul.loss": [0, 0.1]}
    summary = cfisac_ray.run("mine.toml", backend="inline", overrides=keys).summary
    exact, lossy = summary.uplink_gap_bps_hz
    assert abs(exact) < 1e-4 < lossy and not summary.failed.any()


@pytest.mark.parametrize("name", ["gram", "none", "sub/2.py", "sub/two-words.py"])
def test_any_name_runs_or_is_refused(name):
    done = cfisac("new", name)
    if "2" in name:
        assert done.exit_code == 2 and not files_of(".")
    else:
        assert cfisac("run", Path(name).with_suffix(".toml"), *INLINE).exit_code == 0


def test_a_copied_study_brings_its_plug_in_and_no_file_is_overwritten():
    cfisac("new", "late", "--from", "stragglers")
    assert cfisac_ray.draw("late.toml", drops=range(1)) and Path("consensus.py").exists()
    before = files_of(".")
    for arguments in (["late"], ["consensus"], ["other", "--from", "stragglers"]):
        assert "already there" in cfisac("new", *arguments).stderr
    assert files_of(".") == before


def test_list_shows_one_entry():
    shown = cfisac("list", "stripe").stdout
    assert "passes = " in shown and "splitopt" not in shown
    assert "[[protocols]]" in cfisac("list", "demo").stdout
    assert "did you mean 'greedy'" in cfisac("list", "gredy").stderr


def test_check_gives_a_bug_once_with_a_verdict():
    done = cfisac("check", mine("sum(grams)", "sum(gramms)"), "--backend", "inline")
    assert done.exit_code == 1 and done.stdout.count("Traceback") == 1
    assert done.stdout.endswith("Failed, with 1 thing to mend.\n")


def test_the_score_shows_a_forgotten_conjugate(capsys):
    assert cfisac_ray.check(Forgetful, backend="inline")
    shown = capsys.readouterr().out
    assert "where mr has" in shown and ".conj()" in shown and "Passed (1 warning)" in shown


class Mute(cfisac_ray.AccessPoint):
    def start(self):
        self.precoder = 0 * self.local.channel.T


def test_the_score_shows_beams_of_zeros_and_a_detector_that_never_fires(capsys):
    assert cfisac_ray.check(Mute, overrides={"channel.model": "paper"}, backend="inline")
    assert "no signal at all" in capsys.readouterr().out
    cfisac("new", "deaf", "--kind", "sensing")
    text = Path("deaf.py").read_text("utf-8")
    Path("deaf.py").write_text(text.replace("< self.scene.false_alarm", "< 0"), "utf-8")
    assert cfisac_ray.check("deaf.py:Deaf", overrides={"channel.model": "umi"}, backend="inline")
    assert "under half of what an energy detector finds" in capsys.readouterr().out


def test_debugging_lets_the_exception_of_a_stored_failure_through():
    plugin = mine("sum(grams)", "sum(gramms)")
    assert cfisac("run", plugin, *INLINE).exit_code == 1
    for command in (["run", plugin, *INLINE], ["trace", "results/Mine", "--protocol", "Mine"]):
        with pytest.raises(NameError) as caught:
            cfisac(*command, "--debug")
        assert caught.traceback[-1].path.name == "mine.py"
    with pytest.warns(UserWarning, match="runs failed"):
        run_inline(plugin, drops=1)


def test_a_replayed_drop_is_as_if_it_had_been_sampled():
    lossy = (mine(), *INLINE, "--set", "drops=6", "--set", "fronthaul.loss=0.3")
    cfisac("run", *lossy, "--out", "few")
    cfisac("run", *lossy, "--out", "all", "--set", "sample_drops=6")
    assert "--replay" in cfisac("trace", "few", "--drop", "5").stderr
    before, replayed = files_of("few"), cfisac("trace", "few", "--drop", "5", "--replay", "--full")
    assert "Gram(" in replayed.stdout and files_of("few") == before
    assert replayed.stdout == cfisac("trace", "all", "--drop", "5", "--full").stdout


@pytest.mark.ray
def test_on_ray_a_breakpoint_fails_its_run_and_every_print_appears(capfd):
    stop = "        print('I am', self.local.index, flush=True)\n        return Gram("
    plugin = mine("        return Gram(", stop)
    cfisac_ray.run({"protocols": [plugin], "drops": 1}, backend="ray")
    assert "".join(capfd.readouterr()).count("I am") == 3
    mine("self.finish()", "breakpoint()")
    with pytest.warns(UserWarning, match="run with --debug"):
        cfisac_ray.run({"protocols": [plugin], "drops": 1}, backend="ray", packed=True)


def test_results_show_themselves_within_80_columns():
    results = run_inline(
        {"name": "mr", "label": "<b>" + "long " * 12},
        "centralized",
        drops=2,
        sweep={"fronthaul.topology": ["star", "chain"]},
    )
    *table, _ = repr(results).splitlines()
    assert max(map(len, table)) <= 80 and "2 ok" in repr(results)
    assert f"{results.summary.wire_bytes.max():,.0f}" in repr(results)
    assert "&lt;b&gt;long" in results._repr_html_() and "<b>" not in results._repr_html_()
