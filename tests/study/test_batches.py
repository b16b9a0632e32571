"""How long a batch keeps its nodes."""

import weakref

from support import run_inline
from toy_protocols import Matched

from cfisac_ray import CentralServer, Protocol


def test_the_nodes_of_finished_drops_are_freed_before_their_batch_ends():
    living, counts = weakref.WeakSet(), []

    class CountedAp(Matched):
        def start(self):
            living.add(self)
            counts.append(len(living))
            return super().start()

    class CountedServer(CentralServer):
        def start(self):
            living.add(self)
            self.finish()

    class Counted(Protocol):
        access_point, server = CountedAp, CountedServer

    results = run_inline(Counted, drops=200, batch_drops=200)
    assert set(results.runs.status) == {"ok"}
    assert len(counts) == 600 and max(counts) < 100
