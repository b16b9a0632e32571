"""Decides which variables of a file a `[channel]` section means, and with which axes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cfisac_ray.errors import InputError
from cfisac_ray.files.arrays import (
    ARRAYS,
    CHANNEL,
    ESTIMATE,
    LARGEST,
    SUBCARRIERS,
    Array,
    Axes,
    Origin,
    checked,
)
from cfisac_ray.files.axes import Arranger
from cfisac_ray.files.formats import Numbers, joined
from cfisac_ray.files.settings import STACKED, UNNAMED_AXIS, FileChannel
from cfisac_ray.files.variables import ChannelFile, Name

POWERS = ("noise_power", "max_power")
# `cfisac export` writes this variable. Only then are all arrays read without being named, because
# a user's own file may hold something else under their names.
EXPORTED = "cfisac_export"
# Each is enough to draw channels from. If a file has several, the first gives the sizes.
STATISTICS = ("covariance", "large_scale_gain", "large_scale_gain_db")
# By an array's name: the keys that name its variable, and its axes.
KEYS = {
    CHANNEL: ("variable", "axes"),
    ESTIMATE: ("estimate", "estimate_axes"),
    "large_scale_gain": ("large_scale_gain", "large_scale_gain_axes"),
    "large_scale_gain_db": ("large_scale_gain_db", "large_scale_gain_axes"),
    "covariance": ("covariance", "covariance_axes"),
    "error_covariance": ("error_covariance", "covariance_axes"),
    "serving": ("serving", "serving_axes"),
    "steering": ("steering", "steering_axes"),
    "sensing_gain": ("sensing_gain", "sensing_gain_axes"),
    "target_azimuth_deg": ("target_azimuth_deg", "target_angle_axes"),
    "target_zenith_deg": ("target_zenith_deg", "target_angle_axes"),
}
IMAGINARY_KEYS = {"variable": "imaginary", "steering": "steering_imaginary"}
_ALWAYS_READ = ("steering", "sensing_gain", "large_scale_gain")
_NATIVE_CHANNEL = ("drops", "aps", "users", "antennas", "realizations")


class Reader:
    def __init__(self, file: ChannelFile, settings: FileChannel) -> None:
        self.file, self.settings = file, settings
        self.used: set[str] = set()  # the variables that were read
        self.used_keys: set[str] = set()  # the keys that describe them
        # The arrays that are read from the variable of their name, unless a key says otherwise.
        self.defaults = set(_ALWAYS_READ)
        if settings.large_scale_gain_db:
            self.defaults.remove("large_scale_gain")
        # The array that the channel is drawn from, if the file gives no channel.
        self.statistics = self._statistics()
        self.defaults.add(self.statistics or CHANNEL)
        self.is_native = self._is_native()
        self.is_exported = self.is_native and EXPORTED in file
        self.arranger = Arranger(settings.antennas_per_ap, file.is_matlab)

    def variable_of(self, name: str) -> Any:
        """What its key gives for an array, or else its default. None if it is not read."""
        given = getattr(self.settings, KEYS[name][0]) if name in KEYS else None
        if given is not None:
            return None if given == "" else given
        if name in self.defaults and name in self.file:
            return name
        return self.file.only_array() if name == CHANNEL and not self.statistics else None

    def read(self, name: str, array: Array | None = None) -> dict[str, Any]:
        """The checked array under its name, with an axis of drops first; empty if it is not read.

        `array` stands in for its entry in `ARRAYS`.
        """
        variable, array = self.variable_of(name), array or ARRAYS[name]
        key, axes_key = KEYS.get(name, ("path", "path"))
        if variable is None:
            return {}
        if array.kind is float and not isinstance(variable, str):
            listed = np.array(variable)  # in the scenario, for what remains after the selection
            numbers, names = Numbers(listed.shape, listed.view), array.axes[: listed.ndim]
            values, origin = self.arranger.arrange(numbers, f"channel.{key}", names, array, {})
            return {name: checked(values, array, origin)}
        numbers = self.find(variable, key)
        names, axes_key = self._axis_names(name, variable, numbers)
        is_summed = name in (CHANNEL, ESTIMATE)
        summed = tuple(axis for axis in self.settings.sum_axes or () if is_summed and axis in names)
        if summed:
            self.used_keys.add("sum_axes")
        if not (is_summed and self.settings.subbands):
            return {name: self.load(numbers, variable, axes_key, names, array, summed)}
        if SUBCARRIERS not in names or SUBCARRIERS in summed:
            raise InputError(
                f"channel.subbands: {variable!r} needs an axis named {SUBCARRIERS} in "
                f"channel.{axes_key}, which is not in sum_axes"
            )
        wide = array._replace(axes=(array.axes[0], SUBCARRIERS, *array.axes[1:]))
        values = self.load(numbers, variable, axes_key, names, wide, summed)
        return {name: values.reshape(len(values), -1, *values.shape[3:])}

    def load(
        self,
        numbers: Numbers,
        variable: Name,
        axes_key: str,
        names: Axes,
        array: Array,
        summed: Axes = (),
    ) -> Any:
        self.used_keys |= {axes_key, "antennas_per_ap"} if STACKED in names else {axes_key}
        subject, select = f"channel.{axes_key}: {variable!r}", self.settings.select
        values, origin = self.arranger.arrange(numbers, subject, names, array, select, summed)
        if values.dtype == bool and array.kind is complex:
            raise InputError(f"{variable!r} is logical, not numeric")
        return checked(values, array, replace(origin, subject=repr(variable)))

    def find(self, variable: Name, key: str) -> Numbers:
        """The variable, joined with its imaginary part if the settings give one."""
        real = self.file.find(variable, key)
        self.used.update(self.file.names_in(variable))
        other_key = IMAGINARY_KEYS.get(key)
        if other_key is None or not (other := getattr(self.settings, other_key)):
            return real
        imaginary = self.file.find(other, other_key)
        self.used.update(self.file.names_in(other))
        self.used_keys.add(other_key)
        misfit = InputError(
            f"channel.{other_key}: {variable!r} and {other!r} must be two real arrays of one "
            f"shape; they have {real.shape} and {imaginary.shape}"
        )
        if other == variable or imaginary.shape != real.shape:
            raise misfit

        def load_both() -> Any:
            parts = real.load(), imaginary.load()
            if any(map(np.iscomplexobj, parts)):
                raise misfit
            return joined(*parts)

        return replace(real, load=load_both, ragged=real.ragged | imaginary.ragged)

    def number(self, variable: str, key: str) -> float:
        numbers = self.find(variable, key)
        if math.prod(numbers.shape) != 1:
            raise InputError(
                f"channel.{key}: {variable!r} has the shape {numbers.shape}, and must be one number"
            )
        return float(
            checked(numbers.load().ravel(), Array((), float), Origin(repr(variable), ()))[0]
        )

    def power(self, key: str) -> float:
        value = getattr(self.settings, key)
        if value == "" or (value is None and key not in self.file):
            raise InputError(
                f"channel.{key}: the file does not give it, and there is no default. Add "
                f'{key} = NUMBER (linear, in the units of the channel) or {key} = "VARIABLE".'
                f"\n{self.file.listing()}"
            )
        power = value if isinstance(value, float) else self.number(value or key, key)
        if not 1 / LARGEST <= power <= LARGEST:
            raise InputError(
                f"channel.{key} is {power:g}; it is a linear power, not dB, and must be between "
                f"{1 / LARGEST:g} and {LARGEST:g}"
            )
        return power

    def refuse_idle_keys(self) -> None:
        """Once all is read: a key that changed nothing is a mistake in the description."""
        if unknown := self.settings.select.keys() - self.arranger.extents.keys():
            raise InputError(f"channel.select.{min(unknown)}: no axis has that name")
        for key, value in self.settings:
            describes = key.endswith(("_axes", "imaginary", "antennas_per_ap"))
            if describes and value and key not in self.used_keys:
                raise InputError(
                    f"channel.{key}: it has no effect, as no variable or axis that it describes "
                    "is named"
                )

    def _axis_names(self, name: str, variable: Name, numbers: Numbers) -> tuple[Axes, str]:
        """The names, and the key that gave them or could have."""
        if name not in KEYS:
            return ("drops", *ARRAYS[name].usual_axes), "path"
        key, axes_key = KEYS[name]
        names = getattr(self.settings, axes_key)
        if names is None and name in (ESTIMATE, self.statistics) and self.settings.axes is not None:
            names, axes_key = self.settings.axes, "axes"
        if math.prod(numbers.shape) == 1 and name not in (CHANNEL, ESTIMATE):
            names = ()
        if names is None and self.is_native and (variable == name or name not in _ALWAYS_READ):
            names = self._native_axes(name, len(numbers.shape))
        if names is None:
            is_optional = getattr(self.settings, key) is None and name != CHANNEL
            raise InputError(
                f"channel.{axes_key}: {variable!r} has the shape {numbers.shape} and is not in the "
                f"native layout, so its axes need names. Add {axes_key} = {unnamed(numbers.shape)}"
                f", from drops, {', '.join(ARRAYS[name].axes)}; `cfisac inspect` says more"
                + (f'. To leave it unread, add {key} = ""' if is_optional else "")
            )
        return names, axes_key

    def _native_axes(self, name: str, count: int) -> Axes | None:
        """An axis that may be left out comes last, so that MATLAB's dropping it shifts no other."""
        if name.startswith("target_"):  # angles are no part of the layout
            return None
        names = (
            _NATIVE_CHANNEL if name in (CHANNEL, ESTIMATE) else ("drops", *ARRAYS[name].usual_axes)
        )
        if names[-1] in ("realizations", "receivers") and count < len(names):
            names = names[:-1]
        # The statistics give the sizes, so there is nothing to check a guess against.
        may_have_dropped = self.file.is_matlab and (name != self.statistics or self.is_exported)
        return names if count == len(names) or (may_have_dropped and count < len(names)) else None

    def _statistics(self) -> str | None:
        settings, file = self.settings, self.file
        if settings.variable or (settings.variable is None and CHANNEL in file):
            return None
        named = [name for name in STATISTICS if getattr(settings, name)]
        present = [name for name in STATISTICS if name in file and getattr(settings, name) is None]
        if settings.variable is None and settings.axes is not None:
            # These axes are those of the statistics only if they can be meant for nothing else.
            if not named or getattr(settings, KEYS[named[0]][1]) is not None:
                return None
            if file.only_array() not in (None, getattr(settings, named[0])):
                return None
        if not named and not present and settings.variable == "":
            raise InputError(
                'channel.variable: "" draws the channel from its statistics, so name one of '
                f"{', '.join(STATISTICS)}.\n{file.listing()}"
            )
        return next(iter(named + present), None)

    def _is_native(self) -> bool:
        file, axes, name = self.file, self.settings.axes, self.statistics or CHANNEL
        if not all(key in file for key in POWERS) or self.variable_of(name) != name:
            return False
        if self.statistics:
            return axes is None
        channel = file.peek(CHANNEL)
        if not isinstance(channel, Numbers) or channel.from_cells:
            return False
        if axes not in (None, _NATIVE_CHANNEL, _NATIVE_CHANNEL[:-1]):
            return False
        if len(channel.shape) >= 4:
            return len(channel.shape) <= 5
        # Fewer axes may be MATLAB's doing, or another layout. Only the steering can tell which.
        return file.is_matlab and (file.shape("steering") or ())[:2] == channel.shape[:2]


def unnamed(shape: tuple[int, ...]) -> str:
    return "[" + ", ".join(f'"{UNNAMED_AXIS}"' for _ in shape) + "]"
