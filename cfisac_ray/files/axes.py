"""Brings an array from the axis order that a user names into ours."""

import difflib
import re
from dataclasses import dataclass

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.errors import InputError
from cfisac_ray.files.arrays import MATRIX, Axes, Origin
from cfisac_ray.files.formats import Numbers, joined
from cfisac_ray.files.settings import PARTS, RESERVED_AXES, STACKED, UNNAMED_AXIS

_PATHS = re.compile(r"(?<![a-z])(n|num|multi|sub)?(path|ray|tap|cluster|mpc|delay)s?(?![a-z])")


def is_path_axis(name: str) -> bool:
    """This shapes advice and warnings, never what is read."""
    return bool(_PATHS.search(name))


@dataclass(frozen=True)
class Arrangement:
    """An array whose axes are all accounted for. Its sizes are known before it is loaded."""

    numbers: Numbers
    subject: str  # how messages name the array
    stored: dict[str, int]  # the size of each named axis, in the file's order
    select: dict[str, tuple[int, ...]]  # for some of the stored axes
    order: Axes
    summed: Axes

    @property
    def sizes(self) -> dict[str, int]:
        selected = {axis: len(indices) for axis, indices in self.select.items()}
        return {axis: selected.get(axis, self.stored.get(axis, 1)) for axis in self.order}

    @property
    def origin(self) -> Origin:
        return Origin(
            self.subject, [a if a in self.stored else None for a in self.order], self.select
        )

    def load(self) -> Complex:
        """With the axes `order`, in any type and memory order."""
        values, names = self.numbers.load().reshape(tuple(self.stored.values())), list(self.stored)
        for axis, indices in self.select.items():
            values = values.take(indices, names.index(axis))
        if PARTS in names:
            if np.iscomplexobj(values):
                raise InputError(f"{self.subject} is complex, so it has no axis {PARTS}")
            values = joined(*np.split(values, 2, names.index(PARTS)))
        wanted = [names.index(axis) for axis in self.order + self.summed if axis in names]
        single = [position for position in range(len(names)) if position not in wanted]
        values, shape = values.transpose(wanted + single), tuple(self.sizes.values())
        if not self.summed:
            return values.reshape(shape)
        with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is refused later
            return values.astype(complex, order="C").reshape(*shape, -1).sum(axis=-1)


