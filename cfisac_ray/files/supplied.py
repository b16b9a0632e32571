"""From the arrays that a file or a plug-in supplies, under their native names, to a drop.

The checks take any leading axes. `place` turns an index along them into a clause of the message.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.errors import InputError
from cfisac_ray.files import native
from cfisac_ray.radio import matrices
from cfisac_ray.radio.drop import Drop, Fading, Positions, Sizes
from cfisac_ray.seeding import generator

Place = Callable[[Sequence[int | None]], str]

# For each antenna, relative to a matrix's largest entry. It is wide enough for single precision.
_ROUNDING = 1e-6
_CHECKED_AT_ONCE = 1_000_000  # values
_MOST_GAIN_DB = 1000


def make_drop(
    arrays: Mapping[str, Any], sizes: Sizes, powers: tuple[float, float], seed: int, index: int
) -> Drop:
    """`arrays` are checked, and of one drop. `H` and its estimate are (R, N, K, M).

    They must hold `large_scale_gain` unless they give the fading. `powers` are σ² and P.
    """
    fading = _fading(arrays, sizes)
    channel, gain = arrays.get(native.CHANNEL), arrays.get("large_scale_gain")
    if fading is not None and channel is None:
        channel = fading.draw(generator(seed, index, "fading"), sizes.realizations)
    if fading is not None and gain is None:
        gain = fading.gain
    assert channel is not None and gain is not None
    positions = {nodes: arrays[name] for nodes, name in native.POSITIONS.items() if name in arrays}
    return Drop(
        channel,
        arrays["steering"],
        arrays["sensing_gain"],
        gain,
        *powers,
        fading=fading,
        is_supplied=native.CHANNEL in arrays,
        positions=Positions(**positions) if positions else None,
        estimate=arrays.get(native.ESTIMATE),
        error_covariance=arrays.get("error_covariance"),
        pilots=arrays.get("pilots"),
        serving=arrays.get("serving"),
        extras={
            name.removeprefix(native.EXTRAS_PREFIX): values
            for name, values in arrays.items()
            if name.startswith(native.EXTRAS_PREFIX)
        },
    )


def checked_covariance(values: Complex, subject: str, place: Place) -> Complex:
    """(..., M, M): `values`, with any asymmetry that is due to rounding taken out in place."""
    size = values.shape[-1]
    flat, step = values.reshape(-1, size, size), max(_CHECKED_AT_ONCE // size**2, 1)
    for first in range(0, len(flat), step):
        some = flat[first : first + step]
        scaled = some / _largest_entry(some)
        asymmetry = np.abs(scaled - matrices.adjoint(scaled)).max(axis=(1, 2))
        if asymmetry.max() > _ROUNDING * size:
            where = place(_index(first + asymmetry.argmax(), values.shape[:-2]))
            raise InputError(
                f"{subject} is not Hermitian{where}: it differs from its conjugate transpose by "
                f"{asymmetry.max():.3g} times its largest entry"
            )
        if (least := _least_eigenvalues(scaled)) is not None:
            where = place(_index(first + least.argmin(), values.shape[:-2]))
            raise InputError(
                f"{subject} is not positive semidefinite{where}: it has an eigenvalue of "
                f"{least.min():.3g} times its largest entry"
            )
        # Double precision's rounding stays, so that an exported drop comes back bit for bit.
        is_coarse = asymmetry > 1e-12
        some[is_coarse] = matrices.hermitian_part(some[is_coarse])
    return flat.reshape(values.shape)


def check_ray_included(covariance: Complex, mean: Complex, place: Place) -> None:
    ray = matrices.outer(mean)
    least = _least_eigenvalues((covariance - ray) / _largest_entry(covariance + ray))
    if least is not None:
        where = place(_index(least.argmin(), least.shape))
        raise InputError(
            f"covariance is less than that of mean alone{where}; it is E[hᴴh], so it must include "
            "the direct ray"
        )


def check_gain_included(covariance: Complex, gain: Real, place: Place) -> None:
    """Correlation matrices are often kept at unit gain, and would be taken as they are."""
    own, gain = np.broadcast_arrays(matrices.mean_diagonal(covariance), gain)
    disagree = np.maximum(own, gain) > 2 * np.minimum(own, gain)
    if disagree.any():
        first = _index(disagree.argmax(), disagree.shape)
        raise InputError(
            f"the covariance has a mean diagonal of {own[first]:.3g}{place(first)}, but the "
            f"large-scale gain there is {gain[first]:.3g}. A covariance includes its link's gain; "
            "if it does, leave the large-scale gain out"
        )


def checked_serving(values: Real, subject: str, place: Place) -> Booleans:
    """(..., N, K), from zeros and ones."""
    is_other = (values != 0) & (values != 1)
    if is_other.any():
        first = _index(is_other.argmax(), values.shape)
        raise InputError(
            f"{subject} holds {values[first]:g}{place(first)}; it must be true or 1 where an AP "
            "serves a user, and false or 0 elsewhere"
        )
    is_served = values.any(axis=-2)
    if not is_served.all():
        *drop, user = _index(is_served.argmin(), is_served.shape)
        raise InputError(
            f"{subject}: no AP serves the user{place([*drop, None, user])}; each user needs one"
        )
    return values.astype(bool)


def linear_gain(gain_db: Real, subject: str) -> Real:
    if gain_db.max() > _MOST_GAIN_DB:
        raise InputError(f"{subject} holds {gain_db.max():g} dB; the limit is {_MOST_GAIN_DB:,}")
    return 10 ** (gain_db / 10)


def without_minus_infinity(gain_db: Real) -> Real:
    """A blocked link is at −∞ dB. A finite value that gives the same gain passes our checks."""
    return np.where(gain_db == -np.inf, -10_000.0, gain_db)


def widest_type(values: Complex) -> type:
    """The type that holds an extra array's values, whichever precision they came in."""
    return {"b": bool, "i": int, "u": int, "f": float}.get(values.dtype.kind, complex)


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


def _index(flat: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(flat, shape)))
