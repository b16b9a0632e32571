"""The entries of a scenario's `scores`: a function, or a table of its `name` and its parameters."""

import inspect
import json
from collections.abc import Mapping, Sequence
from typing import Any

from cfisac_ray.errors import InputError, nearest
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.study.plugins.loading import Plugins


def make_score(entry: Any, key: str, plugins: Plugins) -> Score:
    reference, parameters = _parts(entry)
    if isinstance(entry, Mapping) and reference is None:
        raise InputError(f'{key}.name: this key is required, as in name = "my_file.py:function"')
    function = plugins.function(reference, key)
    try:
        signature = inspect.signature(function)
        signature.bind_partial("truth", "precoders")
    except (TypeError, ValueError):
        raise InputError(f"{key}: a score takes two arguments, truth and precoders") from None
    for name in parameters:
        try:
            signature.bind_partial("truth", "precoders", **{name: None})
        except TypeError:
            hint = nearest(name, list(signature.parameters)[2:])
            raise InputError(f"{key}.{name}: the score has no such parameter{hint}") from None
    try:
        signature.bind("truth", "precoders", **parameters)
    except TypeError as error:
        raise InputError(
            f"{key}: {error}. A score takes two arguments, truth and precoders; "
            "give any others as keys of a table, beside its name"
        ) from None
    return Score(function, parameters)


def score_settings(entries: Sequence[Any], plugins: Plugins) -> dict[str, Any]:
    """What their results depend on, by key: their code, and the parameters of each."""

    def as_text(value: Any) -> str:
        return str(value) if isinstance(value, complex) else plugins.identity(value)

    parts = list(map(_parts, entries))
    settings: dict[str, Any] = {"scores": [plugins.identity(reference) for reference, _ in parts]}
    for number, (_, parameters) in enumerate(parts):
        for name, value in parameters.items():
            settings[f"scores[{number}].{name}"] = json.dumps(value, default=as_text)
    return settings


def _parts(entry: Any) -> tuple[Any, dict[str, Any]]:
    if not isinstance(entry, Mapping):
        return entry, {}
    parameters = dict(entry)
    return parameters.pop("name", None), parameters
