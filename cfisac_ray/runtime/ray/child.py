"""The child process that is Ray's driver. It talks to its parent in pickles, on its own standard
input and output.

    parent                      child
    a Request               →
                            ←   READY, once the actors are up
    RUN                     →
                            ←   NEXT_UNIT, as often as there is room for one
    a PickledUnit, or None  →
                            ←   a Done for each shard, and READY after the last

At any time the child may also send a log record, printed text, or the error that ends it. When its
input closes, even because the parent was killed, it ends Ray and itself.
"""

import io
import logging
import logging.handlers
import os
import pickle
import queue
import shutil
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import monotonic, sleep
from typing import IO, Any, NamedTuple

import psutil

from cfisac_ray.errors import InputError
from cfisac_ray.runtime.ray.placement import ActorLayout, layout_for
from cfisac_ray.runtime.ray.request import RAY_IS_GONE, PickledUnit, Request

READY, RUN, NEXT_UNIT = "ready", "run", "next unit"
OBJECT_STORE_BYTES = 200_000_000
#: Ray would look for a node on this machine for a minute. One that has started is found at once.
NODE_SEARCH_S = 5
#: For whatever else holds up joining. Ray's own patience is minutes.
JOIN_DEADLINE_S = 20
_ONLY_NODES_JOIN = "(cfisac must run on a node, or as a Ray job, with the same Python and Ray)"


class Printed(NamedTuple):
    stream: str  # "stdout" or "stderr"
    text: str


class _Parent:
    def __init__(self, scratch: Path | None) -> None:
        self._input, self._output = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        # Ray's daemons inherit these two, and must stay off the pipes.
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._lock = threading.RLock()
        self._received: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(self._input, scratch), daemon=True).start()

    def send(self, message: Any) -> None:
        data = pickle.dumps(message)
        with self._lock, suppress(OSError):  # if the parent is gone, the listener ends us
            self._output.write(data)
            self._output.flush()

    put_nowait = send  # for the log's QueueHandler

    def receive(self) -> Any:
        return self._received.get()

    def units(self) -> Iterator[PickledUnit]:
        while True:
            self.send(NEXT_UNIT)
            if (unit := self.receive()) is None:
                return
            yield unit

    def _listen(self, pipe: IO[bytes], scratch: Path | None) -> None:
        try:
            with suppress(EOFError, pickle.UnpicklingError):
                while True:
                    self._received.put(pickle.load(pipe))
        finally:
            end_ray(os.getpid(), scratch)
            os._exit(0)


class _Relay(io.TextIOBase):
    """What plug-ins print on the actors goes to the user's own streams, as in a notebook."""

    def __init__(self, parent: _Parent, stream: str) -> None:
        self._parent, self._stream = parent, stream

    def write(self, text: str) -> int:
        self._parent.send(Printed(self._stream, text))
        return len(text)

    def fileno(self) -> int:
        return 2


def main(scratch: str | None = None) -> None:
    parent = _Parent(Path(scratch) if scratch else None)
    sys.stdout, sys.stderr = _Relay(parent, "stdout"), _Relay(parent, "stderr")
    logging.getLogger("cfisac_ray").addHandler(logging.handlers.QueueHandler(parent))  # type: ignore[arg-type]
    try:
        import ray  # not at the top, since the parent imports this module too
    except ImportError as error:
        parent.send(InputError(f"Ray cannot be imported ({error}); use --backend inline"))
        return
    try:
        from cfisac_ray.runtime.ray.dispatch import dispatcher_for

        request: Request = parent.receive()
        layout = None
        if scratch is None:
            _join(request, parent)
        else:
            layout = _start_ray(request, Path(scratch))
        with dispatcher_for(request, layout) as dispatcher:
            parent.send(READY)
            while parent.receive() == RUN:
                for done in dispatcher.run(parent.units()):
                    parent.send(done)
                parent.send(READY)
    except InputError as error:
        parent.send(InputError(str(error)))
    except MemoryError:
        parent.send(MemoryError())
    except (ray.exceptions.RayError, ConnectionError):
        parent.send(InputError(RAY_IS_GONE))
    except Exception:
        parent.send(RuntimeError(f"in Ray's driver:\n{traceback.format_exc()}"))
    threading.Event().wait()  # until the parent ends us, with Ray's processes still our children


