"""Imports a plug-in, and digests the user's own code that came with it."""

import secrets
import sys
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from types import ModuleType

from cfisac_ray.engine.failures import LIBRARIES

#: Starts the identity of code that cannot be compared with what an earlier run used.
UNSEEN = "unseen:"


def unrepeatable() -> str:
    return UNSEEN + secrets.token_hex()


def import_with_digest(name: str, load: Callable[[], ModuleType]) -> tuple[ModuleType, str]:
    """The digest covers the module's file and the files outside site-packages that it brought in.
    It never repeats where the code in memory may not be that of the file."""
    before = set(sys.modules)
    module = load()
    if name.startswith("cfisac_ray."):
        return module, name  # the package has a digest of its own
    own = [_file_of(module)] if module.__name__ == name else []
    if own and not (own[0].is_file() and (name not in before or _is_older_than_us(own[0]))):
        return module, unrepeatable()
    # A bundle's modules have no location on disk, and the bundle's own digest covers them.
    fresh = [sys.modules[each] for each in sorted(set(sys.modules) - before)]
    files = [_file_of(each) for each in fresh if getattr(each, "__cached__", None)]
    own += [file for file in files if file.is_file() and not str(file).startswith(LIBRARIES)]
    return module, sha256(b"".join(file.read_bytes() for file in dict.fromkeys(own))).hexdigest()


def _file_of(module: ModuleType) -> Path:
    return Path(getattr(module, "__file__", None) or "")


def _is_older_than_us(file: Path) -> bool:
    import psutil

    return bool(file.stat().st_mtime < psutil.Process().create_time() - 1)
