"""Checks the values that a scenario gives to a plug-in's `Parameters`."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from cfisac_ray.engine.failures import explain
from cfisac_ray.engine.program import Program, strict_model
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.settings import has_choice
from cfisac_ray.study.scenario.validation_errors import input_error


def with_parameters(program: Program, prefix: str) -> tuple[Program, BaseModel]:
    """The program with values that its model accepts, and what the model makes of them.

    `prefix` is the label or the section with which their keys start.
    """
    model, values = strict_model(program.parameter_model), dict(program.parameter_values)
    for name, field in model.model_fields.items():
        if values.get(name, "") is None and has_choice(field.annotation, "none"):
            values[name] = "none"
    try:
        try:
            parameters = model.model_validate(values, extra="forbid")
        except ValidationError as error:
            values = _with_arrays(values, _lists_that_should_be_arrays(error))
            parameters = model.model_validate(values, extra="forbid")
    except ValidationError as error:
        raise input_error(error, model, prefix=f"{prefix}.") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{prefix}: Parameters: {explain(error)}") from error
    return replace(program, parameter_values=values), parameters


def require_known_keys(program: Program, section: type[BaseModel], prefix: str) -> None:
    """Of a section whose other keys are the program's parameters."""
    fields = program.parameter_model.model_fields
    known = [*(field.alias or key for key, field in fields.items()), *section.model_fields]
    for key in program.parameter_values:
        if key not in (*known, *fields):
            hint = nearest(key, known) or f"; the keys are {', '.join(known)}"
            if key in NetworkSettings.model_fields:
                hint = f"; did you mean 'network.{key}'?"
            raise InputError(f"{prefix}.{key}: unknown key{hint}")


def _lists_that_should_be_arrays(error: ValidationError) -> list[Any]:
    """A scenario holds every array as lists, so that it can be stored."""
    return [
        each["input"]
        for each in error.errors()
        if each["type"] == "is_instance_of" and each["ctx"]["class"] == "ndarray"
    ]


def _with_arrays(value: Any, lists: list[Any]) -> Any:
    if isinstance(value, dict):
        return {name: _with_arrays(each, lists) for name, each in value.items()}
    if not isinstance(value, list):
        return value
    if any(value is each for each in lists):
        return np.array(value)
    return [_with_arrays(each, lists) for each in value]
