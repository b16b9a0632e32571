"""A user's channel model: `model(sizes, rng, **parameters)` returns the arrays of one drop."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from cfisac_ray.errors import InputError
from cfisac_ray.plugins.loading import explain
from cfisac_ray.radio.drop import Drop, Fading, Sizes
from cfisac_ray.radio.settings import ChannelSettings
from cfisac_ray.seeding import generator

_KEYS = ("H", "steering", "sensing_gain", "large_scale_gain", "mean", "variance")
_WHAT_TO_RETURN = f"return H, or a dict of H and any of {', '.join(_KEYS[1:])}"
_SENSING_GAIN = 0.5


class PluginChannel(ChannelSettings):
    model: Any
    noise_power: float = Field(0.01, ge=1e-60, le=1e60, description="σ², linear")
    max_power: float = Field(1.0, ge=1e-60, le=1e60, description="P of each AP, linear")
    parameters: dict[str, Any] = Field(default_factory=dict, description="passed by keyword")


class PluginDrops:
    """Whether there are targets, and whether gains are equal, is judged on one trial drop."""

    available_drops: int | None = None

    def __init__(self, settings: PluginChannel, model: Callable[..., Any], sizes: Sizes) -> None:
        self._settings, self.model, self._asked = settings, model, sizes
        trial = self._drop(0, 0)
        self.sizes = replace(sizes, targets=trial.steering.shape[1])
        norms = np.linalg.norm(trial.channel, axis=-1)
        self.equal_channel_gains = bool(np.allclose(norms, norms.max(), rtol=1e-6, atol=0))
        gains = trial.sensing_gain
        self.equal_sensing_gains = bool(np.allclose(gains, gains[0], rtol=1e-6, atol=0))

    def drop(self, seed: int, index: int) -> Drop:
        drop = self._drop(seed, index)
        if drop.steering.shape[1] != self.sizes.targets:
            raise InputError(f"channel.model: drop {index}: give steering in every drop or in none")
        return drop

    def _drop(self, seed: int, index: int) -> Drop:
        try:
            rng = generator(seed, index, "channel plug-in")
            arrays = self.model(self._asked, rng, **self._settings.parameters)
        except (Exception, SystemExit) as error:
            raise InputError(f"channel.model: drop {index}: {explain(error)}") from error
        if not isinstance(arrays, Mapping | np.ndarray):
            raise InputError(f"channel.model: {_WHAT_TO_RETURN}; got a {type(arrays).__name__}")
        try:
            return self._checked(arrays if isinstance(arrays, Mapping) else {"H": arrays})
        except (TypeError, ValueError) as error:
            raise InputError(f"channel.model: drop {index}: {error}") from None

    def _checked(self, arrays: Mapping[str, Any]) -> Drop:
        sizes = self._asked
        if "H" not in arrays or not set(arrays) <= set(_KEYS):
            raise ValueError(f"{_WHAT_TO_RETURN}; got {', '.join(map(repr, arrays))}")
        rows = (sizes.aps, sizes.users, sizes.antennas)
        channel = np.asarray(arrays["H"])
        if sizes.realizations == 1 and channel.shape == rows:
            channel = channel[None]
        channel = _exactly("H", channel, (sizes.realizations, *rows))

        beams = (sizes.aps, sizes.targets if "steering" in arrays else 0, sizes.antennas)
        steering = _exactly("steering", arrays.get("steering", np.empty(beams)), beams)
        if not np.allclose(np.linalg.norm(steering, axis=-1), 1, atol=1e-6):
            raise ValueError("steering vectors must have norm 1; put any gain in sensing_gain")
        sensing_gain = _gains("sensing_gain", arrays.get("sensing_gain", _SENSING_GAIN), beams[:2])

        fading, gain = None, np.mean(np.abs(channel) ** 2, axis=(0, 3))
        if "variance" in arrays:
            mean = _exactly("mean", arrays.get("mean", np.zeros(rows)), rows)
            fading = Fading(mean, _gains("variance", arrays["variance"], rows[:2]))
            gain = fading.variance + np.mean(np.abs(mean) ** 2, axis=-1)
        elif "mean" in arrays:
            raise ValueError("mean needs variance")
        gain = _gains("large_scale_gain", arrays.get("large_scale_gain", gain), rows[:2])
        powers = self._settings.noise_power, self._settings.max_power
        return Drop(channel, steering, sensing_gain[..., None], gain, *powers, fading)


def _exactly(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    array = np.array(values, complex, order="C")
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}; it must be {shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array


def _gains(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    array = _exactly(name, np.full(shape, values) if np.ndim(values) == 0 else values, shape)
    if array.imag.any() or (array.real < 0).any():
        raise ValueError(f"{name} must be real and not negative")
    return array.real.copy()
