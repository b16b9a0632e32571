"""Finds an array in an open file by its name, and lists what the file holds.

A name may step into structs, `a.b`, and cells, `a{1}`. Cells that it does not index, a list of
names and a pattern each give one array, with the axes of the parts last.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.errors import InputError
from cfisac_ray.files.formats import TEXT, Node, Numbers, Variables, open_variables, require_memory

Name = str | tuple[str, ...]

_STEP = re.compile(r"\.[^.{}]+|\{\d+\}")
_MIXED = "made of entries that differ in kind (name one, as in name{1})"
_EMPTY_SHAPES = ((0, 0), (1, 0))  # of MATLAB's []
_LOADED_FOR_A_LISTING = 10_000_000  # values


class ChannelFile:
    def __init__(self, format_name: str, variables: Variables) -> None:
        self.format_name = format_name
        self.is_matlab = format_name.startswith("MATLAB")
        self._variables = variables
        self._roots: dict[str, Node] = {}
        self.peek = cache(self._look_up)  # since it may walk through a million cells

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def find(self, name: Name, key: str) -> Numbers:
        """The array `name`, not yet loaded. `key` is the setting that asked for it."""
        parts = [self._numbers(each, key) for each in self.names_in(name)]
        numbers = parts[0] if self.names_in(name) == [name] else _stacked((len(parts),), parts)

        def load() -> Complex:
            with _reading(repr(name)):
                require_memory(numbers.shape)
                return numbers.load()

        return replace(numbers, load=load)

    def names_in(self, name: Name) -> list[str]:
        """A list keeps its order. A pattern's matches are in natural order: H2 before H10."""
        if not isinstance(name, str):
            return list(name)
        if self.peek(name) is not None:
            return [name]
        matches = [each for each in self.entries if fnmatchcase(each, name.removeprefix("/"))]
        return sorted(matches, key=_natural_order) or [name]

    def shape(self, name: str) -> tuple[int, ...] | None:
        node = self.peek(name)
        return node.shape if isinstance(node, Numbers) else None

    @cached_property
    def entries(self) -> dict[str, Numbers | str]:
        """Every variable and field, by its name."""
        return dict(entry for name in self._variables for entry in self._entries_under(name))

    @property
    def arrays(self) -> dict[str, Numbers]:
        """The entries that hold more than one value."""
        return {
            name: node
            for name, node in self.entries.items()
            if isinstance(node, Numbers) and math.prod(node.shape) > 1
        }

    def only_array(self) -> str | None:
        """The variable that must be the channel, because all others are text or single numbers."""
        names = [
            name
            for name, node in self.entries.items()
            if (math.prod(node.shape) != 1 if isinstance(node, Numbers) else node != TEXT)
        ]
        return names[0] if len(names) == 1 else None

    def listing(self, most: int | None = 30) -> str:
        """The variables and their shapes, as lines of a message. Arrays come first."""
        entries = {**self.arrays, **self.entries}
        shown = {printable(name): entries[name] for name in list(entries)[:most]}
        width = min(max(map(len, shown), default=0), 40)
        lines = [f"  {name:{width}}  {_described(node)}" for name, node in shown.items()]
        if len(entries) > len(shown):
            lines.append(f"  and {len(entries) - len(shown)} more, which `cfisac inspect` lists")
        return "\n".join(["The file holds:", *lines])

    def _look_up(self, name: str) -> Node | None:
        name = name if name in self else name.removeprefix("/")  # as HDF5's tools show a path
        root = name if name in self else re.split(r"[.{]", name)[0]
        steps = _STEP.findall(name[len(root) :])
        if root not in self or root + "".join(steps) != name:
            return None
        if root not in self._roots:
            try:
                self._roots[root] = self._variables[root]()
            except Exception as error:  # it matters only if the variable is asked for
                self._roots[root] = f"unreadable ({_cause(error)})"
        return _without_single_axes(_descend(self._roots[root], steps))

    def _numbers(self, name: str, key: str) -> Numbers:
        node = self.peek(name)
        if isinstance(node, Numbers):
            return node
        if node is None:
            raise InputError(f"channel.{key}: there is no variable {name!r}.\n{self.listing()}")
        what = node if isinstance(node, str) else "a struct (name one of its fields)"
        raise InputError(f"channel.{key}: {name!r} is {what}.\n{self.listing()}")

    def _entries_under(self, name: str) -> Iterator[tuple[str, Numbers | str]]:
        node = self.peek(name)
        if isinstance(node, dict):
            for field in node:
                yield from self._entries_under(f"{name}.{field}")
        elif isinstance(node, Numbers | str):
            yield name, node
            if node == _MIXED:
                for number in range(1, 5):
                    yield from self._entries_under(f"{name}{{{number}}}")


