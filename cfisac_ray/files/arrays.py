"""The arrays that a file or a function may supply: their names, axes and rules, and their drop."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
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
_CHECKED_AT_ONCE = 1_000_000  # values


@dataclass(frozen=True)
class Origin:
    """How messages name an array, and a place in it."""

    subject: str
    axes: Sequence[str | None]  # None for an axis that the user's own array does not have
    taken: Mapping[str, Sequence[int]] = field(default_factory=dict)  # of its entries, by axis

    def at(self, index: Sequence[int | None]) -> str:
        places = [
            f"{axis} = {self.taken[axis][at] if axis in self.taken else at}"
            for axis, at in zip(self.axes, index, strict=False)
            if axis is not None and at is not None
        ]
        return f" at {', '.join(places)} (counted from 0)" if places else ""

    def refuse(self, values: Real, is_wrong: Booleans, rule: str) -> None:
        if is_wrong.any():
            first = _first(is_wrong)
            raise InputError(f"{self.subject} holds {values[first]:g}{self.at(first)}; {rule}")


def _gain(values: Real, origin: Origin) -> Real:
    rule = "it is a linear gain, and not negative. Only large_scale_gain_db takes dB"
    origin.refuse(values, values < 0, rule)
    return values


def _decibels(values: Real, origin: Origin) -> Real:
    origin.refuse(values, values > 1000, "the limit is 1,000 dB")
    return values


def _azimuth(values: Real, origin: Origin) -> Real:
    origin.refuse(values, np.abs(values) > 360, "angles must be from -360 to 360")
    return values


def _zenith(values: Real, origin: Origin) -> Real:
    origin.refuse(values, np.abs(values - 90) > 90, "angles must be from 0 (straight up) to 180")
    return values


def _indices(values: Real, origin: Origin) -> Real:
    origin.refuse(values, (values < 0) | (values % 1 != 0), "it must hold whole numbers from 0")
    return values.astype(int)


def _clusters(values: Real, origin: Origin) -> Booleans:
    rule = "it must be true or 1 where an AP serves a user, and false or 0 elsewhere"
    origin.refuse(values, (values != 0) & (values != 1), rule)
    is_unserved = values.sum(axis=-2) == 0
    if is_unserved.any():
        *drop, user = _first(is_unserved)
        where = origin.at([*drop, None, user])
        raise InputError(f"{origin.subject}: no AP serves the user{where}; each user needs one")
    return values.astype(bool)


def unit_vectors(values: Complex, origin: Origin) -> Complex:
    norms = np.linalg.norm(values, axis=-1)
    deviation = np.abs(norms - 1)
    if (deviation > _UNIT_TOLERANCE).any():
        raise InputError(
            f"the vectors in {origin.subject} must have norm 1, and have norms from "
            f"{norms.min():.6g} to {norms.max():.6g}, which scales the sensing SNR. Put any gain "
            'in sensing_gain. For a file whose axes are right, add steering_norm = "gain" to '
            'count the norms in, or steering_norm = "normalize" to leave them out'
        )
    return normalized(values, norms)


def normalized(vectors: Complex, norms: Real) -> Complex:
    is_inexact = (np.abs(norms - 1) > _EXACT) & (norms > 0)
    vectors[is_inexact] /= norms[is_inexact][:, None]
    return vectors


def _covariances(values: Complex, origin: Origin) -> Complex:
    """Any asymmetry that is due to rounding is taken out."""
    size, links = values.shape[-1], values.shape[:-2]
    flat, step = values.reshape(-1, size, size), max(_CHECKED_AT_ONCE // size**2, 1)
    for first in range(0, len(flat), step):
        some = flat[first : first + step]
        scaled = some / _largest_entry(some)
        asymmetry = np.abs(scaled - matrices.adjoint(scaled)).max(axis=(1, 2))
        if asymmetry.max() > _ROUNDING * size:
            where = origin.at(_index(first + asymmetry.argmax(), links))
            raise InputError(
                f"{origin.subject} is not Hermitian{where}: it differs from its conjugate "
                f"transpose by {asymmetry.max():.3g} times its largest entry"
            )
        if (least := _least_eigenvalues(scaled)) is not None:
            where = origin.at(_index(first + least.argmin(), links))
            raise InputError(
                f"{origin.subject} is not positive semidefinite{where}: it has an eigenvalue of "
                f"{least.min():.3g} times its largest entry"
            )
        is_coarse = asymmetry > _EXACT
        some[is_coarse] = matrices.hermitian_part(some[is_coarse])
    return flat.reshape(values.shape)


class Array(NamedTuple):
    axes: Axes  # within one drop
    kind: type
    rule: Callable[[Any, Origin], Any] | None = None  # raises, or returns the values to use
    shared: Axes = ("drops",)  # the axes along which a file may give one value for all


_LINKS = ("aps", "users")
_TARGETS = ("aps", "targets")
ARRAYS = {
    CHANNEL: Array(("realizations", *_LINKS, "antennas"), complex, shared=()),
    ESTIMATE: Array(("realizations", *_LINKS, "antennas"), complex, shared=()),
    "large_scale_gain": Array(_LINKS, float, _gain),
    "large_scale_gain_db": Array(_LINKS, float, _decibels),
    "covariance": Array((*_LINKS, *MATRIX), complex, _covariances),
    "error_covariance": Array((*_LINKS, *MATRIX), complex, _covariances),
    "mean": Array((*_LINKS, "antennas"), complex),
    "variance": Array(_LINKS, float, _gain),
    "serving": Array(_LINKS, float, _clusters),
    "steering": Array((*_TARGETS, "antennas"), complex, unit_vectors, ("drops", "aps")),
    "sensing_gain": Array((*_TARGETS, "receivers"), float, _gain, ("drops", *_TARGETS)),
    **{name: Array((nodes, "coordinates"), float) for nodes, name in POSITIONS.items()},
    # Of files alone: angles in place of the steering, and the rest of what an export holds.
    "target_azimuth_deg": Array(_TARGETS, float, _azimuth, ("drops", *_TARGETS)),
    "target_zenith_deg": Array(_TARGETS, float, _zenith, ("drops", *_TARGETS)),
    "scatter": Array((*_LINKS, *MATRIX), complex),
    "row_norm": Array((), float),
    "pilots": Array(("users",), float, _indices),
}


def axis_sizes(**sizes: int) -> dict[str, int]:
    """With the sizes of the axes that follow from these."""
    return {**sizes, **dict.fromkeys(MATRIX, sizes["antennas"]), "coordinates": 3}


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
                origin.refuse(part, ~(np.abs(part) <= LARGEST), rule)
    return array.rule(values, origin) if array.rule else values


def widest_type(values: Complex) -> type:
    """The type that holds an extra array's values, whichever precision they came in."""
    return {"b": bool, "i": int, "u": int, "f": float}.get(values.dtype.kind, complex)


