"""Compiled kernels, cached on disk so that a machine compiles each of them once.

The cache is where Numba puts it: `NUMBA_CACHE_DIR`, beside the source, or in the user's cache
folder. Where none of those is writable, it is a private folder among the temporary files. Where
that fails too, each process compiles for itself.
"""

import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

# After this long, a process stops waiting for another one's compiler and runs its own.
LOCK_TIMEOUT_S = 300


def kernel(function: Function) -> Function:
    """Compile on first call. Numba's cache notices edits to the kernel's own file only.

    Read-only and writable arrays are different types, and each mix of them is compiled apart.
    """
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True)(function)
    if not numba.config.DISABLE_JIT and _enable_cache(dispatcher):
        _compile_in_turn(dispatcher)
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    """A function that only kernels of its own file call. It compiles sooner than a kernel."""
    return cast(Function, numba.extending.register_jitable(error_model="numpy")(function))


def _enable_cache(dispatcher: Any) -> bool:
    with suppress(RuntimeError):
        dispatcher.enable_caching()
        return True
    configured = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(_private_temporary_folder())
        dispatcher.enable_caching()
    except (OSError, RuntimeError):
        return False
    finally:
        numba.config.CACHE_DIR = configured
    return True


def _private_temporary_folder() -> Path:
    if not hasattr(os, "getuid"):
        raise OSError("this system cannot say who owns a folder")
    folder = Path(tempfile.gettempdir()) / f"cfisac-ray-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # A cache is code that will be run, so nobody else may have been able to write it.
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"{folder} is not private")
    return folder


def _compile_in_turn(dispatcher: Any) -> None:
    """Let one process compile while the others wait; they then load its work side by side."""
    load_or_compile = dispatcher.compile
    cache = dispatcher._cache
    # One re-entrant lock for a whole folder, because kernels compile the kernels they call.
    lock = FileLock(
        Path(cache.cache_path) / "kernels.lock", timeout=LOCK_TIMEOUT_S, is_singleton=True
    )

    def is_cached(signature: Any) -> bool:
        key = cache._index_key(signature, dispatcher.targetctx.codegen())
        return cache._cache_file.load(key) is not None

    def compile_once(signature: Any) -> Any:
        if not is_cached(signature):
            with global_compiler_lock, ExitStack() as held:
                # The lock only saves work, so a file system without locks is no reason to fail.
                with suppress(OSError, NotImplementedError):
                    held.enter_context(lock)
                if not is_cached(signature):
                    return load_or_compile(signature)
        return load_or_compile(signature)

    dispatcher.compile = compile_once
