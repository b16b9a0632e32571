"""Ends an actor whose plug-in hangs in compiled code, where no signal handler gets its turn.

A plain timer would also count the time for which the process was suspended. So a thread counts
its own wake-ups. Code that holds the interpreter lock stops that thread too, and meets a timer of
CPU time. Only code that holds the lock and does no work is left to a plain timer, a long one.
Windows has no timer of CPU time, so there the plain one is short.
"""

import faulthandler
import os
import signal
import threading
from time import sleep

GRACE_S = 5.0
_LAST_RESORT_S = 600.0
_BEAT_S = 0.1

_lock = threading.Lock()
_watcher: threading.Thread | None = None
_is_allowed = False
_allowed_s = 0.0  # 0 while no plug-in runs
_beats = 0


def allow() -> None:
    """For an actor, which is replaced. The user's own process is never ended."""
    global _is_allowed
    _is_allowed = True


def arm(limit_s: float) -> None:
    """From now on, `postpone` must be called within the limit and the grace."""
    global _allowed_s, _watcher
    if _is_allowed:
        _allowed_s = limit_s + GRACE_S
        postpone()
        if _watcher is None:
            _watcher = threading.Thread(target=_watch, name="cfisac-watchdog", daemon=True)
            _watcher.start()


def postpone() -> None:
    global _beats
    if _allowed_s:
        _beats = 0
        _set_cpu_timer(_allowed_s)
        extra_s = _LAST_RESORT_S if hasattr(signal, "setitimer") else 0
        faulthandler.dump_traceback_later(_allowed_s + extra_s, exit=True, file=2)


def disarm() -> None:
    global _allowed_s
    if _allowed_s:
        with _lock:
            _allowed_s = 0.0
            _set_cpu_timer(0)
        faulthandler.cancel_dump_traceback_later()


def _set_cpu_timer(seconds: float) -> None:
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, seconds)  # its signal ends the process


def _watch() -> None:
    global _beats
    while True:
        sleep(_BEAT_S)
        with _lock:
            if _allowed_s:
                # A library's own threads would use up the CPU time too soon.
                _set_cpu_timer(_allowed_s)
                _beats += 1
                if _beats * _BEAT_S > _allowed_s:
                    faulthandler.dump_traceback(file=2)
                    os._exit(1)
