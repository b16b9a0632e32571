"""A table of keys for each Pydantic model in the scenario schema, and for each protocol."""

import inspect
import json
import pkgutil
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from cfisac_ray.algorithms.catalogue import BUILT_IN
from cfisac_ray.algorithms.sensing import BUILT_IN_SCHEMES
from cfisac_ray.radio.settings import ChannelSettings
from cfisac_ray.study.plugins.kinds import UPLINK
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario.schema import CHANNEL_MODELS, Scenario
from docs_tools.text import sentence, table

#: These tables are described by the key that holds them, or have sections of their own.
_NOT_ENTERED = {"channel", "protocols", "links"}
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
#: Larger limits only keep the arithmetic finite, and would be noise in a table.
_LARGEST_LIMIT_SHOWN = 1e7


def scenario_keys() -> str:
    sections = [_section("Top level", Scenario.model_fields), *_tables(Scenario, "")]
    common = ChannelSettings.model_fields
    sections += [_section("`[channel]`, with any model", common)]
    sections += _tables(ChannelSettings, "channel.")
    for name, model in CHANNEL_MODELS.items():
        own = {key: field for key, field in model.model_fields.items() if key not in common}
        del own["model"]
        choice = "a plug-in" if name == "plug-in" else f'`model = "{name}"`'
        sections.append(_section(f"`[channel]`, with {choice}", own, model.__doc__))
    return "\n\n".join(sections)


def protocol_parameters() -> str:
    sections = []
    for name in [*BUILT_IN, *UPLINK.built_in]:
        protocol = Plugins().load_any(name, name)
        fields = protocol.parameter_model.model_fields
        purpose = (protocol.definition.__doc__ or "").partition("\n")[0]
        sections.append(_section(f"`{name}`", fields, purpose))
    schemes = map(pkgutil.resolve_name, BUILT_IN_SCHEMES.values())
    fields = {key: each for one in schemes for key, each in one.Parameters.model_fields.items()}
    sections.append(_section("Sensing schemes", fields, "These parameters go in `[sensing]`."))
    return "\n\n".join(sections)


def _tables(model: type[BaseModel], prefix: str) -> Iterator[str]:
    """A section for each table inside `model`, at any depth."""
    for key, field in model.model_fields.items():
        if key not in _NOT_ENTERED:
            for inner in filter(_is_model, _types_in(field.annotation)):
                is_list = get_origin(field.annotation) in (list, tuple)
                heading = f"`[[{prefix}{key}]]`" if is_list else f"`[{prefix}{key}]`"
                yield _section(heading, inner.model_fields, inner.__doc__)
                yield from _tables(inner, f"{prefix}{key}.")


def _section(heading: str, fields: dict[str, FieldInfo], doc: str | None = None) -> str:
    lines = [
        [f"`{key}`", _default(field), _allowed(field), sentence(field.description or "")]
        for key, field in fields.items()
    ]
    keys = table(["Key", "Default", "Allowed", "Meaning"], lines)
    return "\n\n".join(filter(None, [f"## {heading}", inspect.cleandoc(doc or ""), keys]))


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None or isinstance(value, BaseModel) or value in ("", (), [], {}):
        return ""
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


def _allowed(field: FieldInfo) -> str:
    literals = [each for each in _types_in(field.annotation) if get_origin(each) is Literal]
    choices = [f"`{json.dumps(value)}`" for each in literals for value in get_args(each)]
    if choices and any(get_origin(each) is tuple for each in get_args(field.annotation)):
        choices.append("or a list")
    limits = {
        sign: _limit(getattr(rule, name))
        for name, sign in _BOUNDS.items()
        for rule in field.metadata
        if hasattr(rule, name) and abs(getattr(rule, name)) <= _LARGEST_LIMIT_SHOWN
    }
    if limits.keys() == {"≥", "≤"}:
        return " to ".join(limits.values())
    return ", ".join(choices + [f"{sign} {value}" for sign, value in limits.items()])


def _limit(value: float) -> str:
    return (f"{int(value):,}" if value == int(value) else f"{value:g}").replace("-", "−")


def _types_in(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _types_in(argument)


def _is_model(annotation: Any) -> bool:
    is_class = isinstance(annotation, type) and not get_origin(annotation)
    return is_class and issubclass(annotation, BaseModel)
