"""SINR and sensing SNR, in linear units, over any leading axes.

A drop's scores do not depend, to the bit, on what else is in its batch: every product is taken
on contiguous matrices of one drop, and every sum runs along a contiguous last axis.

`coupling`, `sinr` and `echo_snr` keep to the array API, since users differentiate them.
"""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio.fading import PIECE_ENTRIES
from cfisac_ray.radio.matrices import adjoint
from cfisac_ray.radio.receivers import ArrayReception

#: What is left of an exact null is about -300 dB, and would swamp a mean in decibels.
ROUNDING_RESIDUE = 1e-20
#: Where the channel changes while a precoder is in use, in time or in frequency, it is scored at
#: these shares of that span: the midpoints of 8 equal parts. Fewer points overstate the rate.
MIDPOINTS = (np.arange(8) + 0.5) / 8


class Reception(NamedTuple):
    """All that an SINR needs of C. It may stand for C in the functions below."""

    gain: Complex  # (..., K): the diagonal
    interference: Real  # (..., K): the power in the rest of each row


Received = Complex | Reception | ArrayReception


def coupling(channel: Complex, precoders: Complex) -> Complex:
    """C = Σ_a H_a W_a: (..., K, S) from (..., N, K, M) and (..., N, M, S)."""
    aps, _, antennas = channel.shape[-3:]
    if precoders.shape[-3:-1] != (aps, antennas):
        raise ValueError(f"precoders {precoders.shape} do not fit the channel {channel.shape}")
    shape = (*precoders.shape[:-3], aps * antennas, precoders.shape[-1])
    return _rows(channel) @ _contiguous(namespace(precoders).reshape(precoders, shape))


def reception(channel: Complex, precoders: Complex) -> Reception:
    """Of `coupling(channel, precoders)`, which is never held whole."""
    aps, users, antennas = channel.shape[-3:]
    entries = users * max(precoders.shape[-1], aps * antennas)
    both = _in_pieces(
        lambda *pair: np.stack(_reduced(coupling(*pair)), axis=-2), channel, precoders, 3, entries
    )
    return Reception(both[..., 0, :], both[..., 1, :].real)


def reception_of_users(
    channel: Complex, precoders: Complex, antennas: int, streams: int
) -> Reception | ArrayReception:
    """The same for a channel of K·U rows, where each user has U `antennas`."""
    if antennas == 1:
        return reception(channel, precoders)
    aps, rows, ap_antennas = channel.shape[-3:]

    def side_by_side(*pair: Complex) -> Complex:
        return np.concatenate(ArrayReception.of(coupling(*pair), antennas, streams), axis=-1)

    entries = rows * max(precoders.shape[-1], aps * ap_antennas)
    both = _in_pieces(side_by_side, channel, precoders, 3, entries)
    return ArrayReception(both[..., :streams], both[..., streams:])


def sinr(coupling: Received, noise_power: float | Real) -> Real:
    """(..., K) from C (..., K, S). `noise_power` is a float or has the leading shape."""
    if isinstance(coupling, ArrayReception):
        return coupling.sinr(noise_power)
    gain, interference = _reduced(coupling)
    return _power(gain) / (interference + _with_axes(noise_power, 1))


def effective_sinr(sinr: Real) -> Real:
    """(..., K) from (..., points, K): the SINR that gives the mean of the rates at those points."""
    return np.expm1(_sum(np.log1p(sinr).swapaxes(-2, -1)) / sinr.shape[-2])


def echo_snr(
    steering: Complex, echo_gain: Real, precoders: Complex, noise_power: float | Real
) -> Real:
    """(..., Q, receivers) from (..., N, Q, M), (..., N, Q, receivers) and (..., N, M, S).

    A target's sensing SNR is the sum over the receivers.
    """
    xp = namespace(precoders)

    def illumination(steering: Complex, precoders: Complex) -> Real:
        beams = _contiguous(xp.conj(steering)) @ _contiguous(precoders)
        return _sum(_power(beams))

    def summed(lit: Real, gain: Real) -> Real:
        return _sum(xp.moveaxis(lit * gain, -3, -1))

    entries = max(steering.shape[-2:]) * max(precoders.shape[-1], steering.shape[-2])
    lit = _in_pieces(illumination, steering, precoders, 2, entries)[..., None]
    echo = _in_pieces(summed, lit, echo_gain, 3, prod(echo_gain.shape[-3:]))
    return echo / _with_axes(noise_power, 2)


def noise_rise(self_interference: Real | None, precoders: Complex, noise_power: float) -> Real:
    """(..., 1, receivers): the factor on each receiver's noise, from the shares (N, receivers)."""
    if self_interference is None:
        return np.ones((1, 1))
    return 1 + (radiated(precoders) @ self_interference / noise_power)[..., None, :]


def radiated(precoders: Complex) -> Real:
    """(..., N): the power of each AP."""
    return _sum(_power(precoders).reshape(*precoders.shape[:-2], -1))


