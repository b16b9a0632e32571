"""Stands in for the timer signal where there is none: on Windows, and off the main thread.

One thread ticks for all timers, and has the interpreter raise an error in a watched thread. That
error waits until the thread runs Python code, so `time.sleep` is meanwhile cut into short naps.
"""

import ctypes
import sys
import threading
import time
from collections.abc import Callable, Iterable
from types import FrameType, ModuleType
from typing import Any

_NAP_S = 0.02
_LONGEST_TICK_S = 0.25

_plain_sleep = time.sleep
_lock = threading.Lock()  # held for a tick, so that none comes after `stop`
_is_needed = threading.Event()
_ticker: threading.Thread | None = None
_timers: list["ThreadTimer"] = []
_error_makers: dict[int, Callable[[FrameType], BaseException]] = {}  # by thread


class ThreadTimer:
    """Watches the thread that makes it. `tick` is called in another, with this one's frame."""

    def __init__(
        self, tick: Callable[[FrameType | None], None], tick_s: float, modules: Iterable[str]
    ) -> None:
        """`modules` name those that may have taken `sleep` from `time` already."""
        self.tick, self.tick_s, self.thread = tick, tick_s, threading.get_ident()
        self.modules = [time, *filter(None, map(sys.modules.get, modules))]

    def start(self) -> None:
        global _ticker
        with _lock:
            _timers.append(self)
            _swap_sleep(self.modules, _plain_sleep, _sleep_in_naps)
            _is_needed.set()
            if _ticker is None or not _ticker.is_alive():  # a forked process has lost it
                _ticker = threading.Thread(target=_tick, name="cfisac-timer", daemon=True)
                _ticker.start()

    def stop(self) -> None:
        with _lock:
            _timers.remove(self)
            still_needed = {module for timer in _timers for module in timer.modules}
            _swap_sleep(set(self.modules) - still_needed, _sleep_in_naps, _plain_sleep)

    def interrupt(self, make_error: Callable[[FrameType], BaseException]) -> None:
        """`make_error` is called in the watched thread, with the frame that gets the error."""
        _error_makers[self.thread] = make_error
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(self.thread), ctypes.py_object(_Interruption)
        )


class _Interruption(BaseException):
    """The interpreter takes only a class, and calls it in the interrupted thread."""

    def __new__(cls, made: BaseException | None = None) -> Any:
        # What this returns is of another class, so the interpreter may call it again with that.
        return made or _error_makers[threading.get_ident()](sys._getframe(1))


def _tick() -> None:
    while _is_needed.wait():
        _plain_sleep(min((timer.tick_s for timer in _timers[:]), default=_LONGEST_TICK_S))
        with _lock:
            for timer in _timers:
                timer.tick(sys._current_frames().get(timer.thread))
            if not _timers:
                _is_needed.clear()


def _swap_sleep(modules: Iterable[ModuleType], old: Any, new: Any) -> None:
    for names in map(vars, modules):
        if names.get("sleep") is old:
            names["sleep"] = new


def _sleep_in_naps(seconds: float, /) -> None:
    if any(timer.thread == threading.get_ident() for timer in _timers[:]):
        end = time.perf_counter() + seconds
        while seconds > _NAP_S:
            _plain_sleep(_NAP_S)
            seconds = max(end - time.perf_counter(), 0)
    _plain_sleep(seconds)
