"""What a report is made of."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Chart:
    name: str  # of its files in figures/
    title: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Table:
    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: Columns of prose, which wrap; the others hold numbers.
    text_columns: Sequence[int] = (0,)


@dataclass(frozen=True)
class Note:
    text: str


Block = Chart | Table | Note


class Unsuited(Exception):
    """The study lacks what a figure needs. The text says what that is, and goes in the page."""
