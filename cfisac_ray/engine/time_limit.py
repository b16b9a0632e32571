"""The time limit on one step of a plug-in's code.

A step that took too long fails, whatever it caught. A timer signal also interrupts it, on the main
thread of a system that has one. An actor whose step still does not return ends itself.
"""

import faulthandler
import signal
import threading
from collections.abc import Callable
from functools import partial, update_wrapper
from math import inf
from time import perf_counter
from traceback import walk_stack
from types import FrameType
from typing import Any

#: How long an actor waits for an interrupted step.
GRACE_S = 5.0
_DEBUGGERS = ("bdb", "_pydevd_bundle")


class StepTimeout(Exception):
    def __init__(self, limit_s: float) -> None:
        super().__init__(f"one step passed the time limit of {limit_s:g} s (time_limit_s)")


class _Interrupt(BaseException):
    """Not an `Exception`, so that it gets past a plug-in's own `except Exception`."""


class TimeLimit:
    """Make each `call` inside `with`. With an infinite limit, `with` does nothing."""

    #: Set in an actor, which is replaced. The user's own process is never ended.
    may_end_process = False

    def __init__(self, limit_s: float) -> None:
        self.limit_s = limit_s
        self._started = inf  # of the running step
        self._armed = -inf
        self._was_overdue = False
        self._outer_handlers: dict[int, Any] = {}

    def __enter__(self) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        if self.limit_s < inf and is_main and hasattr(signal, "setitimer"):
            handlers: dict[int, Any] = {signal.SIGALRM: self._tick, signal.SIGCONT: self._restart}
            self._outer_handlers = {each: signal.signal(each, handlers[each]) for each in handlers}
            tick_s = min(self.limit_s / 10, 0.25)
            self._outer_timer = signal.setitimer(signal.ITIMER_REAL, tick_s, tick_s)

    def __exit__(self, *_: object) -> None:
        if self._outer_handlers:
            signal.setitimer(signal.ITIMER_REAL, *self._outer_timer)
            for number, handler in self._outer_handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)
            self._outer_handlers = {}
        if self._armed > -inf:
            faulthandler.cancel_dump_traceback_later()
            self._armed = -inf

    def call(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        """One step. Whatever the plug-in does wrong is raised as an `Exception`."""
        now = perf_counter()
        if self.may_end_process and now > self._armed + 1:
            self._armed = now
            faulthandler.dump_traceback_later(self.limit_s + GRACE_S, exit=True, file=2)
        try:
            try:
                self._started = now
                result = function(*arguments, **keywords)
            finally:
                started, self._started = self._started, inf
        except _Interrupt as interrupt:
            self._started = inf
            raise StepTimeout(self.limit_s).with_traceback(interrupt.__traceback__) from None
        except KeyboardInterrupt:
            raise
        except Exception:
            if perf_counter() - started <= self.limit_s:
                raise
        except BaseException as error:
            did = (
                f"called exit({error.code!r})" if type(error) is SystemExit else f"raised {error!r}"
            )
            raise RuntimeError(f"it {did}").with_traceback(error.__traceback__) from None
        if perf_counter() - started > self.limit_s:
            raise StepTimeout(self.limit_s)
        return result

    def _tick(self, _number: int, frame: FrameType | None) -> None:
        if self._started == inf:
            return
        modules = (str(each.f_globals.get("__name__")) for each, _ in walk_stack(frame))
        if any(name.partition(".")[0] in _DEBUGGERS for name in modules):
            self._restart()
        # After Ctrl-Z, one tick comes ahead of the signal that tells of the pause.
        was_overdue, self._was_overdue = self._was_overdue, self._is_overdue()
        if was_overdue and self._was_overdue:
            raise _Interrupt

    def _is_overdue(self) -> bool:
        return perf_counter() - self._started > self.limit_s

    def _restart(self, *_: object) -> None:
        """Time at a breakpoint, or under Ctrl-Z, is not the step's own."""
        if self._started < inf:
            self._started = perf_counter()


def limited(function: Callable[..., Any], limit_s: float) -> Callable[..., Any]:
    """A plug-in's function, of which each call is one step."""
    return update_wrapper(partial(_call, function, limit_s), function, updated=())


def _call(function: Callable[..., Any], limit_s: float, /, *arguments: Any, **keywords: Any) -> Any:
    limit = TimeLimit(limit_s)
    with limit:
        return limit.call(function, *arguments, **keywords)
