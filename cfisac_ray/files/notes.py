"""Warnings about a file that runs, but perhaps not as its owner means."""

from collections.abc import Iterator

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.files import native
from cfisac_ray.files.axes import Arrangement
from cfisac_ray.files.drops import FileSource, row_powers
from cfisac_ray.files.names import is_path_axis, real_and_imaginary
from cfisac_ray.files.native import NAMED_BY_KEY
from cfisac_ray.files.reader import IMAGINARY_KEYS, Reader
from cfisac_ray.files.template import toml_string
from cfisac_ray.radio import matrices
from cfisac_ray.radio.settings import NetworkSettings

_LISTED_NAMES = 10
_UNHEARD_OF_SNR = 1e12
# Channel rows: too few say nothing about a covariance, and more only cost time.
_FEWEST_SAMPLES, _ENOUGH_SAMPLES = 20, 10_000


def notes_on(
    source: FileSource, reader: Reader, stored: Arrangement, network: NetworkSettings
) -> Iterator[str]:
    """`stored` is the channel, or else the statistics that it is drawn from."""
    arrays = source.arrays
    if native.CHANNEL in arrays:
        yield from _channel_notes(reader, stored, arrays[native.CHANNEL])
        if "covariance" in arrays and not reader.is_exported:
            channel = arrays[native.CHANNEL]
            yield from _covariance_notes(
                channel, arrays["covariance"], bool(source.settings.conjugate)
            )
    for key in ("steering", "estimate", "covariance", "error_covariance"):
        is_settled = key == "steering" and reader.settings.steering_imaginary is not None
        if key in reader.used and not is_settled and (advice := _missing_part(reader, key)):
            yield advice
    if "large_scale_gain_db" in reader.used:
        least = arrays["large_scale_gain"].min()
        if least > 1 and least * source.max_power > _UNHEARD_OF_SNR * source.noise_power:
            yield (
                "channel.large_scale_gain_db gives every link an SNR above 120 dB. If it holds "
                "path losses, change their sign"
            )
    receivers = source.sizes.receivers
    if receivers and "receive_aps" in network.model_fields_set and network.receive_aps != receivers:
        yield (
            f"network.receive_aps = {network.receive_aps} has no effect: the sensing gains give "
            f"{receivers}, by their axis of receivers"
        )
    if unused := _unused_arrays(reader):
        listed = ", ".join(map(repr, unused[:_LISTED_NAMES]))
        more = f" and {len(unused) - _LISTED_NAMES} more" if len(unused) > _LISTED_NAMES else ""
        yield f"these arrays were not used: {listed}{more}{_how_to_use(unused)}"


def _channel_notes(reader: Reader, stored: Arrangement, channel: Complex) -> Iterator[str]:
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


def _covariance_notes(channel: Complex, covariance: Complex, conjugate: bool) -> Iterator[str]:
    """Holds the first of the channels (drops, R, N, K, M) against their covariances."""
    links = channel[0, 0, ..., 0].size
    realizations = max(_ENOUGH_SAMPLES // links, 1)
    drops = max(realizations // channel.shape[1], 1)
    rows, covariance = channel[:drops, :realizations], covariance[:drops, None]
    rows = rows.conj() if conjugate else rows
    powers, traces = np.broadcast_arrays(
        row_powers(rows), matrices.mean_diagonal(covariance) * rows.shape[-1]
    )
    is_live = (powers > 0) & (traces > 0)
    if is_live.sum() < _FEWEST_SAMPLES:
        return
    offset_db = 10 * np.median(np.log10(powers[is_live]) - np.log10(traces[is_live]))
    if abs(offset_db) > 10:
        yield (
            f"the channel's power is {offset_db:+.0f} dB from what channel.covariance gives. They "
            "must be in the same units, and a covariance includes its link's gain"
        )
    # h·(R − conj R)·hᴴ has a positive mean if R is E[hᴴh], and a negative one if conj R is.
    turned = (rows[..., None, :] @ covariance.imag)[..., 0, :]
    fit = -(turned * rows.conj()).imag.sum(axis=-1)[is_live] / powers[is_live] / traces[is_live]
    if fit.mean() < -1e-6 - 4 * fit.std() / np.sqrt(fit.size):
        yield (
            "the channel fits the conjugate of channel.covariance better than it fits the "
            "covariance. Check conjugate, or swap rows and columns in covariance_axes"
        )


def _missing_part(reader: Reader, key: str) -> str | None:
    name = reader.used[key]
    parts = real_and_imaginary(reader.file, name)
    if parts is None:
        return None
    real, imaginary = parts
    remedy = "Save the two as one complex array"
    if key in IMAGINARY_KEYS:
        remedy = (
            f"To read both, give {key} = {toml_string(real)} and "
            f"{IMAGINARY_KEYS[key]} = {toml_string(imaginary)}"
        )
    other = imaginary if name == real else real
    cause = f"{name!r} is real, and is read without {other!r}, which looks like its other part"
    return f"{cause}. {remedy}"


def _unused_arrays(reader: Reader) -> list[str]:
    """In a native file, all. Any other may be a whole workspace, so only those of known names."""
    declined = {key for key, value in reader.settings if value == ""}
    passed_over = {name for name, key in NAMED_BY_KEY.items() if key in declined}
    passed_over |= declined | set(reader.used.values())
    if "variable" in declined:
        passed_over.add(native.CHANNEL)
    if reader.is_exported:  # what the scenario's own keys have taken the place of
        passed_over |= native.AXES.keys()
    known = {*NAMED_BY_KEY, *native.POSITIONS.values()}
    # Statistics that were not asked for may have been taken in place of an overlooked channel.
    is_unasked = reader.statistics and getattr(reader.settings, reader.statistics) is None
    return [
        entry.name
        for entry in reader.file.entries
        if entry.is_array
        and entry.name not in passed_over
        and (reader.is_native or is_unasked or entry.name in known)
    ]


def _how_to_use(unused: list[str]) -> str:
    advice = ""
    if keys := [f'{NAMED_BY_KEY[name]} = "{name}"' for name in unused if name in NAMED_BY_KEY]:
        advice += f". To use them, add to [channel]: {', '.join(keys)}"
    if set(unused) & set(native.POSITIONS.values()):
        advice += ". Positions are read from a native file that has all four kinds"
    return advice
