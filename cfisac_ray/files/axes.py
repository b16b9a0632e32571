"""Brings an array from the axis order that a user names into ours."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.errors import InputError
from cfisac_ray.files.contents import Numbers, joined
from cfisac_ray.files.names import is_path_axis
from cfisac_ray.files.native import MATRIX
from cfisac_ray.files.settings import UNNAMED_AXIS, Axes

STACKED = "stacked_antennas"  # the first AP's antennas, then the second's, ...
PARTS = "real_imag"  # the real part, then the imaginary part
MEANINGFUL = (
    *("drops", "realizations", "aps", "users", "targets", "antennas", "receivers"),
    *(STACKED, PARTS),
)
# Squares and products of such values still fit a float64.
LARGEST = 1e100


@dataclass(frozen=True)
class AxisRules:
    """What a scenario says about axes, beyond their names."""

    select: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    antennas_per_ap: int | None = None
    summed: Axes | None = None  # None for an array that cannot be summed


@dataclass(frozen=True)
class Arrangement:
    """An array whose axes are all accounted for. Its sizes are known before it is loaded."""

    numbers: Numbers
    subject: str  # how messages name the array
    stored: dict[str, int]  # the size of each named axis, in the file's order
    select: Mapping[str, tuple[int, ...]]  # for some of the stored axes
    order: Axes
    summed: Axes

    @property
    def sizes(self) -> dict[str, int]:
        selected = {axis: len(indices) for axis, indices in self.select.items()}
        return {axis: selected.get(axis, self.stored.get(axis, 1)) for axis in self.order}

    def load(self, dtype: type) -> Complex:
        """A new, finite, C-contiguous array with the axes `order`."""
        if dtype is float and (self.numbers.is_complex or PARTS in self.stored):
            raise InputError(f"{self.subject} is complex, and must be real")
        values = self.numbers.load().reshape(tuple(self.stored.values()))
        for position, axis in enumerate(self.stored):
            if axis in self.select:
                values = values[(slice(None),) * position + (list(self.select[axis]),)]
        if PARTS in self.stored:
            result = joined(self._ordered(values, 0), self._ordered(values, 1))
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                result = self._ordered(values, 0).astype(dtype, order="C")
        self._check_values(result)
        if self.summed:
            result = result.sum(axis=tuple(range(len(self.order), result.ndim)))
        return np.ascontiguousarray(result)

    def place(self, index: Sequence[int | None]) -> str:
        """A clause that says where in the file an entry of the loaded array is."""
        places = [
            f"{axis} = {self.select[axis][at] if axis in self.select else at}"
            for axis, at in zip(self.order + self.summed, index, strict=False)
            if axis in self.stored and at is not None
        ]
        return f" at {', '.join(places)} (counted from 0)" if places else ""

    def _ordered(self, values: Complex, part: int) -> Complex:
        """A view with the axes `order`, and then those that are summed."""
        wanted = self.order + self.summed
        kept = [axis for axis in self.stored if axis in wanted]
        index = [slice(None) if a in kept else part if a == PARTS else 0 for a in self.stored]
        ordered = np.transpose(values[tuple(index)], [kept.index(a) for a in wanted if a in kept])
        return np.expand_dims(ordered, [i for i, a in enumerate(wanted) if a not in kept])

    def _check_values(self, values: Complex) -> None:
        for component in (values.real, values.imag) if np.iscomplexobj(values) else (values,):
            bad = ~((component >= -LARGEST) & (component <= LARGEST))
            if bad.any():
                first = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
                raise InputError(
                    f"{self.subject} holds {component[first]:g}{self.place(first)}; "
                    f"values must be finite, and at most {LARGEST:g} in size"
                )


class Arranger:
    """Arranges the arrays of one file, and takes the same entries from each."""

    def __init__(self, is_matlab: bool) -> None:
        self._is_matlab = is_matlab
        self.extents: dict[str, int] = {}  # of each axis, in the first array that had it

    def arrange(
        self, numbers: Numbers, names: Axes, order: Axes, rules: AxisRules, subject: str, key: str
    ) -> Arrangement:
        """`names` are the axes as the setting `key` gives them; `order` is how we want them."""
        try:
            stored = _stored_axes(numbers, names, order, rules, self._is_matlab)
            select = self._selection(stored, order, rules)
            summed = tuple(axis for axis in stored if axis in (rules.summed or ()))
            for axis, size in stored.items():
                if axis not in (*order, *summed, PARTS):
                    _check_one_entry(axis, size, select, list(stored), order, rules)
        except _Misfit as cause:
            raise InputError(
                f"channel.{key}: {subject} has the shape {numbers.shape}. {cause}"
            ) from None
        return Arrangement(numbers, subject, stored, select, order, summed)

    def _selection(
        self, stored: Mapping[str, int], order: Axes, rules: AxisRules
    ) -> dict[str, tuple[int, ...]]:
        select = {}
        for axis, size in stored.items():
            kind = "antennas" if axis in MATRIX and axis in order else axis
            if kind not in rules.select:
                continue
            indices, extent = rules.select[kind], self.extents.setdefault(kind, size)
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


def _stored_axes(
    numbers: Numbers, names: Axes, order: Axes, rules: AxisRules, is_matlab: bool
) -> dict[str, int]:
    if UNNAMED_AXIS in names:
        raise _Misfit(f'Replace each "{UNNAMED_AXIS}" by one of: {", ".join(order)}')
    shape = _fit(numbers, len(names), is_matlab)
    if shape is None:
        rule = "each of these axes" if numbers.from_cells else "each axis, or each longer than one"
        raise _Misfit(f"Give one name for {rule}; {list(names)} has {len(names)}")

    stored: dict[str, int] = {}
    for name, size in zip(names, shape, strict=True):
        if name == PARTS and (size != 2 or numbers.is_complex):
            raise _Misfit(f"{PARTS} must be an axis of size 2 in a real array")
        if name != STACKED or "antennas" not in order:
            stored[name] = size
        elif "aps" in names or "antennas" in names:
            raise _Misfit(f"{STACKED} stands for both aps and antennas, so name neither")
        elif rules.antennas_per_ap is None:
            raise _Misfit(f"Add antennas_per_ap, to split its {size} {STACKED} among the APs")
        elif size % rules.antennas_per_ap:
            raise _Misfit(f"antennas_per_ap = {rules.antennas_per_ap} does not divide {size}")
        else:
            stored |= {"aps": size // rules.antennas_per_ap, "antennas": rules.antennas_per_ap}
    return stored


def _fit(numbers: Numbers, count: int, is_matlab: bool) -> tuple[int, ...] | None:
    """The shape with `count` axes, where there is no doubt which axes of size one are meant."""
    shape = numbers.shape
    if count >= len(shape):
        may_have_dropped = is_matlab and not numbers.from_cells
        missing = count - len(shape)
        return shape + (1,) * missing if may_have_dropped or not missing else None
    longer = tuple(size for size in shape if size != 1)
    if len(longer) == count:
        return longer
    return (1,) * count if not longer else None


def _check_one_entry(
    name: str,
    size: int,
    select: Mapping[str, tuple[int, ...]],
    taken: list[str],
    order: Axes,
    rules: AxisRules,
) -> None:
    """An axis that we have no use for must come down to one entry."""
    if name in MEANINGFUL and size != 1:
        raise _Misfit(f"It cannot have an axis of {name}; its axes are among: {', '.join(order)}")
    if len(select[name]) == 1 if name in select else size == 1:
        return
    cause = f"The axis {name!r} has {size} entries and is none of: {', '.join(order)}."
    if rules.summed is not None and is_path_axis(name):
        raise _Misfit(f'{cause} Add sum_axes = ["{name}"] to add them up into one channel')
    if name in select:
        raise _Misfit(f"{cause} So select.{name} must be one index, not a list")
    near = difflib.get_close_matches(name, set(order) - set(taken), n=1, cutoff=0.75)
    advice = f"Did you mean {near[0]!r}? If not, add" if near else "Add"
    raise _Misfit(f'{cause} {advice} select = {{ "{name}" = 0 }} to take one entry')
