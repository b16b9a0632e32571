"""The `[channel]` section for `model = "file"`."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from cfisac_ray.files.arrays import USER_ANTENNAS, Axes
from cfisac_ray.radio.settings import MAX_ANTENNAS, ChannelSettings

# `cfisac inspect` writes this for each axis, so that its block cannot run before it is filled in.
UNNAMED_AXIS = "?"
STACKED = "stacked_antennas"  # the first AP's antennas, then the second's, ...
PARTS = "real_imag"  # the real part, then the imaginary part
RESERVED_AXES = (
    *("drops", "realizations", "aps", "users", "targets", "antennas", "receivers"),
    *(USER_ANTENNAS, STACKED, PARTS),
)
CONJUGATE_STEERING = (
    "Set conjugate_steering = true for Sionna RT, QuaDRiGa and DeepMIMO (with conjugate = false), "
    "where a line of sight gives a channel row proportional to the steering vector, aᵀ. Set it to "
    "false where the row is proportional to aᴴ, as in an export of the urban model"
)

# A number, a list with an item per AP, a list per AP with an item per target, or a variable's name.
PerApAndTarget = float | tuple[float, ...] | tuple[tuple[float, ...], ...] | str


class FileChannel(ChannelSettings):
    """Channels from a file. The sizes come from the file, and all its APs transmit."""

    model: Literal["file"] = "file"
    path: str = Field(min_length=1, description="a .npz, .npy, .mat or HDF5 file")
    variable: str | tuple[str, ...] | None = Field(
        None,
        description="the channel: `G`, a field `sim.G`, one cell `G{2}` (from 1, as in MATLAB) "
        'or an HDF5 path `run/G`. A list of names, or a pattern such as `"ap*"`, stacks them along '
        'a new first axis. By default it is `H`, or the only array; `""` draws it from the '
        "statistics",
    )
    axes: Axes | None = Field(
        None,
        description="a name for each axis of the channel, in order; only the native layout needs "
        "none",
    )
    imaginary: str | tuple[str, ...] | None = Field(
        None,
        description="the variable with the channel's imaginary part, if that is stored apart; "
        '`""` says that the channel is truly real',
    )
    select: dict[str, int | tuple[int, ...]] = Field(
        {}, description="by axis, the index or the list of indices to take, from 0"
    )
    sum_axes: Axes | None = Field(
        None, description='the channel\'s axes to add up, such as `["paths"]`'
    )
    antennas_per_ap: int | None = Field(
        None,
        ge=1,
        le=MAX_ANTENNAS,
        description="splits the axis `stacked_antennas`, or gives M for a file of gains",
    )
    conjugate: bool | None = Field(
        None,
        description="true if your users receive hᴴw, which conjugates the channel and its "
        "estimate only; false by default, but required with a target outside the "
        "native layout",
    )
    noise_power: float | str | None = Field(
        None,
        description="σ², as a linear number or a variable's name; by default the variable of that "
        "name",
    )
    max_power: float | str | None = Field(
        None,
        description="P of each AP, given like `noise_power`",
    )
    large_scale_gain: str | None = Field(
        None,
        description="the variable with the mean power per antenna, by default of this name. With "
        'none, or `""`, it comes from `covariance`, or else from all realizations',
    )
    large_scale_gain_db: str | None = Field(
        None, description="the same in decibels, where −∞ is a blocked link"
    )
    large_scale_gain_axes: Axes | None = Field(
        None, description="as `axes`, for the arrays of that kind"
    )
    covariance: str | None = Field(None, description="the variable with each link's E[hᴴh]")
    error_covariance: str | None = Field(
        None, description="the variable with the covariance of the estimate's error"
    )
    covariance_axes: Axes | None = Field(None, description="as `axes`, for the arrays of that kind")
    estimate: str | tuple[str, ...] | None = Field(
        None, description="the variable with the APs' channel estimates"
    )
    estimate_axes: Axes | None = Field(
        None, description="the estimate's axes; by default those of the channel"
    )
    serving: str | None = Field(None, description="the variable with 1 where an AP serves a user")
    serving_axes: Axes | None = Field(None, description="as `axes`, for the arrays of that kind")
    extras: tuple[str, ...] | None = Field(
        None, description="further variables for plug-ins, each with a part for every AP"
    )
    extras_axes: Axes | None = Field(
        None,
        description='the first axes of every extra, by default `["drops", "aps"]`; the others '
        "stay as they are",
    )

    steering: str | None = Field(
        None,
        description="the variable with the steering vectors; by default the variable of that "
        'name, else there is no target. `""` ignores the file\'s',
    )
    steering_imaginary: str | None = Field(
        None, description="as `imaginary`, for the steering vectors"
    )
    steering_axes: Axes | None = Field(None, description="as `axes`, for the arrays of that kind")
    steering_norm: Literal["unit", "normalize", "gain"] = Field(
        "unit",
        description="`unit` refuses norms more than 0.1% from 1, `normalize` discards the norm, "
        "and `gain` multiplies ζ² by its square",
    )
    conjugate_steering: bool | None = Field(
        None,
        description="true if your targets receive aᵀw, and not aᴴw; false by default, but "
        "required with angles",
    )
    target_azimuth_deg: PerApAndTarget | None = Field(
        None, description="each target's direction from each AP, in place of `steering`"
    )
    target_zenith_deg: PerApAndTarget | None = Field(
        None, description="from 0, straight up, to 180; by default 90, the horizon"
    )
    target_angle_axes: Axes | None = Field(
        None, description="as `axes`, for the arrays of that kind"
    )
    array: Literal["circular", "linear"] | None = Field(
        None, description="the shape of the arrays, which is required with angles"
    )
    sensing_gain: PerApAndTarget | None = Field(
        None,
        description="ζ², linear, which is required with a target; by default the variable of "
        "that name",
    )
    sensing_gain_axes: Axes | None = Field(
        None, description="as `axes`, for the arrays of that kind"
    )

    @field_validator("*", mode="before")
    @classmethod
    def _axis_names(cls, names: Any, info: ValidationInfo) -> Any:
        if names is None or not str(info.field_name).endswith("axes"):
            return names
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise ValueError('give a list of names, such as ["antennas", "users", "aps", "drops"]')
        tidy = tuple(name.strip().lower() for name in names)
        for name in tidy:
            if name != UNNAMED_AXIS and tidy.count(name) > 1:
                raise ValueError(f"{name!r} names two axes")
        return tidy

    @field_validator("variable", "imaginary", "estimate", mode="before")
    @classmethod
    def _variable_names(cls, names: Any) -> Any:
        if names is None or isinstance(names, str):
            return names
        is_list = isinstance(names, list | tuple) and all(isinstance(each, str) for each in names)
        if not is_list or not names or len(set(names)) < len(names):
            raise ValueError("give a variable's name, or a list of different names")
        return tuple(names)

    @field_validator("select", mode="before")
    @classmethod
    def _selection(cls, select: Any) -> Any:
        if not isinstance(select, Mapping):
            return select
        tidy = {str(name).strip().lower(): _indices(name, each) for name, each in select.items()}
        if len(tidy) < len(select) or tidy.keys() & {STACKED, PARTS}:
            raise ValueError(f"an axis can be selected once, and {STACKED} and {PARTS} not at all")
        return tidy

    @field_validator("noise_power", "max_power", mode="before")
    @classmethod
    def _power(cls, value: Any) -> Any:
        return _numbers_or_name(value, 0, "a number, or the name of a variable")

    @field_validator("sensing_gain", "target_azimuth_deg", "target_zenith_deg", mode="before")
    @classmethod
    def _per_ap_and_target(cls, value: Any) -> Any:
        forms = "a number, one per AP, an equally long list per AP, or the name of a variable"
        return _numbers_or_name(value, 2, forms)

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for name in self.sum_axes or ():
            if name in RESERVED_AXES:
                raise ValueError(
                    f"sum_axes: {name} cannot be added up; only an axis with a name of your own "
                    "can, such as paths"
                )
            if self.axes is not None and not {name, UNNAMED_AXIS} & set(self.axes):
                raise ValueError(f"sum_axes: no axis in channel.axes is named {name!r}")
        if self.large_scale_gain and self.large_scale_gain_db:
            raise ValueError("give large_scale_gain or large_scale_gain_db, not both")
        if self.target_azimuth_deg is None:
            for key in ("target_zenith_deg", "target_angle_axes", "array"):
                if getattr(self, key) is not None:
                    raise ValueError(f"{key} has no effect without target_azimuth_deg")
        elif self.steering or self.steering_imaginary or self.steering_axes is not None:
            raise ValueError("give steering or target_azimuth_deg, not both")
        elif self.array is None:
            raise ValueError('target_azimuth_deg needs array = "linear" or "circular"')
        return self


def _indices(axis: str, given: Any) -> int | tuple[int, ...]:
    indices = np.asarray(given)
    is_whole = indices.dtype.kind in "iu" and indices.ndim <= 1 and indices.size
    if not is_whole or indices.min() < 0 or np.unique(indices).size < indices.size:
        raise ValueError(f"{axis}: give an index, counted from 0, or a list of different ones")
    return tuple(indices.tolist()) if indices.ndim else int(indices)


def _numbers_or_name(value: Any, most_axes: int, forms: str) -> Any:
    """One message for a bad value, where Pydantic would give one for each allowed type."""
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    if value is None or isinstance(value, str):
        return value
    try:
        numbers = np.asarray(value)
    except ValueError:
        raise ValueError(f"give {forms}") from None
    if numbers.dtype.kind not in "iuf" or numbers.ndim > most_axes or not numbers.size:
        raise ValueError(f"give {forms}")
    if not np.isfinite(numbers).all():
        raise ValueError("must be finite")
    return numbers.astype(float).tolist()
