"""Plug-in files and what they import: siblings, the user's other modules, and edits to either."""

import importlib
import sys

import pytest
from support import assert_same_tables, cfisac, run_inline

import cfisac_ray
from cfisac_ray import InputError

FILE = """
import functools
import numpy as np
from cfisac_ray import AccessPoint, CentralServer, Message, Protocol
{top}
class Mine(AccessPoint):
    seen = {{}}
    def start(self):
        level = 1
        {step}
        self.precoder = level * 0.01 * self.local.channel.conj().T
{end}
"""


def written(folder, step="pass", top="", end="", name="Mine", **siblings):
    folder.mkdir(exist_ok=True)
    (folder / "mine.py").write_text(FILE.format(step=step, top=top, end=end))
    for module, text in siblings.items():
        (folder / f"{module}.py").write_text(text)
    return f"{folder / 'mine.py'}:{name}"


def study(plugin, out, drops=2):
    scenario = {"protocols": [plugin], "drops": drops}
    return cfisac_ray.run(scenario, out, backend="inline", report=False)


@pytest.mark.parametrize(
    "statement",
    [
        "from helpers import CALLS",
        "import os, helpers as h; CALLS = h.CALLS",
        "import tools.deep; CALLS = tools.deep.CALLS",
        "from tools import deep; CALLS = deep.CALLS",
        "from .helpers import CALLS",
        "from . import helpers; CALLS = helpers.CALLS",
        "from mine import CALLS",
    ],
)
def test_a_protocol_and_a_score_share_one_copy_of_a_sibling(tmp_path, statement):
    (tmp_path / "tools").mkdir()
    (tmp_path / "tools" / "deep.py").write_text("from .inner import CALLS")
    (tmp_path / "tools" / "inner.py").write_text("from helpers import CALLS")
    score = f"{statement}\ndef count(truth, precoders): return {{'calls': len(CALLS)}}"
    siblings = {"helpers": "CALLS = []", "score": score}
    plugin = written(tmp_path, "CALLS.append(1)", "from helpers import CALLS", **siblings)
    runs = run_inline(plugin, drops=1, scores=[f"{tmp_path}/score.py:count"]).runs
    assert runs.calls[0] == 3


def test_a_file_may_be_named_after_the_library_that_it_uses(tmp_path):
    written(tmp_path)
    file = (tmp_path / "mine.py").rename(tmp_path / "numpy.py")
    assert run_inline(f"{file}:Mine", drops=1).runs.status[0] == "ok"


@pytest.mark.parametrize("module", ["lab_levels", "lab_package.levels"])
def test_the_users_own_module_counts_whoever_imported_it_first(tmp_path, monkeypatch, module):
    file = tmp_path / "lib" / f"{module.replace('.', '/')}.py"
    file.parent.mkdir(parents=True)
    file.write_text("LEVEL = 1")
    monkeypatch.syspath_prepend(tmp_path / "lib")
    plugin = written(tmp_path / "here", "level = LEVEL", f"from {module} import LEVEL")
    study(plugin, tmp_path / "plug-in first")
    del sys.modules[module]
    importlib.import_module(module)
    for out in (tmp_path / "plug-in first", tmp_path / "script first"):
        assert len(study(plugin, out, drops=3).runs) == 3

    file.write_text("LEVEL = 0.25")
    for out in (tmp_path / "plug-in first", tmp_path / "script first"):
        with pytest.raises(InputError, match="changed"):
            study(plugin, out, drops=4)


def test_what_a_file_loads_on_import_is_read_anew_by_each_run(tmp_path):
    top = "from pathlib import Path\nLEVEL = float(Path(__file__).with_name('w.txt').read_text())"
    plugin, snr_db = written(tmp_path, "level = LEVEL", top), []
    for level in ("1", "0.1"):
        (tmp_path / "w.txt").write_text(level)
        snr_db.append(run_inline(plugin, drops=1).runs.sensing_snr_db[0])
    assert snr_db[0] - snr_db[1] == pytest.approx(20)


@pytest.mark.parametrize(
    ("top", "step"),
    [
        ("", "self.seen[self.local.index] = 1; level = len(self.seen)"),
        ("RNG = np.random.default_rng(1)", "level = RNG.random()"),
        ("import helpers", "helpers.LOG.append(1); level = 1 / len(helpers.LOG)"),
    ],
)
def test_check_finds_state_outside_the_nodes(tmp_path, top, step):
    plugin = written(tmp_path, step, top, helpers="LOG = []")
    result = cfisac("check", plugin, "--set", "channel.model=paper", "--backend", "inline")
    assert result.exit_code == 1 and "FAIL determinism" in result.output


REMOTE = """
import ray
class Ready(Message): pass

@ray.remote(num_cpus=0.5, max_restarts=2)
class Remote(Mine):
    def start(self):
        super().start()
        return Ready()

@ray.remote
class Server(CentralServer):
    def receive(self, reports):
        self.finish("ok", f"{len(reports)} reports")

class Both(Protocol):
    access_point, server, access_points = Remote, Server, {1: ray.remote(Mine)}
"""


def test_classes_under_ray_remote_run_inline(tmp_path):
    both = written(tmp_path, end=REMOTE, name="Both")
    remote, mine = (both.replace(":Both", name) for name in (":Remote", ":Mine"))
    mixed = {"name": both, "label": "mixed", "access_points": {1: remote, 2: mine, 0: mine}}
    runs = run_inline(both, mixed, mine, drops=1).runs
    assert runs.reason[:2].tolist() == ["2 reports", "1 reports"]
    assert set(runs.status) == {"ok"} and runs.min_sinr_db.nunique() == 1


TALKING = """
class Ready(Message): pass

@functools.cache
def half(): return 0.5

class Listening(Mine):
    def start(self):
        super().start()
        return Ready()
    def receive(self, message):
        self.precoder = self.precoder * half() * message.level

class Server(CentralServer):
    def receive(self, reports):
        from helpers import LEVEL, Order
        return Order(LEVEL)

class Both(Protocol):
    access_point, server = Listening, Server
"""
HELPERS = "from cfisac_ray import Message\nclass Order(Message):\n    level: float\nLEVEL = {}"


@pytest.mark.ray
def test_actors_need_no_files_and_know_a_message_that_only_the_server_mentions(tmp_path):
    def scenario():
        protocols = [
            written(tmp_path / name, end=TALKING, name="Both", helpers=HELPERS.format(level))
            for name, level in (("a", 1), ("b", 0.125))
        ]
        protocols.append(written(tmp_path / "c", end=REMOTE, name="Both"))
        remover = "import shutil\nfor each in 'abc': shutil.rmtree(f'{}/{{each}}', True)"
        protocols.append(written(tmp_path / "d", top=remover.format(tmp_path)))
        return {"protocols": protocols, "drops": 1}

    on_ray = cfisac_ray.run(scenario(), backend="ray")
    assert not (tmp_path / "a").exists() and set(on_ray.runs.status) == {"ok"}
    loud, quiet = on_ray.runs.sensing_snr_db[:2]
    assert loud - quiet == pytest.approx(18.06, abs=0.01)
    inline = cfisac_ray.run(scenario(), backend="inline")
    assert_same_tables(on_ray.path, inline.path)