class Arranger:
    """Arranges the arrays of one file, and takes the same entries from each."""

    def __init__(
        self,
        select: dict[str, int | tuple[int, ...]],
        antennas_per_ap: int | None = None,
        is_matlab: bool = False,
    ) -> None:
        self._select = {
            a: each if isinstance(each, tuple) else (each,) for a, each in select.items()
        }
        self._antennas_per_ap, self._is_matlab = antennas_per_ap, is_matlab
        self.extents: dict[str, int] = {}  # of each selected axis, in the first array that had it

    def arrange(
        self,
        numbers: Numbers,
        subject: str,
        key: str,
        names: Axes,
        order: Axes,
        sum_axes: Axes | None = None,
    ) -> Arrangement:
        """`names` are the axes as the setting `key` gives them; `order` is how we want them.

        `sum_axes` is None for an array that cannot be summed.
        """
        try:
            named = self._named_sizes(numbers, names, order, sum_axes or ())
            stored = self._with_stacked_antennas_split(named) if "antennas" in order else named
            select = self._selection(stored, order)
            summed = tuple(axis for axis in stored if axis in (sum_axes or ()))
            for axis, size in stored.items():
                is_single = len(select.get(axis, range(size))) == 1
                is_single &= size == 1 or axis not in RESERVED_AXES
                if axis not in (*order, *summed, PARTS) and not is_single:
                    raise _Misfit(_advice(axis, stored, select, order, sum_axes is not None))
        except _Misfit as cause:
            raise InputError(
                f"channel.{key}: {subject} has the shape {numbers.shape}. {cause}"
            ) from None
        return Arrangement(numbers, subject, stored, select, order, summed)

    def _named_sizes(
        self, numbers: Numbers, names: Axes, order: Axes, summed: Axes
    ) -> dict[str, int]:
        """Names and axes pair up where there is no doubt which axes of size one are meant."""
        if UNNAMED_AXIS in names:
            raise _Misfit(f'Replace each "{UNNAMED_AXIS}" by one of: {", ".join(order)}')
        sizes = dict(enumerate(numbers.shape))
        if len(names) < len(sizes):
            longer = {position: size for position, size in sizes.items() if size != 1}
            sizes = longer or dict.fromkeys(range(len(names)), 1)
        elif self._is_matlab and not numbers.from_cells:  # MATLAB drops them at the end
            sizes = {position: sizes.get(position, 1) for position in range(len(names))}
        if len(sizes) != len(names):
            rule = "these axes" if numbers.from_cells else "its axes, or each longer than one"
            raise _Misfit(f"Give one name for each of {rule}; {list(names)} has {len(names)}")
        may_differ = {at for at, name in zip(sizes, names, strict=True) if name in summed}
        if differing := numbers.ragged - may_differ:
            raise _Misfit(
                f"Its entries differ in shape along axis {min(differing)} (counted from 0), which "
                "only an axis in sum_axes may, such as paths. Else name one, as in name{1}"
            )
        named = dict(zip(names, sizes.values(), strict=True))
        if named.get(PARTS, 2) != 2:
            raise _Misfit(f"{PARTS} must be an axis of size 2 in a real array")
        return named

    def _with_stacked_antennas_split(self, named: dict[str, int]) -> dict[str, int]:
        if STACKED not in named:
            return named
        total, antennas = named[STACKED], self._antennas_per_ap
        if "aps" in named or "antennas" in named:
            raise _Misfit(f"{STACKED} stands for both aps and antennas, so name neither")
        if antennas is None:
            raise _Misfit(f"Add antennas_per_ap, to split its {total} {STACKED} among the APs")
        if total % antennas:
            raise _Misfit(f"antennas_per_ap = {antennas} does not divide {total}")
        stored: dict[str, int] = {}
        for axis, size in named.items():
            is_split = axis == STACKED
            stored |= {"aps": size // antennas, "antennas": antennas} if is_split else {axis: size}
        return stored

    def _selection(self, stored: dict[str, int], order: Axes) -> dict[str, tuple[int, ...]]:
        select = {}
        for axis, size in stored.items():
            kind = "antennas" if axis in MATRIX and axis in order else axis
            if kind not in self._select:
                continue
            indices, extent = self._select[kind], self.extents.setdefault(kind, size)
            if axis in order and size != extent:
                if size == 1:
                    continue  # one value for all
                raise _Misfit(f"It gives {axis} = {size}, where the rest has {kind} = {extent}")
            if max(indices) >= size:
                raise _Misfit(
                    f"select.{kind} takes entry {max(indices)}, but that axis has {size} entries, "
                    "counted from 0"
                )
            select[axis] = indices
        return select


class _Misfit(Exception):
    """Why the names do not fit the array, as a sentence."""


def _advice(
    axis: str,
    stored: dict[str, int],
    select: dict[str, tuple[int, ...]],
    order: Axes,
    can_be_summed: bool,
) -> str:
    """For an axis that we have no use for, and that does not come down to one entry."""
    if axis in RESERVED_AXES:
        return f"It cannot have an axis of {axis}; its axes are among: {', '.join(order)}"
    cause = f"The axis {axis!r} has {stored[axis]} entries and is none of: {', '.join(order)}."
    if can_be_summed and is_path_axis(axis):
        return f'{cause} Add sum_axes = ["{axis}"] to add them up into one channel'
    if axis in select:
        return f"{cause} So select.{axis} must be one index, not a list"
    near = difflib.get_close_matches(axis, set(order) - set(stored), n=1, cutoff=0.75)
    advice = f"Did you mean {near[0]!r}? If not, add" if near else "Add"
    return f'{cause} {advice} select = {{ "{axis}" = 0 }} to take one entry'
