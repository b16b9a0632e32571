"""The arrays that a file or a function may supply: their names, axes and rules, and their drop."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.errors import InputError
from cfisac_ray.radio import matrices
from cfisac_ray.radio.drop import Drop, Fading, Positions, Sizes
from cfisac_ray.seeding import generator

Axes = tuple[str, ...]

CHANNEL = "H"
ESTIMATE = "H_estimate"
EXTRAS_PREFIX = "extras_"
USER_ANTENNAS = "user_antennas"  # of one user; most files and functions leave this axis out
SUBCARRIERS = "subcarriers"  # of a channel that is cut into subbands
MATRIX = ("rows", "columns")
# By the field of `Positions`, which also names the first axis.
POSITIONS = {
    "aps": "ap_positions",
    "receivers": "receiver_positions",
    "users": "user_positions",
    "targets": "target_positions",
}
# Squares and products of such values still fit a float64.
LARGEST = 1e100

# For each antenna, relative to a matrix's largest entry. It is wide enough for single precision.
_ROUNDING = 1e-6
# What is this close to its rule is left alone, so that an exported drop comes back bit for bit.
_EXACT = 1e-12
# A norm this close to 1 is rounding, as from half precision. It would be worth under 0.01 dB.
_UNIT_TOLERANCE = 1e-3
_CHECKED_AT_ONCE = 100_000  # values, since copies of a whole file's covariances are slow to make
_HOLDS = "holds {:g}"


@dataclass(frozen=True)
class Origin:
    """How messages name an array, and a place in it."""

    subject: str
    axes: Sequence[str | None]  # None for an axis that the user's own array does not have
    taken: Mapping[str, Sequence[int]] = field(default_factory=dict)  # of its entries, by axis

    def refuse(self, is_wrong: Booleans, fault: str, rule: str, values: Real | None = None) -> None:
        """Raises for the first place that is wrong. `fault` is formatted with the value there."""
        if not is_wrong.any():
            return
        first = np.unravel_index(is_wrong.argmax(), is_wrong.shape)
        places = [
            f"{axis} = {self.taken[axis][int(at)] if axis in self.taken else at}"
            for axis, at in zip(self.axes, first, strict=False)
            if axis is not None
        ]
        where = f" at {', '.join(places)} (counted from 0)" if places else ""
        fault = fault if values is None else fault.format(values[first])
        raise InputError(f"{self.subject} {fault}{where}; {rule}")


def _within(least: float, most: float, rule: str) -> Callable[[Real, Origin], Real]:
    def check(values: Real, origin: Origin) -> Real:
        origin.refuse((values < least) | (values > most), _HOLDS, rule, values)
        return values

    return check


_gain = _within(0, np.inf, "it is a linear gain. Only large_scale_gain_db takes dB")
_decibels = _within(-np.inf, 1000, "the limit is 1,000 dB")
_azimuth = _within(-360, 360, "angles must be from -360 to 360")
_zenith = _within(0, 180, "angles must be from 0 (straight up) to 180")


def _indices(values: Real, origin: Origin) -> Real:
    origin.refuse((values < 0) | (values % 1 != 0), _HOLDS, "it must count from 0", values)
    return values.astype(int)


def _clusters(values: Real, origin: Origin) -> Booleans:
    rule = "it must be 1 where an AP serves a user and 0 elsewhere, and each user needs an AP"
    origin.refuse((values != 0) & (values != 1), _HOLDS, rule, values)
    by_user = replace(origin, axes=[*origin.axes[:-2], origin.axes[-1]])
    by_user.refuse(values.sum(axis=-2) == 0, "has no AP for the user", rule)
    return values.astype(bool)


def _unit_vectors(values: Complex, origin: Origin) -> Complex:
    norms = np.linalg.norm(values, axis=-1)
    rule = (
        "each must have norm 1, with any gain in sensing_gain. For a file whose axes are right, "
        'steering_norm = "gain" counts the norms in, and "normalize" leaves them out'
    )
    origin.refuse(np.abs(norms - 1) > _UNIT_TOLERANCE, "has a vector of norm {:.6g}", rule, norms)
    return normalized(values, norms)


def normalized(vectors: Complex, norms: Real) -> Complex:
    is_inexact = (np.abs(norms - 1) > _EXACT) & (norms > 0)
    vectors[is_inexact] /= norms[is_inexact][:, None]
    return vectors


def _covariances(values: Complex, origin: Origin) -> Complex:
    """Any asymmetry that is due to rounding is taken out."""
    size, rule = values.shape[-1], "a covariance is E[hᴴh]"
    asymmetry, is_indefinite = np.empty(values.shape[:-2]), np.empty(values.shape[:-2], bool)
    flat, step = values.reshape(-1, size, size), max(_CHECKED_AT_ONCE // size**2, 1)
    for first in range(0, len(flat), step):
        some = flat[first : first + step]
        largest, excess = _largest_entry(some), np.abs(some - matrices.adjoint(some))
        asymmetry.flat[first : first + step] = excess.max(axis=(1, 2)) / largest
        is_indefinite.flat[first : first + step] = _is_indefinite(some, largest)
    origin.refuse(asymmetry > _ROUNDING * size, "is not Hermitian", rule)
    origin.refuse(is_indefinite, "is not positive semidefinite", rule)
    is_coarse = asymmetry > _EXACT
    values[is_coarse] = matrices.hermitian_part(values[is_coarse])
    return values


class Array(NamedTuple):
    axes: Axes  # within one drop
    kind: type
    rule: Callable[[Any, Origin], Any] | None = None  # raises, or returns the values to use
    shared: Axes = ("drops",)  # the axes along which a file may give one value for all

    @property
    def usual_axes(self) -> Axes:
        return tuple(axis for axis in self.axes if axis != USER_ANTENNAS)


_LINKS = ("aps", "users", USER_ANTENNAS)
_BY_USER = ("drops", USER_ANTENNAS)
_TARGETS = ("aps", "targets")
ARRAYS = {
    CHANNEL: Array(("realizations", *_LINKS, "antennas"), complex, shared=()),
    ESTIMATE: Array(("realizations", *_LINKS, "antennas"), complex, shared=()),
    "large_scale_gain": Array(_LINKS, float, _gain, _BY_USER),
    "large_scale_gain_db": Array(_LINKS, float, _decibels, _BY_USER),
    "covariance": Array((*_LINKS, *MATRIX), complex, _covariances, _BY_USER),
    "error_covariance": Array((*_LINKS, *MATRIX), complex, _covariances, _BY_USER),
    "mean": Array((*_LINKS, "antennas"), complex),
    "variance": Array(_LINKS, float, _gain, _BY_USER),
    "serving": Array(("aps", "users"), float, _clusters),
    "steering": Array((*_TARGETS, "antennas"), complex, _unit_vectors, ("drops", "aps")),
    "sensing_gain": Array((*_TARGETS, "receivers"), float, _gain, ("drops", *_TARGETS)),
    **{name: Array((nodes, "coordinates"), float) for nodes, name in POSITIONS.items()},
    # Of files alone: angles in place of the steering, and the rest of what an export holds.
    "target_azimuth_deg": Array(_TARGETS, float, _azimuth, ("drops", *_TARGETS)),
    "target_zenith_deg": Array(_TARGETS, float, _zenith, ("drops", *_TARGETS)),
    "scatter": Array((*_LINKS, *MATRIX), complex),
    "row_norm": Array((), float),
    "pilots": Array(("users", USER_ANTENNAS), float, _indices),
}
_ANTENNA_AXIS = {
    name: each.axes.index(USER_ANTENNAS)
    for name, each in ARRAYS.items()
    if USER_ANTENNAS in each.axes
}


def checked(values: Complex, array: Array, origin: Origin) -> Any:
    """A new C-contiguous array of the values, which have the right shape already."""
    if array.kind is float and np.iscomplexobj(values):
        if values.imag.any():
            raise InputError(f"{origin.subject} is complex, and must be real")
        values = values.real
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.array(values, array.kind, order="C")
    if array.rule is _decibels:  # a blocked link, at a finite value that gives the same gain
        values[values == -np.inf] = -10_000
    if values.size and array.kind in (float, complex):
        parts = values.view(float)
        if not -LARGEST <= parts.min() <= parts.max() <= LARGEST:
            rule = f"values must not be NaN or infinity, and at most {LARGEST:g} in size"
            for part in (values.real, values.imag):
                origin.refuse(~(np.abs(part) <= LARGEST), _HOLDS, rule, part)
    return array.rule(values, origin) if array.rule else values


def widest_type(values: Complex) -> type:
    """The type that holds an extra array's values, whichever precision they came in."""
    return {"b": bool, "i": int, "u": int, "f": float}.get(values.dtype.kind, complex)


