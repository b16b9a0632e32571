"""Warnings about a file that runs, but perhaps not as its owner means."""

from collections.abc import Iterator

from cfisac_ray.arrays import Complex
from cfisac_ray.channel_files import native
from cfisac_ray.channel_files.axes import Arrangement
from cfisac_ray.channel_files.names import is_path_axis, real_and_imaginary
from cfisac_ray.channel_files.reader import IMAGINARY_KEYS, Reader
from cfisac_ray.channel_files.template import toml_string

_LISTED_NAMES = 10


def channel_notes(reader: Reader, stored: Arrangement, channel: Complex) -> Iterator[str]:
    for axis, indices in stored.select.items():
        if is_path_axis(axis) and axis not in stored.summed and stored.stored[axis] > 1:
            yield (
                f"channel.select.{axis} keeps only entry {indices[0]} of {stored.stored[axis]}. "
                f'If they are the paths of one channel, give sum_axes = ["{axis}"] instead'
            )
    if reader.settings.imaginary is not None or channel.imag.any():
        return
    if advice := _missing_part(reader, "variable"):
        yield advice
    elif channel.real.min() >= 0 or channel.real.max() <= 0:
        yield (
            f"{stored.subject} is real and of one sign, and is read as amplitudes, with no phase "
            "and no fading. If it holds mean gains, name it as large_scale_gain (linear) or "
            'large_scale_gain_db in place of variable. If it is the channel, add imaginary = ""'
        )
    else:
        yield (
            f"{stored.subject} is real. If its imaginary part is stored apart, add imaginary = "
            '"VARIABLE" or name an axis real_imag. If it has none, add imaginary = ""'
        )


def file_notes(reader: Reader) -> Iterator[str]:
    """For when all has been read."""
    is_open = "steering" in reader.used and reader.settings.steering_imaginary is None
    if is_open and (advice := _missing_part(reader, "steering")):
        yield advice
    if unused := _unused_arrays(reader):
        listed = ", ".join(map(repr, unused[:_LISTED_NAMES]))
        more = f" and {len(unused) - _LISTED_NAMES} more" if len(unused) > _LISTED_NAMES else ""
        yield f"these arrays were not used: {listed}{more}{_how_to_use(unused)}"


def _missing_part(reader: Reader, key: str) -> str | None:
    name = reader.used[key]
    parts = real_and_imaginary(reader.file, name)
    if parts is None:
        return None
    real, imaginary = parts
    return (
        f"{name!r} is real, and is read without {imaginary if name == real else real!r}, which "
        f"looks like its other part. To read both, give {key} = {toml_string(real)} and "
        f"{IMAGINARY_KEYS[key]} = {toml_string(imaginary)}"
    )


def _unused_arrays(reader: Reader) -> list[str]:
    """In a native file, all. Any other may be a whole workspace, so only those of known names."""
    declined = {key for key, value in reader.settings if value == ""}
    passed_over = declined | set(reader.used.values())
    return [
        entry.name
        for entry in reader.file.entries
        if entry.is_array
        and entry.name not in passed_over
        and (reader.is_native or entry.name in native.POSITIONS.values())
    ]


def _how_to_use(unused: list[str]) -> str:
    if set(unused) & set(native.POSITIONS.values()):
        return ". Positions are read from a native file that has all four kinds"
    return ""
