"""How a run can end. Nodes set a status, and the result files keep it."""

STATUSES = ("ok", "floor_unmet", "not_converged", "inapplicable", "failed")
#: Runs that have no score.
UNSCORED = ("inapplicable", "failed")
