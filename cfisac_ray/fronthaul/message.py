"""The base class of everything that crosses the fronthaul."""

from dataclasses import dataclass
from typing import dataclass_transform


@dataclass_transform(frozen_default=True, eq_default=False)
class Message:
    """A frozen record whose fields are `float`, `complex`, `int`, `bool` or NumPy arrays.

    Real and complex values are rounded to the link's number format; integers and booleans never
    are. The receiver gets a new object, with read-only arrays.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(frozen=True, eq=False)(cls)
