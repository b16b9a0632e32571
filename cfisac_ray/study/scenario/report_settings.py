"""The `[report]` table of a scenario."""

from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from cfisac_ray.errors import InputError
from cfisac_ray.results.column_names import TABLE_FILES, built_in_columns, no_such_column
from cfisac_ray.results.plot_settings import PlotSettings
from cfisac_ray.settings import Settings


class ReportSettings(Settings):
    figures: tuple[
        Literal[
            "paper-fig1",
            "paper-fig2",
            "paper-table1",
            "overhead",
            "tradeoff",
            "wire-cost",
            "busiest-link",
            "book-fig6",
            "uplink-bits",
            "energy",
        ],
        ...,
    ] = Field((), description="drawn in addition to those that every report has")
    plots: tuple[PlotSettings, ...] = Field((), description="figures of your own, of any column")


def check_columns(report: ReportSettings, has_plugins: bool, top_keys: Sequence[str]) -> None:
    """Finds a misspelt column before the study runs, where no plug-in could supply the name.

    Dotted keys are left to the report: `--set` may have ended their sweep, which is no mistake.
    """
    known = ["protocol", "variant", *top_keys]
    known += [name for table in TABLE_FILES for name in built_in_columns(table)]
    for number, plot in enumerate(() if has_plugins else report.plots):
        if plot.table in ("traces", "timings") or plot.x == "round":
            continue
        asked = [("y", plot.y), ("x", plot.x), ("by", plot.by)]
        for key, name in asked + [("where", name) for name in plot.where]:
            if name and name not in known and "." not in name and not name.endswith("_compute_s"):
                trace = ' (for a recorded trace, give x = "round")' * (key == "y" and not plot.x)
                cause = no_such_column(name, known) + trace
                raise InputError(f"report.plots[{number}].{key}: {cause}")
