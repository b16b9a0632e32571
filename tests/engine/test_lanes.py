"""Where the APs are in other processes, the drops go in lanes, and that changes no result."""

import pytest
from support import ROOT, assert_same_tables, run_inline

from cfisac_ray.engine import exchange, hosts
from cfisac_ray.runtime.ray import waves

PROTOCOLS = ("splitopt", "jointopt", {"name": f"{ROOT}/tests/chatter.py:Chatter"})
STUDY = {"drops": 20, "fronthaul": {"topology": "chain", "loss": 0.1, "jitter_us": 20}}


@pytest.fixture
def in_flight(monkeypatch):
    """Makes the APs act as two actors. It lists the lanes that were in flight at each call."""
    counts, unanswered = [], []

    def step(self, lane):
        shares, homes = waves.share_out(lane, 2)
        answers = {}
        for actor, steps in shares.items():
            replies = [self._host.step(*each) for each in waves.unpack_steps(steps)]
            answers[actor] = waves.unpack_replies(waves.pack_replies(replies))
        unanswered.append(lane)
        counts.append(len(unanswered))

        def await_replies():
            assert unanswered.pop(0) is lane
            return (next(answers[actor]) for actor in homes)

        return await_replies

    monkeypatch.setattr(hosts._LocalAccessPoints, "is_remote", True)
    monkeypatch.setattr(hosts._LocalAccessPoints, "step", step)
    monkeypatch.setattr(exchange, "_LEAST_LANE_EVENTS", 10)
    return counts


def test_lanes_fill_and_merge_and_change_no_byte(request):
    plain = run_inline(*PROTOCOLS, **STUDY)
    counts = request.getfixturevalue("in_flight")
    in_lanes = run_inline(*PROTOCOLS, **STUDY)
    assert counts[:3] == [1, 2, 3] and max(counts) == 3 and counts[-1] == 1
    assert "failed" not in set(in_lanes.runs.status)
    assert_same_tables(plain.path, in_lanes.path)
