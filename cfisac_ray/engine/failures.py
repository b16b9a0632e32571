"""Turns what a plug-in raised into a run's status, its reason, and its own traceback."""

import sysconfig
import traceback
from pathlib import Path

from cfisac_ray.engine import time_limit
from cfisac_ray.engine.watchdog import PluginFault, StepTimeout
from cfisac_ray.nodes import Inapplicable
from cfisac_ray.statuses import HUNG, Verdict

_PACKAGE = str(Path(__file__).parents[1])
LIBRARIES = (_PACKAGE, "<frozen", "<string>", *sysconfig.get_paths().values())
_LONGEST_REASON = 500


def own_line(stack: traceback.StackSummary) -> str:
    """The deepest place in the user's own code, in brackets, if there is one."""
    own = [frame for frame in stack if not frame.filename.startswith(LIBRARIES)]
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""


def explain(error: BaseException) -> str:
    """A plug-in's error in one line, with the place in the user's own code."""
    error = _unwrapped(error)
    is_timeout = isinstance(error, StepTimeout | time_limit.StepTimeout)
    kind = "" if is_timeout else f"{type(error).__name__}: "
    return kind + _text_of(error) + own_line(traceback.extract_tb(error.__traceback__))


def verdict_on(error: BaseException, where: str) -> Verdict:
    error = _unwrapped(error)
    if isinstance(error, Inapplicable):
        return Verdict("inapplicable", _text_of(error))
    report = traceback.TracebackException.from_exception(error)
    ours = str(Path(__file__).parent)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(ours)]
    kind = "hang" if isinstance(error, StepTimeout) else ""
    if isinstance(error, time_limit.StepTimeout):
        reason, kind = f"{where}: {error}", "hang"
    elif isinstance(error, StepTimeout):
        # Where it was interrupted is chance, so that stays out of the reproducible reason.
        reason = f"{where}{HUNG}{error.limit_s:g} s (time_limit_s)"
    else:
        text = " ".join(_text_of(error).split())[:_LONGEST_REASON]
        reason = f"{where}: {type(error).__name__}: {text}{own_line(report.stack)}"
    return Verdict("failed", reason, "".join(report.format()) if report.stack else "", kind)


def _unwrapped(error: BaseException) -> BaseException:
    return (error.__cause__ or error) if isinstance(error, PluginFault) else error


def _text_of(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return "(its text cannot be shown)"
