"""The docstrings of the names in `cfisac_ray.__all__`, and the comments on their attributes."""

import ast
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import takewhile
from typing import Any

from pydantic import BaseModel

import cfisac_ray
from cfisac_ray.nodes.base import AccessPointNode, Node, ServerNode
from docs_tools.text import code, sentence, table

_LONGEST_LINE = 96
_FIRST_OF_ITS_KIND = {AccessPointNode: "AccessPoint", ServerNode: "CentralServer"}
_AS_ANY_NODE = (
    "It has `parameters`, `rng`, `record` and `ray_resources` like [`AccessPoint`](#accesspoint)."
)


def python_api() -> str:
    # The roles are plain numbers, which `SelectionAccessPoint.role` names.
    members = {name: getattr(cfisac_ray, name) for name in cfisac_ray.__all__ if not name.isupper()}
    first = ["run", "load", "Results", "Scenario", "InputError"]
    return "\n\n".join(
        f"## `{name}`\n\n{_describe(name, members[name])}"
        for name in dict.fromkeys([*first, *members])
    )


def _describe(name: str, member: Any) -> str:
    if not inspect.isclass(member):
        return f"{code(_call(name, member), 'text')}\n\n{_docstring(member)}"
    pieces = [_docstring(member)]
    if issubclass(member, BaseModel):
        return f"{pieces[0]} See [Scenario keys](reference-keys.md)."
    # A public base class has a section of its own, so only the others are merged in.
    bases = [base for base in member.__mro__[1:] if base.__module__.startswith("cfisac_ray.")]
    owners = [member, *(base for base in bases if base.__name__ not in cfisac_ray.__all__)]
    if Node in owners and member is not cfisac_ray.AccessPoint:
        owners.remove(Node)
        pieces.append(_AS_ANY_NODE)
    for base, first in _FIRST_OF_ITS_KIND.items():
        if base in owners and member.__name__ != first:
            owners.remove(base)
            pieces.append(f"It sends and receives as [`{first}`](#{first.lower()}) does.")
    attributes = [line for owner in owners for line in _attributes(owner)]
    if any(meaning for _, meaning in attributes):
        pieces.append(table(["Attribute", "Meaning"], attributes))
    for owner in owners:
        for key, value in vars(owner).items():
            function = getattr(value, "__func__", value)
            if inspect.isfunction(function) and function.__doc__ and not key.startswith("_"):
                pieces.append(f"**`{_call(f'{name}.{key}', function, None)}`**")
                pieces.append(_docstring(function))
    return "\n\n".join(pieces)


def _call(name: str, function: Callable[..., Any], width: int | None = _LONGEST_LINE) -> str:
    """The signature, with no `self` and no annotations."""
    parameters = [
        each.replace(annotation=inspect.Parameter.empty)
        for each in inspect.signature(function).parameters.values()
        # Ray adds a private parameter to the base classes of any class that it makes an actor.
        if each.name not in ("self", "cls") and not each.name.startswith("_")
    ]
    text = f"{name}{inspect.Signature(parameters)}"
    return textwrap.fill(text, width, subsequent_indent="    ") if width else text


def _docstring(member: Any) -> str:
    """Turns the entries under headings such as `Args:` into lists."""
    text = inspect.cleandoc(member.__doc__ or "")
    text = re.sub(r"^(Args|Raises|Returns):$", r"\1:\n", text, flags=re.MULTILINE)
    text = re.sub(r"^Args:$", "Arguments:", text, flags=re.MULTILINE)
    text = re.sub(r"^    (\*{0,2}\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^ {8}", "  ", text, flags=re.MULTILINE)


def _attributes(owner: type) -> Iterator[tuple[str, str]]:
    """Attributes with their `#:` or trailing comments, and then properties."""
    source = textwrap.dedent(inspect.getsource(owner))
    lines = [line.strip() for line in source.splitlines()]
    [definition] = ast.parse(source).body
    for statement in _declarations(definition):
        target = statement.target if isinstance(statement, ast.AnnAssign) else statement.targets[0]
        name = ast.unparse(target).removeprefix("self.")
        above = takewhile(lambda line: line.startswith("#:"), lines[statement.lineno - 2 :: -1])
        comment = " ".join(line.removeprefix("#: ") for line in reversed(list(above)))
        trailing = lines[statement.lineno - 1].split("  # ")[1:]
        comment = comment or " ".join(each for each in trailing if not each.startswith("type:"))
        if not name.startswith("_") and (comment or isinstance(statement, ast.AnnAssign)):
            yield f"`{name}`", sentence(comment)
    for name, value in vars(owner).items():
        if isinstance(value, property | cached_property) and not name.startswith("_"):
            yield f"`{name}`", " ".join((value.__doc__ or "").split())


def _declarations(definition: Any) -> Iterator[ast.AnnAssign | ast.Assign]:
    for statement in definition.body:
        if isinstance(statement, ast.AnnAssign | ast.Assign):
            yield statement
        elif isinstance(statement, ast.FunctionDef) and statement.name == "__init__":
            yield from _declarations(statement)
