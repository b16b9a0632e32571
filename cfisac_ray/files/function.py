"""A user's channel model: `model(sizes, rng, **parameters)` returns the arrays of one drop."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from cfisac_ray.engine.failures import explain
from cfisac_ray.errors import InputError
from cfisac_ray.files import native, supplied
from cfisac_ray.radio.drop import Drop, Sizes
from cfisac_ray.radio.settings import ChannelSettings
from cfisac_ray.seeding import generator

_SOURCES = ("H", "covariance", "variance", "large_scale_gain", "large_scale_gain_db")
_KEYS = (
    *_SOURCES,
    *("mean", "H_estimate", "error_covariance", "serving", "steering", "sensing_gain"),
    *native.POSITIONS.values(),
    "extras",
)
_WHAT_TO_RETURN = f"return H, or a dict of H or its statistics. The keys are {', '.join(_KEYS)}"
_NEEDS = {"H_estimate": "H", "error_covariance": "H_estimate"}
_EXCLUDES = {"covariance": "variance", "large_scale_gain": "large_scale_gain_db"}
_SENSING_GAIN = 0.5


class PluginChannel(ChannelSettings):
    model: Any
    noise_power: float = Field(0.01, ge=1e-60, le=1e60, description="σ², the linear noise power")
    max_power: float = Field(
        1.0, ge=1e-60, le=1e60, description="P, the linear power limit of each AP"
    )
    parameters: dict[str, Any] = Field(
        default_factory=dict,
        description="a table of values that the function gets as keyword arguments",
    )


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
            arrays = self.model(replace(self._asked, drop=index), rng, **self._settings.parameters)
        except (Exception, SystemExit) as error:
            raise InputError(f"channel.model: drop {index}: {explain(error)}") from error
        if not isinstance(arrays, Mapping | np.ndarray):
            raise InputError(f"channel.model: {_WHAT_TO_RETURN}; got a {type(arrays).__name__}")
        try:
            checked = _checked(
                arrays if isinstance(arrays, Mapping) else {"H": arrays}, self._asked
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"channel.model: drop {index}: {error}") from None
        powers = self._settings.noise_power, self._settings.max_power
        return supplied.make_drop(checked, self._asked, powers, seed, index)


def _checked(given: Mapping[str, Any], sizes: Sizes) -> dict[str, Any]:
    """Copies of the plug-in's arrays, as `supplied.make_drop` takes them."""
    if not given.keys() & _SOURCES or not set(given) <= set(_KEYS):
        raise ValueError(f"{_WHAT_TO_RETURN}; got {', '.join(map(repr, given))}")
    for name, other in _NEEDS.items():
        if name in given and other not in given:
            raise ValueError(f"{name} needs {other}")
    for name, other in _EXCLUDES.items():
        if name in given and other in given:
            raise ValueError(f"give {name} or {other}, not both")

    arrays = _links(given, sizes) | _targets(given, sizes)
    arrays |= _positions(given, replace(sizes, targets=arrays["steering"].shape[1]))
    arrays |= _extras(given.get("extras", {}), sizes.aps)
    if not arrays.keys() & {"covariance", "variance"}:
        if "mean" in arrays:
            raise ValueError("mean needs variance or covariance")
        if "H" not in arrays:
            arrays["variance"] = arrays["large_scale_gain"].copy()
        elif "large_scale_gain" not in arrays:
            arrays["large_scale_gain"] = np.mean(np.abs(arrays["H"]) ** 2, axis=(0, 3))
    return arrays


