"""Turns what a node raised into a run's status, its reason, and the node's own traceback."""

import bdb
import sysconfig
import traceback
from pathlib import Path

from cfisac_ray.engine.watchdog import StepTimeout
from cfisac_ray.nodes import Inapplicable
from cfisac_ray.statuses import HUNG, Verdict

#: What a node may raise without ending the study.
NODE_ERRORS = (Exception, SystemExit, StepTimeout)

_PACKAGE = str(Path(__file__).parents[1])
LIBRARIES = (_PACKAGE, "<frozen", "<string>", *sysconfig.get_paths().values())
_LONGEST_REASON = 500


def own_line(stack: traceback.StackSummary) -> str:
    """The deepest place in the user's own code, in brackets, if there is one."""
    own = [frame for frame in stack if not frame.filename.startswith(LIBRARIES)]
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""


def verdict_on(error: BaseException, where: str) -> Verdict:
    if isinstance(error, bdb.BdbQuit):
        raise KeyboardInterrupt from None  # leaving the debugger stops the study
    if isinstance(error, Inapplicable):
        return Verdict("inapplicable", str(error))
    report = traceback.TracebackException.from_exception(error)
    ours = str(Path(__file__).parent)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(ours)]
    if isinstance(error, StepTimeout):
        # Where it was interrupted is chance, so that stays out of the reproducible reason.
        reason = f"{where}{HUNG}{error.limit_s:g} s (time_limit_s)"
    else:
        text = " ".join(str(error).split())[:_LONGEST_REASON]
        reason = f"{where}: {type(error).__name__}: {text}{own_line(report.stack)}"
    return Verdict("failed", reason, "".join(report.format()) if report.stack else "")
