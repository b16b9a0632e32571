"""What a report is made of."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from matplotlib.figure import Figure

from cfisac_ray.errors import InputError

_log = logging.getLogger("cfisac_ray")
_Made = TypeVar("_Made")


@dataclass(frozen=True)
class Chart:
    name: str  # of its files in figures/
    title: str
    caption: str
    figure: Figure
    #: The same, two columns wide. The page then shows this one, across its whole width.
    wide: Figure | None = None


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
