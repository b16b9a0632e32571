"""What the names in a file suggest. This shapes advice and warnings, never what is read."""

import re

from cfisac_ray.files import native
from cfisac_ray.files.file import ChannelFile
from cfisac_ray.files.nesting import Entry

# How the name of a real part becomes that of its imaginary part.
_PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"))
_PART_LETTERS = (("r", "i"), ("i", "q"))
_PATH = re.compile(r"(n|num|multi|sub)?(path|ray|tap|cluster|mpc|delay)s?")
_CHANNEL = re.compile(r"[hg](hat|est|true|all|dl|ul|[a-z])?|.*chan.*|ch|csi|cfr|cir|coeff.*")
_GAIN = re.compile(r"gain|^beta|^lsf|largescale")
_ESTIMATE = re.compile(r"[hg](hat|est|estimated?)")
_SOMETHING_ELSE = re.compile(
    r"[wfv]|(precod|beam|codebook|weight|phase|steer|noise|pos|loc|coord|angle|cov|corr|pilot).*"
    r"|(symbol|delay|label)s?|tau|theta|phi|bf"
)


def is_path_axis(name: str) -> bool:
    return any(map(_PATH.fullmatch, _words(name)))


def real_and_imaginary(file: ChannelFile, name: str) -> tuple[str, str] | None:
    """The two real variables, one of them `name`, that look like the parts of a complex one."""
    own = file.peek(name)
    if own is None or own.is_complex:
        return None
    for entry in file.entries:
        if entry.shape == own.shape and not entry.is_complex:
            for real, imaginary in ((name, entry.name), (entry.name, name)):
                if imaginary.lower().lstrip("/") in _imaginary_names(real.lstrip("/")):
                    return real, imaginary
    return None


def likely_channels(file: ChannelFile) -> list[Entry]:
    """The arrays that could be the channel. Of a real and an imaginary part, the first."""
    arrays = [entry for entry in file.entries if entry.is_array and not entry.is_logical]
    shapes = {entry.name.lower(): entry.shape for entry in arrays if not entry.is_complex}
    imaginary_parts = {
        entry.name: other
        for entry in arrays
        for other in _imaginary_names(entry.name)
        if not entry.is_complex and shapes.get(other) == entry.shape
    }
    second_parts = set(imaginary_parts.values())
    possible = [
        entry
        for entry in arrays
        if entry.name.lower() not in second_parts
        and not _is_named_otherwise(entry.name)
        and key_for(entry.name, entry.shape or (), entry.is_complex) in (None, "estimate")
    ]
    complex_ones = [each for each in possible if each.is_complex or each.name in imaginary_parts]
    return (
        [entry for entry in complex_ones if _is_named_channel(entry.name)]
        or complex_ones
        or [entry for entry in possible if _is_named_channel(entry.name)]
    )


def may_be_channel(file: ChannelFile, name: str) -> bool:
    """Of a file's only array, which is taken for the channel unless there is reason not to."""
    numbers = file.peek(name)
    if numbers is None:
        return True
    if key_for(name, numbers.shape, numbers.is_complex) not in (None, "estimate"):
        return False
    return numbers.is_complex or not _is_named_otherwise(name)


def key_for(name: str, shape: tuple[int, ...], is_complex: bool) -> str | None:
    """The key of `[channel]`, other than `variable`, that an array seems to be meant for."""
    if name in native.NAMED_BY_KEY:
        return native.NAMED_BY_KEY[name]
    words = _words(re.split(r"[./]", name)[-1])
    joined = "".join(words)
    has_square = len(shape) >= 3 and len(set(shape)) < len(shape)
    if has_square and (name == "R" or joined.startswith(("cov", "corr"))):
        return "covariance"
    if not is_complex and _GAIN.search(joined) and "sensing" not in joined:
        return "large_scale_gain_db" if joined.endswith("db") else "large_scale_gain"
    if _ESTIMATE.fullmatch(joined):
        return "estimate"
    return "serving" if not is_complex and (name == "D" or "serv" in joined) else None


def _is_named_otherwise(name: str) -> bool:
    """Whether the name is that of something other than a channel, such as beams or positions."""
    words = _words(re.split(r"[./]", name)[-1])
    starts_as_channel = bool(words and _CHANNEL.fullmatch(words[0]))
    return not starts_as_channel and any(map(_SOMETHING_ELSE.fullmatch, words))


def _is_named_channel(name: str) -> bool:
    return any(map(_CHANNEL.fullmatch, _words(name)))


def _imaginary_names(real_name: str) -> list[str]:
    name = real_name.lower()
    names = [
        imaginary.join(pieces)
        for real, imaginary in _PART_NAMES
        if real in name
        for pieces in (name.split(real, 1), name.rsplit(real, 1))
    ]
    return names + [name[:-1] + second for first, second in _PART_LETTERS if name.endswith(first)]


def _words(name: str) -> list[str]:
    """`userPos_2` has the words user and pos."""
    return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
