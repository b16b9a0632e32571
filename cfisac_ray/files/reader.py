"""Decides which variables of a file a `[channel]` section means, and with which axes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cfisac_ray.errors import InputError
from cfisac_ray.files.arrays import ARRAYS, CHANNEL, ESTIMATE, LARGEST, Array, Axes, Origin, checked
from cfisac_ray.files.axes import Arrangement, Arranger
from cfisac_ray.files.formats import Numbers, joined
from cfisac_ray.files.settings import PARTS, STACKED, UNNAMED_AXIS, FileChannel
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
_AXIS_HELP = (
    f"# Name each axis: drops, aps, users, antennas or realizations; {PARTS}; {STACKED},",
    "# with antennas_per_ap = M; or a name of your own, with select = { that_name = 0 } to",
    '# take one entry, or with sum_axes = ["that_name"] to add up paths.',
)


class Reader:
    def __init__(self, file: ChannelFile, settings: FileChannel) -> None:
        self.file, self.settings = file, settings
        self.used: set[str] = set()  # the variables that were read
        # The arrays that are read from the variable of their name, unless a key says otherwise.
        self.defaults = set(_ALWAYS_READ)
        if settings.large_scale_gain_db:
            self.defaults.remove("large_scale_gain")
        # The array that the channel is drawn from, if the file gives no channel.
        self.statistics = self._statistics()
        self.defaults.add(self.statistics or CHANNEL)
        self.is_native = self._is_native()
        self.is_exported = self.is_native and EXPORTED in file
        self.arranger = Arranger(settings.select, settings.antennas_per_ap, file.is_matlab)

    def variable_of(self, name: str) -> Any:
        """What its key gives for an array, or else its default. None if it is not read."""
        given = getattr(self.settings, KEYS[name][0]) if name in KEYS else None
        if given is not None:
            return None if given == "" else given
        if name in self.defaults and name in self.file:
            return name
        return self.file.only_array() if name == CHANNEL and not self.statistics else None

    def arrange(self, name: str) -> Arrangement | None:
        """The array `name` of the table, with an axis of drops first. None if it is not read."""
        variable, order = self.variable_of(name), ("drops", *ARRAYS[name].axes)
        key, axes_key = KEYS.get(name, ("path", "path"))
        if variable is None:
            return None
        if ARRAYS[name].kind is float and not isinstance(variable, str):  # numbers in the scenario
            listed = np.array(variable)
            numbers, axes = Numbers(listed.shape, listed.view), ARRAYS[name].axes[: listed.ndim]
            return Arranger({}).arrange(numbers, f"channel.{key}", key, axes, order)
        numbers = self.find(variable, key)
        names, axes_key = self._axis_names(name, variable, numbers)
        sum_axes = (self.settings.sum_axes or ()) if name in (CHANNEL, ESTIMATE) else None
        return self.arranger.arrange(numbers, repr(variable), axes_key, names, order, sum_axes)

    def read(self, name: str, sizes: Mapping[str, int]) -> dict[str, Any]:
        """The checked array under its name, or nothing if it is not read."""
        stored = self.arrange(name)
        return {name: load(stored, ARRAYS[name], sizes)} if stored else {}

    def find(self, variable: Name, key: str) -> Numbers:
        """The variable, joined with its imaginary part if the settings give one."""
        real = self.file.find(variable, key)
        self.used.update(self.file.names_in(variable))
        other_key = IMAGINARY_KEYS.get(key)
        if other_key is None or not (other := getattr(self.settings, other_key)):
            return real
        imaginary = self.file.find(other, other_key)
        self.used.update(self.file.names_in(other))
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
        settings = self.settings
        for axis in settings.select:
            if axis not in self.arranger.extents:
                raise InputError(f"channel.select.{axis}: no axis has that name")
        axes_in_use = {KEYS[name][1] for name in KEYS if _is_name(self.variable_of(name))}
        for key, axes_key in reversed(KEYS.values()):
            if getattr(settings, axes_key) is not None and axes_key not in {*axes_in_use, "axes"}:
                raise InputError(f'channel.{axes_key}: it needs {key} = "VARIABLE"')
        if settings.sum_axes and settings.axes is None:
            raise InputError("channel.sum_axes: it needs axes, with those names among them")
        if settings.steering_imaginary and self.variable_of("steering") is None:
            raise InputError('channel.steering_imaginary: it needs steering = "VARIABLE"')
        named = {axis for _, key in KEYS.values() for axis in getattr(settings, key) or ()}
        if settings.antennas_per_ap and STACKED not in named and not self.statistics:
            raise InputError(f"channel.antennas_per_ap: no axis is named {STACKED}")

    def missing(self, cause: str) -> InputError:
        lines = "\n".join(f"  {line}" for line in self.missing_lines())
        return InputError(f"{cause}.\n{self.file.listing()}\nAdd to [channel]:\n{lines}")

    def missing_lines(self) -> list[str]:
        """TOML for the keys that a file outside the native layout still needs."""
        given, lines = self.settings, []
        variable = self.variable_of(CHANNEL)
        if variable is None or not all(map(self.file.shape, self.file.names_in(variable))):
            lines.append('# variable = "..."  # the channel; a list or "H*" stacks several arrays')
            axes = "# axes = [...]"
        else:
            if given.variable is None:
                lines.append(f"variable = {toml_string(variable)}")
            shape = self.file.find(variable, "variable").shape
            axes = f"axes = {_unnamed(shape)}  # of the shape {shape}"
        if given.axes is None or UNNAMED_AXIS in given.axes:
            lines += [*_AXIS_HELP, axes]
        for key, meaning in zip(POWERS, ("σ² at a user", "P of each AP"), strict=True):
            if getattr(given, key) is None and key not in self.file:
                lines.append(f"# {key} = ...  # required: {meaning}, linear; or a variable's name")
        if given.conjugate is None:
            lines.append("# conjugate = ...  # required with a target: true for hᴴw, false for hw")
        return lines

    def _axis_names(self, name: str, variable: Name, numbers: Numbers) -> tuple[Axes, str]:
        """The names, and the key that gave them or could have."""
        if name not in KEYS:
            return ("drops", *ARRAYS[name].axes), "path"
        key, axes_key = KEYS[name]
        names = getattr(self.settings, axes_key)
        if names is None and name in (ESTIMATE, self.statistics) and self.settings.axes is not None:
            names, axes_key = self.settings.axes, "axes"
        if math.prod(numbers.shape) == 1 and name not in (CHANNEL, ESTIMATE):
            names = ()
        if names is None and self.is_native and (variable == name or name not in _ALWAYS_READ):
            names = self._native_axes(name, len(numbers.shape))
        if name == CHANNEL and (names is None or UNNAMED_AXIS in names):
            raise self.missing(
                f"channel.axes: the axes of {variable!r} need names, as the file is not in the "
                "native layout (H with the axes drops, aps, users, antennas, beside noise_power "
                "and max_power)"
            )
        if names is None:
            is_unasked = getattr(self.settings, key) is None
            raise InputError(
                f"channel.{axes_key}: {variable!r} has the shape {numbers.shape}, and its axes "
                f"need names. Add to [channel]:\n  {axes_key} = {_unnamed(numbers.shape)}"
                f"  # from: drops, {', '.join(ARRAYS[name].axes)}"
                + (f'\nOr, to leave it unread: {key} = ""' if is_unasked else "")
            )
        return names, axes_key

    def _native_axes(self, name: str, count: int) -> Axes | None:
        """An axis that may be left out comes last, so that MATLAB's dropping it shifts no other."""
        if name.startswith("target_"):  # angles are no part of the layout
            return None
        names = _NATIVE_CHANNEL if name in (CHANNEL, ESTIMATE) else ("drops", *ARRAYS[name].axes)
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


def load(stored: Arrangement, array: Array, sizes: Mapping[str, int]) -> Any:
    """The checked values, which have these sizes, or size one on an axis that may be shared."""
    for axis, size in stored.sizes.items():
        if size != sizes.get(axis, size) and not (size == 1 and axis in array.shared):
            raise InputError(
                f"{stored.subject} has the shape {stored.numbers.shape}, which gives "
                f"{axis} = {size}; to agree with the rest it must have {axis} = {sizes[axis]}"
            )
    values = stored.load()
    if values.dtype == bool and array.kind is complex:
        raise InputError(f"{stored.subject} is logical, not numeric")
    return checked(values, array, stored.origin)


def toml_string(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'


def _is_name(value: Any) -> bool:
    return isinstance(value[0] if isinstance(value, tuple) else value, str)


def _unnamed(shape: tuple[int, ...]) -> str:
    return "[" + ", ".join(f'"{UNNAMED_AXIS}"' for _ in shape) + "]"
