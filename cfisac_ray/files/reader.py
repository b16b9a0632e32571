"""Reads the quantities that a `[channel]` section asks of an open file."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.errors import InputError
from cfisac_ray.files import native
from cfisac_ray.files.axes import (
    LARGEST,
    MEANINGFUL,
    PARTS,
    STACKED,
    Arrangement,
    Arranger,
    AxisRules,
)
from cfisac_ray.files.contents import Numbers, joined
from cfisac_ray.files.file import ChannelFile
from cfisac_ray.files.settings import UNNAMED_AXIS, Axes, FileChannel
from cfisac_ray.files.template import channel_lines, is_native, only_array, unnamed_axes

CHANNEL_ORDER = ("drops", "realizations", "aps", "users", "antennas")
# By the key that names a variable, the key that names its imaginary part.
IMAGINARY_KEYS = {"variable": "imaginary", "steering": "steering_imaginary"}
# By each key that names axes, the keys whose variables it describes.
_DESCRIBED = {
    "steering_axes": ("steering",),
    "sensing_gain_axes": ("sensing_gain",),
    "large_scale_gain_axes": ("large_scale_gain", "large_scale_gain_db"),
    "covariance_axes": ("covariance", "error_covariance"),
    "estimate_axes": ("estimate",),
    "serving_axes": ("serving",),
    "target_angle_axes": ("target_azimuth_deg", "target_zenith_deg"),
}
_AXES_KEYS = {key: axes_key for axes_key, keys in _DESCRIBED.items() for key in keys}
# A variable named like one of these keys is read in any file, unless the scenario says otherwise.
_ALWAYS_READ = (*native.POWERS, "steering", "sensing_gain", "large_scale_gain")


class Reader:
    """Knows which variable is the channel, and whether the file is read in the native layout."""

    def __init__(self, file: ChannelFile, settings: FileChannel) -> None:
        self.file, self.settings = file, settings
        self.used: dict[str, str] = {}  # the variables that were read, by the key that asked
        self._defaults = {key: key for key in _ALWAYS_READ if key in file}
        if settings.large_scale_gain_db:
            self._defaults.pop("large_scale_gain", None)
        # The key of the statistics that the channel is drawn from, if the file gives no channel.
        self.statistics = self._statistics_key()
        self.is_native = self._is_native()
        self.is_exported = self.is_native and native.EXPORTED in file
        select = {
            axis: each if isinstance(each, tuple) else (each,)
            for axis, each in settings.select.items()
        }
        self._rules = AxisRules(select, settings.antennas_per_ap)
        self._channel_rules = replace(self._rules, summed=settings.sum_axes or ())
        self._channel_axes: Axes = ()
        self._arranger = Arranger(file.is_matlab)
        self._check_axis_options()

    def channel(self) -> Arrangement:
        """With the axes CHANNEL_ORDER."""
        name = self.settings.variable
        if name is None:
            name = native.CHANNEL if native.CHANNEL in self.file else only_array(self.file)
        if name is None:
            raise self._ambiguous("channel.variable: cannot tell which is the channel", None)
        numbers = self.find(name, "variable")
        names = self.settings.axes
        if names is None and self.is_native:
            names = self._native_axes(name, numbers)
        if names is None or UNNAMED_AXIS in names:
            cause = f"channel.axes: the axes of {name!r} need names"
            if names is None and name == native.CHANNEL:
                cause += f", as the file is not in the native layout ({native.SUMMARY})"
            raise self._ambiguous(cause, name)
        self._channel_axes = names
        return self._arranger.arrange(
            numbers, names, CHANNEL_ORDER, self._channel_rules, repr(name), "axes"
        )

    def estimate(self) -> Arrangement | None:
        """With the axes CHANNEL_ORDER. The channel must have been arranged."""
        name = self.variable_for("estimate")
        if name is None:
            return None
        numbers, names = self.find(name, "estimate"), self.settings.estimate_axes
        return self._arranger.arrange(
            numbers,
            self._channel_axes if names is None else names,
            CHANNEL_ORDER,
            self._channel_rules,
            repr(name),
            "estimate_axes",
        )

    def read_by_default(self, key: str, name: str) -> None:
        """Have the variable `name`, if there is one, stand for a key that is left out."""
        if name in self.file:
            self._defaults[key] = name

    def variable_for(self, key: str) -> str | None:
        """The variable that the setting names, or else its default. "" is none."""
        name = getattr(self.settings, key)
        return self._defaults.get(key) if name is None else name or None

    def number(self, name: str, key: str) -> float:
        numbers = self.find(name, key)
        if any(size != 1 for size in numbers.shape):
            raise InputError(
                f"channel.{key}: {name!r} has the shape {numbers.shape}, and must be one number"
            )
        return float(self.arrange(numbers, name, (), ("drops",), key).load(float)[0])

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
            value = self.number(name, key)
        if not 1 / LARGEST <= value <= LARGEST:
            raise InputError(
                f"channel.{key} is {value:g}; it is a linear power, not dB, and must be between "
                f"{1 / LARGEST:g} and {LARGEST:g}"
            )
        return value

    def array(self, key: str, order: Axes | None = None) -> Arrangement | None:
        """The array that the setting `key` holds or names, if any; by default in native order."""
        order, axes_key = order or native.AXES[key], _AXES_KEYS[key]
        value, names = getattr(self.settings, key), getattr(self.settings, axes_key)
        if isinstance(value, float | tuple):
            listed = np.array(value)
            numbers = Numbers(listed.shape, False, partial(np.array, value))
            names = ("aps", "targets")[: listed.ndim]
            return self._arranger.arrange(numbers, names, order, AxisRules(), f"channel.{key}", key)
        name = self.variable_for(key)
        if name is None:
            return None
        numbers = self.find(name, key)
        if names is None and key == self.statistics and self.settings.axes is not None:
            names, axes_key = self.settings.axes, "axes"
        has_native_axes = key in native.AXES and (name == key or key not in _ALWAYS_READ)
        if all(size == 1 for size in numbers.shape):
            names = ()
        elif names is None and self.is_native and has_native_axes:
            names = self._native_axes(key, numbers)
        if names is None:
            unasked = f'\nOr, to leave it unread: {key} = ""' if value is None else ""
            raise InputError(
                f"channel.{axes_key}: {name!r} has the shape {numbers.shape}, and its axes need "
                f"names. Add to [channel]:\n  {axes_key} = {unnamed_axes(numbers.shape)}"
                f"  # from: {', '.join(order)}{unasked}"
            )
        return self.arrange(numbers, name, names, order, axes_key)

    def native_array(self, name: str) -> Arrangement:
        """A variable that no key can name."""
        numbers = self.file.find(name, "path")
        self.used[name] = name
        return self.arrange(numbers, name, native.AXES[name], native.AXES[name], "path")

    def check_selection(self) -> None:
        """Once all is read: a selection that changed nothing is a mistake in the description."""
        for axis in self.settings.select:
            if axis not in self._arranger.extents:
                raise InputError(f"channel.select.{axis}: no axis has that name")

    def find(self, name: str, key: str) -> Numbers:
        """The variable, joined with its imaginary part if the settings give one."""
        real = self.file.find(name, key, may_be_logical=key == "serving")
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

    def arrange(
        self, numbers: Numbers, name: str, names: Axes, order: Axes, key: str
    ) -> Arrangement:
        return self._arranger.arrange(numbers, names, order, self._rules, repr(name), key)

    def _statistics_key(self) -> str | None:
        settings, file = self.settings, self.file
        if settings.variable or (settings.variable is None and native.CHANNEL in file):
            return None
        named = [key for key in native.STATISTICS if getattr(settings, key)]
        present = [k for k in native.STATISTICS if k in file and getattr(settings, k) is None]
        if settings.variable is None and settings.axes is not None:
            # These axes are those of the statistics only if they can be meant for nothing else.
            if not named or getattr(settings, _AXES_KEYS[named[0]]) is not None:
                return None
            if only_array(file) not in (None, getattr(settings, named[0])):
                return None
        if not named and present:
            self.read_by_default(present[0], present[0])
        if not named and not present and settings.variable == "":
            raise InputError(
                'channel.variable: "" draws the channel from its statistics, so name one of '
                f"{', '.join(native.STATISTICS)}.\n{file.listing()}"
            )
        return next(iter(named + present), None)

    def _is_native(self) -> bool:
        settings, axes = self.settings, native.AXES[native.CHANNEL]
        if self.statistics:
            has_powers = all(name in self.file for name in native.POWERS)
            is_own_name = self.variable_for(self.statistics) == self.statistics
            return has_powers and is_own_name and settings.axes is None
        is_own_name = settings.variable in (None, native.CHANNEL)
        return is_own_name and settings.axes in (None, axes, axes[:-1]) and is_native(self.file)

    def _native_axes(self, name: str, numbers: Numbers) -> Axes | None:
        names = native.AXES[name]
        if names[-1] in native.OPTIONAL_AXES and len(numbers.shape) < len(names):
            names = names[:-1]
        # The array that gives the sizes has nothing to check a guess against.
        may_guess = self.file.is_matlab and (name != self.statistics or self.is_exported)
        dropped = may_guess and len(numbers.shape) < len(names)
        return names if len(numbers.shape) == len(names) or dropped else None

    def _ambiguous(self, cause: str, name: str | None) -> InputError:
        lines = "\n".join(f"  {line}" for line in channel_lines(self.file, name, self.settings))
        return InputError(f"{cause}.\n{self.file.listing()}\nAdd to [channel]:\n{lines}")

    def _check_axis_options(self) -> None:
        """A key that would change nothing is a mistake in the description."""
        settings = self.settings
        lists = [settings.axes, *(getattr(settings, axes_key) for axes_key in _DESCRIBED)]
        named = {name for names in lists for name in names or ()}
        is_undescribed = settings.axes is None and not self.is_native and not self.statistics
        if UNNAMED_AXIS in named or is_undescribed:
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
        if settings.antennas_per_ap is not None and STACKED not in named and not self.statistics:
            raise InputError(f"channel.antennas_per_ap: no axis is named {STACKED}")
        for axes_key, keys in _DESCRIBED.items():
            has_variable = any(isinstance(self.variable_for(key), str) for key in keys)
            if getattr(settings, axes_key) is not None and not has_variable:
                raise InputError(f'channel.{axes_key}: it needs {keys[0]} = "VARIABLE"')
        for key in ("imaginary", "estimate", "sum_axes"):
            if self.statistics and getattr(settings, key):
                raise InputError(f'channel.{key}: it needs the channel, as variable = "VARIABLE"')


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
