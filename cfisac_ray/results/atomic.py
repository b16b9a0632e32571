"""A file is either whole or absent, whatever stops the writing."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic, sleep

UNFINISHED_SUFFIX = ".writing"
#: Windows neither replaces nor deletes an open file, and its virus scanner opens each new one.
PATIENCE_S = 2.0


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yields a draft's path to write to, and then puts the draft in `path`'s place."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}{UNFINISHED_SUFFIX}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        replace(draft, path)
    finally:
        remove(draft)


def replace(source: Path, path: Path) -> None:
    _once_closed(path, lambda: source.replace(path))


def remove(path: Path) -> None:
    """If it exists."""
    _once_closed(path, lambda: path.unlink(missing_ok=True))


def _once_closed(path: Path, change: Callable[[], object]) -> None:
    deadline = monotonic() + PATIENCE_S
    while True:
        try:
            change()
            return
        except PermissionError as error:
            if not hasattr(error, "winerror"):
                raise
            if monotonic() > deadline:
                cause = "it is read-only, or open in another program such as a spreadsheet"
                raise PermissionError(error.errno, cause, str(path)) from None
        sleep(0.05)
