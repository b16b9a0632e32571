"""The time limit on one step of a plug-in's node."""

import bdb
import faulthandler
import signal
import sys
import threading
from time import monotonic
from typing import Any

_GRACE_S = 5.0


class StepTimeout(BaseException):
    """Not an `Exception`, so that a plug-in's own `except Exception` does not swallow it."""

    def __init__(self, limit_s: float) -> None:
        super().__init__(f"the time limit of {limit_s:g} s (time_limit_s) has passed")
        self.limit_s = limit_s


class Watchdog:
    """Inside `with`, interrupts a step whose `started` time is too long ago.

    A signal interrupts Python code and sleeping, on the main thread. Compiled code can only be
    stopped with its process, which `may_exit` allows: an actor is replaced, the user's is not.
    """

    def __init__(self, limit_s: float | None, may_exit: bool) -> None:
        self.started: float | None = None
        self._limit_s, self._may_exit = limit_s or 0.0, may_exit
        self._is_armed = (
            limit_s is not None
            and hasattr(signal, "setitimer")
            and threading.current_thread() is threading.main_thread()
        )

    def __enter__(self) -> None:
        if self._is_armed:
            tick_s = min(self._limit_s / 4, 0.5)
            self._outer_handler = signal.signal(signal.SIGALRM, self._tick)
            self._outer_timer = signal.setitimer(signal.ITIMER_REAL, tick_s, tick_s)
            self._postpone_exit()

    def __exit__(self, *_: object) -> None:
        self.started = None
        if self._is_armed:
            signal.setitimer(signal.ITIMER_REAL, *self._outer_timer)
            signal.signal(signal.SIGALRM, self._outer_handler or signal.SIG_DFL)
            if self._may_exit:
                faulthandler.cancel_dump_traceback_later()

    def _tick(self, *_: Any) -> None:
        if self.started is not None and _is_debugging():
            self.started = monotonic()
        if self.started is not None and monotonic() - self.started > self._limit_s:
            raise StepTimeout(self._limit_s)
        self._postpone_exit()

    def _postpone_exit(self) -> None:
        if self._may_exit:
            faulthandler.dump_traceback_later(self._limit_s + _GRACE_S, exit=True, file=2)


def _is_debugging() -> bool:
    return isinstance(getattr(sys.gettrace(), "__self__", None), bdb.Bdb) or (
        "pydevd" in sys.modules and sys.gettrace() is not None
    )
