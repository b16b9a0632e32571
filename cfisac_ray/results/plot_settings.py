"""What a user asks to have drawn: the keys of `[[report.plots]]` and of `Results.plot`."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from cfisac_ray.settings import Settings

Kind = Literal["line", "cdf", "scatter"]
Statistic = Literal["mean", "linear_mean", "median", "percentile", "share_under"]
TableName = Literal[
    "runs",
    "users",
    "targets",
    "rounds",
    "traces",
    "links",
    "messages",
    "timings",
    "looks",
    "sensing_targets",
    "sensing_links",
]


class PlotSettings(Settings):
    """One figure of your own. The arguments of `Results.plot` have the same names."""

    y: str = Field(
        description="the column to draw, or the name of a recorded trace; a CDF has it on the "
        "horizontal axis"
    )
    x: str | None = Field(
        None,
        description="a swept key or a column; by default the round for a trace, and otherwise "
        "the only swept key or the protocol",
    )
    kind: Kind = Field(
        "line",
        description="a `line` of statistics, a `cdf`, or a `scatter` with a point for each row",
    )
    statistic: Statistic | None = Field(
        None, description="what each point says about its values of `y`; a line has the `mean`"
    )
    percentile: float | None = Field(
        None, ge=0, le=100, description='for `statistic = "percentile"`, from 0 to 100'
    )
    threshold: float | str | None = Field(
        None,
        description='for `statistic = "share_under"`: a number, or a swept key whose value is '
        "the threshold at each point",
    )
    where: dict[str, Any] = Field(
        default_factory=dict,
        description="the rows to keep: a value, or a list of values, by column or swept key",
    )
    by: str | None = Field(
        None, description="a column, such as `user` or `node`, whose values each get a line"
    )
    baseline: str | None = Field(
        None, description="the label of a protocol whose `y` is subtracted, drop by drop"
    )
    table: TableName | None = Field(
        None, description="where the columns come from; by default the first table that has them"
    )
    error_bars: bool = Field(True, description="whether each statistic has its 95% interval")
    log_x: bool = Field(False, description="whether that axis is logarithmic")
    log_y: bool = Field(False, description="whether that axis is logarithmic")
    x_limits: tuple[float, float] | None = Field(None, description="the two ends of that axis")
    y_limits: tuple[float, float] | None = Field(None, description="the two ends of that axis")
    x_label: str | None = Field(None, description="the text of that axis")
    y_label: str | None = Field(None, description="the text of that axis")
    labels: dict[str, str] = Field(
        default_factory=dict,
        description="texts for the legend, by the label of a protocol or by a swept key, whose "
        "value takes the place of `{}`",
    )
    title: str | None = Field(
        None, description="the heading in the report; `Results.plot` puts it above the axes"
    )
    math: bool = Field(
        False, description="whether text between dollar signs in these labels is mathematics"
    )
    name: str | None = Field(
        None, description="of the files in `figures/`; by default `plot-1`, `plot-2` and so on"
    )

    @field_validator("where", "labels", mode="before")
    @classmethod
    def _with_flat_keys(cls, table: Any) -> Any:
        return _flat(table) if isinstance(table, Mapping) else table

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for key, statistic in (("percentile", "percentile"), ("threshold", "share_under")):
            if getattr(self, key) is None and self.statistic == statistic:
                raise ValueError(f'statistic = "{statistic}" needs the key {key}')
            if getattr(self, key) is not None and self.statistic != statistic:
                raise ValueError(f'{key} needs statistic = "{statistic}"')
        if self.kind == "cdf" and (self.x or self.statistic):
            raise ValueError("a CDF shows every value of y, so it takes no x and no statistic")
        for axis, limits, is_log in (
            ("x", self.x_limits, self.log_x),
            ("y", self.y_limits, self.log_y),
        ):
            if limits and limits[0] == limits[1]:
                raise ValueError(f"{axis}_limits must be two different numbers")
            if limits and is_log and min(limits) <= 0:
                raise ValueError(f"{axis}_limits must be positive on a logarithmic axis")
        return self


def _flat(table: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads a dotted key with no quotes as nested tables."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, Mapping):
            flat |= _flat(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | np.generic):
            flat[f"{prefix}{name}"] = value.tolist()
        else:
            is_several = isinstance(value, tuple | set | range)
            flat[f"{prefix}{name}"] = list(value) if is_several else value
    return flat
