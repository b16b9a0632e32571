"""A channel file as a source of drops."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.errors import InputError
from cfisac_ray.files import contents, native, optional_arrays
from cfisac_ray.files.axes import LARGEST, Arrangement
from cfisac_ray.files.drops import FileSource, row_powers
from cfisac_ray.files.file import open_channel_file, printable
from cfisac_ray.files.notes import notes_on
from cfisac_ray.files.reader import Reader, check_size
from cfisac_ray.files.recorded import estimates_alike, read_recorded, with_recorded
from cfisac_ray.files.settings import FileChannel
from cfisac_ray.files.targets import read_targets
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
    "antennas": limits.MAX_ANTENNAS,
    "rows": limits.MAX_ANTENNAS,
}


class TooFewRealizations(InputError):
    """The file holds fewer realizations of each drop than were asked for."""


def read_source(
    settings: FileChannel, realizations: int, network: NetworkSettings | None = None
) -> FileSource:
    """Read and check the whole file. It is up to the caller to log the source's `notes`.

    The file's sizes take the place of those in `network`, except that fewer users may be asked
    for, and that gains alone need a number of antennas.
    """
    with open_channel_file(Path(settings.path)) as file:
        return load_source(Reader(file, settings), realizations, network)


def load_source(
    reader: Reader, realizations: int, network: NetworkSettings | None = None
) -> FileSource:
    network = network or NetworkSettings()
    stored = reader.array(reader.statistics) if reader.statistics else reader.channel()
    assert stored is not None
    held = _held_sizes(reader, stored, realizations, network)
    users = _users_in_a_drop(stored, network)
    is_pool = users < held["users"]
    noise_power, max_power = reader.power("noise_power"), reader.power("max_power")
    arrays = read_targets(reader, held)
    targets = arrays["steering" if "steering" in arrays else "azimuth_deg"].shape[2]
    receivers = arrays["sensing_gain"].shape[-1] if targets else 0
    sizes = Sizes(held["aps"], held["antennas"], users, targets, realizations, receivers)
    _check_drop_size(stored, sizes)

    equal_channel_gains = False
    if not reader.statistics:
        arrays[native.CHANNEL] = stored.load(complex)
        norms = np.sqrt(row_powers(arrays[native.CHANNEL]))
        _refuse_zeros(stored, norms)
        equal_channel_gains = _all_equal(norms, axis=None)
    arrays |= optional_arrays.read_statistics(reader, held)
    if reader.statistics:
        _refuse_zeros(stored, np.abs(arrays.get("covariance", arrays.get("variance", 0))))

    settings = reader.settings
    if reader.is_exported:
        settings, pilots = _exported_estimates(reader, held, max_power, is_pool)
        arrays |= pilots
        if not (network.serving_aps or network.clusters):
            reader.read_by_default("serving", "serving")
    arrays |= optional_arrays.read_estimate(reader, held)
    arrays |= optional_arrays.read_serving(reader, held)
    arrays |= optional_arrays.read_positions(reader, {**held, "targets": targets})
    arrays |= optional_arrays.read_extras(reader, held)
    reader.check_selection()

    source = FileSource(
        settings=settings,
        sizes=sizes,
        available_drops=None if is_pool and held["drops"] == 1 else held["drops"],
        arrays=arrays,
        pool=held["users"] if is_pool else None,
        noise_power=noise_power,
        max_power=max_power,
        equal_channel_gains=equal_channel_gains,
        equal_sensing_gains=_all_equal(arrays["sensing_gain"].sum(axis=-1), axis=1),
    )
    notes = notes_on(source, reader, stored, network)
    return replace(source, notes=[f"{printable(settings.path)}: {note}" for note in notes])


def _held_sizes(
    reader: Reader, stored: Arrangement, realizations: int, network: NetworkSettings
) -> dict[str, int]:
    """The checked sizes of the axes that a channel has, all but the users."""
    held = stored.sizes
    for axis, most in _MOST.items():
        if axis in held:
            check_size(stored, axis, 1, most)
    if reader.statistics:
        return held | {"realizations": realizations, "antennas": _antennas(reader, held, network)}
    if realizations > held["realizations"]:
        raise TooFewRealizations(
            f"realizations = {realizations}, but {stored.subject} holds "
            f"{held['realizations']} for each drop"
        )
    return held


def _antennas(reader: Reader, held: Mapping[str, int], network: NetworkSettings) -> int:
    """Of each AP, where the file has statistics alone."""
    given = reader.settings.antennas_per_ap
    if "rows" in held:
        if given not in (None, held["rows"]):
            raise InputError(
                f"channel.antennas_per_ap: {given} given, but the covariances have {held['rows']}"
            )
        return held["rows"]
    if given is None and "antennas" not in network.model_fields_set:
        raise InputError(
            "channel.antennas_per_ap: gains alone do not say how many antennas an AP has. Add "
            "antennas_per_ap = M to [channel], or antennas = M to [network]"
        )
    return given or network.antennas


def _users_in_a_drop(stored: Arrangement, network: NetworkSettings) -> int:
    held = stored.sizes["users"]
    if "users" in network.model_fields_set and network.users < held:
        return network.users
    check_size(stored, "users", 1, limits.MAX_USERS, _POOL_ADVICE if held else "")
    return held


def _exported_estimates(
    reader: Reader, held: Mapping[str, int], max_power: float, is_pool: bool
) -> tuple[FileChannel, dict[str, Real]]:
    """Decides which estimates an exported file runs with. Returns the settings, and any pilots.

    The stored estimates are used unless the scenario asks for others. They keep the rule that made
    them only while every user and antenna that took part is there.
    """
    given, recorded = reader.settings, read_recorded(reader)
    is_whole = not is_pool and not given.select.keys() & {"users", "antennas"}
    has_fading = not recorded.pilots or given.covariance is None
    keeps_rule = is_whole and has_fading and given.estimate is None and not reader.statistics
    settings = with_recorded(given, recorded, estimates=keeps_rule)
    if keeps_rule and estimates_alike(settings, recorded, max_power):
        reader.read_by_default("estimate", native.ESTIMATE)
        count = settings.pilots.length if settings.pilots else held["users"]
        return settings, optional_arrays.read_pilots(reader, held, count)
    if not given.model_fields_set & {"csi_nmse_db", "pilots"} and not reader.statistics:
        reader.read_by_default("estimate", native.ESTIMATE)
    if reader.variable_for("estimate") == native.ESTIMATE:
        reader.read_by_default("error_covariance", "error_covariance")
    return settings, {}


def _refuse_zeros(stored: Arrangement, magnitudes: Real) -> None:
    if magnitudes.max() < 1 / LARGEST:
        raise InputError(f"{stored.subject} holds only zeros, or values under {1 / LARGEST:g}")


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