def _start_ray(request: Request, scratch: Path) -> ActorLayout:
    """A Ray of our own. It is safe only in the environment of `session.child_environment`."""
    import joblib
    import ray

    cores, memory_bytes = joblib.cpu_count(), psutil.virtual_memory().available / 2
    layout = layout_for(request.options, request.needs, request.units, cores, memory_bytes)
    reserved = sum(each.get("CPU", 0) for each in layout.requests) * layout.groups
    ray.init(
        address="local",
        # No more than are needed, since Ray starts a process for each core that it is told of.
        num_cpus=min(cores, max(layout.processes, int(reserved) + 1)),
        object_store_memory=OBJECT_STORE_BYTES,
        include_dashboard=False,
        logging_level=logging.ERROR,
        # Ray documents these two, though with an underscore.
        _node_ip_address="127.0.0.1",
        # Ray opens its folder, logs and all, to every user. The one above it stays private.
        _temp_dir=str(scratch / "ray"),
    )
    return layout


def _join(request: Request, parent: _Parent) -> None:
    import ray
    from ray._private import services

    address = request.options.address
    # Ray binds this function's default timeout at import, so setting its constant does nothing.
    services.get_node_to_connect_for_driver = partial(
        services.get_node_to_connect_for_driver, timeout_seconds=NODE_SEARCH_S
    )

    def refusal(cause: str) -> InputError:
        return InputError(
            f"--address {address}: cannot join the cluster: {cause} {_ONLY_NODES_JOIN}"
        )

    too_late = refusal(f"no answer within {JOIN_DEADLINE_S} s")
    timer = threading.Timer(JOIN_DEADLINE_S, parent.send, [too_late])
    timer.start()
    try:
        ray.init(address=address, logging_level=logging.ERROR)
    except Exception as error:
        cause = " ".join(str(error).split())
        if str(error.__cause__).startswith("No node info found"):
            cause = "this machine is none of its nodes"
        raise refusal(cause) from error
    finally:
        timer.cancel()


def end_ray(child_pid: int | None, scratch: Path | None) -> None:
    """Kills the child and all that it started, but not the caller. Nothing of theirs is worth
    saving, and a cluster that was joined removes the actors of a driver that is gone."""
    deadline = monotonic() + 5
    while child_pid is not None and (family := _family(child_pid)) and monotonic() < deadline:
        # The child goes first, or it would report the deaths of the others.
        for process in sorted(family, key=lambda each: each.pid != child_pid):
            with suppress(psutil.Error):
                process.kill()
        sleep(0.01)
    if scratch is not None:
        shutil.rmtree(scratch, ignore_errors=True)


def _family(child_pid: int) -> list[psutil.Process]:
    """Its descendants, and its session, which also holds those whose parents have died."""
    members: set[psutil.Process] = set()
    with suppress(psutil.Error):
        leader = psutil.Process(child_pid)
        members = {leader, *leader.children(recursive=True)}
    for pid in psutil.pids() if hasattr(os, "getsid") else []:
        with suppress(OSError, psutil.Error):
            if os.getsid(pid) == child_pid:
                members.add(psutil.Process(pid))
    return [each for each in members if each.pid != os.getpid() and _is_running(each)]


def _is_running(process: psutil.Process) -> bool:
    """Orphans are reaped by init, in its own time, so a zombie counts as gone."""
    with suppress(psutil.Error):
        return bool(process.status() != psutil.STATUS_ZOMBIE)
    return False
