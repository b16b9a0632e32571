"""Score plug-ins: `score(truth, precoders, **parameters)` returns named values for one run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.engine.failures import verdict_on
from cfisac_ray.engine.time_limit import limited
from cfisac_ray.phases.scores.truth import Truth, read_only
from cfisac_ray.results.layout import is_taken
from cfisac_ray.results.registry import Level
from cfisac_ray.statuses import Verdict

#: The keys under which a score may say whom its arrays are about.
_GROUPS: dict[str, Level] = {"users": "user", "targets": "target"}

#: Of shape () for the run, (K,) for users and (Q,) for targets.
Values = dict[tuple[Level, str], Real]


class Score(NamedTuple):
    function: Callable[..., Any]
    parameters: dict[str, Any]


def user_scores(
    plugins: Sequence[Score], truth: Truth, precoders: Complex, drop: int, time_limit_s: float
) -> Values | Verdict:
    """Of one run, with its precoders (N, M, S); or how a score failed."""
    shapes: dict[Level, tuple[int, ...]] = {
        "run": (),
        "user": truth.user_channels.shape[1:2],
        "target": truth.steering.shape[1:2],
    }
    values: Values = {}
    for function, parameters in plugins:
        try:
            returned = limited(function, time_limit_s)(truth, read_only(precoders), **parameters)
            for level, name, array in _entries(returned, shapes):
                is_plain = isinstance(name, str) and name.isidentifier() and name[-3:] != "_ci"
                if not is_plain or is_taken(level, name) or (level, name) in values:
                    raise ValueError(f"{name!r} is taken, or is not a plain column name")
                values[level, name] = array
        except Exception as error:
            return verdict_on(error, f"score {getattr(function, '__name__', '')}, drop {drop}")
    return values


def _entries(
    returned: Any, shapes: Mapping[Level, tuple[int, ...]]
) -> Iterator[tuple[Level, str, Real]]:
    if not isinstance(returned, Mapping):
        raise TypeError("a score must return a dict of names and numbers")
    for key, value in returned.items():
        if key in _GROUPS and isinstance(value, Mapping):
            level = _GROUPS[key]
            for name, each in value.items():
                yield _entry(name, each, {level: shapes[level]})
        else:
            yield _entry(key, value, shapes)


def _entry(
    name: str, value: Any, shapes: Mapping[Level, tuple[int, ...]]
) -> tuple[Level, str, Real]:
    """Its level is the one of `shapes` that it fits. The values are copied."""
    array = np.asarray(value)
    levels = [level for level, shape in shapes.items() if array.shape == shape]
    if array.dtype.kind not in "biuf" or not levels:
        wanted = " or ".join(
            f"{shape} for the {level}s" for level, shape in shapes.items() if shape
        )
        number = "one real number, or " if "run" in shapes else ""
        raise TypeError(
            f"{name} must be {number}a real array of shape {wanted}; "
            f"got {array.dtype} of shape {array.shape}"
        )
    if len(levels) > 1:
        raise ValueError(
            f"there are as many users as targets, so say whom {name} is about: return "
            f'{{"users": {{"{name}": ...}}}} or {{"targets": {{"{name}": ...}}}}'
        )
    return levels[0], name, array.astype(float)
