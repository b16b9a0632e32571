"""Kernels: functions that Numba compiles on their first call, once per machine.

Numba's own cache notices edits to a function's own file only, and trusts whatever it finds on disk.
So each compiled kernel gets a cache folder of its own, named by a digest of all kernel files, and
Numba reads that folder only if it matches the checksum stored with it. Wherever that fails, the
process compiles for itself.

A kernel may call functions of any kernel file under `algorithms/`. It must get the constants of
other files as arguments, since those files are not in the digest.
"""

import functools
import hashlib
import inspect
import os
import shutil
import stat
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock, Timeout
from llvmlite.binding import get_host_cpu_name

from cfisac_ray.loaded_code import note_kernel

Function = TypeVar("Function", bound=Callable[..., Any])

# After this long, a process stops waiting for another one's compiler and runs its own.
LOCK_TIMEOUT_S = 300
# The most recently used folders are kept. One holds a kernel, in about 0.3 MB.
KEPT_FOLDERS = 64

_SOURCES = Path(__file__).parent
_OPTIONS = {"error_model": "numpy"}
_CONFIG_LOCK = threading.Lock()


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
    """A compiled function that Python, or another kernel, calls with positional arguments.

    Read-only and writable arrays are different types, and each mix of them is compiled apart.
    `versions` maps the argument types met so far to Numba's dispatchers.
    """
    if numba.config.DISABLE_JIT:
        return function
    versions: dict[tuple[Any, ...], Any] = {}
    latest = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal latest
        if latest is not None:
            try:
                return latest(*arguments)
            except TypeError:
                pass  # It was compiled for other types.
        types = _types(function, arguments)
        if types not in versions:
            versions[types] = _compile(function, types)
            note_kernel()
        latest = versions[types]
        return latest(*arguments)

    numba.extending.overload(call, jit_options=_OPTIONS, strict=False)(lambda *_: function)
    call.versions = versions  # type: ignore[attr-defined]
    return cast(Function, call)


def _types(function: Any, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """A `float` is compiled as one even if it first comes as an int, or later ones would be cut."""
    parameters = inspect.signature(function).parameters.values()
    return tuple(
        numba.float64 if parameter.annotation is float else numba.typeof(argument)
        for parameter, argument in zip(parameters, arguments, strict=True)
    )


def _compile(function: Any, types: tuple[Any, ...]) -> Any:
    dispatcher = None
    # The cache only saves work, so nothing that goes wrong with it is a reason to fail.
    with suppress(Exception):
        folder = _folder(function, types)
        dispatcher = _dispatcher_cached_in(folder, function)
        _load_or_compile(dispatcher, types, folder)
    if dispatcher is None or not dispatcher.signatures:
        dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
        dispatcher.compile(types)
    dispatcher.disable_compile()
    return dispatcher


def _dispatcher_cached_in(folder: Path, function: Any) -> Any:
    # Numba reads this setting as it decorates, and users' own functions must not see it.
    with _CONFIG_LOCK:
        configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            dispatcher = numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = configured
    if not Path(dispatcher.stats.cache_path).is_relative_to(folder):
        raise OSError(f"Numba does not cache in {folder}")
    return dispatcher


def _load_or_compile(dispatcher: Any, types: tuple[Any, ...], folder: Path) -> None:
    """Let one process compile while the others wait; they then load its work side by side."""

    def store() -> None:
        for path in folder.glob("*/*"):
            path.unlink()
        dispatcher.compile(types)
        (folder / "checksum").write_bytes(_checksum(folder))
        _remove_old_folders(folder.parent)

    if not _is_intact(folder):
        try:
            with FileLock(folder / "lock", blocking=False):
                if not _is_intact(folder):
                    store()
        except Timeout:
            with FileLock(folder / "lock", timeout=LOCK_TIMEOUT_S):
                pass
        except NotImplementedError:  # a file system without locks
            store()
    if _is_intact(folder):
        dispatcher.compile(types)
        os.utime(folder)


def _checksum(folder: Path) -> bytes:
    contents = b"".join(path.read_bytes() for path in sorted(folder.glob("*/*")))
    return hashlib.sha256(contents).digest()


def _is_intact(folder: Path) -> bool:
    try:
        return (folder / "checksum").read_bytes() == _checksum(folder)
    except OSError:
        return False


def _remove_old_folders(root: Path) -> None:
    folders = filter(Path.is_dir, root.iterdir())
    newest_first = sorted(folders, key=lambda folder: -folder.stat().st_mtime)
    for folder in newest_first[KEPT_FOLDERS:]:
        shutil.rmtree(folder, ignore_errors=True)


def _folder(function: Any, types: tuple[Any, ...]) -> Path:
    if _digest_of_kernel_files() != _IMPORTED_DIGEST:
        raise OSError("the kernel files have changed since this process read them")
    code = (_IMPORTED_DIGEST, inspect.getfile(function), str(types))
    machine = (sys.version, numba.__version__, get_host_cpu_name())
    digest = hashlib.sha256(repr((code, machine)).encode()).hexdigest()
    return _root() / f"{function.__name__}-{digest[:20]}"


def _root() -> Path:
    """The first writable place: as Numba would choose it, or else among the temporary files."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    # Windows ends a path at 260 characters, which one inside an installed package would pass.
    windows_cache = os.environ.get("LOCALAPPDATA")
    for place in (numba.config.CACHE_DIR, windows_cache, _SOURCES / "__pycache__", user_cache):
        if place:
            root = Path(place).absolute() / "cfisac-ray-kernels"
            with suppress(OSError):
                root.mkdir(parents=True, exist_ok=True)
                # Not `tempfile`, which on Windows tries name after name where it may not write.
                probe = root / f"probe-{uuid.uuid4().hex}"
                probe.touch()
                probe.unlink()
                return root
    return _private_temporary_folder()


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


def _digest_of_kernel_files() -> str:
    sources = (path.read_bytes() for path in sorted(_SOURCES.rglob("*.py")) if path.is_file())
    kernel_files = [text for text in sources if b"@kernel" in text or b"@subroutine" in text]
    return hashlib.sha256(b"\0".join(kernel_files)).hexdigest()


_IMPORTED_DIGEST = _digest_of_kernel_files()
