"""Runs plug-in code so that it cannot hang the study, end it, or move its working directory."""

import bdb
import signal
import sys
import threading
import weakref
from collections.abc import Callable, Iterable
from functools import partial, update_wrapper
from time import perf_counter, process_time
from types import FrameType
from typing import Any

from cfisac_ray.engine import process_exit
from cfisac_ray.engine.directories import OwnDirectory
from cfisac_ray.engine.thread_timer import ThreadTimer

_STOP_SIGNALS = [
    each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
]
#: How long an interrupted step may take over its `finally` blocks.
_CLEAN_UP_S = 0.25
_DEBUGGERS = ("bdb", "_pydevd_bundle")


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
    passes any error through `blame`. An interruption that compiled code has held up may arrive
    on the way there; `blame` is then called again. `call` does all of that. With no limit, the
    code is our own.

    A signal interrupts Python code and waiting, on the main thread of a POSIX system. Elsewhere a
    `ThreadTimer` interrupts Python code and `time.sleep`. Compiled code can only be stopped with
    its process: see `process_exit`.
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
        self._code = list(code)
        self._directory = OwnDirectory(self._code)
        self._stop: BaseException | None = None  # what the handler of a stop signal raised
        self._is_forcing = False
        self._is_on_main_thread = threading.current_thread() is threading.main_thread()
        self._thread_timer: ThreadTimer | None = None

    def __enter__(self) -> None:
        if not self.limit_s:
            return
        self._directory.__enter__()
        self._caller = id(sys._getframe(1))
        self._ticked, self._cpu_at_tick = perf_counter(), process_time()
        self._started_at_tick: float | None = None
        self._outer_handlers: dict[int, Any] = {
            number: signal.signal(number, self._note_stop)
            for number in _STOP_SIGNALS
            if self._is_on_main_thread and callable(signal.getsignal(number))
        }
        if self._is_on_main_thread and hasattr(signal, "setitimer"):
            self._outer_handlers[signal.SIGALRM] = signal.signal(signal.SIGALRM, self._on_signal)
            self._outer_timer = signal.setitimer(signal.ITIMER_REAL, self._tick_s, self._tick_s)
        else:
            modules = (getattr(each, "__module__", "") for each in self._code)
            self._thread_timer = ThreadTimer(self._on_thread_tick, self._tick_s, modules)
            self._thread_timer.start()
        process_exit.arm(self.limit_s)

    def __exit__(self, *_: object) -> None:
        self._end_step()
        if self.limit_s:
            if self._thread_timer:
                self._thread_timer.stop()
            else:
                signal.setitimer(signal.ITIMER_REAL, *self._outer_timer)
            process_exit.disarm()
            for number, handler in self._outer_handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)
            self._directory.__exit__()
        if self._on_exit:
            self._on_exit()

    def call(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        """One step, inside `with`. Whatever the plug-in does wrong is raised as an `Exception`."""
        try:
            self.started = perf_counter()
            result = function(*arguments, **keywords)
            self.started = None
            if self.pending:
                raise self.pending
            return result
        except BaseException as error:
            try:
                fault = self.blame(error)
            except StepTimeout:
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
        is_unwatched = not self._is_on_main_thread and isinstance(fault, KeyboardInterrupt)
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
            if not self._is_debugging(frame):
                self._stop = self.pending = stop
                self._interrupted = perf_counter()
            raise

    def _on_signal(self, _number: int, frame: FrameType | None) -> None:
        process_exit.postpone()
        if self._tick(frame):
            raise self._interruption(frame)

    def _on_thread_tick(self, frame: FrameType | None) -> None:
        """In the timer's thread, whose ticks do not show that the step can be interrupted."""
        if self.started is None or self.started != self._started_at_tick:
            process_exit.postpone()
        if self._tick(frame) and self._thread_timer and self.started is not None:
            self._thread_timer.interrupt(self._interruption)
        self._started_at_tick = None if self._is_debugging(frame) else self.started

    def _tick(self, frame: FrameType | None) -> bool:
        """Whether to interrupt the step now."""
        now, cpu = perf_counter(), process_time()
        # A tick that comes late, although the process did no work, was held up by a suspension.
        suspended_s = now - self._ticked - self._tick_s - (cpu - self._cpu_at_tick)
        self._ticked, self._cpu_at_tick = now, cpu
        if (started := self.started) is None:
            return False
        excused_s = now - started if self._is_debugging(frame) else max(suspended_s, 0)
        counted_from, timeout = min(started + excused_s, now), StepTimeout(self.limit_s)
        # Python changes threads only at calls and loops, so no step ends within the next lines.
        if self.started is not started:
            return False
        self.started = counted_from
        if self.pending is None:
            if now - counted_from <= self.limit_s:
                return False
            self.pending, self._interrupted = timeout, now
        elif now - self._interrupted <= _CLEAN_UP_S:
            return False
        return bool(
            self._foreign_frames(frame)
        )  # otherwise the step is ending, and finds `pending`

    def _interruption(self, frame: FrameType | None) -> BaseException:
        """What to raise in the step's own thread."""
        if self.pending and self._ticked - self._interrupted > _CLEAN_UP_S:
            self._force_out(frame)
        return self.pending or StepTimeout(self.limit_s)

    def _is_debugging(self, frame: FrameType | None) -> bool:
        """A debugger that is waiting for its user is on the stack, but may have set no trace."""
        trace = sys.gettrace()
        return (
            isinstance(getattr(trace, "__self__", None), bdb.Bdb)
            or ("pydevd" in sys.modules and trace is not None)
            or any(_package_of(each) in _DEBUGGERS for each in self._foreign_frames(frame))
        )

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
        if not self._is_forcing:
            return
        # Python drops a trace function that has raised, so its end sets the next one. For that
        # reason a trap must not replace another.
        if getattr(frame.f_trace, "func", None) != self._raise_at_line:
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
