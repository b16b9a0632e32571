"""Writes drops to a .npz or .mat file in the native layout."""

import os
import re
import secrets
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.errors import InputError
from cfisac_ray.files import contents, native
from cfisac_ray.files.recorded import recorded_numbers
from cfisac_ray.files.supplied import widest_type
from cfisac_ray.radio.drop import Drop
from cfisac_ray.radio.knowledge import know
from cfisac_ray.radio.settings import ChannelSettings, NetworkSettings

_EXTRA_NAME = re.compile(r"\w{1,56}", re.ASCII)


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


def export_drops(
    drops: Iterable[Drop], count: int, path: Path, channel: ChannelSettings | None = None
) -> None:
    """Write the first `count` drops. The file appears whole or not at all, and replaces none.

    `channel` holds the settings by which `as_known` made the drops' estimates.
    """
    write = {".npz": _write_npz, ".mat": _write_mat}.get(path.suffix.lower())
    if write is None:
        raise InputError(f"{path}: the name must end in .npz or .mat")
    if count < 1:
        raise InputError(f"{path}: drops = {count}; there must be at least one to export")
    exists = InputError(f"{path}: it already exists, and is never overwritten")
    if os.path.lexists(path):
        raise exists
    variables = _collect(drops, count, path) | {native.EXPORTED: 1}
    variables |= recorded_numbers(channel or ChannelSettings(), variables["max_power"])
    unfinished = path.with_name(f".cfisac-{secrets.token_hex(8)}.part")
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        stream = unfinished.open("xb")
        try:
            with stream:
                write(stream, variables)
                stream.flush()
                os.fsync(stream.fileno())
            _publish(unfinished, path)
        finally:
            unfinished.unlink(missing_ok=True)
    except FileExistsError:
        raise exists from None
    except OSError as error:
        raise InputError(f"{path}: cannot write the file: {error.strerror or error}") from None


def _collect(drops: Iterable[Drop], count: int, path: Path) -> dict[str, Any]:
    arrays: dict[str, Complex] = {}
    powers: dict[str, float] = {}
    taken = 0
    for drop in islice(drops, count):
        own = _arrays_of(drop, path)
        own_powers = {"noise_power": drop.noise_power, "max_power": drop.max_power}
        if not taken:
            arrays = {name: _room(name, values, count, path) for name, values in own.items()}
            powers = own_powers
        shapes = {name: values.shape for name, values in own.items()}
        if own_powers != powers or shapes != {name: a.shape[1:] for name, a in arrays.items()}:
            raise InputError(
                f"{path}: drop {taken} differs from drop 0 in its arrays, their sizes, noise_power "
                "or max_power, and a file holds one of each"
            )
        for name, values in own.items():
            if not np.can_cast(values.dtype, arrays[name].dtype):
                arrays[name] = arrays[name].astype(values.dtype)
            arrays[name][taken] = values
        taken += 1
    if taken < count:
        raise InputError(f"{path}: drops = {count}, but there are only {taken}")
    if "mean" in arrays and not arrays["mean"].any():
        del arrays["mean"]
        arrays.pop("scatter", None)  # it is the covariance
    gain = arrays["sensing_gain"]
    is_one_number = gain.size and gain.shape[-1] == 1 and np.ptp(gain) == 0
    return {**arrays, **powers, "sensing_gain": gain.flat[0] if is_one_number else gain}


def _arrays_of(drop: Drop, path: Path) -> dict[str, Complex]:
    arrays = {
        native.CHANNEL: _realizations_last(drop.channel),
        native.ESTIMATE: None if drop.estimate is None else _realizations_last(drop.estimate),
        "steering": drop.steering,
        "sensing_gain": drop.echo_gain,
        "large_scale_gain": drop.large_scale_gain,
        "error_covariance": drop.error_covariance,
        "pilots": drop.pilots,
        "serving": drop.serving,
    }
    if fading := drop.fading:
        # Its own fields too, from which the same draws come to the bit.
        arrays |= {"mean": fading.mean, "variance": fading.variance, "scatter": fading.scatter}
        arrays["row_norm"] = None if fading.row_norm is None else np.array(fading.row_norm)
        arrays["covariance"] = None if fading.scatter is None else fading.covariance
    if drop.positions is not None:
        arrays |= {name: getattr(drop.positions, nodes) for nodes, name in native.POSITIONS.items()}
    for name, values in drop.extras.items():
        if not _EXTRA_NAME.fullmatch(name):
            raise InputError(
                f"{path}: the extra array {name!r} needs a name that MATLAB can hold: at most 56 "
                "plain letters, digits and underscores"
            )
        arrays[native.EXTRAS_PREFIX + name] = values
    return {name: values for name, values in arrays.items() if values is not None}


def _realizations_last(channel: Complex) -> Complex:
    return channel[0] if len(channel) == 1 else np.moveaxis(channel, 0, -1)


def _room(name: str, values: Complex, count: int, path: Path) -> Complex:
    """Space for `count` such arrays, if a file with them could be read back."""
    # The spare kilobyte is for the variable's header.
    most = (contents.MAX_BYTES - 1024) // (max(values.size, 1) * contents.BYTES_PER_VALUE)
    if count > most:
        raise InputError(
            f"{path}: drops = {count:,} would take {name!r} past the limit of "
            f"{contents.MAX_BYTES / 2**30:g} GiB for a variable; at most {most:,} fit"
        )
    return np.empty((count, *values.shape), widest_type(values))


def _write_npz(stream: IO[bytes], variables: dict[str, Any]) -> None:
    np.savez(stream, **variables)


def _write_mat(stream: IO[bytes], variables: dict[str, Any]) -> None:
    from scipy.io import savemat

    savemat(stream, variables, oned_as="column")


def _publish(unfinished: Path, path: Path) -> None:
    """Give the file its name, or raise FileExistsError if another has taken it meanwhile."""
    try:
        os.link(unfinished, path)
    except FileExistsError:
        raise
    except OSError:  # a file system with no hard links
        path.touch(exist_ok=False)
        os.replace(unfinished, path)
