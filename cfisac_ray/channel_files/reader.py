"""Reads the quantities that a `[channel]` section asks of an open file."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.channel_files import native
from cfisac_ray.channel_files.axes import (
    LARGEST,
    MEANINGFUL,
    PARTS,
    STACKED,
    Arrangement,
    Arranger,
    AxisRules,
)
from cfisac_ray.channel_files.contents import Numbers, joined
from cfisac_ray.channel_files.file import ChannelFile
from cfisac_ray.channel_files.settings import UNNAMED_AXIS, Axes, FileChannel
from cfisac_ray.channel_files.template import channel_lines, is_native, only_array, unnamed_axes
from cfisac_ray.errors import InputError

CHANNEL_ORDER = ("drops", "realizations", "aps", "users", "antennas")
# By the key that names a variable, the key that names its imaginary part.
IMAGINARY_KEYS = {"variable": "imaginary", "steering": "steering_imaginary"}


class Reader:
    """Knows which variable is the channel, and whether the file is read in the native layout."""

    def __init__(self, file: ChannelFile, settings: FileChannel) -> None:
        self.file, self.settings = file, settings
        self.is_native = (
            settings.variable in (None, native.CHANNEL)
            and settings.axes
            in (None, native.AXES[native.CHANNEL], native.AXES[native.CHANNEL][:-1])
            and is_native(file)
        )
        self.used: dict[str, str] = {}  # the variables that were read, by the key that asked
        select = {
            axis: each if isinstance(each, tuple) else (each,)
            for axis, each in settings.select.items()
        }
        self._rules = AxisRules(select, settings.antennas_per_ap)
        self._arranger = Arranger(file.is_matlab)
        self._check_axis_options()

    def channel(self) -> Arrangement:
        """With the axes CHANNEL_ORDER."""
        name = self.settings.variable
        if name is None:
            name = native.CHANNEL if native.CHANNEL in self.file else only_array(self.file)
        if name is None:
            raise self._ambiguous("channel.variable: cannot tell which is the channel", None)
        numbers = self._find(name, "variable")
        names = self.settings.axes
        if names is None and self.is_native:
            names = self._native_axes(name, numbers)
        if names is None or UNNAMED_AXIS in names:
            cause = f"channel.axes: the axes of {name!r} need names"
            if names is None and name == native.CHANNEL:
                cause += f", as the file is not in the native layout ({native.SUMMARY})"
            raise self._ambiguous(cause, name)
        rules = replace(self._rules, summed=self.settings.sum_axes or ())
        return self._arranger.arrange(numbers, names, CHANNEL_ORDER, rules, repr(name), "axes")

    def variable_for(self, key: str) -> str | None:
        """The variable that the setting names, or else the one named like it. "" is none."""
        name = getattr(self.settings, key)
        return (key if key in self.file else None) if name is None else name or None

    def power(self, key: str) -> float:
        value = getattr(self.settings, key)
        if not isinstance(value, float):
            name = self.variable_for(key)
            if name is None:
                raise InputError(
                    f"channel.{key}: the file does not give it, and there is no default. Add "
                    f'{key} = NUMBER (linear, in the units of the channel) or {key} = "VARIABLE".'
                    f"\n{self.file.listing()}"
                )
            numbers = self._find(name, key)
            if any(size != 1 for size in numbers.shape):
                raise InputError(
                    f"channel.{key}: {name!r} has the shape {numbers.shape}, and must be one number"
                )
            value = float(self._arrange(numbers, repr(name), (), ("drops",), key).load(float)[0])
        if not 1 / LARGEST <= value <= LARGEST:
            raise InputError(
                f"channel.{key} is {value:g}; it is a linear power, not dB, and must be between "
                f"{1 / LARGEST:g} and {LARGEST:g}"
            )
        return value

    def array(self, key: str, axes_key: str, order: Axes) -> Arrangement | None:
        """The array that the setting `key` holds or names, if there is one."""
        value, names = getattr(self.settings, key), getattr(self.settings, axes_key)
        if isinstance(value, float | tuple):
            listed = np.array(value)
            numbers = Numbers(listed.shape, False, partial(np.array, value))
            names = ("aps", "targets")[: listed.ndim]
            return self._arranger.arrange(numbers, names, order, AxisRules(), f"channel.{key}", key)
        name = self.variable_for(key)
        if name is None:
            return None
        numbers = self._find(name, key)
        if all(size == 1 for size in numbers.shape):
            names = ()
        elif names is None and self.is_native and name == key and key in native.AXES:
            names = self._native_axes(name, numbers)
        if names is None:
            unasked = f'\nOr, to leave it unread: {key} = ""' if value is None else ""
            raise InputError(
                f"channel.{axes_key}: {name!r} has the shape {numbers.shape}, and its axes need "
                f"names. Add to [channel]:\n  {axes_key} = {unnamed_axes(numbers.shape)}"
                f"  # from: {', '.join(order)}{unasked}"
            )
        return self._arrange(numbers, repr(name), names, order, axes_key)

    def native_positions(self, name: str, nodes: str) -> Arrangement:
        order = ("drops", nodes, "coordinates")
        return self._arrange(self._find(name, name), repr(name), order, order, "path")

    def check_selection(self) -> None:
        """Once all is read: a selection that changed nothing is a mistake in the description."""
        for axis in self.settings.select:
            if axis not in self._arranger.extents:
                raise InputError(f"channel.select.{axis}: no axis has that name")

    def _find(self, name: str, key: str) -> Numbers:
        """The variable, joined with its imaginary part if the settings give one."""
        real = self.file.find(name, key)
        self.used[key] = name
        other_key = IMAGINARY_KEYS.get(key)
        if other_key is None or not (other_name := getattr(self.settings, other_key)):
            return real
        imaginary = self.file.find(other_name, other_key)
        self.used[other_key] = other_name
        if other_name == name or real.is_complex or imaginary.is_complex:
            raise InputError(
                f"channel.{other_key}: {name!r} and {other_name!r} must be two real arrays"
            )
        if imaginary.shape != real.shape:
            raise InputError(
                f"channel.{other_key}: {other_name!r} has the shape {imaginary.shape}, and must "
                f"have that of {name!r}, {real.shape}"
            )
        return replace(real, is_complex=True, load=lambda: joined(real.load(), imaginary.load()))

    def _arrange(
        self, numbers: Numbers, subject: str, names: Axes, order: Axes, key: str
    ) -> Arrangement:
        return self._arranger.arrange(numbers, names, order, self._rules, subject, key)

    def _native_axes(self, name: str, numbers: Numbers) -> Axes | None:
        names = native.AXES[name]
        if names[-1] in native.OPTIONAL_AXES and len(numbers.shape) < len(names):
            names = names[:-1]
        dropped = self.file.is_matlab and len(numbers.shape) < len(names)
        return names if len(numbers.shape) == len(names) or dropped else None

    def _ambiguous(self, cause: str, name: str | None) -> InputError:
        lines = "\n".join(f"  {line}" for line in channel_lines(self.file, name, self.settings))
        return InputError(f"{cause}.\n{self.file.listing()}\nAdd to [channel]:\n{lines}")

    def _check_axis_options(self) -> None:
        """A key that would change nothing is a mistake in the description."""
        settings = self.settings
        lists = (
            settings.axes,
            settings.steering_axes,
            settings.target_angle_axes,
            settings.sensing_gain_axes,
            settings.large_scale_gain_axes,
        )
        named = {name for names in lists for name in names or ()}
        if UNNAMED_AXIS in named or (settings.axes is None and not self.is_native):
            return  # the message about the axes themselves helps more
        for name in settings.select:
            if name in (STACKED, PARTS):
                advice = "select aps or antennas" if name == STACKED else "both parts are used"
                raise InputError(f"channel.select.{name}: it cannot be selected; {advice}")
        for name in settings.sum_axes or ():
            if name in MEANINGFUL:
                raise InputError(
                    f"channel.sum_axes: {name} cannot be added up; only an axis with a name of "
                    "your own can, such as paths"
                )
            if name not in (settings.axes or ()):
                raise InputError(f"channel.sum_axes: no axis in channel.axes is named {name!r}")
        if settings.steering_imaginary and self.variable_for("steering") is None:
            raise InputError('channel.steering_imaginary: it needs steering = "VARIABLE"')
        if settings.antennas_per_ap is not None and STACKED not in named:
            raise InputError(f"channel.antennas_per_ap: no axis is named {STACKED}")
        for key in ("steering", "sensing_gain", "large_scale_gain"):
            value = getattr(settings, key)
            if getattr(settings, f"{key}_axes") is not None and (
                isinstance(value, float | tuple) or self.variable_for(key) is None
            ):
                raise InputError(f'channel.{key}_axes: it needs {key} = "VARIABLE"')
        angles = (settings.target_azimuth_deg, settings.target_zenith_deg)
        if settings.target_angle_axes is not None and not any(isinstance(a, str) for a in angles):
            raise InputError('channel.target_angle_axes: it needs target_azimuth_deg = "VARIABLE"')


def load_matching(
    array: Arrangement, dtype: type, sizes: Mapping[str, int], shared: Axes = ()
) -> Complex:
    """Load an array that has these sizes, or size one on the axes where a value may be `shared`."""
    for axis, size in array.sizes.items():
        if size != sizes.get(axis, size) and not (size == 1 and axis in shared):
            raise InputError(
                f"{array.subject} has the shape {array.numbers.shape}, which gives "
                f"{axis} = {size}; to agree with the rest it must have {axis} = {sizes[axis]}"
            )
    return array.load(dtype)


def check_size(array: Arrangement, axis: str, least: int, most: int, advice: str = "") -> None:
    if not least <= array.sizes[axis] <= most:
        raise InputError(
            f"{array.subject} has the shape {array.numbers.shape}, which gives "
            f"{axis} = {array.sizes[axis]:,}; the limits are {least} to {most:,}{advice}"
        )
