"""Writes drops to a .npz or .mat file in the native layout.

The marker `cfisac_export` has all of a file's variables read. Beyond the native layout, these are:

- `mean`, the direct ray, `variance`, the power per antenna of i.i.d. fading around it, and
  `scatter`, the covariance without it;
- `row_norm`, the norm to which the paper's model scales each channel;
- `pilots`, each user's pilot, and `extras_NAME`, the extra arrays;
- `user_antennas`, `csi_nmse_db`, `doppler_hz`, `pilot_length`, `pilot_power`,
  `pilot_coherence_samples` and `pilot_assignment`, the defaults for those keys. The assignment is
  0 for greedy, 1 for cyclic, 2 for random and 3 for listed.
"""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.errors import InputError
from cfisac_ray.files.arrays import (
    CHANNEL,
    ESTIMATE,
    EXTRAS_PREFIX,
    POSITIONS,
    USER_ANTENNAS,
    widest_type,
)
from cfisac_ray.files.formats import require_memory
from cfisac_ray.files.reader import EXPORTED
from cfisac_ray.files.recorded import recorded_numbers
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.knowledge import know
from cfisac_ray.radio.settings import ChannelSettings, NetworkSettings

_EXTRA_NAME = re.compile(r"\w{1,56}", re.ASCII)
_MATLAB5_BYTES = 2**31  # of one variable


def as_known(
    drop: Drop, network: NetworkSettings, channel: ChannelSettings, seed: int, index: int
) -> Drop:
    """The drop with the estimates and clusters that the scenario's settings give it."""
    known = know(drop, network, channel, seed, index)
    if network.serving_aps or network.clusters:
        drop = replace(drop, serving=known.serving)
    if channel.pilots or channel.csi_nmse_db is not None:
        error = None if known.estimator.has_white_error else known.estimator.error_covariance
        drop = replace(drop, estimate=known.estimate, error_covariance=error, pilots=known.pilots)
    return drop


def export_drops(drops: Iterable[Drop], count: int, path: Path, channel: ChannelSettings) -> None:
    """Write the `count` drops. The file appears whole or not at all, and replaces none.

    `channel` holds the settings by which `as_known` made the drops' estimates.
    """
    write = {".npz": _write_npz, ".mat": _write_mat}.get(path.suffix.lower())
    if write is None:
        raise InputError(f"{path}: the name must end in .npz or .mat")
    exists = InputError(f"{path}: it already exists, and is never overwritten")
    if os.path.lexists(path):
        raise exists
    variables = _collect(drops, count, path) | {EXPORTED: 1}
    variables |= recorded_numbers(channel, variables["max_power"])
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".cfisac-", dir=path.parent) as folder:
            unfinished = Path(folder) / path.name
            with unfinished.open("wb") as stream:
                write(stream, variables)
                stream.flush()
                os.fsync(stream.fileno())
            if os.path.lexists(path):
                raise exists
            unfinished.rename(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write the file: {error.strerror or error}") from None


def _collect(drops: Iterable[Drop], count: int, path: Path) -> dict[str, Any]:
    arrays: dict[str, Complex] = {}
    for index, drop in enumerate(drops):
        own = _arrays_of(drop, path)
        if not index:
            arrays = {name: _room(name, values, count, path) for name, values in own.items()}
            numbers = {"noise_power": drop.noise_power, "max_power": drop.max_power}
            if drop.user_antennas > 1:
                numbers[USER_ANTENNAS] = drop.user_antennas
        shapes = {name: values.shape for name, values in own.items()}
        if shapes != {name: values.shape[1:] for name, values in arrays.items()}:
            raise InputError(
                f"{path}: drop {index} differs from drop 0 in its arrays or their sizes, and a "
                "file holds one of each"
            )
        for name, values in own.items():
            if not np.can_cast(values.dtype, arrays[name].dtype):
                arrays[name] = arrays[name].astype(values.dtype)
            arrays[name][index] = values
    if "mean" in arrays and not arrays["mean"].any():
        del arrays["mean"]
        arrays.pop("scatter", None)  # it is the covariance
    gain = arrays["sensing_gain"]
    is_one_number = gain.size and gain.shape[-1] == 1 and np.ptp(gain) == 0
    return {**arrays, **numbers, "sensing_gain": gain.flat[0] if is_one_number else gain}


def _arrays_of(drop: Drop, path: Path) -> dict[str, Complex]:
    arrays = {
        CHANNEL: _realizations_last(drop.channel),
        ESTIMATE: None if drop.estimate is None else _realizations_last(drop.estimate),
        "steering": drop.steering,
        "sensing_gain": drop.echo_gain,
        "large_scale_gain": drop.large_scale_gain,
        "error_covariance": drop.error_covariance,
        "pilots": drop.pilots,
        "serving": None if drop.serving is None else drop.serving[:, :: drop.user_antennas],
    }
    if fading := drop.fading:
        # Its own fields too, from which the same draws come to the bit.
        arrays |= {"mean": fading.mean, "variance": fading.variance, "scatter": fading.scatter}
        arrays["row_norm"] = None if fading.row_norm is None else np.array(fading.row_norm)
        arrays["covariance"] = None if fading.scatter is None else fading.covariance
    if drop.positions is not None:
        arrays |= {name: getattr(drop.positions, nodes) for nodes, name in POSITIONS.items()}
    for name, values in drop.extras.items():
        if not _EXTRA_NAME.fullmatch(name):
            raise InputError(
                f"{path}: the extra array {name!r} needs a name that MATLAB can hold: at most 56 "
                "plain letters, digits and underscores"
            )
        arrays[EXTRAS_PREFIX + name] = values
    return {name: values for name, values in arrays.items() if values is not None}


def _realizations_last(channel: Complex) -> Complex:
    return channel[0] if len(channel) == 1 else np.moveaxis(channel, 0, -1)


def _room(name: str, values: Complex, count: int, path: Path) -> Complex:
    """Space for `count` such arrays, if a file with them could be read back."""
    shape, kind = (count, *values.shape), widest_type(values)
    try:
        require_memory(shape)
    except MemoryError as error:
        raise InputError(f"{path}: drops = {count:,} is too many for {name!r}: {error}") from None
    size = count * values.size * np.dtype(kind).itemsize
    if path.suffix.lower() == ".mat" and size >= _MATLAB5_BYTES:
        raise InputError(
            f"{path}: drops = {count:,} would take {name!r} past MATLAB's limit of 2 GiB for a "
            "variable. Export fewer, or to .npz"
        )
    return np.empty(shape, kind)


def _write_npz(stream: IO[bytes], variables: dict[str, Any]) -> None:
    np.savez(stream, **variables)


def _write_mat(stream: IO[bytes], variables: dict[str, Any]) -> None:
    from scipy.io import savemat

    savemat(stream, variables, oned_as="column")
