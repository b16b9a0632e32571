"""What a report is made of."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from math import isnan
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from cfisac_ray.errors import InputError
from cfisac_ray.report.words import ABSENT, setting
from cfisac_ray.results.cells import csv_cell

if TYPE_CHECKING:  # The terminal's tables need no Matplotlib.
    from matplotlib.figure import Figure

_log = logging.getLogger("cfisac_ray")
_Made = TypeVar("_Made")
#: What a page of 1280 px holds in a row, and about where it wraps a cell of prose.
_PAGE_CHARACTERS, _WRAPPED_AT = 130, 40


@dataclass(frozen=True)
class Chart:
    name: str  # of its files in figures/
    title: str
    caption: str
    figure: "Figure"
    #: The same, two columns wide. The page then shows this one, across its whole width.
    wide: "Figure | None" = None
    #: The points that it shows, under a row of headings, for figures/NAME.csv.
    numbers: Sequence[Sequence[Any]] = ()
    #: Whether the page stretches it to its whole width, as it does those that were asked for.
    is_stretched: bool = False


class Column(NamedTuple):
    heading: str
    cells: Sequence[str]
    is_text: bool = False
    #: The terminal has room only for the main columns.
    is_main: bool = True


@dataclass(frozen=True)
class Table:
    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: Columns of prose, which wrap; the others hold numbers.
    text_columns: Sequence[int] = (0,)
    #: For each row, whether it is of a plug-in.
    is_own: Sequence[bool] = ()

    @property
    def naming_columns(self) -> int:
        """How many of the first columns say which row it is."""
        return next(
            x for x in count(min(self.text_columns, default=0)) if x not in self.text_columns
        )

    def parts(self) -> list[list[int]]:
        """Its columns in groups that fit a page, each of which starts with the naming ones."""
        widths = [
            min(max(map(len, [*heading.split(), *cells])), _WRAPPED_AT) + 3
            for heading, *cells in zip(self.header, *self.rows, strict=True)
        ]
        names = range(self.naming_columns)
        parts = [[*names]]
        for column in range(len(names), len(widths)):
            is_full = sum(widths[each] for each in [*parts[-1], column]) > _PAGE_CHARACTERS
            if is_full and len(parts[-1]) > len(names):
                parts.append([*names])
            parts[-1].append(column)
        return parts

    @classmethod
    def of(
        cls, title: str, caption: str, columns: Sequence[Column], is_own: Sequence[bool] = ()
    ) -> "Table":
        """A column with no value, or only zeros, is left out."""
        kept = [
            each for each in columns if set(each.cells) - {ABSENT, ABSENT if each.is_text else "0"}
        ]
        rows = list(zip(*(each.cells for each in kept), strict=True))
        texts = [index for index, each in enumerate(kept) if each.is_text]
        return cls(title, caption, [each.heading for each in kept], rows, texts, is_own)


@dataclass(frozen=True)
class Note:
    text: str


Block = Chart | Table | Note


class Unsuited(Exception):
    """The study lacks what a figure needs. The text says what that is, and goes in the page."""


def csv_text(rows: Sequence[Sequence[Any]]) -> str:
    """NaN is an empty cell, and a user's text is never a formula."""

    def cell(value: Any) -> str:
        if isinstance(value, float) and isnan(value):
            return ""
        return csv_cell(setting(value) if isinstance(value, list | dict) else value)

    return "".join(",".join(map(cell, row)) + "\n" for row in rows)


def attempt(name: str, make: Callable[..., _Made], *arguments: Any) -> _Made | Note:
    """What `make` gives, or a note on why it gave nothing. Only a damaged table is an error."""
    try:
        return make(*arguments)
    except InputError:
        raise
    except Unsuited as cause:
        return Note(f"Not drawn: {name}, because {cause}.")
    except Exception as error:
        text = f"Not drawn: {name}, because drawing it failed ({type(error).__name__}: {error})."
        _log.warning("%s", text)
        return Note(text)
