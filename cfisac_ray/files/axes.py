"""Brings a file's arrays from the axis order that a user names into ours."""

import sys

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.files.arrays import MATRIX, SUBCARRIERS, USER_ANTENNAS, Array, Axes, Origin
from cfisac_ray.files.formats import Numbers, joined
from cfisac_ray.files.settings import PARTS, RESERVED_AXES, STACKED, UNNAMED_AXIS
from cfisac_ray.radio import settings as limits

# The axes on which all arrays must agree, each with its least and greatest size.
_COMMON = {
    "drops": (1, sys.maxsize),
    "realizations": (1, limits.MAX_REALIZATIONS),
    SUBCARRIERS: (1, sys.maxsize),
    "aps": (1, limits.MAX_APS),
    "users": (1, sys.maxsize),  # which may be a pool
    USER_ANTENNAS: (1, limits.MAX_USER_ANTENNAS),
    "antennas": (1, limits.MAX_ANTENNAS),
    "targets": (0, limits.MAX_TARGETS),
    "coordinates": (3, 3),
}


class Arranger:
    """The first array that has an axis settles its size, and all lose the same entries of it."""

    def __init__(self, antennas_per_ap: int | None, is_matlab: bool) -> None:
        self._antennas_per_ap, self._is_matlab = antennas_per_ap, is_matlab
        self.sizes: dict[str, int] = {}  # after the selection
        self.extents: dict[str, int] = {}  # of the selected axes, before it
        #: U, where the users' axis holds user 0's antennas, then user 1's, and so on.
        self.rows_per_user = 1

    def arrange(
        self,
        numbers: Numbers,
        subject: str,
        names: Axes,
        array: Array,
        select: dict[str, int | tuple[int, ...]],
        summed: Axes = (),
    ) -> tuple[Complex, Origin]:
        """The values with the axes of `array` after one of drops, in any type and memory order.

        `names` are the axes as the user gives them, and `subject` is what messages call the array.
        """
        order = ("drops", *array.axes)
        try:
            stored = self._stored_sizes(numbers, names, order, summed)
            taken = self._selection(stored, order, select)
            left = stored | {axis: len(indices) for axis, indices in taken.items()}
            for axis, size in left.items():
                is_single = (stored[axis] if axis in RESERVED_AXES else size) == 1
                if axis not in (*order, *summed, PARTS) and not is_single:
                    raise ValueError(_unwanted(axis, [each for each in order if each not in left]))
            shape = tuple(left.get(axis, 1) for axis in order)
            for axis, size in zip(order, shape, strict=True):
                self._settle(axis, size, may_be_one=axis in array.shared)
        except ValueError as cause:
            raise InputError(f"{subject} has the shape {numbers.shape}. {cause}") from None

        values, axes = numbers.load().reshape(tuple(stored.values())), list(stored)
        for axis, indices in taken.items():
            values = values.take(indices, axes.index(axis))
        if PARTS in axes:
            if np.iscomplexobj(values):
                raise InputError(f"{subject} is complex, so it has no axis {PARTS}")
            values = joined(*np.split(values, 2, axes.index(PARTS)))
        wanted = [axes.index(axis) for axis in order if axis in axes]
        values = np.moveaxis(values, wanted, range(len(wanted)))
        if summed:
            with np.errstate(over="ignore", invalid="ignore"):  # refused later, as not finite
                values = values.astype(complex, order="C").reshape(*shape, -1).sum(axis=-1)
        own_axes = [axis if axis in stored else None for axis in order]
        return values.reshape(shape), Origin(subject, own_axes, taken)

    def _stored_sizes(
        self, numbers: Numbers, names: Axes, order: Axes, summed: Axes
    ) -> dict[str, int]:
        """Names and axes pair up where there is no doubt which axes of size one are meant."""
        sizes = dict(enumerate(numbers.shape))
        if len(names) < len(sizes):
            longer = {position: size for position, size in sizes.items() if size != 1}
            sizes = longer or dict.fromkeys(range(len(names)), 1)
        elif self._is_matlab and not numbers.from_cells:  # MATLAB drops them at the end
            sizes = {position: sizes.get(position, 1) for position in range(len(names))}
        if len(sizes) != len(names) or UNNAMED_AXIS in names:
            usual = ", ".join(axis for axis in order if axis != USER_ANTENNAS)
            raise ValueError(f"Give one name for each of its axes, such as {usual}")

        stored: dict[str, int] = {}
        for name, (position, size) in zip(names, sizes.items(), strict=True):
            if position in numbers.ragged and name not in summed:
                raise ValueError(
                    f"Its entries differ in shape along axis {position} (counted from 0), which "
                    "only an axis in sum_axes may, such as paths. Else name one, as in name{1}"
                )
            if name == PARTS and size != 2:
                raise ValueError(f"{PARTS} must be an axis of size 2 in a real array")
            if name == "users" and USER_ANTENNAS in order and USER_ANTENNAS not in names:
                stored |= self._users_of_rows(size)
                continue
            if name != STACKED or "antennas" not in order:
                stored[name] = size
                continue
            antennas = self._antennas_per_ap
            if not antennas or size % antennas or {"aps", "antennas"} & set(names):
                raise ValueError(
                    f"{STACKED} stands for both aps and antennas, so name neither, and give an "
                    f"antennas_per_ap that divides {size}"
                )
            stored |= {"aps": size // antennas, "antennas": antennas}
        if numbers.ragged - sizes.keys():
            raise ValueError("Its entries differ in shape, so name all its axes")
        return stored

    def _users_of_rows(self, size: int) -> dict[str, int]:
        antennas = self.rows_per_user
        if antennas == 1 or size == self.extents.get("users", self.sizes.get("users")):
            return {"users": size}
        if size % antennas:
            raise ValueError(
                f"With network.user_antennas = {antennas} it needs an axis {USER_ANTENNAS}, or "
                f"that many entries for each user on the users' axis, which has {size}"
            )
        return {"users": size // antennas, USER_ANTENNAS: antennas}

    def _selection(
        self, stored: dict[str, int], order: Axes, select: dict[str, int | tuple[int, ...]]
    ) -> dict[str, list[int]]:
        taken = {}
        for axis, size in stored.items():
            kind = "antennas" if axis in MATRIX and axis in order else axis
            if kind not in select:
                continue
            extent = self.extents.setdefault(kind, size)
            if axis in order and size != extent:
                if size == 1:
                    continue  # one value for all
                raise ValueError(f"It gives {axis} = {size}, where the rest has {kind} = {extent}")
            taken[axis] = np.ravel(select[kind]).tolist()
            if (last := max(taken[axis])) >= size:
                raise ValueError(
                    f"select.{kind} takes entry {last}, but that axis has {size} entries, counted "
                    "from 0"
                )
        return taken

    def _settle(self, axis: str, size: int, may_be_one: bool) -> None:
        kind = "antennas" if axis in MATRIX else axis
        least, most = _COMMON.get(kind, (0, limits.MAX_RECEIVERS if axis == "receivers" else size))
        if not least <= size <= most:
            rule = f"the limit is {most:,}" if size > most else f"it needs at least {least}"
            raise ValueError(f"It gives {axis} = {size:,}; {rule}")
        wanted = self.sizes.setdefault(kind, size) if kind in _COMMON else size
        if size != wanted and not (size == 1 and may_be_one):
            raise ValueError(
                f"It gives {axis} = {size}; to agree with the rest it must have {axis} = {wanted}"
            )


def _unwanted(axis: str, unused: list[str]) -> str:
    if axis in RESERVED_AXES:
        return f"It cannot have an axis of {axis}"
    if axis == SUBCARRIERS:
        return f"Set channel.subbands to use all {axis}, or take one with select = {{ {axis} = 0 }}"
    return (
        f'Add sum_axes = ["{axis}"] if that axis holds the paths of one channel, or take one '
        f'entry of it with select = {{ "{axis}" = 0 }}{nearest(axis, unused)}'
    )
