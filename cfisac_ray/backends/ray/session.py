"""Connects to Ray: the user's own, a cluster at an address, or one that we start and stop."""

import logging
import os
import secrets
import shutil
import signal
import site
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
import ray
from ray._private import ray_constants
from ray._private.authentication_test_utils import reset_auth_token_state

from cfisac_ray.backends.ray.address import require_cluster
from cfisac_ray.engine.environment import variables
from cfisac_ray.errors import InputError

OBJECT_STORE_BYTES = 200_000_000
# A Unix socket's path has room for about 100 bytes, and Ray adds 70 of its own.
_LONGEST_TEMPORARY_PATH = 16
# Ray caches the token of the first instance in places, so one serves the whole process.
_TOKEN = secrets.token_hex(32)


@contextmanager
def connected(address: str | None, cpus: int) -> Iterator[None]:
    """Leaves Ray as it was found. `cpus` is for an instance of our own."""
    if ray.is_initialized():
        if address is not None:
            raise InputError("address: this process is already connected to Ray; leave it out")
        yield
        return
    with ExitStack() as stack:
        # Under `uv run`, Ray would upload the working directory.
        stack.enter_context(_setting(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        stack.enter_context(_setting(sys, "excepthook", sys.excepthook))
        on_sigterm = signal.getsignal(signal.SIGTERM) or signal.SIG_DFL
        stack.enter_context(_own_instance(cpus) if address is None else _joined(address))
        if _is_main_thread():
            # Ray's handler aborts a waiting driver, with no cleaning up. Treat it as Ctrl-C.
            is_default = on_sigterm == signal.SIG_DFL
            signal.signal(signal.SIGTERM, signal.default_int_handler if is_default else on_sigterm)
            stack.callback(signal.signal, signal.SIGTERM, on_sigterm)
        yield


@contextmanager
def _own_instance(cpus: int) -> Iterator[None]:
    is_short = len(tempfile.gettempdir()) <= _LONGEST_TEMPORARY_PATH or os.name != "posix"
    scratch = Path(tempfile.mkdtemp(prefix="cf", dir=None if is_short else "/tmp"))
    # Unless it finds this file in HOME, Ray's head asks the cloud metadata address where it is.
    (scratch / "ray_bootstrap_config.yaml").write_text("{}\n")
    environment = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # or even 127.0.0.1 becomes the outward address
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": _TOKEN,
        # Packages installed with `pip install --user` are found through HOME.
        "PYTHONUSERBASE": site.getuserbase(),
    }
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        stack.callback(reset_auth_token_state)
        stack.enter_context(variables(environment))
        # Ray reads that first variable when it is imported, which may have been long ago.
        stack.enter_context(_setting(ray_constants, "ENABLE_RAY_CLUSTER", False))
        reset_auth_token_state()
        stack.callback(_stop_own_instance, scratch)
        with _uninterrupted(), variables({"HOME": str(scratch), "USERPROFILE": str(scratch)}):
            ray.init(
                address="local",
                num_cpus=cpus,
                object_store_memory=OBJECT_STORE_BYTES,
                include_dashboard=False,
                logging_level=logging.ERROR,
                _node_ip_address="127.0.0.1",
                _temp_dir=str(scratch),
            )
        yield


def _stop_own_instance(scratch: Path) -> None:
    with _uninterrupted():
        ours: list[psutil.Process] = []
        for child in psutil.Process().children():
            with suppress(psutil.Error):
                if any(str(scratch) in argument for argument in child.cmdline()):
                    ours += [child, *child.children(recursive=True)]
        ray.shutdown(wait_for_processes=True)
        # Ray waits for its daemons, but not for the workers and agents that those started.
        for process in ours:
            with suppress(psutil.Error):
                process.kill()
        _wait_until_gone(ours)


def _wait_until_gone(processes: list[psutil.Process]) -> None:
    """Orphans are reaped by init, in its own time, so a zombie counts as gone."""
    for process in processes:
        for _ in range(200):
            try:
                if process.status() == psutil.STATUS_ZOMBIE:
                    break
                process.wait(0.01)
                break
            except psutil.TimeoutExpired:
                continue
            except psutil.Error:
                break


@contextmanager
def _joined(address: str) -> Iterator[None]:
    require_cluster(address)
    try:
        try:
            # Ray's own patience is minutes: a node on this host would be known by now.
            with (
                _setting(ray_constants, "GCS_SERVER_REQUEST_TIMEOUT_SECONDS", 3),
                _setting(ray_constants, "NUM_REDIS_GET_RETRIES", 3),
            ):
                ray.init(address=address, logging_level=logging.ERROR)
        except Exception as error:
            raise InputError(
                f"--address {address}: cannot join the cluster: {' '.join(str(error).split())} "
                "(cfisac must run on one of its nodes, with the same Python and Ray)"
            ) from error
        yield
    finally:
        ray.shutdown()  # only disconnects


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def _setting(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect afterwards: Ray cannot clean up a half-started instance."""
    if not _is_main_thread():
        yield
        return
    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler or signal.SIG_DFL)
        if pressed:
            signal.raise_signal(signal.SIGINT)
