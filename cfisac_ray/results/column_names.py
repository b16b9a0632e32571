"""The tables that can be drawn or compared, and the columns that they have in any study."""

from collections.abc import Iterable

from cfisac_ray.errors import nearest
from cfisac_ray.results.layout import LOOKS, SENSING_LINKS, SENSING_TARGETS, columns_of
from cfisac_ray.results.reference_optimum import GAPS

#: A column is looked for in this order.
TABLE_FILES = {
    "runs": "runs.csv",
    "users": "users.parquet",
    "targets": "targets.parquet",
    "rounds": "samples/rounds.parquet",
    "traces": "samples/traces.parquet",
    "links": "links.csv",
    "messages": "messages.parquet",
    "timings": "timings.csv",
    "looks": LOOKS,
    "sensing_targets": SENSING_TARGETS,
    "sensing_links": SENSING_LINKS,
}
#: Columns of the runs that are sums of others.
TOTALS = {"scalars": ("scalars_up", "scalars_down"), "bytes": ("bytes_up", "bytes_down")}
FIRST_LOOK = "sensing_first_look_wire_bytes"
SUMS = {**TOTALS, FIRST_LOOK: ("sensing_setup_wire_bytes", "sensing_look_wire_bytes")}
RMSE, VELOCITY_RMSE = "position_rmse_m", "velocity_rmse_mps"
#: Over several runs, each is the root of the mean square, and not the mean of the runs' roots.
ROOTS = (RMSE, VELOCITY_RMSE)
#: Over several runs these are pooled, each run counting for the looks in the column beside it.
POOLED_BY = {
    "measured_detection": "looks_with_target",
    "measured_false_alarm": "looks_without_target",
    RMSE: "located_targets",
    VELOCITY_RMSE: "located_targets",
}
#: No file holds these; they are worked out from others.
DERIVED = {
    "runs": (*SUMS, *(gap.column for gap in GAPS)),
    "rounds": tuple(gap.column for gap in GAPS),
}


def built_in_columns(table: str) -> list[str]:
    return [*columns_of(TABLE_FILES[table]), *DERIVED.get(table, ())]


def no_such_column(name: str, known: Iterable[str]) -> str:
    hint = nearest(name, known) or "; the manual's page on results lists the columns"
    return f"no column or swept key is called {name!r}{hint}"
