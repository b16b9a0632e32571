"""The docstrings of the names in `cfisac_ray.__all__`, and the comments on their attributes."""

import ast
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import takewhile
from typing import Any

import cfisac_ray
from cfisac_ray.nodes.base import AccessPointNode, Node, ServerNode
from docs_tools.text import code, sentence

_LONGEST_LINE = 96
#: The classes on the page of the node API, by heading. All other names are on the Python page.
_NODE_CLASSES = {
    "Protocols": "Protocol AccessPoint CentralServer Local Network Objective Missed Timer Compute",
    "Uplink schemes": "Uplink UplinkAccessPoint UplinkServer UplinkLocal UplinkNetwork",
    "Sensing schemes": "Sensing SensingTransmitter ReceiveAccessPoint SensingServer Scene",
    "Selectors": "Selector SelectionAccessPoint SelectionServer LargeScale Goal",
}
_IN_THE_PROSE = {"Message", "To", "From", "Inapplicable"}
#: The manual's prose says all that follows the first paragraph of these docstrings.
_SUMMARISED = {"Protocol", "AccessPoint", "CentralServer", "Local", "load", "draw", "sinr"}
#: Members that few algorithms need. The page only names them.
_LEFT_TO_HELP = {
    "Local": "has_white_error estimate_model",
    "UplinkLocal": "pilot_filter",
    "Scene": "cell_m range_step_m rate_step_mps search_cells state_size needs_lists on_subbands "
    "moved outline points sent lengths doppler delays noise_powers beams doppler_modes clock_m "
    "knows_symbols subbands",
}
#: The bases that all kinds of node share are described once.
_DESCRIBED_WITH: dict[type, type] = {
    Node: cfisac_ray.AccessPoint,
    AccessPointNode: cfisac_ray.AccessPoint,
    ServerNode: cfisac_ray.CentralServer,
}


def node_api() -> str:
    pieces = []
    earlier: dict[tuple[str, str], str] = {}
    for heading, names in _NODE_CLASSES.items():
        pieces.append(f"## {heading}")
        for name in names.split():
            member = getattr(cfisac_ray, name)
            owners = [member, *_private_bases(member)]
            entries = [each for owner in owners for each in _attributes(owner)]
            entries += [each for owner in owners for each in _methods(owner)]
            about = _docstring(member)
            pieces += [f"### `{name}`", _summary(about) if name in _SUMMARISED else about]
            if any(meaning for _, meaning in entries):
                pieces += _members(name, entries, earlier)
    return "\n\n".join(filter(None, pieces))


def _members(
    owner: str, entries: list[tuple[str, str]], earlier: dict[tuple[str, str], str]
) -> list[str]:
    """A list of the members, less those that an earlier class has. It adds its own to `earlier`."""
    to_help = f"`help({owner})` describes the rest"
    groups: dict[str, list[tuple[str, str]]] = {}
    for entry in entries:
        first = earlier.setdefault(entry, owner)
        if _bare(entry) in _LEFT_TO_HELP.get(owner, "").split():
            groups.setdefault(to_help, []).append(entry)
        elif entry[1] and first != owner:
            groups.setdefault(f"As for `{first}`", []).append(entry)
    # One member alone is as quickly repeated as referred to.
    groups = {lead: group for lead, group in groups.items() if len(group) > 1 or lead == to_help}
    listed = [each for each in entries if not any(each in group for group in groups.values())]
    names = {lead: ", ".join(f"`{_bare(each)}`" for each in groups[lead]) for lead in groups}
    return [_list(listed), " ".join(f"{lead}: {names[lead]}." for lead in names)]


def _bare(entry: tuple[str, str]) -> str:
    return entry[0].strip("`").partition("(")[0]


def _summary(text: str) -> str:
    return text.partition("\n\n")[0]


def python_api() -> str:
    elsewhere = _IN_THE_PROSE.union(*map(str.split, _NODE_CLASSES.values()))
    first = ["run", "load", "Results", "check", "compare", "overhead"]
    # The roles are plain numbers, which `SelectionAccessPoint.role` names.
    names = [name for name in cfisac_ray.__all__ if not name.isupper() and name not in elsewhere]
    pieces = []
    for name in dict.fromkeys([*first, *sorted(names, key=str.swapcase)]):
        member = getattr(cfisac_ray, name)
        pieces.append(f"## `{name}`")
        if inspect.isfunction(member):
            call = textwrap.fill(_call(name, member), _LONGEST_LINE, subsequent_indent="    ")
            pieces.append(code(call, "text"))
        about = _without_arguments(member)
        pieces.append(_summary(about) if name in _SUMMARISED else about)
        if member is cfisac_ray.Results:
            methods = {key: getattr(member, key) for key in ("plot", "difference")}
            entries = [(f"`{_call(key, f)}`", _without_arguments(f)) for key, f in methods.items()]
            pieces.append(_list(entries))
    return "\n\n".join(pieces)


def _private_bases(member: type) -> Iterator[type]:
    for base in member.__mro__[1:]:
        is_private = base.__name__ not in cfisac_ray.__all__
        is_ours = base.__module__.startswith("cfisac_ray.")
        if is_ours and is_private and _DESCRIBED_WITH.get(base, member) is member:
            yield base


def _list(entries: list[tuple[str, str]]) -> str:
    lines = [f"- {name}: {' '.join(meaning.split())}" for name, meaning in entries]
    return "\n".join(line.removesuffix(": ") for line in lines)


def _methods(owner: type) -> Iterator[tuple[str, str]]:
    for name, value in vars(owner).items():
        function = getattr(value, "__func__", value)
        if inspect.isfunction(function) and function.__doc__ and not name.startswith("_"):
            yield f"`{_call(name, function)}`", _docstring(function)


def _call(name: str, function: Callable[..., Any]) -> str:
    """The signature, with no `self` and no annotations."""
    parameters = [
        each.replace(annotation=inspect.Parameter.empty)
        for each in inspect.signature(function).parameters.values()
        # Ray adds a private parameter to the base classes of any class that it makes an actor.
        if each.name not in ("self", "cls") and not each.name.startswith("_")
    ]
    return f"{name}{inspect.Signature(parameters)}"


def _docstring(member: Any) -> str:
    """With the entries under `Args:` as sentences."""
    text = inspect.cleandoc(member.__doc__ or "").replace("Args:\n", "")
    return re.sub(r"^    (\w+): ", r"`\1`: ", text, flags=re.MULTILINE)


def _without_arguments(member: Any) -> str:
    """Those are left to `help`, as the commands' flags are to `--help`."""
    paragraphs = inspect.cleandoc(member.__doc__ or "").split("\n\n")
    kept = [each for each in paragraphs if not each.startswith(("Args:", "Raises:"))]
    return re.sub(r"^ +", "", "\n\n".join(kept), flags=re.MULTILINE)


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
        kind = ast.unparse(statement.annotation) if isinstance(statement, ast.AnnAssign) else ""
        # Of an attribute such as `local`, one sentence says less than its class's own section.
        if kind in cfisac_ray.__all__ and ". " not in comment:
            comment = f"Its `{kind}`"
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
