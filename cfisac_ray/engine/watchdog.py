"""Runs plug-in code so that it cannot hang the study, end it, or move its working directory."""

import bdb
import signal
import sys
import threading
import weakref
from collections.abc import Callable, Iterable
from functools import partial, update_wrapper
from time import monotonic, process_time
from types import FrameType
from typing import Any

from cfisac_ray.engine import process_exit
from cfisac_ray.engine.directories import OwnDirectory

_STOP_SIGNALS = [
    each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
]
#: How long an interrupted step may take over its `finally` blocks.
_CLEAN_UP_S = 0.25


class StepTimeout(BaseException):
    """Not an `Exception`, so that a plug-in's own `except Exception` does not swallow it."""

    def __init__(self, limit_s: float) -> None:
        super().__init__(f"the time limit of {limit_s:g} s (time_limit_s) has passed")
        self.limit_s = limit_s


class PluginFault(Exception):
    """Carries what a plug-in raised that is not an `Exception`, as its `__cause__`."""


class Watchdog:
    """Inside `with`, interrupts a step whose `started` time is too long ago.

    Whoever runs a step sets `started`, clears it afterwards, raises `pending` if there is one, and
    passes any error through `blame`. `call` does all of that. With no limit, the code is our own.

    A signal interrupts Python code and sleeping, on the main thread. Compiled code can only be
    stopped with its process: see `process_exit`.
    """

    def __init__(
        self,
        limit_s: float | None,
        code: Iterable[Any] = (),
        on_exit: Callable[[], None] | None = None,
    ) -> None:
        """`code` is the classes or functions that will be called."""
        self._on_exit = on_exit
        self.started: float | None = None
        #: What this step was interrupted with, which it may have caught.
        self.pending: BaseException | None = None
        self.limit_s = limit_s or 0.0
        self._tick_s = min(self.limit_s / 10, 0.25)
        self._directory = OwnDirectory(code)
        self._stop: BaseException | None = None  # what the handler of a stop signal raised
        self._is_forcing = False
        self._is_armed = (
            limit_s is not None
            and hasattr(signal, "setitimer")
            and threading.current_thread() is threading.main_thread()
        )

    def __enter__(self) -> None:
        if self.limit_s:
            self._directory.__enter__()
        if not self._is_armed:
            return
        self._caller = id(sys._getframe(1))
        self._ticked, self._cpu_at_tick = monotonic(), process_time()
        self._outer_handlers: dict[int, Any] = {
            number: signal.signal(number, self._note_stop)
            for number in _STOP_SIGNALS
            if callable(signal.getsignal(number))
        }
        self._outer_handlers[signal.SIGALRM] = signal.signal(signal.SIGALRM, self._tick)
        self._outer_timer = signal.setitimer(signal.ITIMER_REAL, self._tick_s, self._tick_s)
        process_exit.arm(self.limit_s)

    def __exit__(self, *_: object) -> None:
        self._end_step()
        if self._is_armed:
            process_exit.disarm()
            signal.setitimer(signal.ITIMER_REAL, *self._outer_timer)
            for number, handler in self._outer_handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)
        if self.limit_s:
            self._directory.__exit__()
        if self._on_exit:
            self._on_exit()

    def call(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        """One step, inside `with`. Whatever the plug-in does wrong is raised as an `Exception`."""
        try:
            self.started = monotonic()
            result = function(*arguments, **keywords)
            self.started = None
            if self.pending:
                raise self.pending
            return result
        except BaseException as error:
            fault = self.blame(error)
        if isinstance(fault, Exception):
            raise fault
        raise PluginFault(type(fault).__name__) from fault

    def blame(self, error: BaseException) -> BaseException:
        """Ends a step that raised, and returns its fault. Raises what is to stop the study."""
        fault = self.pending or error
        self._end_step()
        if self._stop is not None:
            raise self._stop
        if isinstance(fault, bdb.BdbQuit):
            raise KeyboardInterrupt from None  # leaving the debugger stops the study
        is_unwatched = not self._is_armed and isinstance(fault, KeyboardInterrupt)
        if is_unwatched or not (self.limit_s or isinstance(fault, Exception)):
            raise fault
        return fault

    def _end_step(self) -> None:
        self.started = self.pending = None
        if self._is_forcing:
            self._is_forcing = False
            sys.settrace(self._outer_trace)

    def _note_stop(self, number: int, frame: FrameType | None) -> None:
        """Tells a real Ctrl-C from a plug-in's `raise`, and keeps it if the plug-in catches it."""
        try:
            self._outer_handlers[number](number, frame)
        except BaseException as stop:
            if not _is_debugging():
                self._stop = self.pending = stop
                self._interrupted = monotonic()
            raise

    def _tick(self, _number: int, frame: FrameType | None) -> None:
        process_exit.postpone()
        now, cpu = monotonic(), process_time()
        # A tick that comes late, although the process did no work, was held up by a suspension.
        suspended_s = now - self._ticked - self._tick_s - (cpu - self._cpu_at_tick)
        self._ticked, self._cpu_at_tick = now, cpu
        if self.started is None:
            return
        if _is_debugging():
            self.started = now
        elif suspended_s > 0:
            self.started = min(self.started + suspended_s, now)

        if self.pending is None:
            if now - self.started <= self.limit_s:
                return
            self.pending, self._interrupted = StepTimeout(self.limit_s), now
        elif now - self._interrupted > _CLEAN_UP_S:
            self._force_out(frame)
        else:
            return
        if self._foreign_frames(frame):  # otherwise the step is ending, and finds `pending`
            raise self.pending

    def _foreign_frames(self, frame: FrameType | None) -> list[FrameType]:
        """Those of the running step that are not this package's."""
        frames = []
        while frame is not None and id(frame) != self._caller:
            if _package_of(frame) != "cfisac_ray":
                frames.append(frame)
            frame = frame.f_back
        return frames

    def _force_out(self, frame: FrameType | None) -> None:
        """Makes every further line of the step raise, so that no `except` can carry on."""
        if not self._is_forcing:
            self._is_forcing, self._outer_trace = True, sys.gettrace()
        for each in self._foreign_frames(frame):
            if _package_of(each) not in sys.stdlib_module_names:  # it may hold a lock
                self._trap(each)

    def _trap(self, frame: FrameType) -> None:
        if self._is_forcing:
            # Python drops a trace function that has raised, so its end sets the next one.
            frame.f_trace = trap = partial(self._raise_at_line)
            weakref.finalize(trap, self._trap, frame)
            sys.settrace(lambda *_: None)

    def _raise_at_line(self, _frame: FrameType, event: str, _argument: Any) -> None:
        if event == "line" and self.pending:
            raise self.pending


class TimeLimited:
    """A plug-in's function, of which each call is one step."""

    def __init__(self, function: Callable[..., Any], limit_s: float) -> None:
        self._function, self._limit_s = function, limit_s
        update_wrapper(self, function, updated=())

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        watchdog = Watchdog(self._limit_s, [self._function])
        with watchdog:
            return watchdog.call(self._function, *arguments, **keywords)


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_debugging() -> bool:
    return isinstance(getattr(sys.gettrace(), "__self__", None), bdb.Bdb) or (
        "pydevd" in sys.modules and sys.gettrace() is not None
    )