@contextmanager
def open_channel_file(path: Path) -> Iterator[ChannelFile]:
    """Any InputError raised within gets the file's name."""
    try:
        with ExitStack() as stack:
            with _reading("the file"):
                format_name, variables = open_variables(path, stack)
            if not variables:
                raise InputError(
                    f"the file holds no {format_name} variables that can be read. Save plain "
                    "arrays with numpy.savez, or with MATLAB's save"
                )
            yield ChannelFile(format_name, variables)
    except InputError as error:
        raise type(error)(f"{printable(str(path))}: {error}") from None


def printable(text: str) -> str:
    """Names come from the file, so they must not be able to start a line or steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


@contextmanager
def _reading(subject: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library has many kinds for bytes that make no sense
        raise InputError(f"cannot read {subject}: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    return printable(str(error) or type(error).__name__)[:200]


def _natural_order(name: str) -> list[str | int]:
    pieces = re.split(r"(\d+)", name)
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)]


def _descend(node: Node, steps: Sequence[str]) -> Node | None:
    """Follow the steps, through every entry of the cells that they do not index."""
    if isinstance(node, np.ndarray):
        if steps and steps[0].startswith("{"):
            number, in_matlab_order = int(steps[0][1:-1]), node.ravel(order="F")
            is_there = 1 <= number <= node.size
            return _descend(in_matlab_order[number - 1], steps[1:]) if is_there else None
        found = [_descend(entry, steps) for entry in node.flat]
        parts = [each for each in found if isinstance(each, Numbers)]
        if not parts:
            return found[0] if found else "an empty cell or struct array"
        if len(parts) < len(found):
            return _MIXED
        return replace(_stacked(node.shape, parts), from_cells=True)
    if not steps or isinstance(node, str):
        return node
    if isinstance(node, dict) and steps[0][1:] in node:
        return _descend(node[steps[0][1:]], steps[1:])
    return None


def _stacked(outer: tuple[int, ...], parts: Sequence[Numbers]) -> Numbers:
    """Parts of different lengths, such as the paths of a link, are filled up with zeros."""
    shapes = {part.shape for part in parts}
    if len({_longer_axes(shape) for shape in shapes}) == 1:  # the same, but for rows and columns
        fitted = dict.fromkeys(shapes, parts[0].shape)
    else:
        count = max(map(len, shapes))  # MATLAB drops the last axes where they have size one
        fitted = {shape: shape + (1,) * (count - len(shape)) for shape in shapes}
        full = max(fitted.values(), key=math.prod)
        fitted |= {shape: (*full[:-1], 0) for shape in _EMPTY_SHAPES if shape in shapes}
    lengths = list(zip(*fitted.values(), strict=True))
    inner = tuple(map(max, lengths))
    ragged = {axis for axis, sizes in enumerate(lengths) if min(sizes) < max(sizes)}
    ragged |= {axis for part in parts for axis in part.ragged}

    def load() -> Complex:
        loaded = [part.load().reshape(fitted[part.shape]) for part in parts]
        values = np.zeros((len(parts), *inner), np.result_type(*{each.dtype for each in loaded}))
        for room, each in zip(values[:, None], loaded, strict=True):
            room[0, *map(slice, each.shape)] = each
        return values.reshape(outer + inner)

    return Numbers(outer + inner, load, ragged=frozenset(len(outer) + axis for axis in ragged))


def _without_single_axes(node: Node | None) -> Node | None:
    """Between a cell's axes and its contents', MATLAB's would shift the user's names."""
    if not isinstance(node, Numbers) or not node.from_cells:
        return node
    kept = [axis for axis, size in enumerate(node.shape) if size != 1 or axis in node.ragged]
    shape = tuple(node.shape[axis] for axis in kept)
    ragged = frozenset(map(kept.index, node.ragged))
    return replace(node, shape=shape, load=lambda: node.load().reshape(shape), ragged=ragged)


def _longer_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _described(node: Numbers | str) -> str:
    if isinstance(node, str):
        return printable(node)
    dtype, size = node.dtype, math.prod(node.shape)
    if dtype is None and size <= _LOADED_FOR_A_LISTING:
        try:
            dtype = node.load().dtype
        except Exception as error:
            return f"unreadable ({_cause(error)})"
    kind = "numeric" if dtype is None else {"b": "logical", "c": "complex"}.get(dtype.kind, "real")
    text = f"{kind} {'number' if size == 1 else node.shape}"
    text += ", from cells or a struct array" if node.from_cells else ""
    return text + (" whose entries differ in shape" if node.ragged else "")
