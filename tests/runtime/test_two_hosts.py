"""A head and a worker on two isolated hosts. The slower tests on them are in tests/deploy."""

import pytest
from hosts import assert_same_as_inline, needs_hosts, on_hosts

pytestmark = [pytest.mark.ray, needs_hosts]

# The study has its actors on both hosts only if it waits, since the worker starts after it.
SCRIPT = """
start_head
on h1 cfisac run $STUDY --out out --address h1:6379 --max-actors 4 --wait-for-nodes 2 &> log &
study=$!
on h2 cfisac run $STUDY --out refused --address h1:6379 2>&1 || echo "status $?"
await grep "Waiting for 2 nodes; the cluster has 1" log
start_worker
wait $study || { cat log >&2; exit 1; }
"""


def test_two_hosts_write_the_bytes_of_one_process_and_only_nodes_join(tmp_path):
    output = on_hosts(SCRIPT, tmp_path)
    assert "this machine is none of its nodes" in output and "status 2" in output
    assert not (tmp_path / "refused").exists()
    nodes = assert_same_as_inline(tmp_path / "out")
    assert nodes.ray_node.nunique() == 2 and nodes.host.tolist()[:2] == ["h1", "h2"]
