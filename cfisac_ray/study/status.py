"""Decides a run's status, from all that was reported of it: how its exchange ended or was cut
short, what its CS declared, what is wrong with its precoders, and how it scored."""

from cfisac_ray.engine.job import Ending
from cfisac_ray.objective import Objective
from cfisac_ray.statuses import UNSCORED, Verdict

_OK = Verdict("ok")
_CUT_OFF = Verdict("not_converged", "no AP heard the server: messages were lost or late")


def before_scoring(ending: Ending, precoder_fault: str | None) -> Verdict:
    """A run is scored unless this gives it one of the `UNSCORED` statuses."""
    verdict = ending.interruption or ending.declared or _OK
    if verdict.status in UNSCORED:
        return verdict
    if ending.is_cut_off:
        verdict = _CUT_OFF
    if precoder_fault is not None:
        context = f" ({verdict.reason})" if verdict.reason else ""
        return Verdict("failed", precoder_fault + context)
    return verdict


def after_scoring(
    verdict: Verdict, score_failure: Verdict | None, objective: Objective, is_floor_met: bool
) -> Verdict:
    """The scored SINR decides whether a floor was met, whatever the protocol believes."""
    if score_failure is not None:
        return score_failure
    if objective.sinr_floor_db is None:
        return verdict
    if verdict.status == "floor_unmet" and is_floor_met:
        return _OK
    if verdict.status == "ok" and not is_floor_met:
        sinr = "expected SINR" if objective.error_aware else "SINR"
        if objective.user_floors_db:
            return Verdict("floor_unmet", f"a user's {sinr} is under its floor")
        return Verdict(
            "floor_unmet", f"the {sinr} is under the floor of {objective.sinr_floor_db:g} dB"
        )
    return verdict
