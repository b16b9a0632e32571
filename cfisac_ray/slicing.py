"""Cuts a list, or a range of drops, into consecutive slices. None of them is empty."""

from collections.abc import Iterator
from typing import Any, TypeVar

Items = TypeVar("Items", range, list[Any])


def in_slices(items: Items, size: int) -> Iterator[Items]:
    """Each has `size` items, except that the last may have fewer."""
    for first in range(0, len(items), size):
        yield items[first : first + size]


def divided(items: Items, count: int) -> Iterator[Items]:
    """Into at most `count` slices. There must be at least one item."""
    return in_slices(items, -(-len(items) // count))
