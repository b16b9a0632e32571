"""Signals that ask a process to stop. Python lets only the main thread handle them."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def stops_as_ctrl_c() -> Iterator[None]:
    """So that we clean up. A signal that is handled or ignored, as under `nohup`, stays so."""
    unhandled = [each for each in _STOPS if signal.getsignal(each) == signal.SIG_DFL]
    with _handled(unhandled, signal.default_int_handler):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal takes effect only afterwards."""
    received: list[int] = []
    try:
        with _handled([signal.SIGINT, *_STOPS], lambda number, _: received.append(number)):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _handled(numbers: list[int], handler: Callable[[int, Any], Any]) -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                before = signal.signal(number, handler)
                stack.callback(signal.signal, number, before or signal.SIG_DFL)
        yield
