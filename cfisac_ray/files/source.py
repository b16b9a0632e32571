"""Reads and checks a whole channel file, as a source of drops."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.errors import InputError
from cfisac_ray.files.arrays import (
    ARRAYS,
    CHANNEL,
    ESTIMATE,
    EXTRAS_PREFIX,
    LARGEST,
    POSITIONS,
    SUBCARRIERS,
    USER_ANTENNAS,
    Array,
    Origin,
    normalized,
    settle_statistics,
    widest_type,
)
from cfisac_ray.files.drops import HAS_CHANNEL, FileSource, row_powers
from cfisac_ray.files.notes import notes_on
from cfisac_ray.files.reader import Reader
from cfisac_ray.files.recorded import estimates_alike, read_recorded, with_recorded
from cfisac_ray.files.settings import CONJUGATE_STEERING, FileChannel
from cfisac_ray.files.variables import open_channel_file, printable
from cfisac_ray.radio import matrices
from cfisac_ray.radio.drop import Sizes
from cfisac_ray.radio.settings import MAX_USERS, NetworkSettings

# Wide enough for a file in single precision.
_EQUAL_TOLERANCE = 1e-6


def read_source(settings: FileChannel, realizations: int, network: NetworkSettings) -> FileSource:
    """It is up to the caller to log the source's `notes`.

    The file's sizes take the place of those in `network`, except that fewer users may be asked
    for, and that gains alone need a number of antennas.
    """
    with open_channel_file(Path(settings.path)) as file:
        return load_source(Reader(file, settings), realizations, network)


def load_source(reader: Reader, realizations: int, network: NetworkSettings) -> FileSource:
    arrays = _channel_or_statistics(reader, realizations, network)
    held, settings = reader.arranger.sizes, reader.settings
    is_pool = "users" in network.model_fields_set and network.users < held["users"]
    users = network.users if is_pool else held["users"]
    if users > MAX_USERS:
        raise InputError(
            f"network.users: the file has users = {users:,}; the limit is {MAX_USERS:,}. Set the "
            "key to have each drop draw that many, or list some in select = { users = [...] }"
        )
    noise_power, max_power = reader.power("noise_power"), reader.power("max_power")

    arrays |= _targets(reader)
    arrays |= _other_statistics(reader)
    taken = {axis: np.ravel(indices).tolist() for axis, indices in settings.select.items()}
    settle_statistics(arrays, Origin("the covariance", ("drops", "aps", "users"), taken))
    powers = _link_powers(arrays)
    if powers.max() < LARGEST**-2:
        variable = reader.variable_of(reader.statistics or CHANNEL)
        raise InputError(f"{variable!r} holds only zeros, or values under {1 / LARGEST:g}")
    arrays[HAS_CHANNEL] = powers.max(axis=(1, 2, 4)) > 0
    if is_pool and (fewest := arrays[HAS_CHANNEL].sum(axis=1).min()) < users:
        raise InputError(
            f"network.users: {users} are asked for, but in one drop only {fewest} of the users "
            "have a channel"
        )

    if reader.is_exported:
        settings = _choose_exported_estimates(reader, max_power, is_pool)
        if not (network.serving_aps or network.clusters):
            reader.defaults.add("serving")
    for name in (ESTIMATE, "error_covariance", "pilots", "serving"):
        arrays |= reader.read(name)
    if ESTIMATE in arrays and CHANNEL not in arrays:
        raise InputError('channel.estimate: it needs the channel, as variable = "VARIABLE"')
    if "error_covariance" in arrays and ESTIMATE not in arrays:
        raise InputError('channel.error_covariance: it needs estimate = "VARIABLE"')
    arrays |= _positions(reader) | _extras(reader)
    reader.refuse_idle_keys()

    receivers = arrays["sensing_gain"].shape[-1] if held["targets"] else 0
    sizes = Sizes(held["aps"], held["antennas"], users, held["targets"], realizations, receivers)
    is_drawn_by_user = CHANNEL not in arrays and held[USER_ANTENNAS] == 1
    user_antennas = network.user_antennas if is_drawn_by_user else held[USER_ANTENNAS]
    source = FileSource(
        settings=settings,
        sizes=replace(sizes, user_antennas=user_antennas),
        available_drops=None if is_pool and held["drops"] == 1 else held["drops"],
        arrays=arrays,
        is_pool=is_pool,
        subcarriers=held.get(SUBCARRIERS, 1),
        noise_power=noise_power,
        max_power=max_power,
        equal_channel_gains=CHANNEL in arrays and _all_equal(np.sqrt(powers), axis=None),
        equal_sensing_gains=_all_equal(arrays["sensing_gain"].sum(axis=-1), axis=1),
    )
    notes = notes_on(source, reader, network)
    return replace(source, notes=[f"{printable(settings.path)}: {note}" for note in notes])


def _channel_or_statistics(
    reader: Reader, realizations: int, network: NetworkSettings
) -> dict[str, Any]:
    """The array that is read first, and so gives the sizes."""
    held, antennas = reader.arranger.sizes, reader.settings.antennas_per_ap
    if reader.statistics and antennas:
        held["antennas"] = antennas
        reader.used_keys.add("antennas_per_ap")
    reader.arranger.rows_per_user = _rows_per_user(reader, network.user_antennas)
    arrays = reader.read(reader.statistics or CHANNEL)
    if not arrays:
        raise InputError(
            'channel.variable: cannot tell which is the channel. Add variable = "NAME"; '
            f"`cfisac inspect` prints the other lines to add.\n{reader.file.listing()}"
        )
    if "antennas" not in held and "antennas" not in network.model_fields_set:
        raise InputError(
            "channel.antennas_per_ap: gains alone do not say how many antennas an AP has. Add "
            "antennas_per_ap = M to [channel], or antennas = M to [network]"
        )
    held.setdefault("antennas", network.antennas)
    if realizations > held.get("realizations", realizations):
        raise InputError(
            f"realizations: {realizations} are needed, but the file holds {held['realizations']} "
            "for each drop. With time.slot_us, a file needs one more than the scenario's"
        )
    return arrays


def _rows_per_user(reader: Reader, asked: int) -> int:
    """A channel with no axis for the users' antennas has them in turn on the users' axis."""
    file, axes = reader.file, reader.settings.axes
    if reader.is_exported:
        return max(int(reader.number(USER_ANTENNAS, "path")), 1) if USER_ANTENNAS in file else 1
    if asked == 1 or reader.statistics or USER_ANTENNAS in (axes or ()):
        return 1
    if axes is None and reader.is_native and (file.shape(CHANNEL) or ())[3:-1] == (asked,):
        raise InputError(
            f"channel.axes: the fourth axis of {CHANNEL!r} may be {USER_ANTENNAS}, or antennas as "
            "in the native layout, so name all five"
        )
    return asked


def _targets(reader: Reader) -> dict[str, Any]:
    """The steering vectors or the angles, and the gains of the echoes."""
    settings, held, vectors = reader.settings, reader.arranger.sizes, ARRAYS["steering"]
    has_angles = settings.target_azimuth_deg is not None
    if settings.steering_axes is None:  # nothing says that an axis of size one is meant
        vectors = vectors._replace(shared=())
    if settings.steering_norm != "unit":
        vectors = vectors._replace(rule=None)
    arrays = reader.read("target_azimuth_deg") if has_angles else reader.read("steering", vectors)
    if not held.setdefault("targets", 0):
        _refuse_overlooked_target(reader)
        steering = np.zeros((1, 1, 0, held["antennas"]), complex)
        return {"steering": steering, "sensing_gain": np.zeros((1, 1, 0, 1))}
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
    arrays |= reader.read("sensing_gain")
    if not np.size(arrays.get("sensing_gain", [])):
        raise InputError(
            "channel.sensing_gain: a target needs its ζ², and there is no default. Add "
            'sensing_gain = NUMBER (linear), a list with one per AP, or "VARIABLE"'
        )
    if has_angles:
        horizon = {"target_zenith_deg": np.full((1, 1, 1), 90.0)}
        return arrays | (reader.read("target_zenith_deg") or horizon)
    if settings.steering_norm == "unit":
        return arrays

    steering, gain = arrays["steering"], arrays["sensing_gain"]
    norms = np.linalg.norm(steering, axis=-1)
    if settings.steering_norm == "gain":
        gain = gain * norms[..., None] ** 2
        steering[norms == 0, 0] = 1  # any direction serves where the gain is zero
    elif not norms.all():
        raise InputError("channel.steering_norm: the steering has a vector of zeros")
    return {"steering": normalized(steering, norms), "sensing_gain": gain}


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


def _other_statistics(reader: Reader) -> dict[str, Any]:
    fading = ("covariance", "mean", "variance", "scatter", "row_norm")
    # An exported file's fading stands or falls as a whole. Rows of one norm need all antennas.
    if (
        reader.is_exported
        and "variance" in reader.file
        and reader.settings.covariance in (None, "covariance")
        and not ("row_norm" in reader.file and "antennas" in reader.settings.select)
    ):
        reader.defaults.update(fading)
    gain = (
        "large_scale_gain_db" if reader.variable_of("large_scale_gain_db") else "large_scale_gain"
    )
    arrays: dict[str, Any] = {}
    for name in (gain, *fading):
        if name != reader.statistics:
            arrays |= reader.read(name)
    return arrays


def _link_powers(arrays: Mapping[str, Any]) -> Real:
    """(drops, realizations or 1, N, K, U)."""
    if CHANNEL in arrays:
        return row_powers(arrays[CHANNEL])
    if "covariance" in arrays:
        return matrices.mean_diagonal(arrays["covariance"])[:, None]
    return arrays.get("large_scale_gain", arrays["variance"])[:, None]


def _choose_exported_estimates(reader: Reader, max_power: float, is_pool: bool) -> FileChannel:
    """Returns the settings that the file then runs with.

    The stored estimates are used unless the scenario asks for others. They keep the rule that made
    them only while every user and antenna that took part is there.
    """
    given, recorded = reader.settings, read_recorded(reader)
    is_whole = not is_pool and not given.select.keys() & {"users", USER_ANTENNAS, "antennas"}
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


def _positions(reader: Reader) -> dict[str, Real]:
    """Empty unless a native file has all four kinds."""
    if not reader.is_native or not all(name in reader.file for name in POSITIONS.values()):
        return {}
    reader.defaults.update(POSITIONS.values())
    settings = reader.settings
    if settings.target_azimuth_deg is not None or settings.steering not in (None, "steering"):
        reader.defaults.remove("target_positions")  # they are those of other targets
    positions = {"target_positions": np.zeros((1, 0, 3))}
    for name in POSITIONS.values():
        positions |= reader.read(name)
    return positions


def _extras(reader: Reader) -> dict[str, Any]:
    """Whole numbers and truth values keep their kind."""
    names, first = reader.settings.extras, reader.settings.extras_axes or ("drops", "aps")
    if names is None and reader.is_exported:
        names = tuple(name for name in reader.file.entries if name.startswith(EXTRAS_PREFIX))
    arrays = {}
    for name in names or ():
        numbers = reader.find(name, "extras")
        values = numbers.load()
        rest = tuple(f"axis {number}" for number in range(len(first), values.ndim))
        loaded, array = (
            replace(numbers, load=values.view),
            Array(("aps", *rest), widest_type(values)),
        )
        own_name = EXTRAS_PREFIX + name.removeprefix(EXTRAS_PREFIX)
        arrays[own_name] = reader.load(loaded, name, "extras_axes", first + rest, array)
    return arrays


def _all_equal(values: Real, axis: int | None) -> bool:
    return bool(np.all(np.ptp(values, axis=axis) <= _EQUAL_TOLERANCE * values.max(axis=axis)))
