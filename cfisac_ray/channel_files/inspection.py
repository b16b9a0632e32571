"""What `cfisac inspect` prints."""

from pathlib import Path

from cfisac_ray.channel_files.file import ChannelFile, open_channel_file, printable
from cfisac_ray.channel_files.names import is_named_otherwise
from cfisac_ray.channel_files.reader import Reader
from cfisac_ray.channel_files.settings import FileChannel
from cfisac_ray.channel_files.source import load_source
from cfisac_ray.channel_files.template import channel_lines, is_native, only_array, toml_string
from cfisac_ray.errors import InputError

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
        if is_native(file):
            notes += _native_summary(file, settings).split("\n")
        else:
            name = only_array(file)
            if name is not None and is_named_otherwise(name) and not _is_complex(file, name):
                name = None
            block += [*channel_lines(file, name, settings), *_TARGET_LINES]
    return "\n".join([*(f"# {note}" for note in notes), "", *block])


def _is_complex(file: ChannelFile, name: str) -> bool:
    return any(entry.is_complex for entry in file.entries if entry.name == name)


def _native_summary(file: ChannelFile, settings: FileChannel) -> str:
    try:
        source = load_source(Reader(file, settings), realizations=1)
    except InputError as error:
        return f"It has the keys of the native layout, but cannot be run as it is:\n{error}"
    sizes = source.sizes
    summary = (
        f"Native layout: drops = {source.available_drops}, aps = {sizes.aps}, "
        f"users = {sizes.users}, antennas = {sizes.antennas}, targets = {sizes.targets}, "
        f"realizations = {source.arrays['channel'].shape[1]}"
    )
    return "\n".join([summary, *source.notes])
