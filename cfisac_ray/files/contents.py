"""What a file holds, in any format, as far as its headers tell. Values load on demand."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.errors import InputError

# Of one variable, both as the file's headers declare it and as complex128.
MAX_BYTES = 2**30
BYTES_PER_VALUE = 16
# Of one variable: the entries of its cells and structs, and how deep they nest.
MAX_ENTRIES = 1_000_000
MAX_DEPTH = 32


@dataclass(frozen=True, slots=True)
class Numbers:
    """A numeric array, with the shape that the program which wrote it shows."""

    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], Complex]
    from_cells: bool = False
    is_logical: bool = False


@dataclass(frozen=True, slots=True)
class Cells:
    """A cell or struct array. Its items are in MATLAB's order: the first index runs fastest."""

    shape: tuple[int, ...]
    items: list["Node"]


@dataclass(frozen=True, slots=True)
class Struct:
    fields: dict[str, "Node"]


@dataclass(frozen=True, slots=True)
class Unusable:
    """`what` completes the sentence "The variable is ..."."""

    what: str


Node = Numbers | Cells | Struct | Unusable
Variables = dict[str, Callable[[], Node]]

TEXT = Unusable("text")
SPARSE = Unusable("a sparse matrix (save it with full())")
OBJECT = Unusable("a MATLAB object (save its numbers as a plain array)")


class TooLarge(InputError):
    """The message completes the sentence "The variable is ..."."""


class EntryCounter:
    """Ends the walk through a variable whose cells are too many, or refer to themselves."""

    def __init__(self) -> None:
        self._entries = 0

    def add(self, entries: int, depth: int) -> None:
        self._entries += entries
        if self._entries > MAX_ENTRIES:
            raise TooLarge(f"too large: it has more than {MAX_ENTRIES:,} cells and fields")
        if depth > MAX_DEPTH:
            raise TooLarge(f"nested more than {MAX_DEPTH} deep")


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise TooLarge(
            f"too large: it would take {size:,} bytes in memory, and the limit is "
            f"{MAX_BYTES:,} ({MAX_BYTES / 2**30:g} GiB)"
        )


def check_shape(shape: tuple[int, ...]) -> None:
    check_bytes(math.prod(shape) * BYTES_PER_VALUE)


def joined(real: Real, imaginary: Real) -> Complex:
    """The complex array with these parts. What is not finite is left for the caller to find."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = real.astype(np.complex128)
        values.imag = imaginary
    return values
