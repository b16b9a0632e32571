"""`Results`: a study's stored tables, with the summary, differences and plots made from them."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from cfisac_ray.errors import InputError
from cfisac_ray.results.columns import Columns
from cfisac_ray.results.paired import difference_table
from cfisac_ray.results.reader import Stored, can_summarise
from cfisac_ray.results.summary import summary_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Results(Stored):
    """The tables of a study. Each is read when first used; docs/results.md lists the columns."""

    def __repr__(self) -> str:
        """With the table that `cfisac run` prints."""
        from cfisac_ray.report.text import summary_text

        with suppress(InputError):  # a damaged table says so when it is used
            if can_summarise(self.scenario):
                return f"{summary_text(self)}\n{super().__repr__()}"
        return super().__repr__()

    def _repr_html_(self) -> str | None:
        from cfisac_ray.report.summary import main_tables, troubles
        from cfisac_ray.report.variants import Study

        if not can_summarise(self.scenario):
            return None
        study, parts = Study(self), []
        for table in main_tables(study):
            parts.append(pd.DataFrame(table.rows, columns=table.header).to_html(index=False))
            parts.append(f"<p>{escape(table.caption)}</p>")
        return "".join(parts + [f"<p>{escape(each)}</p>" for each in troubles(study)])

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row per protocol and sweep point: means, intervals, percentiles and status counts."""
        return summary_table(Columns(self))

    def plot(
        self,
        y: str,
        x: str | None = None,
        *,
        kind: str = "line",
        statistic: str | None = None,
        where: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
        **keys: Any,
    ) -> "Axes":
        """Draw any column, with a line for each protocol, and return the Matplotlib axes.

        Args:
            y: a column of any table, one of your own scores, or a recorded trace.
            x: a swept key or a column; by default the only swept key, or else the protocol.
            kind: "line", "cdf" or "scatter".
            statistic: "mean", which a line has by default; "linear_mean", "median", "percentile"
                with the key `percentile`, or "share_under" with the key `threshold`.
            where: the rows to keep, as a value or a list of values by column or swept key.
            ax: the axes to draw on; by default those of a new figure, one column wide.
            **keys: any other key of `[[report.plots]]`, such as `y_label`, `log_y` or `baseline`.

        Raises:
            InputError: if the study lacks a column, protocol or value that is named.
        """
        from cfisac_ray.report.plots import plot_results

        keys |= {"y": y, "x": x, "kind": kind, "statistic": statistic, "where": where or {}}
        return plot_results(self, keys, ax)

    def difference(self, protocol: str, baseline: str, y: str = "min_sinr_db") -> pd.DataFrame:
        """One protocol's `y` minus another's, on the same drops, with a row per sweep point.

        Args:
            protocol: the label of the protocol whose `y` comes first.
            baseline: the label of the protocol whose `y` is subtracted.
            y: a column of the runs, the users or the targets, or one of your own scores.

        Returns:
            The mean `difference`, the half-width `difference_ci` of its 95% interval over drops,
            `difference_median`, and the `share_higher` of differences above zero. `paired_runs`
            counts the runs in which both have a value, and `unpaired_runs` the rest.
        """
        return difference_table(Columns(self), protocol, baseline, y)
