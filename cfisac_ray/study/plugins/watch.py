"""Notes what the user's code does beside giving results: the files that it reads, and its warnings.

Each process notes its own, and Ray's actors pass theirs on to the driver. A file that a compiled
library opens by itself, as HDF5 does, is not seen.
"""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

from cfisac_ray.engine.parameter_files import COPIES
from cfisac_ray.study.plugins.sources import is_library, is_standard

_NO_DATA = ("/proc/", "/sys/", "/dev/")
_LONGEST_WARNING = 300


class Seen(NamedTuple):
    read: set[str]
    written: set[str]
    warnings: dict[str, str]  # the first from each line of code


_seen = Seen(set(), set(), {})


def take() -> Seen:
    """All that has been noted, which this process then forgets."""
    global _seen
    taken, _seen = _seen, Seen(set(), set(), {})
    return taken


def absorb(other: Seen) -> None:
    _seen.read.update(other.read)
    _seen.written.update(other.written)
    _seen.warnings.update(other.warnings | _seen.warnings)


def input_files() -> set[str]:
    """What a plug-in also writes, such as a counter or a cache, is no input."""
    return _seen.read - _seen.written


def given_warnings() -> dict[str, str]:
    return dict(_seen.warnings)


@cache
def note_files() -> None:
    """From now on, since Python cannot remove such a hook."""
    sys.addaudithook(_on_event)


@contextmanager
def plug_in_warnings() -> Iterator[None]:
    """Notes those of `warnings` and of `logging`. They are shown as they would have been."""
    show, make_record = warnings.showwarning, logging.getLogRecordFactory()

    def show_and_note(message: Any, category: Any, file: str, line: int, *rest: Any) -> None:
        _note_warning(str(message), sys._getframe(1))
        show(message, category, file, line, *rest)

    def make_and_note(*arguments: Any, **options: Any) -> logging.LogRecord:
        record = make_record(*arguments, **options)
        if (record.levelno or 0) >= logging.WARNING:
            _note_warning(record.getMessage(), sys._getframe(1))
        return record

    _seen.warnings.clear()
    with warnings.catch_warnings():
        pass  # Python now forgets which warnings it has shown for an earlier study
    warnings.showwarning = show_and_note  # type: ignore[assignment]
    logging.setLogRecordFactory(make_and_note)
    try:
        yield
    finally:
        warnings.showwarning = show
        logging.setLogRecordFactory(make_record)


def _note_warning(text: str, frame: FrameType) -> None:
    if own := _users_frame(frame):
        place = f"{Path(own.f_code.co_filename).name}, line {own.f_lineno}"
        _seen.warnings.setdefault(place, " ".join(text.split())[:_LONGEST_WARNING])


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not isinstance(arguments[0], str | bytes | os.PathLike):
        return
    if not _users_frame(sys._getframe().f_back):
        return
    name = os.path.abspath(os.fsdecode(arguments[0]))
    if name.startswith(_NO_DATA) or name.endswith(".py"):  # a warning's line is read to be shown
        return
    if not is_library(Path(name)) and Path(name) not in COPIES.values():
        is_written = arguments[2] & (os.O_WRONLY | os.O_RDWR)
        (_seen.written if is_written else _seen.read).add(name)


def _users_frame(frame: FrameType | None) -> FrameType | None:
    """That of the user's code for which a library works, unless it works for us or an import."""
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module.partition(".")[0] in ("cfisac_ray", "importlib"):
            return None
        if not (is_standard(module) or is_library(Path(frame.f_globals.get("__file__") or ""))):
            return frame
        frame = frame.f_back
    return None
