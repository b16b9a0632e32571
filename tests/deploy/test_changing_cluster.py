"""A host joins or is cut off in mid-study. Ray's own settings decide when a host is dead."""

import pytest
from hosts import assert_same_as_inline, needs_hosts, on_hosts

pytestmark = needs_hosts

# The study cannot end before the script has acted on it.
PACED = """
import pathlib, time
from cfisac_ray import SplitOpt

class PacedServer(SplitOpt.server):
    def start(self):
        if not pathlib.Path(__file__).with_name("hurry").exists():
            time.sleep(1)
        return super().start()

class Paced(SplitOpt):
    server = PacedServer
"""
SCENARIO = """
drops = 200
batch_drops = 2
protocols = ["paced.py:Paced", "jointopt"]
fronthaul.loss = 0.1
"""
START_STUDY = """
on h1 cfisac run study.toml --no-report --out out --address h1:6379 $FLAGS &> log &
study=$!
# Two groups take one of the first two batches each.
await compgen -G 'out/.partial/*-0-1.zip'
await compgen -G 'out/.partial/*-2-3.zip'
"""
FINISH_STUDY = """
touch hurry
wait $study || { cat log >&2; exit 1; }
cat log
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "paced.py").write_text(PACED)
    (tmp_path / "study.toml").write_text(SCENARIO)
    return f"{tmp_path / 'study.toml'} --no-report"


@pytest.mark.parametrize("flags", ["--max-actors 4", "--max-actors 2 --groups 2"])
def test_the_study_finishes_on_the_first_host_when_the_link_is_cut(tmp_path, study, flags):
    cut = """
    ip -n h2 link set v2 down
    cut_at=$SECONDS
    await grep "rebuilding its group" log
    echo "The loss was noticed $((SECONDS - cut_at)) s after the link was cut."
    """
    on_hosts("start_head; start_worker" + START_STUDY + cut + FINISH_STUDY, tmp_path, FLAGS=flags)
    nodes = assert_same_as_inline(tmp_path / "out", study)
    assert set(nodes.host) == {"h1", "h2"}
    assert set(nodes.drop_duplicates(["group", "node"], keep="last").host) == {"h1"}


def test_a_host_that_joins_in_mid_study_gets_work(tmp_path, study):
    join = """
    start_worker
    await grep "now has 2 nodes" log
    """
    on_hosts("start_head" + START_STUDY + join + FINISH_STUDY, tmp_path, FLAGS="--max-actors 4")
    nodes = assert_same_as_inline(tmp_path / "out", study)
    assert nodes.host[0] == "h1" and set(nodes.host) == {"h1", "h2"}
