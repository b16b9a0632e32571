"""Pydantic's findings as one message that names the key and the cause."""

from collections.abc import Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from cfisac_ray.errors import InputError, nearest

_MOST_FINDINGS = 5


def input_error(
    error: ValidationError,
    model: type[BaseModel],
    tagged: Mapping[str, type[BaseModel]] = {},
    prefix: str = "",
) -> InputError:
    """`tagged` gives the models of a union by their tags, which are no part of a key."""
    findings: dict[str, str] = {}
    # A misspelt key also leaves a required one missing; the misspelling is the cause.
    for finding in sorted(error.errors(), key=lambda each: each["type"] == "missing"):
        key, owner = _locate(finding["loc"], model, tagged)
        if finding["type"] == "extra_forbidden":
            cause = "unknown key" + _suggestion(str(finding["loc"][-1]), owner, model, tagged)
        elif finding["type"] == "missing":
            cause = "this key is required"
        else:
            message = finding["msg"].removeprefix("Value error, ")
            message = message.replace("Input should", "must").split(" or instance of ")[0]
            given = finding["input"]
            if finding["type"] == "channel_model" and isinstance(given, Mapping):
                given = given.get("model")
            cause = message + (
                f" (got {given!r:.80})" if isinstance(given, str | int | float) else ""
            )
        findings.setdefault((prefix + key).strip("."), cause)
    lines = [f"{key}: {cause}" if key else cause for key, cause in findings.items()]
    return InputError("\n  ".join(lines[:_MOST_FINDINGS]))


def _locate(
    location: tuple[str | int, ...], model: type[BaseModel], tagged: Mapping[str, type[BaseModel]]
) -> tuple[str, type[BaseModel]]:
    """The dotted key, and the model that its last part should be a field of."""
    key = ""
    for position, part in enumerate(location):
        is_last = position == len(location) - 1
        if isinstance(part, int):
            key += f"[{part}]"
        elif part in tagged and key == ".channel" and model is not tagged[part]:
            model = tagged[part]
        elif "[" not in part:  # the others are Pydantic's names for the members of a union
            key += f".{part}"
            if part in model.model_fields and not is_last and key != ".channel":
                model = _model_in(model.model_fields[part].annotation) or model
    return key.lstrip("."), model


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _suggestion(
    name: str, owner: type[BaseModel], root: type[BaseModel], tagged: Mapping[str, type[BaseModel]]
) -> str:
    models = [tag for tag, each in tagged.items() if name in each.model_fields]
    of_models = f"; it is a key of [channel] with model = {' or '.join(map(repr, models))}"
    if models and owner in tagged.values():  # another section may have a key of that name too
        return of_models
    for section, field in root.model_fields.items():
        inner = _model_in(field.annotation)
        if inner and inner is not owner and section != "channel" and name in inner.model_fields:
            return f"; did you mean '{section}.{name}'?"
    if owner is not root and name in root.model_fields:
        return f"; {name!r} belongs at the top of the file, before any [section]"
    if models:
        return of_models
    known = list(owner.model_fields)
    return nearest(name, known) or (f"; the keys are {', '.join(known)}" if known else "")
