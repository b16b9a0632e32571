"""The base of every scenario section and of the built-in protocols' parameters."""

from collections.abc import Callable
from types import NoneType
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator


class Settings(BaseModel):
    """Frozen; refuses unknown keys, NaN and infinity; reads a named choice in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _tidy(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[str(info.field_name)].annotation
        options = (annotation, *get_args(annotation))
        if isinstance(value, bool) and bool not in options and annotation is not Any:
            raise ValueError("true and false are not accepted here")
        word = "none" if value is None else value.strip().lower() if isinstance(value, str) else ""
        if has_choice(annotation, word):
            return word
        is_unset = word == "none" and NoneType in options and str not in options
        return None if is_unset else value  # TOML has no word for it


def refused_with(key: str, message: str, is_valid: Callable[[Any], bool] = lambda _: True) -> Any:
    """A validator for a key of several forms, for each of which Pydantic would give a message."""

    def validate(value: Any, check: Callable[[Any], Any]) -> Any:
        try:
            if is_valid(checked := check(value)):
                return checked
        except ValueError:
            pass
        raise ValueError(message)

    return field_validator(key, mode="wrap")(validate)


def one_plug_in(reference: Any) -> Any:
    """Checks a key that names a plug-in, or none."""
    if not isinstance(reference, str | type | None):
        raise ValueError("must be one name or class; put a list of them under [sweep]")
    is_none = isinstance(reference, str) and reference.strip().lower() == "none"
    return None if is_none else reference  # TOML has no word for it


def has_choice(annotation: Any, word: str) -> bool:
    """Whether a field names this choice. `--set KEY=none` gives None, even where it means one."""
    options = (annotation, *get_args(annotation))
    return any(get_origin(each) is Literal and word in get_args(each) for each in options)
