"""Kernels: functions that Numba compiles on their first call, and then finds in its cache.

That cache notices edits to a function's own file only, and ignores the compiler's settings. So it
lies in a folder that is named by a digest of all kernel files and of those settings.

A kernel may call functions of any kernel file under `algorithms/`. It must get the constants of
other files as arguments, since those files are not in the digest.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.misc.appdirs import user_cache_dir

from cfisac_ray.loaded_code import note_kernel

Function = TypeVar("Function", bound=Callable[..., Any])

# After this long, a process stops waiting for another one's compiler and runs its own.
LOCK_TIMEOUT_S = 300

_OPTIONS = {"error_model": "numpy"}
# Those of `numba.config` that change the machine code. Numba itself tells processors apart.
_COMPILER_SETTINGS = (
    "OPT",
    "BOUNDSCHECK",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "DISABLE_INTEL_SVML",
    "DEBUGINFO_DEFAULT",
    "EXTEND_VARIABLE_LIFETIMES",
    "DEBUG_JIT",
    "DEBUG_NRT",
)


def subroutine(function: Function) -> Function:
    """A function that is compiled into the kernels that call it."""
    return cast(Function, numba.extending.register_jitable(**_OPTIONS)(function))


def subroutine_inlined(function: Function) -> Function:
    """A subroutine that is copied into each place that calls it.

    A call passes each array as seven or more words, which costs as much as a loop over one short
    row. It does not pay everywhere: some of the optimum's kernels become slower with it.
    """
    inlined = numba.extending.register_jitable(forceinline=True, **_OPTIONS)
    return cast(Function, inlined(function))


def kernel(function: Function) -> Function:
    """A compiled function that Python, or another kernel, calls.

    Read-only and writable arrays are different types, and each mix of them is compiled apart.
    """
    if numba.config.DISABLE_JIT:
        return function
    # Numba reads this setting as it decorates, and users' own functions must not see ours.
    folder, configured = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    dispatcher = numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    numba.config.CACHE_DIR = configured
    load_or_compile, lock = dispatcher.compile, FileLock(folder / f"{function.__name__}.lock")

    def in_turn(signature: Any) -> Any:
        """Actors start together, so one compiles and the others load its work."""
        note_kernel()
        dispatcher.targetctx.refresh()  # most of a load, which needs no turn
        with ExitStack() as turn:
            with suppress(OSError, NotImplementedError):  # a file system without locks
                turn.enter_context(lock.acquire(LOCK_TIMEOUT_S, poll_interval=0.01))
            with suppress(OSError):  # a full disk: the kernel is compiled, but not stored
                load_or_compile(signature)
        return load_or_compile(signature)

    dispatcher.compile = in_turn
    return cast(Function, dispatcher)


@cache
def _cache_folder() -> Path:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    kernel_files = [text for text in sources if b"@kernel" in text or b"@subroutine" in text]
    settings = [getattr(numba.config, name, None) for name in _COMPILER_SETTINGS]
    digest = hashlib.sha256(repr((kernel_files, settings, numba.__version__)).encode())
    name = f"cfisac-ray-{digest.hexdigest()[:16]}"
    folder = Path(numba.config.CACHE_DIR or user_cache_dir("numba", False)).absolute() / name
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else _private_temporary_folder(name)


def _private_temporary_folder(name: str) -> Path:
    """For a user with no home, as in a container. Others must not be able to put code there."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir()) / f"{name}-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    is_private = status.st_uid == user and not status.st_mode & 0o022
    return folder if is_private else Path(tempfile.mkdtemp(prefix=name))
