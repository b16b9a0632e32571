"""How a run can end. Nodes set a status, and the result files keep it."""

from typing import NamedTuple

STATUSES = ("ok", "floor_unmet", "not_converged", "inapplicable", "failed")
#: Runs that have no score.
UNSCORED = ("inapplicable", "failed")


class Verdict(NamedTuple):
    status: str
    reason: str = ""
    traceback: str = ""
    #: Of a failure: "hang" if a step passed the time limit, "stopped" for a run that was not made
    #: because of such a hang, and "host" if the machine failed and not the algorithm. Of a run
    #: that is `not_converged`: "endless" if the engine had to end it.
    kind: str = ""


#: Of the runs that come after a protocol's first hang.
STOPPED = Verdict("failed", "not run, since an earlier step passed time_limit_s", kind="stopped")