def settle_statistics(arrays: dict[str, Any], origin: Origin) -> None:
    """Check the statistics against each other, and fill in what follows from them.

    `origin` is that of the covariance.
    """
    if "large_scale_gain_db" in arrays:
        arrays["large_scale_gain"] = 10 ** (arrays.pop("large_scale_gain_db") / 10)
    if "variance" in arrays:
        return
    if "covariance" not in arrays:
        if "mean" in arrays:
            raise InputError("mean needs variance or covariance")
        if CHANNEL not in arrays:
            arrays["variance"] = arrays["large_scale_gain"].copy()
        return
    covariance = arrays["covariance"]
    if "mean" in arrays:
        ray, rule = (
            matrices.outer(arrays["mean"]),
            "it is E[hᴴh], so it must include the direct ray",
        )
        is_less = _is_indefinite(covariance - ray, _largest_entry(covariance + ray))
        origin.refuse(is_less, "is less than that of mean alone", rule)
    if "large_scale_gain" in arrays:  # correlation matrices are often kept at unit gain
        own, gain = np.broadcast_arrays(
            matrices.mean_diagonal(covariance), arrays["large_scale_gain"]
        )
        rule = "the large-scale gain there is not that. A covariance includes its link's gain"
        disagree = np.maximum(own, gain) > 2 * np.minimum(own, gain)
        origin.refuse(disagree, "has a mean diagonal of {:.3g}", rule, own)


