"""The `[channel]` section for `model = "file"`."""

import math
from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from cfisac_ray.radio.settings import MAX_ANTENNAS, ChannelSettings

# `cfisac inspect` writes this for each axis, so that its block cannot run before it is filled in.
UNNAMED_AXIS = "?"

Axes = tuple[str, ...]
# A number, a list with an item per AP, a list per AP with an item per target, or a variable's name.
PerApAndTarget = float | tuple[float, ...] | tuple[tuple[float, ...], ...] | str


class FileChannel(ChannelSettings):
    """Channels from a file. The sizes come from the file, and all its APs transmit."""

    model: Literal["file"] = "file"
    path: str = Field(min_length=1, description="a .npz, .npy, .mat or HDF5 file")
    variable: str | None = Field(
        None, description='of the channel; H, or the only array; "" to draw it from statistics'
    )
    axes: Axes | None = Field(None, description="a name for each axis of the channel, in order")
    imaginary: str | None = Field(
        None, description='variable with the imaginary part; "" if the channel is truly real'
    )
    select: dict[str, int | tuple[int, ...]] = Field(
        {}, description="by axis, the index or the list of indices to take, from 0"
    )
    sum_axes: Axes | None = Field(None, description="axes to add up, such as that of the paths")
    antennas_per_ap: int | None = Field(
        None, ge=1, le=MAX_ANTENNAS, description="splits stacked_antennas, or goes with gains alone"
    )
    conjugate: bool | None = Field(None, description="true if users receive hᴴw, false for hw")
    noise_power: float | str | None = Field(None, description="σ², linear; or a variable")
    max_power: float | str | None = Field(None, description="P per AP, linear; or a variable")
    large_scale_gain: str | None = Field(
        None, description="variable with the mean |h|² per antenna"
    )
    large_scale_gain_db: str | None = Field(None, description="the same, in decibels")
    large_scale_gain_axes: Axes | None = Field(None, description="the axes of that variable")
    covariance: str | None = Field(None, description="variable with each link's E[hᴴh]")
    error_covariance: str | None = Field(None, description="the same, of the estimate's error")
    covariance_axes: Axes | None = Field(None, description="the axes of both those variables")
    estimate: str | None = Field(None, description="variable with what the APs know of the channel")
    estimate_axes: Axes | None = Field(None, description="its axes, if not those of the channel")
    serving: str | None = Field(None, description="variable with 1 where an AP serves a user")
    serving_axes: Axes | None = Field(None, description="the axes of that variable")
    extras: tuple[str, ...] | None = Field(None, description="variables with a part for each AP")
    extras_axes: Axes | None = Field(None, description="their first axes; drops and aps")

    steering: str | None = Field(None, description='variable with steering vectors; "" for none')
    steering_imaginary: str | None = Field(None, description="variable with their imaginary part")
    steering_axes: Axes | None = Field(None, description="the axes of that variable")
    steering_norm: Literal["unit", "normalize", "gain"] = Field(
        "unit", description="require unit norm, discard the norm, or count it in the sensing gain"
    )
    conjugate_steering: bool = Field(False, description="true if targets receive aᵀw, not aᴴw")
    target_azimuth_deg: PerApAndTarget | None = Field(None, description="as each AP sees it")
    target_zenith_deg: PerApAndTarget | None = Field(None, description="90, the horizon, if unset")
    target_angle_axes: Axes | None = Field(None, description="the axes of variables with angles")
    array: Literal["circular", "linear"] | None = Field(
        None, description="turns angles to steering"
    )
    sensing_gain: PerApAndTarget | None = Field(None, description="ζ², linear")
    sensing_gain_axes: Axes | None = Field(None, description="the axes of that variable")

    @field_validator(
        "axes",
        "sum_axes",
        "steering_axes",
        "target_angle_axes",
        "sensing_gain_axes",
        "large_scale_gain_axes",
        "covariance_axes",
        "estimate_axes",
        "serving_axes",
        "extras_axes",
        mode="before",
    )
    @classmethod
    def _axis_names(cls, names: Any) -> Axes | None:
        if names is None:
            return None
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise ValueError('give a list of names, such as ["antennas", "users", "aps", "drops"]')
        tidy = tuple(name.strip().lower() for name in names)
        for name in tidy:
            if name != UNNAMED_AXIS and tidy.count(name) > 1:
                raise ValueError(f"{name!r} names two axes")
        return tidy

    @field_validator("select", mode="before")
    @classmethod
    def _selection(cls, select: Any) -> Any:
        if not isinstance(select, Mapping):
            return select
        tidy = {str(name).strip().lower(): _indices(name, each) for name, each in select.items()}
        if len(tidy) < len(select):
            raise ValueError("an axis is selected twice")
        return tidy

    @field_validator("noise_power", "max_power", mode="before")
    @classmethod
    def _power(cls, value: Any) -> Any:
        value = _numbers_or_name(value, 0, "a number, or the name of a variable")
        if isinstance(value, float) and value <= 0:
            raise ValueError("must be above 0: it is a linear power, not dB")
        return value

    @field_validator("sensing_gain", "target_azimuth_deg", "target_zenith_deg", mode="before")
    @classmethod
    def _per_ap_and_target(cls, value: Any) -> Any:
        forms = "a number, one per AP, an equally long list per AP, or the name of a variable"
        return _numbers_or_name(value, 2, forms)

    @model_validator(mode="after")
    def _one_form_of_gain(self) -> Self:
        if self.large_scale_gain and self.large_scale_gain_db:
            raise ValueError("give large_scale_gain or large_scale_gain_db, not both")
        return self

    @model_validator(mode="after")
    def _one_description_of_the_targets(self) -> Self:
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
    given = given.tolist() if isinstance(given, np.ndarray | np.generic) else given
    is_list = isinstance(given, list | tuple | range)
    indices = tuple(given) if is_list else (given,)
    is_whole = all(isinstance(each, Integral) and not isinstance(each, bool) for each in indices)
    if not indices or not is_whole or min(indices) < 0:
        raise ValueError(f"{axis}: give an index, counted from 0, or a list of such indices")
    if len(set(indices)) < len(indices):
        raise ValueError(f"{axis}: an index is listed twice")
    return tuple(map(int, indices)) if is_list else int(given)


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
    if not all(map(math.isfinite, numbers.flat)):
        raise ValueError("must be finite")
    return numbers.astype(float).tolist()
