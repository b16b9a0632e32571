"""Warnings about a file that runs, but perhaps not as its owner means."""

import re
from collections.abc import Iterator

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.files.arrays import ARRAYS, CHANNEL, ESTIMATE, POSITIONS
from cfisac_ray.files.drops import HAS_CHANNEL, FileSource, row_powers
from cfisac_ray.files.reader import IMAGINARY_KEYS, KEYS, Reader
from cfisac_ray.radio import matrices
from cfisac_ray.radio.settings import NetworkSettings

# The arrays that are read only if a scenario names them.
_NAMED_ONLY = (ESTIMATE, "covariance", "error_covariance", "serving", "large_scale_gain_db")
_PATHS = re.compile(r"(?<![a-z])(n|num|multi|sub)?(path|ray|tap|cluster|mpc|delay)s?(?![a-z])")
_UNHEARD_OF_SNR = 1e12
# Channel rows: too few say nothing about a covariance, and more only cost time.
_FEWEST_SAMPLES, _ENOUGH_SAMPLES = 20, 10_000


def notes_on(source: FileSource, reader: Reader, network: NetworkSettings) -> Iterator[str]:
    arrays = source.arrays
    if CHANNEL in arrays:
        yield from _channel_notes(reader)
        if "covariance" in arrays and not reader.is_exported:
            conjugate = bool(source.settings.conjugate)
            yield from _covariance_notes(arrays[CHANNEL], arrays["covariance"], conjugate)
    for name in (CHANNEL, "steering", ESTIMATE, "covariance", "error_covariance"):
        if name in arrays and not arrays[name].imag.any():
            yield from _notes_on_real(reader, name)
    if blocked := np.count_nonzero(~arrays[HAS_CHANNEL]):
        outcome = (
            "They are not drawn, so the scores are those of the other users"
            if source.is_pool
            else "Their SINR is −∞ dB. To leave them out, use select, or a smaller network.users"
        )
        total = arrays[HAS_CHANNEL].size
        yield f"{blocked:,} of the {total:,} users have no channel from any AP. {outcome}"
    if reader.variable_of("large_scale_gain_db"):
        least = arrays["large_scale_gain"].min()
        if least > 1 and least * source.max_power > _UNHEARD_OF_SNR * source.noise_power:
            yield (
                "channel.large_scale_gain_db gives every link an SNR above 120 dB. If it holds "
                "path losses, change their sign"
            )
    antennas, users = reader.arranger.rows_per_user, reader.arranger.sizes["users"]
    is_confirmed = "users" in network.model_fields_set and network.users == users
    if antennas > 1 and not reader.is_exported and not is_confirmed:
        yield (
            f"the channel has no axis user_antennas, so each {antennas} entries in turn of its "
            f"users' axis are one user's antennas. If that is meant, set network.users = {users}"
        )
    receivers = source.sizes.receivers
    is_given = "receive_aps" in network.model_fields_set
    if receivers and is_given and network.receive_aps not in (receivers, "all"):
        yield (
            f"network.receive_aps = {network.receive_aps} has no effect: the sensing gains give "
            f"{receivers}, by their axis of receivers"
        )
    if unused := _unused_arrays(reader):
        keys = [f'{KEYS[name][0]} = "{name}"' for name in unused if name in _NAMED_ONLY]
        advice = f". To use them, add to [channel]: {', '.join(keys)}" if keys else ""
        yield f"these arrays were not used: {_listed(unused)}{advice}"


def _channel_notes(reader: Reader) -> Iterator[str]:
    for axis, size in reader.arranger.extents.items():
        if _PATHS.search(axis) and axis not in (reader.settings.sum_axes or ()) and size > 1:
            yield (
                f"channel.select.{axis} keeps only one entry of {size}. If they are the paths of "
                f'one channel, give sum_axes = ["{axis}"] instead'
            )
    variable = reader.variable_of(CHANNEL)
    names = reader.file.names_in(variable)
    if isinstance(variable, str) and len({re.sub(r"\d+", "0", name) for name in names}) > 1:
        yield (
            f"{variable!r} stacks {_listed(names)}, which differ in more than a number. If "
            "those are the right ones, in the right order, give them as a list"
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


def _notes_on_real(reader: Reader, name: str) -> Iterator[str]:
    """A channel is seldom real. Other arrays may be, unless one of their shape is left unread."""
    variable, key = reader.variable_of(name), IMAGINARY_KEYS.get(KEYS[name][0])
    if variable is None or (key and getattr(reader.settings, key) is not None):
        return
    shape = reader.file.shape(reader.file.names_in(variable)[0])
    unread = reader.file.arrays.keys() - reader.used
    others = sorted(each for each in unread if reader.file.shape(each) == shape)
    remedy = f'add {key} = "VARIABLE", or else {key} = ""' if key else "save one complex array"
    if name == CHANNEL:
        remedy += ". If it holds mean gains, name it as large_scale_gain or large_scale_gain_db"
    if name == CHANNEL or (others and not reader.is_exported):
        beside = f", and is read without {_listed(others)}, of the same shape" if others else ""
        yield f"{variable!r} is real{beside}. If its imaginary part is stored apart, {remedy}"


def _unused_arrays(reader: Reader) -> list[str]:
    """In a native file, all. Any other may be a whole workspace, so only those of known names."""
    passed_over = {name for name, (key, _) in KEYS.items() if getattr(reader.settings, key) == ""}
    passed_over |= reader.used
    if reader.is_exported:  # what the scenario's own keys have taken the place of
        passed_over |= ARRAYS.keys()
    known = {*_NAMED_ONLY, *POSITIONS.values()}
    # Statistics that were not asked for may have been taken in place of an overlooked channel.
    is_unasked = reader.statistics and getattr(reader.settings, reader.statistics) is None
    return [
        name
        for name in reader.file.arrays
        if name not in passed_over and (reader.is_native or is_unasked or name in known)
    ]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - 10} more" if len(names) > 10 else ""
    return ", ".join(map(repr, names[:10])) + more