def make_drop(
    arrays: Mapping[str, Any], sizes: Sizes, powers: tuple[float, float], seed: int, index: int
) -> Drop:
    """`arrays` are checked and settled, and of one drop. `powers` are σ² and P.

    A channel with subcarriers has each realization's in turn, on the axis of realizations.
    Statistics that are all by user give a drop of one antenna for each, whatever `sizes` asks for.
    """
    antennas, arrays = _as_rows(arrays)
    fading = _fading(arrays, (sizes.aps, sizes.users * antennas, sizes.antennas))
    channel, gain = arrays.get(CHANNEL), arrays.get("large_scale_gain")
    if channel is None:
        assert fading is not None
        channel = fading.draw(generator(seed, index, "fading"), sizes.realizations)
    if gain is None:
        gain = fading.gain if fading else np.mean(np.abs(channel) ** 2, axis=(0, 3))
    positions = {nodes: arrays[name] for nodes, name in POSITIONS.items() if name in arrays}
    return Drop(
        channel,
        arrays["steering"],
        arrays["sensing_gain"],
        gain,
        *powers,
        fading=fading,
        is_supplied=CHANNEL in arrays,
        positions=Positions(**positions) if positions else None,
        estimate=arrays.get(ESTIMATE),
        error_covariance=arrays.get("error_covariance"),
        pilots=arrays.get("pilots"),
        serving=arrays["serving"].repeat(antennas, axis=1) if "serving" in arrays else None,
        user_antennas=antennas,
        subcarriers=len(channel) // sizes.realizations,
        extras={
            name.removeprefix(EXTRAS_PREFIX): values
            for name, values in arrays.items()
            if name.startswith(EXTRAS_PREFIX)
        },
    )


def _as_rows(arrays: Mapping[str, Any]) -> tuple[int, dict[str, Any]]:
    """U, and the arrays with a row for each antenna of each user in place of those two axes."""
    axes = {name: _ANTENNA_AXIS[name] for name in arrays.keys() & _ANTENNA_AXIS}
    antennas, merged = max(arrays[name].shape[axis] for name, axis in axes.items()), dict(arrays)
    for name, axis in axes.items():
        values = arrays[name]
        if values.shape[axis] != antennas:
            values = values.repeat(antennas, axis)
        merged[name] = values.reshape(*values.shape[: axis - 1], -1, *values.shape[axis + 1 :])
    return antennas, merged


def _fading(arrays: Mapping[str, Any], shape: tuple[int, int, int]) -> Fading | None:
    if "variance" not in arrays and "covariance" not in arrays:
        return None
    mean = arrays.get("mean")
    if mean is None:
        mean = np.zeros(shape, complex)
    if "variance" not in arrays:
        return Fading.from_covariance(mean, arrays["covariance"])
    row_norm = float(arrays["row_norm"]) if "row_norm" in arrays else None
    scatter = arrays.get("scatter", arrays.get("covariance"))
    return Fading(mean, arrays["variance"], row_norm, scatter)


def _largest_entry(values: Complex) -> Real:
    """Of each matrix, and 1 for a matrix of zeros."""
    largest = np.abs(values).max(axis=(-2, -1))
    return np.where(largest > 0, np.maximum(largest, np.finfo(float).tiny), 1.0)


def _is_indefinite(values: Complex, scale: Real) -> Booleans:
    """For each matrix, whether an eigenvalue is more negative than rounding explains."""
    size = values.shape[-1]
    shifted = values / scale[..., None, None]
    shifted += _ROUNDING * size * np.eye(size)
    try:
        np.linalg.cholesky(shifted)  # which is much quicker than the eigenvalues
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(shifted)[..., 0] < 0
    return np.zeros(scale.shape, bool)
