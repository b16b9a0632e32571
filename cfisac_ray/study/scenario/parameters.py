"""Checks the values that a scenario gives to a plug-in's `Parameters`."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ValidationError

from cfisac_ray.engine.failures import explain
from cfisac_ray.engine.parameter_files import File, mapped, with_paths
from cfisac_ray.engine.program import Program, strict_model
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.settings import has_choice
from cfisac_ray.study.scenario.loading import plain
from cfisac_ray.study.scenario.validation_errors import input_error


def with_parameters(program: Program, prefix: str) -> tuple[Program, BaseModel]:
    """The program with values that its model accepts, and what the model makes of them.

    `prefix` is the label or the section with which their keys start.
    """
    model, values = strict_model(program.parameter_model), dict(program.parameter_values)
    for name, field in model.model_fields.items():
        if values.get(name, "") is None and has_choice(field.annotation, "none"):
            values[name] = "none"
    for key, default in file_fields(model).items():
        if given := values.get(key, plain(default)):
            values[key] = mapped(given, str, partial(_file, f"{prefix}.{key}"))
    try:
        try:
            parameters = model.model_validate(with_paths(values), extra="forbid")
        except ValidationError as error:
            values = _with_arrays(values, _lists_that_should_be_arrays(error))
            parameters = model.model_validate(with_paths(values), extra="forbid")
    except ValidationError as error:
        raise input_error(error, model, prefix=f"{prefix}.") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{prefix}: Parameters: {explain(error)}") from error
    return replace(program, parameter_values=values), parameters


def file_fields(model: type[BaseModel]) -> dict[str, Any]:
    """The keys of the fields that hold nothing but paths, each with its default or None."""
    return {
        field.alias or name: None if field.is_required() or field.default_factory else field.default
        for name, field in model.model_fields.items()
        if _leaves(field.annotation) - {NoneType, ...} == {Path}
    }


def _leaves(annotation: Any) -> set[Any]:
    parts = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return set().union(*map(_leaves, parts)) if parts else {annotation}


def _file(key: str, path: str) -> File:
    if not (file := File.at(Path(path).absolute())).stamp or not os.access(path, os.R_OK):
        raise InputError(f"{key}: there is no file {file.path} that can be read")
    return file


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
