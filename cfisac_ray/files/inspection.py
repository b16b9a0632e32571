"""What `cfisac inspect` prints."""

from pathlib import Path

from cfisac_ray.errors import InputError
from cfisac_ray.files import native
from cfisac_ray.files.file import ChannelFile, open_channel_file, printable
from cfisac_ray.files.names import may_be_channel
from cfisac_ray.files.reader import Reader
from cfisac_ray.files.settings import FileChannel
from cfisac_ray.files.source import load_source
from cfisac_ray.files.template import (
    channel_lines,
    has_native_statistics,
    is_native,
    only_array,
    optional_lines,
    toml_string,
)
from cfisac_ray.radio.settings import ChannelSettings

_TARGET_LINES = (
    "# For a target, add sensing_gain = ζ², and either the file's steering vectors:",
    '# steering = "VARIABLE"',
    "# steering_axes = [...]  # from: drops, aps, targets, antennas",
    "# or the angle at which each AP sees it:",
    "# target_azimuth_deg = [...]",
    '# array = "linear"  # or "circular"',
)


def describe(path: Path) -> str:
    """What the file holds, and a `[channel]` block to start from. All of it is valid TOML."""
    settings = FileChannel.model_construct(path=str(path))
    with open_channel_file(path) as file:
        notes = [f"{printable(path.name)}: {file.format_name}", *file.listing(None).split("\n")]
        block = ["[channel]", 'model = "file"', f"path = {toml_string(path.absolute().as_posix())}"]
        if is_native(file) or has_native_statistics(file):
            notes += _native_summary(file, settings).split("\n")
            block += optional_lines(file)
        else:
            name = only_array(file)
            if name is not None and not may_be_channel(file, name):
                name = None
            block += [*channel_lines(file, name, settings), *optional_lines(file), *_TARGET_LINES]
    return "\n".join([*(f"# {note}" for note in notes), "", *block])


def _native_summary(file: ChannelFile, settings: FileChannel) -> str:
    try:
        reader = Reader(file, settings)
        source = load_source(reader, realizations=1)
    except InputError as error:
        return f"It has the keys of the native layout, but cannot be run as it is:\n{error}"
    sizes, channel = source.sizes, source.arrays.get(native.CHANNEL)
    fading = "fading is drawn" if channel is None else f"realizations = {channel.shape[1]}"
    lines = [
        f"Native layout: drops = {source.available_drops}, aps = {sizes.aps}, "
        f"users = {sizes.users}, antennas = {sizes.antennas}, targets = {sizes.targets}, {fading}",
        f"It reads: {printable(', '.join(dict.fromkeys(reader.used.values())))}",
    ]
    keys = source.settings.model_dump(include=set(ChannelSettings.model_fields), exclude_unset=True)
    if keys:
        lines.append(f"It records these keys of [channel]: {keys}")
    return "\n".join([*lines, *source.notes])
