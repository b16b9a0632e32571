"""Runs Ray's driver in a child process, which starts a Ray or joins one, and ends all that it
started.

Ray reads its safety switches from the environment when it is imported, keeps its token for the
life of a process, takes over signal handlers, and may abort a driver whose node dies. In a child,
the environment is set before the import, and the user's own process stays as it was.
"""

import logging
import os
import pickle
import secrets
import site
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from cfisac_ray.errors import InputError
from cfisac_ray.interrupts import stops_as_ctrl_c, uninterrupted
from cfisac_ray.runtime.ray import child
from cfisac_ray.runtime.ray.request import RAY_IS_GONE, PickledUnit, Request
from cfisac_ray.study.done import Done

# A Unix socket's path has room for about 100 bytes, and ours and Ray's parts of it take 80.
_LONGEST_TEMPORARY_PATH = 16
# With `-m`, Ray would put the module's folder on every actor's import path.
_START = f"import sys, {child.__name__} as child; child.main(*sys.argv[1:])"

#: For a Ray of our own. Ray's defaults would reach beyond this machine.
_SAFETY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # or even 127.0.0.1 becomes the outward address
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "",
    "RAY_AUTH_MODE": "token",
}
_ECONOMY = {
    # With no dashboard, nobody reads what every process would report many times a second.
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_event_stats": "0",
    # A wave has one reader, so it can travel in the call, without a detour by the object store.
    "RAY_max_direct_call_object_size": "1000000",
}
#: The starts of the only RAY_ variables that a Ray of our own inherits. They tune this machine.
#: Any other may be left over from a cluster, and name its Redis, its certificates or its hooks.
_INHERITED = (
    "RAY_worker_niceness",
    "RAY_memory_",
    "RAY_min_memory_",
    "RAY_OVERRIDE_RESOURCES",
    "RAY_DEDUP_LOGS",
    "RAY_ACCEL_",
    "RAY_EXPERIMENTAL_NOSET_",
)

_ANSWER_TIMEOUT_S = 5
# Ray's head speaks gRPC: it answers HTTP/2's greeting with a frame of settings.
_SETTINGS_FRAME = b"\x04"
_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes(3) + _SETTINGS_FRAME + bytes(5)


class Session:
    """The parent's end of the pipes. `child` lists the messages."""

    def __init__(self, to_child: IO[bytes], from_child: IO[bytes]) -> None:
        self._to_child, self._from_child = to_child, from_child

    def start(self, request: Request) -> None:
        self._send(request)
        self._receive()

    def run(self, units: Iterator[PickledUnit]) -> Iterator[Done]:
        self._send(child.RUN)
        while (message := self._receive()) != child.READY:
            if message == child.NEXT_UNIT:
                self._send(next(units, None))
            else:
                yield message

    def _send(self, message: Any) -> None:
        with suppress(OSError):  # if the child is gone, receiving says so
            pickle.dump(message, self._to_child)
            self._to_child.flush()

    def _receive(self) -> Any:
        while True:
            try:
                message = pickle.load(self._from_child)
            except (EOFError, pickle.UnpicklingError):
                raise InputError(RAY_IS_GONE) from None
            if isinstance(message, BaseException):
                raise message
            if isinstance(message, logging.LogRecord):
                logging.getLogger(message.name).handle(message)
            elif isinstance(message, child.Printed):
                print(message.text, end="", file=getattr(sys, message.stream), flush=True)
            else:
                return message


@contextmanager
def child_session(request: Request) -> Iterator[Session]:
    """With no address, the child starts a Ray of our own."""
    address = request.options.address
    if address is not None:
        require_cluster(address)
    process, scratch = None, None
    with stops_as_ctrl_c():
        try:
            with uninterrupted():
                scratch = scratch_folder() if address is None else None
                process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _START, *([str(scratch)] if scratch else [])],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=child_environment(scratch),
                    # So that Ctrl-C comes to us alone, on POSIX and on Windows.
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
            assert process.stdin is not None and process.stdout is not None
            session = Session(process.stdin, process.stdout)
            session.start(request)
            yield session
        finally:
            with uninterrupted():
                child.end_ray(process.pid if process else None, scratch)
                if process is not None:
                    with suppress(OSError), process:  # closes the pipes, and waits
                        pass


def child_environment(scratch: Path | None) -> dict[str, str]:
    """`scratch` is the folder of a Ray of our own."""
    common = {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path),
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or under `uv run` the working directory is uploaded
        "RAY_DEDUP_LOGS": os.environ.get("RAY_DEDUP_LOGS", "0"),  # or similar prints are dropped
    }
    if scratch is None:
        return {**os.environ, **common}
    withheld = withheld_variables()
    inherited = {name: value for name, value in os.environ.items() if name not in withheld}
    own = {
        "HOME": str(scratch),
        "USERPROFILE": str(scratch),
        "PYTHONUSERBASE": site.getuserbase(),  # it is otherwise found through HOME
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }
    return inherited | common | _ECONOMY | _SAFETY | own


def withheld_variables() -> dict[str, str]:
    """The user's variables that a Ray of our own must not start with."""
    inherited = tuple(each.upper() for each in _INHERITED)  # Windows has only capitals
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith("RAY_") and not name.upper().startswith(inherited)
    }


def scratch_folder() -> Path:
    is_short = len(tempfile.gettempdir()) <= _LONGEST_TEMPORARY_PATH or os.name != "posix"
    scratch = Path(tempfile.mkdtemp(prefix="cf", dir=None if is_short else "/tmp"))
    # Unless it finds this file in HOME, Ray's head asks the cloud metadata address where it is.
    (scratch / "ray_bootstrap_config.yaml").write_text("{}\n")
    return scratch


def job_address() -> str | None:
    """Of the cluster that runs this process for `ray job submit`, if one does.

    RAY_ADDRESS alone may be left over in a shell. Only a job is also handed its configuration.
    """
    if "RAY_JOB_CONFIG_JSON_ENV_VAR" not in os.environ:
        return None
    return os.environ.get("RAY_ADDRESS") or "auto"


def require_cluster(address: str) -> None:
    """Finds out in seconds. Ray itself would try for minutes."""
    flag = f"--address {address}"
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS", "auto")
        if address in ("auto", ""):
            return  # Ray looks for one on this machine
        flag += f" ({address})"
    if "://" in address:
        raise InputError(
            f"{flag}: Ray Client and URL addresses are not supported; run cfisac on a node of "
            "the cluster, and give the head's HOST:PORT"
        )
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"{flag}: write HOST:PORT, or auto")
    try:
        head = host.strip("[]"), int(port)
        with socket.create_connection(head, _ANSWER_TIMEOUT_S) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
                connection.sendall(_GREETING)
                with connection.makefile("rb") as answer:
                    if answer.read(4)[3:] != _SETTINGS_FRAME:
                        raise ConnectionError("something else listens on that port")
    except (OSError, UnicodeError) as error:
        raise InputError(f"{flag}: no Ray cluster answers there ({error})") from None
