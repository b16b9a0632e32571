"""A table of keys for each Pydantic model in the scenario schema, and for each protocol."""

import json
import pkgutil
from collections.abc import Iterator
from itertools import groupby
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
_HEADER = ["Key", "Default", "Meaning"]


def scenario_keys() -> str:
    sections = [_section("Top level", Scenario.model_fields), *_tables(Scenario, "")]
    common = ChannelSettings.model_fields
    sections += [_section("`[channel]`, with any model", common)]
    sections += _tables(ChannelSettings, "channel.")
    earlier: dict[tuple[str, ...], str] = {}
    for name, model in CHANNEL_MODELS.items():
        own = {key: field for key, field in model.model_fields.items() if key not in common}
        del own["model"]
        choice = "a plug-in" if name == "plug-in" else f'`model = "{name}"`'
        text = _new_keys(f"`{name}`", own, earlier)
        sections.append(f"## `[channel]`, with {choice}\n\n{text}")
    return "\n\n".join(sections)


def protocol_parameters() -> str:
    """Neighbours in the catalogue that have the same parameters share a section."""
    fields = {
        name: Plugins().load_any(name, name).parameter_model.model_fields
        for name in [*BUILT_IN, *UPLINK.built_in]
    }
    sections = []
    earlier: dict[tuple[str, ...], str] = {}
    for rows, group in groupby(fields, lambda name: _rows(fields[name])):
        names = list(group)
        text = _new_keys(f"`{names[0]}`", fields[names[0]], earlier) if rows else "No parameters."
        sections.append(f"## {', '.join(f'`{name}`' for name in names)}\n\n{text}")
    schemes: dict[tuple[str, ...], list[str]] = {}
    for name, scheme in BUILT_IN_SCHEMES.items():
        for row in _rows(pkgutil.resolve_name(scheme).Parameters.model_fields):
            schemes.setdefault(row, []).append(f"`{name}`")
    lines = [(key, ", ".join(names), *rest) for (key, *rest), names in schemes.items()]
    header = ["Key of `[sensing]`", "Schemes", "Default", "Meaning"]
    sections.append(f"## Sensing schemes\n\n{table(header, lines)}")
    return "\n\n".join(sections)


def _new_keys(name: str, fields: dict[str, FieldInfo], earlier: dict[tuple[str, ...], str]) -> str:
    """A table of the keys, less those that an earlier section has. It adds its own to `earlier`."""
    new = []
    shared: dict[str, list[str]] = {}
    for row in _rows(fields):
        if earlier.setdefault(row, name) == name:
            new.append(row)
        else:
            shared.setdefault(earlier[row], []).append(row[0])
    sentences = [f"As for {owner}: {', '.join(keys)}." for owner, keys in shared.items()]
    return "\n\n".join(filter(None, [" ".join(sentences), _table(new) if new else ""]))


def _tables(model: type[BaseModel], prefix: str) -> Iterator[str]:
    """A section for each table inside `model`, at any depth."""
    for key, field in model.model_fields.items():
        if inner := _table_of(key, field):
            is_list = get_origin(field.annotation) in (list, tuple)
            heading = f"`[[{prefix}{key}]]`" if is_list else f"`[{prefix}{key}]`"
            # The heading says enough, unless writing the table turns something on.
            about = sentence(field.description or "") if field.default is None else ""
            if inner.model_config.get("extra") == "allow":
                about = f"{about} Other keys are its algorithm's parameters.".strip()
            yield _section(heading, inner.model_fields, about)
            yield from _tables(inner, f"{prefix}{key}.")


def _table_of(key: str, field: FieldInfo) -> Any:
    """The model of a key that has a section of its own."""
    return key not in _NOT_ENTERED and next(filter(_is_model, _types_in(field.annotation)), None)


def _section(heading: str, fields: dict[str, FieldInfo], about: str = "") -> str:
    return "\n\n".join(filter(None, [f"## {heading}", about, _table(_rows(fields))]))


def _table(rows: list[tuple[str, ...]]) -> str:
    """Keys with the same default and meaning share a row."""
    keys: dict[tuple[str, ...], list[str]] = {}
    for key, *rest in rows:
        keys.setdefault(tuple(rest), []).append(key)
    return table(_HEADER, [(", ".join(names), *rest) for rest, names in keys.items()])


def _rows(fields: dict[str, FieldInfo]) -> list[tuple[str, ...]]:
    return [
        (f"`{key}`", _default(field), _meaning(field))
        for key, field in fields.items()
        if not _table_of(key, field)
    ]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None or isinstance(value, BaseModel) or value in ("", (), [], {}):
        return ""
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


def _meaning(field: FieldInfo) -> str:
    """The description, and the key's choices unless that names them all."""
    text = sentence(field.description or "")
    literals = [each for each in _types_in(field.annotation) if get_origin(each) is Literal]
    choices = [f"`{value}`" for each in literals for value in get_args(each)]
    if all(choice in text for choice in choices):
        return text
    return f"{text} Choices: {', '.join(choices)}."


def _types_in(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _types_in(argument)


def _is_model(annotation: Any) -> bool:
    is_class = isinstance(annotation, type) and not get_origin(annotation)
    return is_class and issubclass(annotation, BaseModel)
