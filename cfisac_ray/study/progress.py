"""What a study tells its user while it runs: its progress on stderr, and its warnings."""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from cfisac_ray.results.cells import plain_text

#: A short study prints nothing, and a long one fills no log: each pause is twice the last.
FIRST_PAUSE_S, LONGEST_PAUSE_S = 15.0, 300.0
_REDRAW_S = 1.0
#: What a thread is doing, by the start of a function's full name on its stack.
_ACTIVITIES = {
    "numba.core.dispatcher.": "compiling",
    "cfisac_ray.study.reuse.": "repeating stored drops",
    "cfisac_ray.study.scenario.sweep_point.draw": "drawing channels",
    "cfisac_ray.results.store.write": "writing the tables",
    "cfisac_ray.report.build.": "drawing the report",
}


@contextmanager
def noting_warnings(note: Callable[[str], None]) -> Iterator[None]:
    """Also hands `note` each warning that the package logs within the block, unless it
    is marked as mere progress."""

    def let_through(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and not hasattr(record, "is_progress"):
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
def without_warnings(*phrases: str) -> Iterator[None]:
    """Drops what the package logs within the block, if it has one of these phrases."""

    def is_wanted(record: logging.LogRecord) -> bool:
        return not any(each in record.getMessage() for each in phrases)

    logger = logging.getLogger("cfisac_ray")
    logger.addFilter(is_wanted)
    try:
        yield
    finally:
        logger.removeFilter(is_wanted)


@contextmanager
def progress_bar(name: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function to tell the runs that are done, and the runs in all.

    A terminal gets a bar, and a log a line now and then.
    """
    state = _State()
    if not (sys.stderr and sys.stderr.isatty()):
        with progress_lines(lambda: f"{name}: {state}"):
            yield state.note
        return
    # Taking over the streams would write over a debugger's prompt.
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(16),
        TimeElapsedColumn(),
        TextColumn("{task.fields[state]}", markup=False),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task(name, total=None, state=state)

        def note(done: int, total: int) -> None:
            state.note(done, total)
            bar.update(task, completed=done, total=total, refresh=True)

        with _now_and_then(bar.refresh, _REDRAW_S, _REDRAW_S):
            yield note


class _State:
    """As in "40 of 200 runs, 0:01:05 left, compiling". It is read from another thread."""

    def __init__(self) -> None:
        self._thread, self._count = threading.get_ident(), ""
        self._first_news: list[tuple[int, float]] = []

    def note(self, done: int, total: int) -> None:
        """The pace is taken from the first batch on, since that one may compile."""
        if self._first_news and done < self._first_news[-1][0]:  # another study has begun
            self._first_news = []
        self._first_news = [*self._first_news, (done, monotonic())][:2]
        (first, since), self._count = self._first_news[-1], f"{done:,} of {total:,} runs"
        if first < done < total:
            left_s = (monotonic() - since) * (total - done) / (done - first)
            self._count += f", {timedelta(seconds=round(left_s))} left"

    def __str__(self) -> str:
        stack = list(_functions(self._thread))
        doing = [x for start, x in _ACTIVITIES.items() if any(f.startswith(start) for f in stack)]
        return ", ".join(filter(None, [self._count, *doing[:1]])) or "starting"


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
    return any(each.startswith(("bdb.", "pdb.")) for each in _functions(thread))


def _functions(thread: int) -> Iterator[str]:
    frame = sys._current_frames().get(thread)
    while frame is not None:
        yield f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        frame = frame.f_back
