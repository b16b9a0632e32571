"""The scorer's formulas as users call them, on arrays of NumPy, PyTorch or JAX."""

from typing import Any

import numpy as np

from cfisac_ray.radio import scores


def sinr(channel: Any, precoders: Any, noise_power: Any) -> Any:
    """(..., K): each user's SINR, not in dB, as a study scores users with one antenna.

    The arrays may be NumPy's, PyTorch's or JAX's, and their leading axes are broadcast. The
    result has the library of `precoders`, and can be differentiated.

    Args:
        channel: (..., N, K, M).
        precoders: (..., N, M, S): a column for each user, and then any sensing beams.
        noise_power: σ², as a number or with the leading axes.
    """
    channel, precoders = _complex_pair(channel, precoders)
    if precoders.shape[-1] < channel.shape[-2]:
        raise ValueError(f"precoders {precoders.shape} need a column for each user")
    return scores.sinr(scores.coupling(channel, precoders), _like(precoders, noise_power))


def sensing_snr(steering: Any, precoders: Any, sensing_gain: Any, noise_power: Any) -> Any:
    """(..., Q): each target's sensing SNR, not in dB. It takes arrays as `sinr` does.

    Args:
        steering: (..., N, Q, M).
        precoders: (..., N, M, S).
        sensing_gain: (..., N, Q): ζ², summed over the receivers.
        noise_power: σ², as a number or with the leading axes.
    """
    steering, precoders = _complex_pair(steering, precoders)
    if sensing_gain.shape[-2:] != steering.shape[-3:-1]:
        raise ValueError(f"sensing_gain {sensing_gain.shape} must end in the axes N and Q")
    gain = _like(precoders, sensing_gain)[..., None]
    return scores.echo_snr(steering, gain, precoders, _like(precoders, noise_power))[..., 0]


def _complex_pair(rows: Any, precoders: Any) -> tuple[Any, Any]:
    """Of one complex type, since PyTorch multiplies no others."""
    if rows.ndim < 3 or precoders.shape[-3:-1] != rows.shape[-3::2]:
        raise ValueError(
            f"precoders {precoders.shape} must end in the axes N, M and S, where the rows "
            f"{rows.shape} end in N, K or Q, and M"
        )
    xp, rows = scores.namespace(precoders), _like(precoders, rows)
    kind = xp.result_type(rows.dtype, precoders.dtype, xp.complex64)
    return xp.astype(rows, kind, copy=False), xp.astype(precoders, kind, copy=False)


def _like(precoders: Any, values: Any) -> Any:
    """A NumPy array goes to the library and the device of the precoders."""
    if not isinstance(values, np.ndarray) or isinstance(precoders, np.ndarray):
        return values
    device = getattr(precoders, "device", None)
    return scores.namespace(precoders).asarray(values.copy(), device=device)
