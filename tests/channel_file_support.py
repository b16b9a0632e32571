"""Writes channel files in every format, and shows what a study makes of them."""

import itertools
import json
import logging.handlers
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from support import cfisac

import cfisac_ray

POWERS = {"noise_power": 0.01, "max_power": 1.0}
NATIVE_AXES = ("drops", "aps", "users", "antennas")
MATLAB_FORMATS = ["v6", "v7", "v7.3"]
FORMATS = ["npz", "compressed npz", *MATLAB_FORMATS]


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def unit_rows(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def covariances(*shape):
    """(..., M, M), for the shape (..., M): complex, of rank two, and near unit gain."""
    rows = gaussian(*shape[:-1], 2, shape[-1], seed=3)
    product = rows.conj().swapaxes(-1, -2) @ rows
    return (product + product.conj().swapaxes(-1, -2)) / 4


def with_value(values, index, value):
    values = values.copy()
    values[index] = value
    return values


def native_variables(drops=2, aps=3, users=4, antennas=5, targets=1):
    return {
        "H": gaussian(drops, aps, users, antennas),
        "steering": unit_rows(gaussian(drops, aps, targets, antennas, seed=1)),
        "sensing_gain": 0.5,
        **POWERS,
    }


def cells(values, depth=1):
    """A cell array over the first `depth` axes."""
    result = np.empty(values.shape[:depth], object)
    for index in np.ndindex(result.shape):
        result[index] = values[index]
    return result


def save(folder, file_format, variables):
    """A dict becomes a struct, and an object array a cell array."""
    path = folder / f"{len(list(folder.iterdir()))}.{'mat' if file_format[0] == 'v' else 'npz'}"
    if file_format == "v7.3":
        with matlab73_file(path) as file:
            numbers = itertools.count()
            for name, value in as_matlab_keeps(variables).items():
                _write_hdf5(file, name, value, numbers)
    elif file_format in MATLAB_FORMATS:
        scipy.io.savemat(path, as_matlab_keeps(variables), do_compression=file_format == "v7")
    else:
        (np.savez if file_format == "npz" else np.savez_compressed)(path, **variables)
    return path


def matlab73_file(path):
    h5py.File(path, "w", userblock_size=512).close()
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return h5py.File(path, "r+")


def as_matlab_keeps(value):
    """At least two axes, and no further ones of size one at the end."""
    if isinstance(value, dict):
        return {name: as_matlab_keeps(field) for name, field in value.items()}
    if isinstance(value, str):
        return value
    value = np.atleast_2d(value)
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return np.frompyfunc(as_matlab_keeps, 1, 1)(value) if value.dtype == object else value


def _write_hdf5(group, name, value, numbers):
    if isinstance(value, dict):
        item, matlab_class = group.create_group(name), "struct"
        for field, content in value.items():
            _write_hdf5(item, field, content, numbers)
    elif isinstance(value, str):
        codes = np.array([[ord(char)] for char in value], np.uint16)
        item, matlab_class = group.create_dataset(name, data=codes), "char"
    elif value.dtype == object:
        store = group.file.require_group("#refs#")
        item, matlab_class = group.create_dataset(name, value.T.shape, h5py.ref_dtype), "cell"
        for index in np.ndindex(value.shape):
            item[index[::-1]] = _write_hdf5(store, str(next(numbers)), value[index], numbers).ref
    elif not value.size:
        item, matlab_class = group.create_dataset(name, data=np.uint64(value.shape)), "double"
        item.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        value = value.astype(np.uint8) if value.dtype == bool else value
        part, stored = value.real.dtype, np.ascontiguousarray(value.T)
        if np.iscomplexobj(value):
            stored = stored.view([("real", part), ("imag", part)])
        item = group.create_dataset(name, data=stored, compression="gzip")
        matlab_class = {"f": "single", "B": "logical"}.get(part.char, "double")
    item.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return item


class Drops(dict):
    """The arrays of a study's drops, by their native names, and the warnings that it gave."""

    warnings: list


def exported(scenario):
    """What `cfisac export` writes for the scenario, which is what its protocols would run on."""
    records = logging.handlers.BufferingHandler(100)
    logging.getLogger("cfisac_ray").addHandler(records)
    try:
        with tempfile.TemporaryDirectory() as folder:
            study, out = Path(folder, "study.json"), Path(folder, "out.npz")
            study.write_text(json.dumps({"protocols": ["mr"], **scenario}))
            done = cfisac("export", study, out)
            assert done.exit_code == 0, done.output
            with np.load(out) as stored:
                drops = Drops(stored)
    finally:
        logging.getLogger("cfisac_ray").removeHandler(records)
    drops.warnings = [record.getMessage() for record in records.buffer]
    return drops


def scenario_of(path, **keys):
    """The keys are those of `[channel]`, but for a few of the scenario's own."""
    own = {
        key: keys.pop(key) for key in ("realizations", "network", "drops", "seed") if key in keys
    }
    return {"protocols": ["mr"], "channel": {"path": str(path), **keys}, **own}


def read(path, **keys):
    return exported(scenario_of(path, **keys))


def refusal(path, **keys):
    with pytest.raises(cfisac_ray.InputError) as caught:
        cfisac_ray.run(scenario_of(path, **keys), backend="inline")
    return str(caught.value)


def inspected(path):
    done = cfisac("inspect", path)
    assert done.exit_code == 0, done.output
    return done.output


def bits(drops):
    """In a form that is equal only if every bit is, but for the sign of zero."""
    return {name: (a.dtype, a.shape, (a + 0).tobytes()) for name, a in drops.items()}
