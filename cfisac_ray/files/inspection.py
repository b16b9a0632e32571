"""What `cfisac inspect` prints."""

from pathlib import Path
from textwrap import wrap

from cfisac_ray.errors import InputError
from cfisac_ray.files.arrays import CHANNEL
from cfisac_ray.files.reader import POWERS, Reader, unnamed
from cfisac_ray.files.settings import CONJUGATE_STEERING, FileChannel
from cfisac_ray.files.source import load_source
from cfisac_ray.files.variables import open_channel_file, printable
from cfisac_ray.radio.settings import ChannelSettings, NetworkSettings

_AXIS_HELP = (
    "# Name each axis: drops, aps, users, antennas, user_antennas or realizations; real_imag;",
    "# stacked_antennas, with antennas_per_ap = M; or a name of your own, with",
    '# select = { that_name = 0 } to take one entry, or sum_axes = ["that_name"] to add up paths.',
)
_OPTIONAL_LINES = (
    "Other keys name a variable too: imaginary, estimate, covariance, serving, large_scale_gain",
    "and large_scale_gain_db. With no channel, fading is drawn from the covariance or the gains.",
    "For a target, add sensing_gain = ζ², and either the file's steering vectors:",
    'steering = "VARIABLE"',
    "steering_axes = [...]  # from: drops, aps, targets, antennas",
    "or the angle at which each AP sees it:",
    "target_azimuth_deg = [...]",
    'array = "linear"  # or "circular"',
    "conjugate_steering = ...  # required with angles",
    *wrap(CONJUGATE_STEERING, 96),
)


def describe(path: Path) -> str:
    """What the file holds, and a `[channel]` block to start from. All of it is valid TOML."""
    with open_channel_file(path) as file:
        reader = Reader(file, FileChannel.model_construct(path=str(path)))
        notes = [f"{printable(path.name)}: {file.format_name}", *file.listing(None).split("\n")]
        block = [
            "[channel]",
            'model = "file"',
            f"path = {_toml_string(path.absolute().as_posix())}",
        ]
        if reader.is_native:
            notes += _native_summary(reader).split("\n")
        else:
            block += _required_lines(reader)
        if not (reader.is_native and "steering" in file):
            block += [f"# {line}" for line in _OPTIONAL_LINES]
    return "\n".join([*(f"# {note}" for note in notes), "", *block])


def _required_lines(reader: Reader) -> list[str]:
    variable = reader.variable_of(CHANNEL)
    if variable is None or (shape := reader.file.shape(variable)) is None:
        lines = ['# variable = "..."  # the channel; a list or "H*" stacks several arrays']
        lines += [*_AXIS_HELP, "# axes = [...]"]
    else:
        lines = [f"variable = {_toml_string(variable)}"]
        lines += [*_AXIS_HELP, f"axes = {unnamed(shape)}  # of the shape {shape}"]
    for key, meaning in zip(POWERS, ("σ² at a user", "P of each AP"), strict=True):
        if key not in reader.file:
            lines.append(f"# {key} = ...  # required: {meaning}, linear; or a variable's name")
    return [*lines, "# conjugate = ...  # required with a target: true for hᴴw, false for hw"]


def _toml_string(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'


def _native_summary(reader: Reader) -> str:
    try:
        source = load_source(reader, 1, NetworkSettings())
    except InputError as error:
        return f"It has the keys of the native layout, but cannot be run as it is:\n{error}"
    sizes, channel = source.sizes, source.arrays.get(CHANNEL)
    fading = "fading is drawn" if channel is None else f"realizations = {channel.shape[1]}"
    if sizes.user_antennas > 1:
        fading += f", user_antennas = {sizes.user_antennas}"
    lines = [
        f"Native layout: drops = {source.available_drops}, aps = {sizes.aps}, "
        f"users = {sizes.users}, antennas = {sizes.antennas}, targets = {sizes.targets}, {fading}",
        f"It reads: {printable(', '.join(sorted(reader.used)))}",
    ]
    keys = source.settings.model_dump(include=set(ChannelSettings.model_fields), exclude_unset=True)
    if keys:
        lines.append(f"It records these keys of [channel]: {keys}")
    return "\n".join([*lines, *source.notes])
