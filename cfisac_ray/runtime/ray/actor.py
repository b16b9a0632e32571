"""How every actor is set up, so that it gives the same bits as the driver's own process would."""

import atexit
import gc
import os
import socket
import sys
from typing import NamedTuple

import ray

from cfisac_ray.engine.environment import COLLECTION_THRESHOLD, ONE_THREAD, source_digest
from cfisac_ray.engine.time_limit import TimeLimit
from cfisac_ray.runtime.ray.request import Setup


class ActorInfo(NamedTuple):
    host: str
    pid: int
    ray_node: str
    source_digest: str


def _refuse_breakpoint(*arguments: object, **options: object) -> None:
    """Ray's own would wait for a debugger for ever."""
    raise RuntimeError("breakpoint() has no terminal on Ray; run with --debug, or debug=True")


class Actor:
    #: Where actors share cores, the CS should run first, since all others wait for its answers.
    niceness = 4

    def set_up(self, setup: Setup) -> ActorInfo:
        from threadpoolctl import threadpool_limits

        homes = dict.fromkeys(("HOME", "USERPROFILE"), setup.home) if setup.home else {}
        os.environ.update(setup.variables | dict(os.environ) | ONE_THREAD | homes)
        threadpool_limits(1)
        if hasattr(os, "nice"):
            os.nice(self.niceness)
        gc.set_threshold(COLLECTION_THRESHOLD)
        TimeLimit.may_end_process = True
        sys.breakpointhook = _refuse_breakpoint
        # Ray may let an actor exit by itself in spite of `ray.kill`. Ray's C++ exit handlers can
        # then deadlock, after the node has forgotten the process, so they are skipped.
        atexit.register(os._exit, 0)
        sys.path += [path for path in setup.import_paths if path not in sys.path]
        for folder in setup.plugin_folders:
            folder.install()
        ray_node = ray.get_runtime_context().get_node_id()
        return ActorInfo(socket.gethostname(), os.getpid(), ray_node, source_digest())
