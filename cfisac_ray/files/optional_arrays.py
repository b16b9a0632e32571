"""What a file may give beside the channel and its targets.

Each function takes the sizes of the file's axes, and returns arrays by their native names, with an
axis of drops first.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.errors import InputError
from cfisac_ray.files import native, supplied
from cfisac_ray.files.axes import Arrangement
from cfisac_ray.files.reader import Reader, load_matching

AxisSizes = Mapping[str, int]
_SHARED = ("drops",)


def read_statistics(reader: Reader, sizes: AxisSizes) -> dict[str, Complex]:
    arrays = _large_scale_gain(reader, sizes)
    # An exported file's fading stands or falls as a whole. Rows of one norm need all antennas.
    has_own_fading = (
        reader.is_exported
        and "variance" in reader.file
        and reader.settings.covariance in (None, "covariance")
        and not ("row_norm" in reader.file and "antennas" in reader.settings.select)
    )
    if has_own_fading:
        reader.read_by_default("covariance", "covariance")
        arrays |= _exported_fading(reader, sizes)
    if stored := reader.array("covariance"):
        arrays["covariance"] = _covariance(stored, sizes)
        if "large_scale_gain" in arrays and not has_own_fading:
            gain = arrays["large_scale_gain"]
            supplied.check_gain_included(arrays["covariance"], gain, stored.place)
    elif reader.statistics and not has_own_fading:
        arrays["variance"] = arrays["large_scale_gain"]
    return arrays


def read_estimate(reader: Reader, sizes: AxisSizes) -> dict[str, Complex]:
    arrays = {}
    if stored := reader.estimate():
        arrays[native.ESTIMATE] = load_matching(stored, complex, sizes)
    if stored := reader.array("error_covariance"):
        if not arrays:
            raise InputError('channel.error_covariance: it needs estimate = "VARIABLE"')
        arrays["error_covariance"] = _covariance(stored, sizes)
    return arrays


def read_pilots(reader: Reader, sizes: AxisSizes, count: int) -> dict[str, Real]:
    """Of an exported file, whose estimates were made with `count` pilots."""
    pilots = load_matching(reader.native_array("pilots"), float, sizes)
    if (pilots % 1).any() or pilots.min() < 0 or pilots.max() >= count:
        raise InputError(f"'pilots' must hold whole numbers from 0 to {count - 1}")
    return {"pilots": pilots.astype(int)}


def read_serving(reader: Reader, sizes: AxisSizes) -> dict[str, Real]:
    stored = reader.array("serving")
    if stored is None:
        return {}
    values = load_matching(stored, float, sizes, _SHARED)
    return {"serving": supplied.checked_serving(values, stored.subject, stored.place)}


def read_positions(reader: Reader, sizes: AxisSizes) -> dict[str, Real]:
    """Empty unless the file has all four kinds."""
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
            stored = reader.native_array(name)
            positions[name] = load_matching(stored, float, {**sizes, "coordinates": 3}, _SHARED)
    return positions


def read_extras(reader: Reader, sizes: AxisSizes) -> dict[str, Complex]:
    """Whole numbers and truth values keep their kind."""
    names, first = reader.settings.extras, reader.settings.extras_axes or ("drops", "aps")
    if names is None and reader.is_exported:
        entries = reader.file.entries
        names = tuple(each.name for each in entries if each.name.startswith(native.EXTRAS_PREFIX))
    if reader.settings.extras_axes is not None and not names:
        raise InputError('channel.extras_axes: it needs extras = ["VARIABLE"]')
    arrays = {}
    for name in names or ():
        numbers = reader.file.find(name, "extras", may_be_logical=True)
        reader.used[f"extras {name}"] = name
        values = numbers.load()
        rest = tuple(f"axis {number}" for number in range(len(first), values.ndim))
        loaded = replace(numbers, load=values.view)
        stored = reader.arrange(loaded, name, first + rest, ("drops", "aps", *rest), "extras_axes")
        kind = bool if numbers.is_logical else supplied.widest_type(values)
        own_name = name.removeprefix(native.EXTRAS_PREFIX)
        arrays[native.EXTRAS_PREFIX + own_name] = load_matching(stored, kind, sizes, _SHARED)
    return arrays


def _large_scale_gain(reader: Reader, sizes: AxisSizes) -> dict[str, Real]:
    if stored := reader.array("large_scale_gain_db"):
        load = stored.numbers.load
        numbers = replace(stored.numbers, load=lambda: supplied.without_minus_infinity(load()))
        gain_db = load_matching(replace(stored, numbers=numbers), float, sizes, _SHARED)
        return {"large_scale_gain": supplied.linear_gain(gain_db, stored.subject)}
    stored = reader.array("large_scale_gain")
    if stored is None:
        return {}
    gain = load_matching(stored, float, sizes, _SHARED)
    if gain.min() < 0:
        raise InputError(
            f"channel.large_scale_gain holds {gain.min():g}; it is a linear gain. For decibels, "
            "name the variable as large_scale_gain_db"
        )
    return {"large_scale_gain": gain}


def _covariance(stored: Arrangement, sizes: AxisSizes) -> Complex:
    square = dict.fromkeys(native.MATRIX, sizes["antennas"])
    values = load_matching(stored, complex, {**sizes, **square}, _SHARED)
    return supplied.checked_covariance(values, stored.subject, stored.place)


def _exported_fading(reader: Reader, sizes: AxisSizes) -> dict[str, Complex]:
    sizes = {**sizes, **dict.fromkeys(native.MATRIX, sizes["antennas"])}
    arrays = {
        name: load_matching(reader.native_array(name), kind, sizes)
        for name, kind in (
            ("mean", complex),
            ("scatter", complex),
            ("variance", float),
            ("row_norm", float),
        )
        if name in reader.file
    }
    if "covariance" not in reader.file and arrays["variance"].min() < 0:
        raise InputError(f"'variance' holds {arrays['variance'].min():g}; it cannot be negative")
    return arrays
