"""A channel file as a source of drops."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.channel_files import contents, native
from cfisac_ray.channel_files.axes import LARGEST, Arrangement
from cfisac_ray.channel_files.file import open_channel_file
from cfisac_ray.channel_files.reader import Reader, check_size, load_matching, of_drop
from cfisac_ray.channel_files.settings import FileChannel
from cfisac_ray.channel_files.targets import read_targets
from cfisac_ray.errors import InputError
from cfisac_ray.radio import settings as limits
from cfisac_ray.radio.drop import Drop, Positions, Sizes

# Wide enough for a file in single precision.
_EQUAL_TOLERANCE = 1e-6
_MOST = {
    "drops": contents.MAX_BYTES // contents.BYTES_PER_VALUE,
    "realizations": limits.MAX_REALIZATIONS,
    "aps": limits.MAX_APS,
    "users": limits.MAX_USERS,
    "antennas": limits.MAX_ANTENNAS,
}


class FileSource:
    """Holds the file's checked values in memory, so a later change to the file changes nothing."""

    def __init__(self, reader: Reader, realizations: int) -> None:
        stored = reader.channel()
        sizes = stored.sizes
        for axis, most in _MOST.items():
            check_size(stored, axis, 1, most)
        if realizations > sizes["realizations"]:
            raise InputError(
                f"realizations = {realizations}, but {stored.subject} holds "
                f"{sizes['realizations']} for each drop"
            )
        self._settings = reader.settings
        self._noise_power = reader.power("noise_power")
        self._max_power = reader.power("max_power")
        self._targets = read_targets(reader, sizes)
        targets = self._targets.directions.count
        self.sizes = Sizes(sizes["aps"], sizes["antennas"], sizes["users"], targets, realizations)
        self.available_drops: int | None = sizes["drops"]
        self.available_realizations = sizes["realizations"]
        _check_drop_size(stored, self.sizes)

        self._channel = stored.load(complex)
        norms = np.sqrt(_row_powers(self._channel))
        if norms.max() < 1 / LARGEST:
            raise InputError(f"{stored.subject} holds only zeros, or values under {1 / LARGEST:g}")
        self.equal_channel_gains = _all_equal(norms, axis=None)
        self.equal_sensing_gains = _all_equal(self._targets.echo_gain.sum(axis=-1), axis=1)
        self._large_scale_gain = _large_scale_gain(reader, sizes)
        self._positions = _positions(reader, {**sizes, "targets": targets})

    def drop(self, seed: int, index: int) -> Drop:
        """The file's drop `index`, whatever the seed."""
        if not 0 <= index < len(self._channel):
            raise InputError(
                f"{self._settings.path}: drops: the file holds {len(self._channel)}, so there is "
                f"no drop {index} (counted from 0)"
            )
        sizes, channel = self.sizes, self._channel[index]
        links = (sizes.aps, sizes.targets)
        steering = np.broadcast_to(
            self._targets.directions.steering(index), (*links, sizes.antennas)
        )
        echo_gain = of_drop(self._targets.echo_gain, index)
        if self._large_scale_gain is None:
            # Over all the file's realizations, so that using fewer of them changes no other number.
            large_scale_gain = _row_powers(channel).mean(axis=0) / sizes.antennas
        else:
            large_scale_gain = _own_copy(of_drop(self._large_scale_gain, index))
        positions = {
            nodes: _own_copy(of_drop(rows, index)) for nodes, rows in self._positions.items()
        }
        return Drop(
            channel=_own_copy(channel[: sizes.realizations], bool(self._settings.conjugate)),
            steering=_own_copy(steering, self._settings.conjugate_steering),
            echo_gain=_own_copy(np.broadcast_to(echo_gain, (*links, echo_gain.shape[-1]))),
            large_scale_gain=large_scale_gain,
            noise_power=self._noise_power,
            max_power=self._max_power,
            positions=Positions(**positions) if positions else None,
        )


def read_source(settings: FileChannel, realizations: int) -> FileSource:
    with open_channel_file(Path(settings.path)) as file:
        return FileSource(Reader(file, settings), realizations)


def _own_copy(values: Complex, conjugate: bool = False) -> Complex:
    # Adding zero turns -0.0, which conjugation makes and some formats lose, into 0.0.
    return np.add(values.conj() if conjugate else values, 0.0, order="C")


def _row_powers(rows: Complex) -> Real:
    return (rows.real**2 + rows.imag**2).sum(axis=-1)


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
    """By the field of `Positions`: (drops or 1, nodes, 3). Empty unless the file has all four."""
    if not reader.is_native or not all(name in reader.file for name in native.POSITIONS.values()):
        return {}
    settings = reader.settings
    has_own_targets = settings.target_azimuth_deg is None and settings.steering in (
        None,
        "steering",
    )
    positions = {"targets": np.zeros((1, 0, 3))}
    for nodes, name in native.POSITIONS.items():
        if nodes != "targets" or has_own_targets:
            stored = reader.native_positions(name, nodes)
            positions[nodes] = load_matching(stored, float, {**sizes, "coordinates": 3}, ("drops",))
    return positions
