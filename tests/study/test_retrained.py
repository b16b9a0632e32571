"""Data that a plug-in reads by itself may change in a way that only a late drop shows."""

import re
import shutil

import numpy as np
import pytest
from support import assert_same_tables, cfisac, files_of
from toy_protocols import Matched

import cfisac_ray
from cfisac_ray import InputError

PLUGINS = """
import logging, pathlib, warnings
import numpy as np
from cfisac_ray import AccessPoint

HERE = pathlib.Path(__file__).parent

def learnt(chance):
    '''Training changes it only where the chance is small.'''
    return float(np.loadtxt(HERE / "model.txt")) if chance < 0.1 else 1.0

class Plain(AccessPoint):
    def start(self):
        beams = np.hstack([self.local.channel.conj().T, self.local.steering.T])
        self.precoder = beams / np.linalg.norm(beams)

class Trained(Plain):
    def start(self):
        super().start()
        if self.local.index == 0:
            self.precoder = self.precoder * learnt(self.rng.random())

class Counting(Trained):
    def start(self):
        if self.local.index == 0:
            count = HERE / "count.txt"
            count.write_text(str(int(count.read_text()) + 1))
        super().start()

class Worried(Plain):
    def start(self):
        warnings.warn(f"the matrix of AP {self.local.index} is nearly singular")
        logging.getLogger("mine").warning("using the %s", "fallback")
        logging.getLogger("mine").info("started")
        super().start()

def score(truth, precoders):
    return {"weight": learnt(np.angle(precoders[0, 0, 0]) / np.pi % 1)}

def channel(sizes, rng):
    gain = np.load(HERE / f"drop{sizes.drop}.npy")
    return gain * rng.normal(size=(sizes.aps, sizes.users, sizes.antennas, 2)) @ [1, 1j]
"""
DROPS = 30
LATER = r"no longer gives: in drop [1-9]"


@pytest.fixture
def here(tmp_path, monkeypatch):
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "mine.py").write_text(PLUGINS)
    (folder / "model.txt").write_text("1")
    monkeypatch.chdir(folder)
    return folder


def run(scenario, out="out", **options):
    options = {"backend": "inline", "report": False, **options}
    return cfisac_ray.run({"drops": DROPS, "protocols": ["mr"], **scenario}, out, **options)


@pytest.mark.parametrize(
    "part",
    [
        {"protocols": ["mine.py:Trained"]},
        {"protocols": ["mine.py:Trained"], "sweep": {"seed": [1, 3]}, "batch_drops": 7},
        {"scores": ["mine.py:score"]},
    ],
    ids=["protocol", "sweep", "score"],
)
def test_a_change_that_spares_the_first_drop_is_noticed(here, part):
    run(part)
    before = files_of("out")
    (here / "model.txt").write_text("0.5")
    for drops in (DROPS, DROPS + 5):
        with pytest.raises(InputError, match=LATER):
            run({**part, "drops": drops})
    assert files_of("out") == before
    assert_same_tables(run(part, overwrite=True).path, run(part, "whole").path)


def test_a_data_set_may_grow_but_none_of_its_drops_may_change(here):
    part = {"channel": {"model": "mine.py:channel"}, "drops": 5, "batch_drops": 1}
    for drop in range(4):
        np.save(f"drop{drop}.npy", 1.0)
    with pytest.raises(InputError, match="drop 4"):
        run(part)
    np.save("drop4.npy", 1.0)
    np.save("drop2.npy", 2.0)
    with pytest.raises(InputError, match="no longer gives: in drop 2"):
        run(part)
    np.save("drop2.npy", 1.0)
    assert_same_tables(run(part).path, run(part, "whole").path)


def test_all_drops_are_repeated_only_if_a_file_has_changed(here):
    def drops_run(drops):
        (here / "count.txt").write_text("0")
        run({"protocols": ["mine.py:Counting"], "drops": drops})
        return int((here / "count.txt").read_text())

    assert [drops_run(DROPS), drops_run(DROPS + 2)] == [DROPS, 1 + 2]
    (here / "model.txt").write_text("1.0  # the same model")
    assert [drops_run(DROPS + 3), drops_run(DROPS + 3)] == [1 + DROPS + 3, 1]


def test_a_copy_of_the_project_goes_by_its_own_data(here, monkeypatch):
    (here / "mine.py").write_text(PLUGINS + "np.loadtxt(HERE / 'model.txt')")
    run({"protocols": ["mine.py:Trained"]})
    monkeypatch.chdir(copy := shutil.copytree(here, here.with_name("copy")))
    (copy / "model.txt").write_text("0.5")
    with pytest.raises(InputError, match=LATER):
        run({"protocols": ["mine.py:Trained"]})


def test_a_comparison_is_not_reprinted(here):
    command = ("compare", "mine.py:Trained", "--track", "paper", "--set", f"drops={DROPS}")
    command += ("--backend", "inline", "--no-report", "--out", "out")
    assert cfisac(*command).exit_code == 0
    (here / "model.txt").write_text("0.5")
    assert re.search(LATER, cfisac(*command).output)


def test_a_model_in_memory_is_tried_on_many_drops(here):
    model = {"amplitude": 1.0}

    class Scaled(Matched):
        def start(self):
            super().start()
            if self.local.index == 0 and self.rng.random() < 0.1:
                self.precoder = self.precoder * model["amplitude"]

    run({"protocols": [Scaled]})
    model["amplitude"] = 0.5
    with pytest.raises(InputError, match=LATER):
        run({"protocols": [Scaled]})


def test_training_during_a_study_is_told_until_its_results_are_replaced(here):
    part, calls = {"protocols": ["mine.py:Trained"], "batch_drops": 5}, []

    def train(truth, precoders):
        calls.append(None)
        if len(calls) == 20:
            (here / "new.txt").replace(here / "model.txt")
        return {"one": 1}

    (here / "new.txt").write_text("0.5")
    (here / "mine.py").write_text(PLUGINS.replace("< 0.1", "< 1"))
    (warning,) = run({**part, "scores": [train]}).warnings
    assert "model.txt, which a plug-in reads, changed while the study ran" in warning
    assert run({**part, "scores": [train]}, overwrite=True).warnings == []


@pytest.mark.filterwarnings("default:the matrix")
def test_a_plugins_warnings_are_stored_once_for_each_line(here):
    for out in ("one", "other"):
        run({"protocols": ["mine.py:Worried"], "drops": 2}, out)
        stored = [each.split(": ")[1] for each in cfisac_ray.load(out).warnings]
        assert stored == ["the matrix of AP 0 is nearly singular", "using the fallback"]


@pytest.mark.ray
@pytest.mark.filterwarnings("ignore:the matrix")
def test_actors_tell_what_they_read_and_warn_of(here):
    part = {"protocols": ["mine.py:Trained", "mine.py:Worried"]}
    assert len(run(part, backend="ray", max_actors=2).warnings) == 2
    (here / "model.txt").write_text("0.5")
    with pytest.raises(InputError, match=LATER):
        run(part)
