"""The entries of a scenario's `scores`: a function, or a table of its `name` and its parameters."""

import inspect
import json
from collections.abc import Mapping, Sequence
from typing import Any

from cfisac_ray.errors import InputError
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.study.plugins.loading import Plugins


def make_score(entry: Any, key: str, plugins: Plugins) -> Score:
    reference, parameters = _parts(entry)
    if isinstance(entry, Mapping) and reference is None:
        raise InputError(f'{key}.name: this key is required, as in name = "my_file.py:function"')
    function = plugins.function(reference, key)
    signature = inspect.signature(function)
    try:
        signature.bind("truth", "precoders", **parameters)
    except TypeError as error:
        raise InputError(
            f"{key}: {error}; a score takes two arguments, truth and precoders, and any others as "
            f"keys of a table, beside its name. This one takes {', '.join(signature.parameters)}"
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
