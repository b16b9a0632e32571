"""Writes drops to a .npz or .mat file in the native layout."""

import os
import secrets
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.channel_files import contents, native
from cfisac_ray.errors import InputError
from cfisac_ray.radio.drop import Drop


def export_drops(drops: Iterable[Drop], count: int, path: Path) -> None:
    """Write the first `count` drops. The file appears whole or not at all, and replaces none."""
    write = {".npz": _write_npz, ".mat": _write_mat}.get(path.suffix.lower())
    if write is None:
        raise InputError(f"{path}: the name must end in .npz or .mat")
    if count < 1:
        raise InputError(f"{path}: drops = {count}; there must be at least one to export")
    exists = InputError(f"{path}: it already exists, and is never overwritten")
    if os.path.lexists(path):
        raise exists
    variables = _collect(drops, count, path)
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
        own = _arrays_of(drop)
        own_powers = {"noise_power": drop.noise_power, "max_power": drop.max_power}
        if not taken:
            arrays = {name: _room(name, values, count, path) for name, values in own.items()}
            powers = own_powers
        shapes = {name: values.shape for name, values in own.items()}
        if own_powers != powers or shapes != {name: a.shape[1:] for name, a in arrays.items()}:
            raise InputError(
                f"{path}: drop {taken} differs from drop 0 in its sizes, noise_power or max_power, "
                "and a file holds one of each"
            )
        for name, values in own.items():
            arrays[name][taken] = values
        taken += 1
    if taken < count:
        raise InputError(f"{path}: drops = {count}, but there are only {taken}")
    gain = arrays["sensing_gain"]
    is_one_number = gain.size and gain.shape[-1] == 1 and np.ptp(gain) == 0
    return {**arrays, **powers, "sensing_gain": gain.flat[0] if is_one_number else gain}


def _arrays_of(drop: Drop) -> dict[str, Complex]:
    one_realization = len(drop.channel) == 1
    arrays = {
        native.CHANNEL: drop.channel[0] if one_realization else np.moveaxis(drop.channel, 0, -1),
        "steering": drop.steering,
        "sensing_gain": drop.echo_gain,
        "large_scale_gain": drop.large_scale_gain,
    }
    if drop.positions is not None:
        arrays |= {name: getattr(drop.positions, nodes) for nodes, name in native.POSITIONS.items()}
    return arrays


def _room(name: str, values: Complex, count: int, path: Path) -> Complex:
    """Space for `count` such arrays, if a file with them could be read back."""
    # The spare kilobyte is for the variable's header.
    most = (contents.MAX_BYTES - 1024) // (max(values.size, 1) * contents.BYTES_PER_VALUE)
    if count > most:
        raise InputError(
            f"{path}: drops = {count:,} would take {name!r} past the limit of "
            f"{contents.MAX_BYTES / 2**30:g} GiB for a variable; at most {most:,} fit"
        )
    return np.empty((count, *values.shape), complex if np.iscomplexobj(values) else float)


def _write_npz(stream: IO[bytes], variables: dict[str, Any]) -> None:
    np.savez(stream, **variables)


def _write_mat(stream: IO[bytes], variables: dict[str, Any]) -> None:
    from scipy.io import savemat

    savemat(stream, variables)


def _publish(unfinished: Path, path: Path) -> None:
    """Give the file its name, or raise FileExistsError if another has taken it meanwhile."""
    try:
        os.link(unfinished, path)
    except FileExistsError:
        raise
    except OSError:  # a file system with no hard links
        path.touch(exist_ok=False)
        os.replace(unfinished, path)
