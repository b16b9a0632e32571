"""What plug-ins share: state outside their nodes, and sibling modules. Also Ray's actor classes."""

import pickle
import textwrap

import pytest
from support import ROOT, run_inline

import cfisac_ray
from cfisac_ray.results.registry import HARDENING_CAVEAT
from cfisac_ray.study.scenario.plan import make_plan

FILE = """
import collections, functools, itertools, logging, random
import numpy as np
from cfisac_ray import AccessPoint, CentralServer, Message, Protocol
{top}
class Base(AccessPoint):
    seen, count, table = {{}}, 0, np.zeros(3)
    def note(self, log=[]):
        log.append(1)

class Mine(Base):
    def start(self):
        self.precoder = 0.01 * self.local.channel.conj().T
        {step}
"""


def written(folder, step="pass", top="", end="", name="Mine"):
    (folder / "mine.py").write_text(FILE.format(step=step, top=top) + textwrap.dedent(end))
    return f"{folder / 'mine.py'}:{name}"


@pytest.mark.parametrize(
    ("top", "step", "name"),
    [
        ("", "self.seen[self.local.index] = 1", "Base.seen"),
        ("", "type(self).count += 1", "Mine.count"),
        ("", "self.table[0] += 1", "Base.table"),
        ("", "self.note()", "a default argument of Base.note"),
        ("", "global last; last = self.local.channel", "mine.last"),
        ("BOARD = {'rows': [[]]}", "BOARD['rows'][0].append(1)", "mine.BOARD"),
        ("class Box: pass\nBOX = Box()", "BOX.value = 1", "mine.BOX"),
        ("RNG = np.random.default_rng(1)", "RNG.normal()", "mine.RNG"),
        ("", "np.random.rand()", "numpy.random's global generator"),
        ("import helpers", "helpers.LOG.append(1)", "helpers.LOG"),
        ("from helpers import note", "note()", "helpers.LOG"),
    ],
)
def test_state_outside_the_nodes_is_named_once_in_every_study(tmp_path, caplog, top, step, name):
    (tmp_path / "helpers.py").write_text("LOG = []\ndef note(): LOG.append(1)")
    for _ in range(2):
        caplog.clear()
        run_inline(written(tmp_path, step, top), drops=2, batch_drops=1)
        (warning,) = caplog.messages
        assert f" changes {name} as it runs" in warning


def test_state_that_the_server_clears_again_is_named(tmp_path, caplog):
    end = """
    class Server(CentralServer):
        def receive(self, reports):
            Base.seen.clear()
    class Both(Protocol):
        access_point, server = Mine, Server
    """
    top = "class Ready(Message): pass"
    run_inline(written(tmp_path, "self.seen[0] = 1; return Ready()", top, end, "Both"), drops=1)
    assert "Base.seen" in caplog.text


def test_constants_caches_and_state_on_self_give_no_warning(tmp_path, caplog):
    top = "LOG = logging.getLogger('mine'); NAN = [np.nan]; eye = functools.cache(np.eye)"
    step = "self.count += 1; self.seen = [NAN, eye(2), self.table, self.rng.random()]; LOG.info('')"
    assert set(run_inline(written(tmp_path, step, top), drops=2).runs.status) == {"ok"}
    for example in ("tutorial", "gram_averaging", "team_mmse"):
        scenario = ROOT / "examples" / f"{example}.toml"
        cfisac_ray.run(scenario, overrides={"drops": 1, "realizations": 2}, backend="inline")
    assert set(caplog.messages) <= {HARDENING_CAVEAT}


@pytest.mark.parametrize(
    "statement",
    [
        "from helpers import TOKEN",
        "import tools.deep; TOKEN = tools.deep.TOKEN",
        "from .helpers import TOKEN",
        "from . import helpers; TOKEN = helpers.TOKEN",
        "from mine import TOKEN",
    ],
)
def test_a_protocol_and_a_channel_model_share_a_sibling_until_it_is_edited(tmp_path, statement):
    (tmp_path / "tools").mkdir()
    (tmp_path / "tools" / "deep.py").write_text("from .inner import TOKEN")
    (tmp_path / "tools" / "inner.py").write_text("from helpers import TOKEN")
    (tmp_path / "model.py").write_text(
        f"import numpy as np\n{statement}\ndef flat(sizes, rng): return np.ones((3, 6, 10))"
    )
    scenario = {
        "protocols": [written(tmp_path, top="from helpers import TOKEN")],
        "channel": {"model": f"{tmp_path / 'model.py'}:flat"},
    }
    for value in (1, 2):
        (tmp_path / "helpers.py").write_text(f"TOKEN = [{value}]")
        protocol, model = (each.load() for each in make_plan(scenario).plugins.bundles.values())
        assert protocol.TOKEN is model.TOKEN and [value] == model.TOKEN


REMOTE = """
import ray
class Ready(Message): pass

@ray.remote(num_cpus=0.5, resources={"radio": 1}, max_restarts=2)
class Remote(Mine):
    ray_resources = {"memory": 1000}
    def start(self):
        super().start()
        return Ready()

@ray.remote
class Server(CentralServer):
    def receive(self, reports):
        self.finish("ok", f"{len(reports)} reports")

class Both(Protocol):
    access_point, server, access_points = Remote, Server, {1: ray.remote(num_gpus=1)(Mine)}

Alone = ray.remote(Mine)
"""


def test_classes_under_ray_remote_run_inline_and_keep_their_resources(tmp_path):
    import ray
    from ray import cloudpickle

    was_running = ray.is_initialized()
    both = written(tmp_path, end=REMOTE, name="Both")
    plan = make_plan({"protocols": [both]})
    program, (bundle,) = plan.variants[0].program, plan.plugins.bundles.values()
    assert program.access_point.ray_resources == {"memory": 1000, "num_cpus": 0.5, "radio": 1}
    assert program.access_points[1].ray_resources == {"num_gpus": 1}
    # It travels by name, so an actor's nodes use that actor's one copy of the module.
    pickled = cloudpickle.dumps(program)
    program.access_point.__base__.__qualname__ = "Remote"  # as a worker, which sends it on, has it
    sent = pickle.loads(cloudpickle.dumps(pickle.loads(pickled)))
    assert sent.access_point.start.__globals__ is vars(bundle.load())

    alone = both.replace(":Both", ":Alone")
    mixed = {"name": both.replace(":Both", ":Mine"), "access_points": {0: alone}}
    given = {"name": bundle.load().Alone, "label": "table"}
    runs = run_inline(both, alone, mixed, bundle.load().Alone, given, drops=1).runs
    assert set(runs.status) == {"ok"} and runs.min_sinr_db.nunique() == 1
    assert runs.reason[0] == "2 reports" and ray.is_initialized() == was_running
    assert cfisac_ray.Scenario(protocols=[bundle.load().Alone]).protocols[0].name.__name__ == "Mine"