def hardening_sinr(coupling: Received, noise_power: float | Real) -> Real:
    """(..., K) from C (..., R, K, S): the use-and-then-forget bound over R realizations.

    A user knows only the mean of its own gain, so the gain's variance counts as noise.
    """
    if isinstance(coupling, ArrayReception):
        return coupling.hardened().sinr(noise_power)
    gain, interference = (each.swapaxes(-2, -1) for each in _reduced(coupling))
    realizations = gain.shape[-1]
    mean_gain = _sum(gain) / realizations
    disturbance = _power(gain - mean_gain[..., None])
    disturbance += interference
    mean_disturbance = _sum(disturbance) / realizations
    return _power(mean_gain) / (mean_disturbance + np.asarray(noise_power)[..., None])


def expected_sinr(coupling: Received, leakage: Real, noise_power: float) -> Real:
    """(..., K): the SINR given the estimates, from their C (..., K, S) and `error_leakage`."""
    if isinstance(coupling, ArrayReception):
        return coupling.with_leakage(leakage).sinr(noise_power)
    gain, interference = _reduced(coupling)
    return _power(gain) / (interference + leakage + noise_power)


def error_leakage(error: Real | Complex, precoders: Complex) -> Real:
    """(R, K): Σ_a tr(W_aᴴ R̃_au W_a), the mean power that users receive through estimation errors.

    `precoders` are one drop's, (R, N, M, S). `error` holds the covariances R̃ (N, K, M, M), or the
    variances (N, K) of white errors.
    """
    if error.ndim == 2:
        parts = np.ascontiguousarray(precoders, complex).view(float)
        by_ap = parts.reshape(*precoders.shape[:2], -1)
        return np.vecdot(by_ap, by_ap) @ error
    # In pieces, since the conjugate would be a second copy of all the precoders.
    entries = prod(precoders.shape[1:])
    sent = _in_pieces(lambda one, other: one @ adjoint(other), precoders, precoders, 3, entries)
    sent = sent.reshape(len(precoders), -1)
    # The trace of a product of Hermitian matrices is the dot product of their real parts plus
    # that of their imaginary parts.
    by_user = np.ascontiguousarray(error.swapaxes(0, 1), complex).reshape(error.shape[1], -1)
    return np.maximum(sent.view(float) @ by_user.view(float).T, 0)


def to_db(ratio: float | Real) -> Real:
    """Decibels of an SINR or SNR; zero gives -inf."""
    ratios = np.array(ratio, dtype=float, order="C")
    ratios[ratios < ROUNDING_RESIDUE] = 0
    with np.errstate(divide="ignore"):
        return 10 * np.log10(ratios)


def namespace(array: Any) -> Any:
    """The array API's functions for the library of this array."""
    if isinstance(array, np.ndarray):
        return np  # its wrapper would take longer to import than a small study takes to run
    from array_api_compat import array_namespace

    return array_namespace(array)


def _rows(channel: Complex) -> Complex:
    """(..., K, N·M) from (..., N, K, M)."""
    *leading, aps, users, antennas = channel.shape
    if (xp := namespace(channel)) is not np:
        return xp.reshape(xp.moveaxis(channel, -3, -2), (*leading, users, aps * antennas))
    # With a link's antennas as one item, the transpose takes little over half the time.
    links = np.ascontiguousarray(channel).view(f"V{antennas * channel.itemsize}")[..., 0]
    return np.ascontiguousarray(links.mT).view(channel.dtype)


def _reduced(coupling: Complex | Reception) -> Reception:
    if isinstance(coupling, Reception):
        return coupling
    # Subtracting the signal from the total would lose what zero forcing leaves.
    xp, device = namespace(coupling), getattr(coupling, "device", None)  # JAX's tracers have none
    is_own = xp.eye(*coupling.shape[-2:], dtype=xp.bool, device=device)
    return Reception(xp.linalg.diagonal(coupling), _sum(xp.where(is_own, 0, _power(coupling))))


def _in_pieces(
    function: Callable[[Any, Any], Any], one: Any, other: Any, item_axes: int, entries: int
) -> Any:
    """`function(one, other)`, over parts of the leading axes. An item, which is the last
    `item_axes` axes, costs that many `entries`."""
    leading = np.broadcast_shapes(one.shape[:-item_axes], other.shape[:-item_axes])
    if not leading or prod(leading) * entries <= PIECE_ENTRIES or namespace(one) is not np:
        return function(one, other)
    one, other = (np.broadcast_to(x, leading + x.shape[-item_axes:]) for x in (one, other))
    if step := PIECE_ENTRIES // (prod(leading[1:]) * entries):
        pieces = (slice(first, first + step) for first in range(0, leading[0], step))
        return np.concatenate([function(one[piece], other[piece]) for piece in pieces])
    rows = zip(one, other, strict=True)
    return np.stack([_in_pieces(function, *pair, item_axes, entries) for pair in rows])


def _power(values: Complex) -> Real:
    xp = namespace(values)
    return xp.square(xp.real(values)) + xp.square(xp.imag(values))


def _sum(values: Real) -> Real:
    return namespace(values).sum(_contiguous(values), axis=-1)


def _contiguous(values: Any) -> Any:
    return np.ascontiguousarray(values) if isinstance(values, np.ndarray) else values


def _with_axes(values: Any, count: int) -> Any:
    return values if np.isscalar(values) else values[(..., *[None] * count)]
