"""What can be told about a file without guessing, and the `[channel]` lines that it still needs."""

import math

from cfisac_ray.channel_files import native
from cfisac_ray.channel_files.axes import PARTS, STACKED
from cfisac_ray.channel_files.contents import TEXT
from cfisac_ray.channel_files.file import ChannelFile
from cfisac_ray.channel_files.settings import UNNAMED_AXIS, FileChannel


def is_native(file: ChannelFile) -> bool:
    if not all(key in file for key in native.KEYS):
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


def only_array(file: ChannelFile) -> str | None:
    """The variable that must be the channel, because all others are text or single numbers."""
    entries = [
        entry for entry in file.entries if entry.shape is None or math.prod(entry.shape) != 1
    ]
    arrays = [entry for entry in entries if entry.description != TEXT.what]
    return arrays[0].name if len(arrays) == 1 else None


def channel_lines(file: ChannelFile, name: str | None, given: FileChannel) -> list[str]:
    """TOML for the keys that `given` lacks. With no `name`, the likeliest variable is offered."""
    offered = name or _likeliest(file)
    numbers = file.peek(offered)
    if numbers is None:
        return ["# None of these variables is a numeric array that can be read."]
    lines = []
    if given.variable is None:
        doubt = "" if name else "  # if this one is the channel"
        lines.append(f"variable = {toml_string(offered)}{doubt}")
    if given.axes is None or UNNAMED_AXIS in given.axes:
        lines += [
            f'# Replace each "{UNNAMED_AXIS}" by drops, aps, users, antennas or realizations; '
            f"by {STACKED}",
            f"# (with antennas_per_ap = M) or {PARTS}; or by a name of your own, with",
            "# select = { that_name = 0 }.",
            f"axes = {unnamed_axes(numbers.shape)}  # of the shape {numbers.shape}",
        ]
    for key, meaning in (("noise_power", "σ² at a user"), ("max_power", "P of each AP")):
        if getattr(given, key) is None and key not in file:
            lines.append(f"# {key} = ...  # required: {meaning}, linear; or the name of a variable")
    if given.conjugate is None:
        lines.append("# conjugate = ...  # required with a target: true for hᴴw, false for hw")
    return lines


def _likeliest(file: ChannelFile) -> str:
    ranked = [
        (entry.name == native.CHANNEL, entry.is_complex, math.prod(entry.shape), entry.name)
        for entry in file.entries
        if entry.shape is not None
    ]
    return max(ranked)[-1] if ranked else ""


def unnamed_axes(shape: tuple[int, ...]) -> str:
    return "[" + ", ".join(f'"{UNNAMED_AXIS}"' for _ in shape) + "]"


def toml_string(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'
