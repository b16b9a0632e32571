"""Reads and checks a whole channel file, as a source of drops."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cfisac_ray.arrays import Booleans, Real
from cfisac_ray.errors import InputError
from cfisac_ray.files.arrays import (
    ARRAYS,
    CHANNEL,
    ESTIMATE,
    EXTRAS_PREFIX,
    LARGEST,
    POSITIONS,
    Array,
    Origin,
    axis_sizes,
    normalized,
    settle_statistics,
    widest_type,
)
from cfisac_ray.files.axes import Arrangement
from cfisac_ray.files.drops import HAS_CHANNEL, FileSource, row_powers
from cfisac_ray.files.notes import notes_on
from cfisac_ray.files.reader import Reader, load
from cfisac_ray.files.recorded import estimates_alike, read_recorded, with_recorded
from cfisac_ray.files.settings import CONJUGATE_STEERING, FileChannel
from cfisac_ray.files.variables import open_channel_file, printable
from cfisac_ray.radio import matrices
from cfisac_ray.radio import settings as limits
from cfisac_ray.radio.drop import Sizes
from cfisac_ray.radio.settings import NetworkSettings

AxisSizes = Mapping[str, int]

# Wide enough for a file in single precision.
_EQUAL_TOLERANCE = 1e-6
_MOST = {
    "realizations": limits.MAX_REALIZATIONS,
    "aps": limits.MAX_APS,
    "antennas": limits.MAX_ANTENNAS,
    "rows": limits.MAX_ANTENNAS,
    "targets": limits.MAX_TARGETS,
    "receivers": limits.MAX_RECEIVERS,
}


class TooFewRealizations(InputError):
    """The file holds fewer realizations of each drop than were asked for."""


def read_source(settings: FileChannel, realizations: int, network: NetworkSettings) -> FileSource:
    """It is up to the caller to log the source's `notes`.

    The file's sizes take the place of those in `network`, except that fewer users may be asked
    for, and that gains alone need a number of antennas.
    """
    with open_channel_file(Path(settings.path)) as file:
        return load_source(Reader(file, settings), realizations, network)


def load_source(reader: Reader, realizations: int, network: NetworkSettings) -> FileSource:
    stored = reader.arrange(reader.statistics or CHANNEL)
    if stored is None:
        raise reader.missing("channel.variable: cannot tell which is the channel")
    held = _held_sizes(reader, stored, realizations, network)
    users = _users_in_a_drop(stored, network)
    is_pool = users < held["users"]
    noise_power, max_power = reader.power("noise_power"), reader.power("max_power")

    arrays = _targets(reader, held)
    targets = arrays["steering" if "steering" in arrays else "target_azimuth_deg"].shape[2]
    receivers = arrays["sensing_gain"].shape[-1] if targets else 0
    arrays |= reader.read(CHANNEL, held)
    arrays |= _statistics(reader, held)
    settle_statistics(arrays, Origin("", ("drops", "aps", "users"), stored.select))
    powers = _link_powers(arrays)
    arrays[HAS_CHANNEL] = _users_with_a_channel(stored, powers, users if is_pool else 0)

    settings = reader.settings
    if reader.is_exported:
        settings = _choose_exported_estimates(reader, max_power, is_pool)
        if not (network.serving_aps or network.clusters):
            reader.defaults.add("serving")
    for name in (ESTIMATE, "error_covariance", "pilots", "serving"):
        arrays |= reader.read(name, held)
    if "error_covariance" in arrays and ESTIMATE not in arrays:
        raise InputError('channel.error_covariance: it needs estimate = "VARIABLE"')
    arrays |= _positions(reader, {**held, "targets": targets})
    arrays |= _extras(reader, held)
    reader.refuse_idle_keys()

    source = FileSource(
        settings=settings,
        sizes=Sizes(held["aps"], held["antennas"], users, targets, realizations, receivers),
        available_drops=None if is_pool and held["drops"] == 1 else held["drops"],
        arrays=arrays,
        pool=held["users"] if is_pool else None,
        noise_power=noise_power,
        max_power=max_power,
        equal_channel_gains=CHANNEL in arrays and _all_equal(np.sqrt(powers), axis=None),
        equal_sensing_gains=_all_equal(arrays["sensing_gain"].sum(axis=-1), axis=1),
    )
    notes = notes_on(source, reader, stored, network)
    return replace(source, notes=[f"{printable(settings.path)}: {note}" for note in notes])


def _held_sizes(
    reader: Reader, stored: Arrangement, realizations: int, network: NetworkSettings
) -> dict[str, int]:
    _check_sizes(stored)
    held, given = stored.sizes, reader.settings.antennas_per_ap
    if not reader.statistics:
        if realizations > held["realizations"]:
            raise TooFewRealizations(
                f"realizations = {realizations}, but {stored.subject} holds "
                f"{held['realizations']} for each drop"
            )
        return axis_sizes(**held)
    for key in ("imaginary", "estimate", "sum_axes"):
        if getattr(reader.settings, key):
            raise InputError(f'channel.{key}: it needs the channel, as variable = "VARIABLE"')
    if "rows" in held and given not in (None, held["rows"]):
        raise InputError(
            f"channel.antennas_per_ap: {given} given, but the covariances have {held['rows']}"
        )
    if "rows" not in held and given is None and "antennas" not in network.model_fields_set:
        raise InputError(
            "channel.antennas_per_ap: gains alone do not say how many antennas an AP has. Add "
            "antennas_per_ap = M to [channel], or antennas = M to [network]"
        )
    return axis_sizes(**held, antennas=held.get("rows") or given or network.antennas)


def _check_sizes(stored: Arrangement) -> None:
    for axis, size in stored.sizes.items():
        if not 1 <= size <= _MOST.get(axis, size):
            rule = f"the limit is {_MOST[axis]:,}" if size else "it needs at least one"
            raise InputError(
                f"{stored.subject} has the shape {stored.numbers.shape}, which gives "
                f"{axis} = {size:,}; {rule}"
            )


def _users_in_a_drop(stored: Arrangement, network: NetworkSettings) -> int:
    held = stored.sizes["users"]
    if "users" in network.model_fields_set and network.users < held:
        return network.users
    if held > limits.MAX_USERS:
        raise InputError(
            f"{stored.subject} has the shape {stored.numbers.shape}, which gives users = {held:,}; "
            f"the limit is {limits.MAX_USERS:,}. Set network.users to have each drop draw that "
            "many of them, or list the ones to use in select = { users = [...] }"
        )
    return held


def _targets(reader: Reader, sizes: AxisSizes) -> dict[str, Any]:
    """The steering vectors or the angles, and the gains of the echoes."""
    settings = reader.settings
    has_angles = settings.target_azimuth_deg is not None
    stored = reader.arrange("target_azimuth_deg" if has_angles else "steering")
    if stored is None or not stored.sizes["targets"]:
        _refuse_overlooked_target(reader)
        steering = np.zeros((1, 1, 0, sizes["antennas"]), complex)
        return {"steering": steering, "sensing_gain": np.zeros((1, 1, 0, 1))}
    _check_sizes(stored)
    if settings.conjugate is None and not reader.is_native and not reader.statistics:
        raise InputError(
            "channel.conjugate: with a target, the channel's convention changes the results. Add "
            "conjugate = true if your users receive hᴴw, or conjugate = false if they receive hw"
        )
    if has_angles and settings.conjugate_steering is None:
        raise InputError(
            "channel.conjugate_steering: it is required with angles, since the wrong value "
            f"mirrors the target. {CONJUGATE_STEERING}"
        )

    sizes = {**sizes, "targets": stored.sizes["targets"]}
    stored_gain = reader.arrange("sensing_gain")
    if stored_gain is None:
        raise InputError(
            "channel.sensing_gain: a target needs its ζ², and there is no default. Add "
            'sensing_gain = NUMBER (linear), a list with one per AP, or "VARIABLE"'
        )
    _check_sizes(stored_gain)
    gain = load(stored_gain, ARRAYS["sensing_gain"], sizes)
    if not has_angles:
        return _steering(settings, stored, gain, sizes)
    arrays = {"sensing_gain": gain, "target_zenith_deg": np.full((1, 1, 1), 90.0)}
    return (
        arrays | reader.read("target_azimuth_deg", sizes) | reader.read("target_zenith_deg", sizes)
    )


def _steering(
    settings: FileChannel, stored: Arrangement, gain: Real, sizes: AxisSizes
) -> dict[str, Any]:
    """The vectors at unit norm, and ζ² with any factor that their stored norms stand for."""
    array = ARRAYS["steering"]
    if settings.steering_axes is None:  # nothing says that an axis of size one is meant
        array = array._replace(shared=())
    if settings.steering_norm == "unit":
        return {"steering": load(stored, array, sizes), "sensing_gain": gain}
    vectors = load(stored, array._replace(rule=None), sizes)
    norms = np.linalg.norm(vectors, axis=-1)
    if settings.steering_norm == "gain":
        gain = gain * norms[..., None] ** 2
        vectors[norms == 0, 0] = 1  # any direction serves where the gain is zero
    elif not norms.all():
        raise InputError(f"channel.steering_norm: {stored.subject} has a vector of zeros")
    return {"steering": normalized(vectors, norms), "sensing_gain": gain}


def _refuse_overlooked_target(reader: Reader) -> None:
    """With no target the users get all the power, which changes every score."""
    settings = reader.settings
    if settings.sensing_gain is not None and settings.steering != "":
        raise InputError(
            "channel.sensing_gain: there is no target. Add steering or target_azimuth_deg"
        )
    if settings.steering is None and "steering" not in reader.file:
        for name in reader.file.entries:
            if "steer" in name.lower() or name.lower() == "sensing_gain":
                raise InputError(
                    f"channel.steering: the file has {name!r}, but no variable 'steering'. Name "
                    'the one with the steering vectors, or add steering = "" for no target'
                )


def _statistics(reader: Reader, sizes: AxisSizes) -> dict[str, Any]:
    fading = ("covariance", "mean", "variance", "scatter", "row_norm")
    # An exported file's fading stands or falls as a whole. Rows of one norm need all antennas.
    if (
        reader.is_exported
        and "variance" in reader.file
        and reader.settings.covariance in (None, "covariance")
        and not ("row_norm" in reader.file and "antennas" in reader.settings.select)
    ):
        reader.defaults.update(fading)
    arrays = reader.read("large_scale_gain_db", sizes) or reader.read("large_scale_gain", sizes)
    for name in fading:
        arrays |= reader.read(name, sizes)
    return arrays


def _link_powers(arrays: Mapping[str, Any]) -> Real:
    """(drops, realizations or 1, N, K)."""
    if CHANNEL in arrays:
        return row_powers(arrays[CHANNEL])
    if "covariance" in arrays:
        return matrices.mean_diagonal(arrays["covariance"])[:, None]
    return arrays.get("large_scale_gain", arrays["variance"])[:, None]


def _users_with_a_channel(stored: Arrangement, powers: Real, drawn: int) -> Booleans:
    """(drops, K). Each drop of a pool needs `drawn` of them."""
    if powers.max() < LARGEST**-2:
        raise InputError(f"{stored.subject} holds only zeros, or values under {1 / LARGEST:g}")
    has_channel = powers.max(axis=(1, 2)) > 0
    counts = has_channel.sum(axis=1)
    if counts.min() < drawn:
        raise InputError(
            f"network.users: {drawn} are asked for, but only {counts.min()} of the users in "
            f"{stored.subject} have a channel{stored.origin.at([int(counts.argmin())])}"
        )
    return has_channel


def _choose_exported_estimates(reader: Reader, max_power: float, is_pool: bool) -> FileChannel:
    """Returns the settings that the file then runs with.

    The stored estimates are used unless the scenario asks for others. They keep the rule that made
    them only while every user and antenna that took part is there.
    """
    given, recorded = reader.settings, read_recorded(reader)
    is_whole = not is_pool and not given.select.keys() & {"users", "antennas"}
    has_fading = not recorded.pilots or given.covariance is None
    keeps_rule = is_whole and has_fading and given.estimate is None and not reader.statistics
    settings = with_recorded(given, recorded, estimates=keeps_rule)
    if keeps_rule and estimates_alike(settings, recorded, max_power):
        reader.defaults |= {ESTIMATE, "pilots"}
        return settings
    if not given.model_fields_set & {"csi_nmse_db", "pilots"} and not reader.statistics:
        reader.defaults.add(ESTIMATE)
    if reader.variable_of(ESTIMATE) == ESTIMATE:
        reader.defaults.add("error_covariance")
    return settings


def _positions(reader: Reader, sizes: AxisSizes) -> dict[str, Real]:
    """Empty unless a native file has all four kinds."""
    if not reader.is_native or not all(name in reader.file for name in POSITIONS.values()):
        return {}
    reader.defaults.update(POSITIONS.values())
    settings = reader.settings
    if settings.target_azimuth_deg is not None or settings.steering not in (None, "steering"):
        reader.defaults.remove("target_positions")  # they are those of other targets
    positions = {"target_positions": np.zeros((1, 0, 3))}
    for name in POSITIONS.values():
        positions |= reader.read(name, sizes)
    return positions


def _extras(reader: Reader, sizes: AxisSizes) -> dict[str, Any]:
    """Whole numbers and truth values keep their kind."""
    names, first = reader.settings.extras, reader.settings.extras_axes or ("drops", "aps")
    if names is None and reader.is_exported:
        names = tuple(name for name in reader.file.entries if name.startswith(EXTRAS_PREFIX))
    if reader.settings.extras_axes is not None and not names:
        raise InputError('channel.extras_axes: it needs extras = ["VARIABLE"]')
    arrays = {}
    for name in names or ():
        numbers = reader.find(name, "extras")
        values = numbers.load()
        rest = tuple(f"axis {number}" for number in range(len(first), values.ndim))
        loaded, order = replace(numbers, load=values.view), ("drops", "aps", *rest)
        stored = reader.arranger.arrange(loaded, repr(name), "extras_axes", first + rest, order)
        own_name = EXTRAS_PREFIX + name.removeprefix(EXTRAS_PREFIX)
        arrays[own_name] = load(stored, Array(order[1:], widest_type(values)), sizes)
    return arrays


def _all_equal(values: Real, axis: int | None) -> bool:
    return bool(np.all(np.ptp(values, axis=axis) <= _EQUAL_TOLERANCE * values.max(axis=axis)))
