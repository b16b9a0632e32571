"""A channel file as a source of drops."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.channel_files import contents, native
from cfisac_ray.channel_files.axes import LARGEST, Arrangement
from cfisac_ray.channel_files.drops import FileSource, row_powers
from cfisac_ray.channel_files.file import open_channel_file, printable
from cfisac_ray.channel_files.notes import channel_notes, file_notes
from cfisac_ray.channel_files.reader import Reader, check_size, load_matching
from cfisac_ray.channel_files.settings import FileChannel
from cfisac_ray.channel_files.targets import read_targets
from cfisac_ray.errors import InputError
from cfisac_ray.radio import settings as limits
from cfisac_ray.radio.drop import Sizes
from cfisac_ray.radio.settings import NetworkSettings

# Wide enough for a file in single precision.
_EQUAL_TOLERANCE = 1e-6
_POOL_ADVICE = (
    ". Set network.users to have each drop draw that many of them, or list the ones to use in "
    "select = { users = [...] }"
)
_MOST = {
    "drops": contents.MAX_BYTES // contents.BYTES_PER_VALUE,
    "realizations": limits.MAX_REALIZATIONS,
    "aps": limits.MAX_APS,
    "users": limits.MAX_USERS,
    "antennas": limits.MAX_ANTENNAS,
}


def read_source(
    settings: FileChannel, realizations: int, network: NetworkSettings | None = None
) -> FileSource:
    """Read and check the whole file. It is up to the caller to log the source's `notes`.

    The file's sizes take the place of those in `network`, except that fewer users may be asked for.
    """
    with open_channel_file(Path(settings.path)) as file:
        return load_source(Reader(file, settings), realizations, network)


def load_source(
    reader: Reader, realizations: int, network: NetworkSettings | None = None
) -> FileSource:
    stored = reader.channel()
    held = stored.sizes
    users = held["users"]
    if network is not None and "users" in network.model_fields_set:
        users = min(users, network.users)
    is_pool = users < held["users"]
    for axis, most in _MOST.items():
        if axis != "users":
            check_size(stored, axis, 1, most)
        elif not is_pool:
            check_size(stored, axis, 1, most, _POOL_ADVICE if users else "")
    if realizations > held["realizations"]:
        raise InputError(
            f"realizations = {realizations}, but {stored.subject} holds "
            f"{held['realizations']} for each drop"
        )
    noise_power, max_power = reader.power("noise_power"), reader.power("max_power")
    arrays = read_targets(reader, held)
    targets = arrays.get("steering", arrays.get("azimuth_deg", np.empty(0))).shape[2]
    sizes = Sizes(held["aps"], held["antennas"], users, targets, realizations)
    _check_drop_size(stored, sizes)

    arrays["channel"] = stored.load(complex)
    norms = np.sqrt(row_powers(arrays["channel"]))
    if norms.max() < 1 / LARGEST:
        raise InputError(f"{stored.subject} holds only zeros, or values under {1 / LARGEST:g}")
    if (large_scale_gain := _large_scale_gain(reader, held)) is not None:
        arrays["large_scale_gain"] = large_scale_gain
    arrays |= _positions(reader, {**held, "targets": targets})
    reader.check_selection()
    notes = [*channel_notes(reader, stored, arrays["channel"]), *file_notes(reader)]
    return FileSource(
        settings=reader.settings,
        sizes=sizes,
        available_drops=None if is_pool and held["drops"] == 1 else held["drops"],
        arrays=arrays,
        pool=held["users"] if is_pool else None,
        notes=[f"{printable(reader.settings.path)}: {note}" for note in notes],
        noise_power=noise_power,
        max_power=max_power,
        equal_channel_gains=_all_equal(norms, axis=None),
        equal_sensing_gains=_all_equal(arrays["echo_gain"].sum(axis=-1), axis=1),
    )


def _all_equal(values: Real, axis: int | None) -> bool:
    return bool(np.all(np.ptp(values, axis=axis) <= _EQUAL_TOLERANCE * values.max(axis=axis)))


def _check_drop_size(stored: Arrangement, sizes: Sizes) -> None:
    values = sizes.realizations * sizes.aps * (sizes.users + sizes.targets) * sizes.antennas
    if values > limits.MAX_DROP_VALUES:
        raise InputError(
            f"{stored.subject} has the shape {stored.numbers.shape}, which gives {values:,} values "
            "in one drop (realizations × APs × (users + targets) × antennas); the limit is "
            f"{limits.MAX_DROP_VALUES:,}"
        )


def _large_scale_gain(reader: Reader, sizes: Mapping[str, int]) -> Real | None:
    key = "large_scale_gain"
    stored = reader.array(key, f"{key}_axes", native.AXES[key])
    if stored is None:
        return None
    gain = load_matching(stored, float, sizes, ("drops",))
    if gain.min() < 0:
        raise InputError(f"channel.{key} holds {gain.min():g}; it is a linear gain, not dB")
    return gain


def _positions(reader: Reader, sizes: Mapping[str, int]) -> dict[str, Real]:
    """By their native names: (drops or 1, nodes, 3). Empty unless the file has all four."""
    if not reader.is_native or not all(name in reader.file for name in native.POSITIONS.values()):
        return {}
    settings = reader.settings
    has_own_targets = settings.target_azimuth_deg is None and settings.steering in (
        None,
        "steering",
    )
    positions = {"target_positions": np.zeros((1, 0, 3))}
    for nodes, name in native.POSITIONS.items():
        if nodes != "targets" or has_own_targets:
            stored = reader.native_positions(name, nodes)
            positions[name] = load_matching(stored, float, {**sizes, "coordinates": 3}, ("drops",))
    return positions
