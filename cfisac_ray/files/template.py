"""What can be told about a file without guessing, and the `[channel]` lines that it still needs."""

import math

from cfisac_ray.files import native
from cfisac_ray.files.axes import PARTS, STACKED
from cfisac_ray.files.contents import TEXT
from cfisac_ray.files.file import ChannelFile
from cfisac_ray.files.names import key_for, likely_channels, real_and_imaginary
from cfisac_ray.files.settings import UNNAMED_AXIS, FileChannel

_LISTED_CHOICES = 10
_MEANINGS = {
    "estimate": "what the APs know of the channel",
    "covariance": "each link's covariance",
    "error_covariance": "the covariance of the estimate's error",
    "large_scale_gain": "each link's mean gain, linear",
    "large_scale_gain_db": "each link's mean gain in dB",
    "serving": "1 where an AP serves a user",
}


def is_native(file: ChannelFile) -> bool:
    if not all(key in file for key in (native.CHANNEL, *native.POWERS)):
        return False
    channel = file.peek(native.CHANNEL)
    if channel is None or channel.from_cells:
        return False
    if len(channel.shape) in (4, 5):
        return True
    # Fewer axes may be MATLAB's doing, or another layout. Only the steering can tell which.
    steering = file.peek("steering")
    return (
        file.is_matlab
        and len(channel.shape) < 4
        and steering is not None
        and steering.shape[:2] == channel.shape[:2]
    )


def has_native_statistics(file: ChannelFile) -> bool:
    has_statistics = any(name in file for name in native.STATISTICS)
    return has_statistics and native.CHANNEL not in file and all(p in file for p in native.POWERS)


def only_array(file: ChannelFile) -> str | None:
    """The variable that must be the channel, because all others are text or single numbers."""
    entries = [
        entry for entry in file.entries if entry.shape is None or math.prod(entry.shape) != 1
    ]
    arrays = [entry for entry in entries if entry.description != TEXT.what]
    return arrays[0].name if len(arrays) == 1 else None


def channel_lines(file: ChannelFile, name: str | None, given: FileChannel) -> list[str]:
    """TOML for the keys that `given` lacks. With no `name`, the likely variables are offered."""
    likely = [entry.name for entry in likely_channels(file)] if name is None else [name]
    numbers = file.peek(likely[0]) if len(likely) == 1 else None
    if numbers is not None:
        lines = _variable_lines(file, likely[0], given, is_guess=name is None)
        axes = f"axes = {unnamed_axes(numbers.shape)}  # of the shape {numbers.shape}"
    elif any(entry.shape is not None for entry in file.entries):
        lines, axes = _choice_lines(file, likely, given), "# axes = [...]"
    else:
        return ["# None of these variables is a numeric array that can be read."]
    if given.axes is None or UNNAMED_AXIS in given.axes:
        lines += [
            f"# Name each axis: drops, aps, users, antennas or realizations; {PARTS}; {STACKED},",
            "# with antennas_per_ap = M; or a name of your own, with select = { that_name = 0 } to",
            '# take one entry, or with sum_axes = ["that_name"] to add up paths.',
            axes,
        ]
    for key, meaning in (("noise_power", "σ² at a user"), ("max_power", "P of each AP")):
        if getattr(given, key) is None and key not in file:
            lines.append(f"# {key} = ...  # required: {meaning}, linear; or the name of a variable")
    if given.conjugate is None:
        lines.append("# conjugate = ...  # required with a target: true for hᴴw, false for hw")
    return lines


def optional_lines(file: ChannelFile) -> list[str]:
    """Comments that offer the other keys which the file's arrays seem to be meant for."""
    if native.EXPORTED in file:
        return []
    keys = {
        entry.name: key
        for entry in file.entries
        if entry.is_array and (key := key_for(entry.name, entry.shape or (), entry.is_complex))
    }
    is_laid_out = is_native(file) or has_native_statistics(file)
    lines = []
    for name, key in list(keys.items())[:_LISTED_CHOICES]:
        if is_laid_out and name == "large_scale_gain":
            continue
        lines.append(f"# {key} = {toml_string(name)}  # if it holds {_MEANINGS[key]}")
        if not is_laid_out and key != "estimate":
            axes_key = key.removeprefix("error_").removesuffix("_db") + "_axes"
            lines.append(f"# {axes_key} = [...]  # from: {', '.join(native.AXES[key])}")
    if set(keys.values()) & set(native.STATISTICS) and not likely_channels(file):
        lines.append(
            "# With no channel, Rayleigh fading is drawn from a covariance, or from gains and:"
        )
        lines.append("# antennas_per_ap = ...")
    return lines


def _variable_lines(file: ChannelFile, name: str, given: FileChannel, is_guess: bool) -> list[str]:
    lines = []
    if given.variable is None:
        doubt = "  # if this one is the channel" if is_guess else ""
        lines.append(f"variable = {toml_string(name)}{doubt}")
    parts = real_and_imaginary(file, name)
    if given.imaginary is None and parts and parts[0] == name:
        lines.append(f"imaginary = {toml_string(parts[1])}  # if this is its imaginary part")
    return lines


def _choice_lines(file: ChannelFile, likely: list[str], given: FileChannel) -> list[str]:
    if len(likely) < 2:
        return ["# No variable looks like a channel. If one is, name it:", "# variable = ..."]
    lines = ["# Several variables could be the channel. Choose one:"]
    for name in likely[:_LISTED_CHOICES]:
        keys = _variable_lines(file, name, given, is_guess=False)
        lines += [f"# {line}" for line in keys]
    if len(likely) > _LISTED_CHOICES:
        lines.append(f"# or one of {len(likely) - _LISTED_CHOICES} more")
    return lines


def unnamed_axes(shape: tuple[int, ...]) -> str:
    return "[" + ", ".join(f'"{UNNAMED_AXIS}"' for _ in shape) + "]"


def toml_string(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'