def settle_statistics(arrays: dict[str, Any], origin: Origin) -> None:
    """Check the statistics against each other, and fill in what follows from them."""
    if "large_scale_gain_db" in arrays:
        arrays["large_scale_gain"] = 10 ** (arrays.pop("large_scale_gain_db") / 10)
    if "variance" in arrays:
        return
    if "covariance" in arrays:
        if "mean" in arrays:
            _check_ray_included(arrays["covariance"], arrays["mean"], origin)
        if "large_scale_gain" in arrays:
            _check_gain_included(arrays["covariance"], arrays["large_scale_gain"], origin)
    elif "mean" in arrays:
        raise InputError("mean needs variance or covariance")
    elif CHANNEL not in arrays:
        arrays["variance"] = arrays["large_scale_gain"].copy()


def make_drop(
    arrays: Mapping[str, Any], sizes: Sizes, powers: tuple[float, float], seed: int, index: int
) -> Drop:
    """`arrays` are checked and settled, and of one drop. `powers` are σ² and P."""
    fading = _fading(arrays, sizes)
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
        serving=arrays.get("serving"),
        extras={
            name.removeprefix(EXTRAS_PREFIX): values
            for name, values in arrays.items()
            if name.startswith(EXTRAS_PREFIX)
        },
    )


def _fading(arrays: Mapping[str, Any], sizes: Sizes) -> Fading | None:
    if "variance" not in arrays and "covariance" not in arrays:
        return None
    mean = arrays.get("mean")
    if mean is None:
        mean = np.zeros((sizes.aps, sizes.users, sizes.antennas), complex)
    if "variance" not in arrays:
        return Fading.from_covariance(mean, arrays["covariance"])
    row_norm = float(arrays["row_norm"]) if "row_norm" in arrays else None
    scatter = arrays.get("scatter", arrays.get("covariance"))
    return Fading(mean, arrays["variance"], row_norm, scatter)


def _check_ray_included(covariance: Complex, mean: Complex, origin: Origin) -> None:
    ray = matrices.outer(mean)
    least = _least_eigenvalues((covariance - ray) / _largest_entry(covariance + ray))
    if least is not None:
        where = origin.at(_index(least.argmin(), least.shape))
        raise InputError(
            f"covariance is less than that of mean alone{where}; it is E[hᴴh], so it must include "
            "the direct ray"
        )


def _check_gain_included(covariance: Complex, gain: Real, origin: Origin) -> None:
    """Correlation matrices are often kept at unit gain, and would be taken as they are."""
    own, gain = np.broadcast_arrays(matrices.mean_diagonal(covariance), gain)
    disagree = np.maximum(own, gain) > 2 * np.minimum(own, gain)
    if disagree.any():
        first = _first(disagree)
        raise InputError(
            f"the covariance has a mean diagonal of {own[first]:.3g}{origin.at(first)}, but the "
            f"large-scale gain there is {gain[first]:.3g}. A covariance includes its link's gain; "
            "if it does, leave the large-scale gain out"
        )


def _largest_entry(values: Complex) -> Real:
    """(..., 1, 1), and 1 for a matrix of zeros."""
    largest = np.abs(values).max(axis=(-2, -1), keepdims=True)
    return np.where(largest > 0, np.maximum(largest, np.finfo(float).tiny), 1.0)


def _least_eigenvalues(scaled: Complex) -> Real | None:
    """None if all matrices are positive semidefinite, which Cholesky tells much sooner."""
    size = scaled.shape[-1]
    try:
        np.linalg.cholesky(scaled + _ROUNDING * size * np.eye(size))
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(scaled)[..., 0]
    return None


def _first(flags: Booleans) -> tuple[int, ...]:
    return _index(flags.argmax(), flags.shape)


def _index(flat: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(flat, shape)))
