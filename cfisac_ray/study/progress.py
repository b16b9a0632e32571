"""What a study tells its user while it runs: its progress on stderr, and its warnings."""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from time import monotonic

from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from cfisac_ray.results.cells import plain_text

#: A short study prints nothing, and a long one fills no log: each pause is twice the last.
FIRST_PAUSE_S, LONGEST_PAUSE_S = 15.0, 300.0
_REDRAW_S = 1.0


@contextmanager
def noting_warnings(note: Callable[[str], None]) -> Iterator[None]:
    """Also hands `note` each warning that the package logs within the block."""

    def let_through(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            note(plain_text(record.getMessage()).removeprefix("Warning: "))
        return True

    # A handler would silence Python's own, which prints warnings where logging is not set up.
    logger = logging.getLogger("cfisac_ray")
    logger.addFilter(let_through)
    try:
        yield
    finally:
        logger.removeFilter(let_through)


@contextmanager
def progress_bar(name: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function to tell the runs that are done, and the runs in all.

    A terminal gets a bar, and a log a line now and then.
    """
    if not (sys.stderr and sys.stderr.isatty()):
        state = ["starting"]

        def note(done: int, total: int) -> None:
            state[0] = f"{done:,} of {total:,} runs" + (", writing the tables" * (done == total))

        with progress_lines(lambda: f"{name}: {state[0]}"):
            yield note
        return
    # Taking over the streams would write over a debugger's prompt.
    with Progress(
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        "runs",
        TimeElapsedColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task(escape(name), total=None)
        with _now_and_then(bar.refresh, _REDRAW_S, _REDRAW_S):
            yield lambda done, total: bar.update(task, completed=done, total=total, refresh=True)


@contextmanager
def progress_lines(state: Callable[[], str]) -> Iterator[None]:
    """Prints `state()` with the time so far, for as long as the block lasts."""
    started = monotonic()

    def print_line() -> None:
        elapsed = timedelta(seconds=round(monotonic() - started))
        if sys.stderr:
            print(f"{state()} ({elapsed})", file=sys.stderr, flush=True)

    with _now_and_then(print_line, FIRST_PAUSE_S, LONGEST_PAUSE_S):
        yield


@contextmanager
def _now_and_then(action: Callable[[], None], pause_s: float, longest_s: float) -> Iterator[None]:
    """From a thread, since one batch may take minutes."""
    is_over, working_thread = threading.Event(), threading.get_ident()

    def repeat(pause_s: float) -> None:
        while not is_over.wait(pause_s):
            if not _is_at_a_breakpoint(working_thread):
                with suppress(OSError, ValueError):  # nobody reads the stream any more
                    action()
            pause_s = min(2 * pause_s, longest_s)

    thread = threading.Thread(target=repeat, args=[pause_s], name="cfisac-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def _is_at_a_breakpoint(thread: int) -> bool:
    frame = sys._current_frames().get(thread)
    while frame is not None and frame.f_globals.get("__name__") not in ("bdb", "pdb"):
        frame = frame.f_back
    return frame is not None
