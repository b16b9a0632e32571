"""Turns what a plug-in raised into a run's status, its reason, and its own traceback."""

import bdb
import sysconfig
import traceback
from contextvars import ContextVar
from pathlib import Path

from cfisac_ray.engine.time_limit import StepTimeout
from cfisac_ray.errors import nearest
from cfisac_ray.nodes import From, Inapplicable, Local, Missed, Network
from cfisac_ray.statuses import Verdict

_PACKAGE = str(Path(__file__).parents[1])
LIBRARIES = (_PACKAGE, "<frozen", "<string>", *sysconfig.get_paths().values())
_LONGEST_REASON = 500
#: While it is true, what a plug-in raises is no run's failure, and goes on to a debugger.
DEBUGGING = ContextVar("debugging", default=False)


def own_line(stack: traceback.StackSummary) -> str:
    """The deepest place in the user's own code, in brackets, if there is one."""
    own = [frame for frame in stack if not frame.filename.startswith(LIBRARIES)]
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""


def explain(error: BaseException) -> str:
    """A plug-in's error in one line, with the place in the user's own code."""
    kind = "" if isinstance(error, StepTimeout) else f"{type(error).__name__}: "
    return f"{kind}{error}{own_line(traceback.extract_tb(error.__traceback__))}"


def verdict_on(error: BaseException, where: str) -> Verdict:
    if isinstance(error, bdb.BdbQuit):
        raise KeyboardInterrupt from None  # leaving the debugger stops the study
    if isinstance(error, Inapplicable):
        return Verdict("inapplicable", str(error))
    if DEBUGGING.get():
        raise error
    report = traceback.TracebackException.from_exception(error)
    ours = str(Path(__file__).parent)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(ours)]
    trace = "".join(report.format()) if report.stack else ""
    if isinstance(error, StepTimeout):
        # Where it was interrupted is chance, so that stays out of the reason.
        return Verdict("failed", f"{where}: {error}", trace, "hang")
    text = " ".join(str(report).split())[:_LONGEST_REASON]
    reason = f"{where}: {type(error).__name__}: {text}{own_line(report.stack)}{_fields(error)}"
    return Verdict("failed", reason, trace)


def _fields(error: BaseException) -> str:
    """Where a plug-in asked one of the things that it is given for a field that it lacks."""
    given = error.obj if isinstance(error, AttributeError) else None
    if isinstance(given, From | Missed):
        return f"; a yield may give {type(given).__name__}({', '.join(given._fields)})"
    if isinstance(given, Local | Network):
        return nearest(str(getattr(error, "name", "")), [x for x in dir(given) if x[0] != "_"])
    return ""
