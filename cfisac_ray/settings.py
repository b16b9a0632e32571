"""The base of every scenario section and of the built-in protocols' parameters."""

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
        if isinstance(value, str):
            for option in options:
                if get_origin(option) is Literal and value.strip().lower() in get_args(option):
                    return value.strip().lower()
        return value
