"""Finds and lists the arrays inside cells and structs. A step is `.field` or `{index}`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.files import contents
from cfisac_ray.files.contents import Cells, Node, Numbers, Struct, Unusable

_LISTED_CELLS = 4
_STACKING_COST = 10  # stacking a cell array takes about as long as visiting so many other nodes
_RAGGED = Unusable(
    "a cell or struct array whose entries differ in shape or kind (name one, as in name{1})"
)


@dataclass(frozen=True)
class Entry:
    """A line of a file's table of contents."""

    name: str
    description: str
    shape: tuple[int, ...] | None = None  # None where it cannot be used
    is_complex: bool = False
    is_logical: bool = False

    @property
    def is_array(self) -> bool:
        """Whether it can be read, and holds more than one value."""
        return self.shape is not None and math.prod(self.shape) > 1


class _Budget:
    """Of nodes visited and characters written.

    A listing follows each field through every cell, and repeats the names above it, so its cost
    can grow with the square of a variable's size.
    """

    def __init__(self, amount: float) -> None:
        self._left = amount

    def spend(self, amount: int) -> None:
        self._left -= amount
        if self._left < 0:
            raise contents.TooLarge("too large to list in full")


def descend(node: Node, steps: Sequence[str], budget: _Budget | None = None) -> Node | None:
    """Follow the steps, through every entry of the cells that they do not index."""
    if budget is not None:
        budget.spend(_STACKING_COST if isinstance(node, Cells) else 1)
    if isinstance(node, Unusable):
        return node
    if isinstance(node, Cells):
        if steps and steps[0].startswith("{"):
            index = int(steps[0][1:-1]) - 1
            is_there = 0 <= index < len(node.items)
            return descend(node.items[index], steps[1:], budget) if is_there else None
        return _stack(node.shape, [descend(item, steps, budget) for item in node.items])
    if not steps:
        return node
    if isinstance(node, Struct) and steps[0][1:] in node.fields:
        return descend(node.fields[steps[0][1:]], steps[1:], budget)
    return None


def list_entries(name: str, root: Node) -> list[Entry]:
    entries: list[Entry] = []
    try:
        for entry in _entries(name, root, (), _Budget(4 * contents.MAX_ENTRIES)):
            entries.append(entry)
    except contents.TooLarge as error:
        entries.append(Entry(name, str(error)))
    return entries


def _stack(shape: tuple[int, ...], items: list[Node | None]) -> Node | None:
    """One array, with the cell array's axes first.

    Axes of size one are left out. MATLAB adds and drops them freely, so between a cell's axes and
    its contents' they would shift the user's names onto the wrong axes.
    """
    if not items:
        return Unusable("an empty cell or struct array")
    arrays = [item for item in items if isinstance(item, Numbers)]
    if not arrays:
        return items[0]
    inner = _squeezed(arrays[0].shape)
    if len(arrays) < len(items) or any(_squeezed(array.shape) != inner for array in arrays):
        return _RAGGED
    is_complex = any(array.is_complex for array in arrays)
    is_logical = any(array.is_logical for array in arrays)

    def load() -> Complex:
        values = np.empty((len(arrays), *inner), np.complex128 if is_complex else np.float64)
        for index, array in enumerate(arrays):
            values[index] = array.load().reshape(inner)
        return values.reshape(_squeezed(shape) + inner, order="F")

    return Numbers(
        _squeezed(shape) + inner, is_complex, load, from_cells=True, is_logical=is_logical
    )


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _entries(name: str, root: Node, steps: tuple[str, ...], budget: _Budget) -> Iterator[Entry]:
    node, label = descend(root, steps, budget), name + "".join(steps)
    budget.spend(len(label))
    if isinstance(node, Numbers):
        kind = "logical" if node.is_logical else "complex" if node.is_complex else "real"
        size = "number" if math.prod(node.shape) == 1 else f"{node.shape}"
        note = ", from cells or a struct array" if node.from_cells else ""
        yield Entry(label, f"{kind} {size}{note}", node.shape, node.is_complex, node.is_logical)
    elif isinstance(node, Struct):
        for field in node.fields:
            yield from _entries(name, root, (*steps, f".{field}"), budget)
    elif node is _RAGGED:
        yield Entry(label, "entries that differ in shape or kind")
        yield from _first_cells(name, root, steps, budget)
    elif isinstance(node, Unusable):
        yield Entry(label, node.what)


def _first_cells(name: str, node: Node, steps: tuple[str, ...], budget: _Budget) -> Iterator[Entry]:
    """The first few entries of the outermost cell array that the steps pass."""
    if isinstance(node, Cells):
        for number, item in enumerate(node.items[:_LISTED_CELLS], start=1):
            yield from _entries(f"{name}{{{number}}}", item, steps, budget)
    elif isinstance(node, Struct):
        yield from _first_cells(name + steps[0], node.fields[steps[0][1:]], steps[1:], budget)
