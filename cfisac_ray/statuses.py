"""How a run can end. Nodes set a status, and the result files keep it."""

from typing import NamedTuple

STATUSES = ("ok", "floor_unmet", "not_converged", "inapplicable", "failed")
#: Runs that have no score.
UNSCORED = ("inapplicable", "failed")

# A later run of the study tells two kinds of failure from the rest by these parts of their reasons.
HUNG = ": one step passed the time limit of "
HOST_FAULT = "; running the study again tries these drops again"


class Verdict(NamedTuple):
    status: str
    reason: str = ""
    traceback: str = ""
    #: Of a failure: "hang" if a step passed the time limit, "stopped" for a run that was not made
    #: because of such a hang, and "host" if the machine failed and not the algorithm.
    kind: str = ""

    @property
    def has_hung(self) -> bool:
        return self.status == "failed" and HUNG in self.reason

    @property
    def is_host_fault(self) -> bool:
        return self.status == "failed" and self.reason.endswith(HOST_FAULT)


#: Of the runs that come after a protocol's first hang.
STOPPED = Verdict("failed", "not run, since an earlier step passed time_limit_s", kind="stopped")
