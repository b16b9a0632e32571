"""A user's channel model: `model(sizes, rng, **parameters)` returns the arrays of one drop."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from cfisac_ray.errors import InputError
from cfisac_ray.files.arrays import (
    ARRAYS,
    CHANNEL,
    ESTIMATE,
    EXTRAS_PREFIX,
    MATRIX,
    POSITIONS,
    SUBCARRIERS,
    USER_ANTENNAS,
    Array,
    Origin,
    checked,
    make_drop,
    settle_statistics,
    widest_type,
)
from cfisac_ray.radio.drop import Drop, Sizes
from cfisac_ray.radio.settings import ChannelSettings
from cfisac_ray.seeding import generator

_SOURCES = (CHANNEL, "covariance", "variance", "large_scale_gain", "large_scale_gain_db")
_KEYS = (
    *_SOURCES,
    *("mean", ESTIMATE, "error_covariance", "serving", "steering", "sensing_gain"),
    *POSITIONS.values(),
    "extras",
)
_WHAT_TO_RETURN = f"return H, or a dict of H or its statistics. The keys are {', '.join(_KEYS)}"
_NEEDS = {ESTIMATE: CHANNEL, "error_covariance": ESTIMATE}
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

    def __init__(
        self,
        settings: PluginChannel,
        model: Callable[..., Any],
        sizes: Sizes,
        explain: Callable[[BaseException], str],
    ) -> None:
        """`explain` puts what the model raised into one line."""
        self._settings, self.model, self._asked, self._explain = settings, model, sizes, explain
        trial = self._drop(0, 0)
        self.sizes = replace(sizes, targets=trial.steering.shape[1])
        norms = np.linalg.norm(trial.channel, axis=-1)
        self.equal_channel_gains = bool(np.allclose(norms, norms.max(), rtol=1e-6, atol=0))
        gains = trial.sensing_gain
        self.equal_sensing_gains = bool(np.allclose(gains, gains[0], rtol=1e-6, atol=0))
        is_reached = norms.any(axis=(0, 1)).reshape(sizes.users, -1).any(axis=1)
        if blocked := np.count_nonzero(~is_reached):
            logging.getLogger("cfisac_ray").warning(
                "channel.model: %d of the %d users of a trial drop have no channel from any AP, "
                "so their SINR is −∞ dB",
                blocked,
                sizes.users,
            )

    def drop(self, seed: int, index: int) -> Drop:
        drop = self._drop(seed, index)
        if drop.steering.shape[1] != self.sizes.targets:
            raise InputError(f"channel.model: drop {index}: give steering in every drop or in none")
        return drop

    def _drop(self, seed: int, index: int) -> Drop:
        try:
            rng = generator(seed, index, "channel plug-in")
            given = self.model(replace(self._asked, drop=index), rng, **self._settings.parameters)
        except (Exception, SystemExit) as error:
            raise InputError(f"channel.model: drop {index}: {self._explain(error)}") from error
        if not isinstance(given, Mapping | np.ndarray):
            raise InputError(f"channel.model: {_WHAT_TO_RETURN}; got a {type(given).__name__}")
        try:
            given, asked = given if isinstance(given, Mapping) else {CHANNEL: given}, self._asked
            if self._settings.subbands and CHANNEL in given:
                given, asked = _subcarriers_in_turn(given, asked)
            arrays = _arrays(given, asked)
        except (TypeError, ValueError) as error:
            raise InputError(f"channel.model: drop {index}: {error}") from None
        powers = self._settings.noise_power, self._settings.max_power
        return make_drop(arrays, self._asked, powers, seed, index)


def _subcarriers_in_turn(given: Mapping[str, Any], asked: Sizes) -> tuple[dict[str, Any], Sizes]:
    """With that axis of the channel and its estimate taken into the axis of realizations."""
    merged, shape = dict(given), np.shape(given[CHANNEL])
    users = (asked.users,) if asked.user_antennas == 1 else (asked.users, asked.user_antennas)
    links = (asked.aps, *users, asked.antennas)
    for name in sorted(given.keys() & {CHANNEL, ESTIMATE}):
        own = np.shape(given[name])
        if own != (asked.realizations, *shape[1:2], *links) or 0 in own:
            wanted = ", ".join(map(str, (asked.realizations, SUBCARRIERS, *links)))
            raise ValueError(f"{name} has shape {own}; with channel.subbands it must be ({wanted})")
        merged[name] = np.reshape(given[name], (-1, *links))
    return merged, replace(asked, realizations=asked.realizations * shape[1])


def _arrays(given: Mapping[str, Any], asked: Sizes) -> dict[str, Any]:
    """Checked copies of what the function returned, and the defaults of what it did not."""
    if not given.keys() & _SOURCES or not set(given) <= set(_KEYS):
        raise ValueError(f"{_WHAT_TO_RETURN}; got {', '.join(map(repr, given))}")
    for name, other in _NEEDS.items():
        if name in given and other not in given:
            raise ValueError(f"{name} needs {other}")
    for name, other in _EXCLUDES.items():
        if name in given and other in given:
            raise ValueError(f"give {name} or {other}, not both")

    sizes = vars(asked) | dict.fromkeys(MATRIX, asked.antennas) | {"coordinates": 3}
    sizes["targets"] = asked.targets if "steering" in given else 0
    arrays = _extras(given.get("extras", {}), asked.aps)
    if not any(_is_by_antenna(name, values) for name, values in given.items()):
        sizes[USER_ANTENNAS] = 1  # the statistics are by user, and the antennas are drawn from them
    for name, values in {"sensing_gain": _SENSING_GAIN, **given}.items():
        if name != "extras":
            array, values = ARRAYS[name], _shaped(name, values, sizes)
            axes = [None if a == USER_ANTENNAS and sizes[a] == 1 else a for a in array.axes]
            arrays[name] = checked(values, array, Origin(name, axes))
    arrays.setdefault("steering", np.zeros((asked.aps, 0, asked.antennas), complex))
    if given.keys() & POSITIONS.values():
        for nodes, name in POSITIONS.items():
            if name not in given and (sizes["targets"] or nodes in ("aps", "users")):
                raise ValueError(f"some positions are given, so {name} is needed too")
            arrays.setdefault(name, np.zeros((0, 3)))
    settle_statistics(arrays, Origin("covariance", ("aps", "users")))
    return arrays


def _is_by_antenna(name: str, values: Any) -> bool:
    axes = ARRAYS[name].axes if name in ARRAYS else ()
    return name == CHANNEL or (USER_ANTENNAS in axes and np.ndim(values) == len(axes))


def _shaped(name: str, given: Any, sizes: Mapping[str, int]) -> Any:
    """The values in their full shape, from any of the shorter forms that a function may use."""
    values, array = np.asarray(given), ARRAYS[name]
    shape = tuple(sizes[axis] for axis in array.axes)
    if name == "sensing_gain":
        shape = (*shape[:-1], max(shape[-1], 1))
        if values.shape == shape[:-1]:
            return np.broadcast_to(values[..., None], shape)
    if values.ndim == 0 and array.kind is float:
        return np.full(shape, values)
    forms = {shape: shape}  # the shape to use, by the shape that is given
    if USER_ANTENNAS in array.axes and (sizes[USER_ANTENNAS] == 1 or USER_ANTENNAS in array.shared):
        at = array.axes.index(USER_ANTENNAS)
        forms = {shape[:at] + shape[at + 1 :]: (*shape[:at], 1, *shape[at + 1 :])} | forms
    if name in (CHANNEL, ESTIMATE) and shape[0] == 1:
        forms |= {short[1:]: full for short, full in forms.items()}
    if values.shape not in forms:
        wanted = next(iter(forms))
        axes = ", ".join(array.axes if wanted == shape else array.usual_axes)
        raise ValueError(f"{name} has shape {values.shape}; it must be {wanted}, by {axes}")
    return values.reshape(forms[values.shape])


def _extras(given: Any, aps: int) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ValueError("extras must be a dict of arrays, with text for keys")
    arrays = {}
    for name, each in given.items():
        values, origin = np.asarray(each), Origin(f"extras[{name!r}]", ("aps",))
        if values.dtype.kind not in "biufc" or values.shape[:1] != (aps,):
            raise ValueError(
                f"{origin.subject} is {values.dtype} of shape {values.shape}; it must be numbers, "
                f"with the {aps} APs on the first axis"
            )
        arrays[EXTRAS_PREFIX + name] = checked(values, Array(("aps",), widest_type(values)), origin)
    return arrays
