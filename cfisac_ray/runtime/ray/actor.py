"""How every actor is set up, so that it gives the same bits as the driver's own process would."""

import atexit
import gc
import os
import socket
import sys
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import ray

from cfisac_ray.engine.environment import COLLECTION_THRESHOLD, ONE_THREAD, source_digest
from cfisac_ray.engine.parameter_files import COPIES
from cfisac_ray.engine.time_limit import TimeLimit
from cfisac_ray.runtime.ray.request import Setup
from cfisac_ray.study.plugins import watch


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
        watch.note_files()
        self._noting = watch.plug_in_warnings()
        self._noting.__enter__()  # for the actor's life
        for folder in setup.plugin_folders:
            folder.install()
        COPIES.update({file: _kept(file.path.name, data) for file, data in setup.files.items()})
        ray_node = ray.get_runtime_context().get_node_id()
        return ActorInfo(socket.gethostname(), os.getpid(), ray_node, source_digest())


def _kept(name: str, data: bytes) -> Path:
    """One copy for each machine, among Ray's own temporary files: a killed actor cannot tidy up."""
    session = Path(ray._private.worker.global_worker.node.get_session_dir_path())
    folder = session / "cfisac" / sha256(data).hexdigest()
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / name).exists():
        unfinished = folder / f".{uuid4()}"
        unfinished.write_bytes(data)
        unfinished.replace(folder / name)
    return folder / name