def _links(given: Mapping[str, Any], sizes: Sizes) -> dict[str, Any]:
    """The arrays that have an entry for each AP and user."""
    arrays: dict[str, Any] = {}
    links = (sizes.aps, sizes.users)
    rows = (*links, sizes.antennas)
    for name, values in given.items():
        if name in ("H", "H_estimate"):
            is_single = sizes.realizations == 1 and np.shape(values) == rows
            arrays[name] = _exactly(
                name, [values] if is_single else values, (sizes.realizations, *rows)
            )
        elif name in ("covariance", "error_covariance"):
            matrices = _exactly(name, values, (*rows, sizes.antennas))
            arrays[name] = supplied.checked_covariance(matrices, name, _place)
        elif name in ("variance", "large_scale_gain"):
            arrays[name] = _gains(name, values, links)
        elif name == "large_scale_gain_db":
            gain_db = _real(name, supplied.without_minus_infinity(np.asarray(values)), links)
            arrays["large_scale_gain"] = supplied.linear_gain(gain_db, name)
        elif name == "mean":
            arrays[name] = _exactly(name, values, rows)
        elif name == "serving":
            arrays[name] = supplied.checked_serving(_real(name, values, links), name, _place)
    if "covariance" in arrays and "mean" in arrays:
        supplied.check_ray_included(arrays["covariance"], arrays["mean"], _place)
    if "covariance" in arrays and "large_scale_gain" in arrays:
        supplied.check_gain_included(arrays["covariance"], arrays["large_scale_gain"], _place)
    return arrays


def _targets(given: Mapping[str, Any], sizes: Sizes) -> dict[str, Any]:
    beams = (sizes.aps, sizes.targets if "steering" in given else 0, sizes.antennas)
    steering = _exactly("steering", given.get("steering", np.empty(beams)), beams)
    if not np.allclose(np.linalg.norm(steering, axis=-1), 1, atol=1e-6):
        raise ValueError("steering vectors must have norm 1; put any gain in sensing_gain")
    gain, receivers = given.get("sensing_gain", _SENSING_GAIN), max(sizes.receivers, 1)
    if np.ndim(gain) == 3:
        gain = _gains("sensing_gain", gain, (*beams[:2], receivers))
    else:
        gain = np.repeat(_gains("sensing_gain", gain, beams[:2])[..., None], receivers, axis=-1)
    return {"steering": steering, "sensing_gain": gain}


def _positions(given: Mapping[str, Any], sizes: Sizes) -> dict[str, Any]:
    if not given.keys() & native.POSITIONS.values():
        return {}
    arrays: dict[str, Any] = {}
    for nodes, name in native.POSITIONS.items():
        if name in given:
            arrays[name] = _real(name, given[name], (getattr(sizes, nodes), 3))
        elif nodes in ("receivers", "targets") and not sizes.targets:
            arrays[name] = np.zeros((0, 3))
        else:
            raise ValueError(f"some positions are given, so {name} is needed too")
    return arrays


def _extras(given: Any, aps: int) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ValueError("extras must be a dict of arrays, with text for keys")
    arrays: dict[str, Any] = {}
    for name, values in given.items():
        array = np.asarray(values)
        if array.dtype.kind not in "biufc" or array.shape[:1] != (aps,):
            raise ValueError(
                f"extras[{name!r}] is {array.dtype} of shape {array.shape}; it must be numbers, "
                f"with the {aps} APs on the first axis"
            )
        _exactly(f"extras[{name!r}]", array, array.shape)
        arrays[native.EXTRAS_PREFIX + name] = array.astype(supplied.widest_type(array), order="C")
    return arrays


def _place(index: Sequence[int | None]) -> str:
    axes = zip(("aps", "users"), index, strict=True)
    places = ", ".join(f"{axis} = {at}" for axis, at in axes if at is not None)
    return f" at {places} (counted from 0)"


def _exactly(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    array = np.array(values, complex, order="C")
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}; it must be {shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array


def _real(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    """One number stands for all entries."""
    array = _exactly(name, np.full(shape, values) if np.ndim(values) == 0 else values, shape)
    if array.imag.any():
        raise ValueError(f"{name} must be real")
    return array.real.copy()


def _gains(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    array = _real(name, values, shape)
    if (array < 0).any():
        raise ValueError(f"{name} must be real and not negative")
    return array
