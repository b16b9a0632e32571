"""A plug-in that changes the working directory changes it for itself alone."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

#: By module name: where its import left the working directory, if it moved it.
_left_by_import: dict[str, str | None] = {}
_open_imports = 0


class OwnDirectory:
    """Inside `with`, the directory is where `code`, some classes or functions, last left it."""

    def __init__(self, code: Iterable[Any] = ()) -> None:
        owners = (owner for each in code for owner in getattr(each, "__mro__", [each]))
        modules = (getattr(owner, "__module__", "") for owner in owners)
        self.path = next(filter(None, map(_left_by_import.get, modules)), None)

    def __enter__(self) -> None:
        self._outer = _current()
        _go_to(self.path)

    def __exit__(self, *_: object) -> None:
        inner = _current()
        self.path = None if inner == self._outer else inner
        if inner != self._outer:
            _go_to(self._outer)


@contextmanager
def importing(module_name: str) -> Iterator[None]:
    """Notes where the import moves to. A module that imports this one goes on from there."""
    global _open_imports
    before = _current()
    _open_imports += 1
    try:
        yield
    finally:
        _open_imports -= 1
        if (after := _current()) != before:
            _left_by_import[module_name] = after
            if not _open_imports:
                _go_to(before)


def _current() -> str | None:
    try:
        return os.getcwd()
    except OSError:  # it has been deleted
        return None


def _go_to(path: str | None) -> None:
    if path:
        with suppress(OSError):
            os.chdir(path)
