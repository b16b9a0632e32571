"""The base class of everything that crosses the fronthaul."""

from dataclasses import dataclass
from typing import ClassVar, dataclass_transform


@dataclass_transform(frozen_default=True, eq_default=False)
class Message:
    """A frozen record whose fields are `float`, `complex`, `int`, `bool` or NumPy arrays.

    Real and complex values are rounded to the link's number format; integers and booleans never
    are. The receiver gets a new object, with read-only arrays.

    `class Statistics(Message, per_drop=True)` marks a type that is sent once a drop, and not in
    each realization. Its bytes are then also reported on their own. A type that sets
    `wideband = True` is sent once for the whole band, whatever `fronthaul.resource_blocks` is.
    `wideband = ("gains",)` says that of some of its arrays: the other blocks send those empty.
    `data=True` marks the uplink's samples or symbols, which travel in `uplink.number_format`.
    """

    __per_drop__: ClassVar[bool] = False
    __data__: ClassVar[bool] = False

    def __init_subclass__(cls, per_drop: bool | None = None, data: bool | None = None) -> None:
        super().__init_subclass__()
        if per_drop is not None:
            cls.__per_drop__ = per_drop
        if data is not None:
            cls.__data__ = data
        dataclass(frozen=True, eq=False)(cls)
