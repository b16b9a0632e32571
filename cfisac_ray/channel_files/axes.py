"""Brings an array from the axis order that a user names into ours."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cfisac_ray.arrays import Complex
from cfisac_ray.channel_files.contents import Numbers
from cfisac_ray.channel_files.settings import UNNAMED_AXIS, Axes
from cfisac_ray.errors import InputError

STACKED = "stacked_antennas"  # the first AP's antennas, then the second's, ...
PARTS = "real_imag"  # the real part, then the imaginary part
MEANINGFUL = (
    *("drops", "realizations", "aps", "users", "targets", "antennas", "receivers"),
    *(STACKED, PARTS),
)
# Squares and products of such values still fit a float64.
LARGEST = 1e100


@dataclass(frozen=True)
class Arrangement:
    """An array whose axes are all accounted for. Its sizes are known before it is loaded."""

    numbers: Numbers
    subject: str  # how messages name the array
    stored: dict[str, int]  # the size of each named axis, in the file's order
    select: Mapping[str, int]
    order: Axes

    @property
    def sizes(self) -> dict[str, int]:
        return {axis: self.stored.get(axis, 1) for axis in self.order}

    def load(self, dtype: type) -> Complex:
        """A new, finite, C-contiguous array with the axes `order`."""
        if dtype is float and (self.numbers.is_complex or PARTS in self.stored):
            raise InputError(f"{self.subject} is complex, and must be real")
        kept = [axis for axis in self.stored if axis in self.order]
        values = self.numbers.load().reshape(tuple(self.stored.values()))

        def part(index: int) -> Complex:
            taken = {**self.select, PARTS: index}
            picked = values[
                tuple(slice(None) if a in kept else taken.get(a, 0) for a in self.stored)
            ]
            ordered = np.transpose(picked, [kept.index(a) for a in self.order if a in kept])
            return np.expand_dims(ordered, [i for i, a in enumerate(self.order) if a not in kept])

        with np.errstate(over="ignore", invalid="ignore"):
            result: Complex = part(0).astype(dtype, order="C")
            if PARTS in self.stored:
                result.imag = part(1)
        self._check_values(result)
        return result

    def _check_values(self, values: Complex) -> None:
        for component in (values.real, values.imag) if np.iscomplexobj(values) else (values,):
            bad = ~((component >= -LARGEST) & (component <= LARGEST))
            if bad.any():
                first = np.unravel_index(bad.argmax(), bad.shape)
                index = dict(zip(self.order, first, strict=True))
                place = ", ".join(f"{a} = {index[a]}" for a in self.order if a in self.stored)
                raise InputError(
                    f"{self.subject} holds {component[first]:g}"
                    + (f" at {place} (counted from 0)" if place else "")
                    + f"; values must be finite, and at most {LARGEST:g} in size"
                )


def arrange(
    numbers: Numbers,
    names: Axes,
    order: Axes,
    *,
    subject: str,
    key: str,
    is_matlab: bool,
    select: Mapping[str, int],
    antennas_per_ap: int | None,
) -> Arrangement:
    """`names` are the array's axes as the setting `key` gives them; `order` is how we want them."""

    def refusal(cause: str) -> InputError:
        return InputError(f"channel.{key}: {subject} has the shape {numbers.shape}. {cause}")

    if UNNAMED_AXIS in names:
        raise refusal(f'Replace each "{UNNAMED_AXIS}" by one of: {", ".join(order)}')
    shape = _fit(numbers, len(names), is_matlab)
    if shape is None:
        rule = "each of these axes" if numbers.from_cells else "each axis, or each longer than one"
        raise refusal(f"Give one name for {rule}; {list(names)} has {len(names)}")

    stored: dict[str, int] = {}
    for name, size in zip(names, shape, strict=True):
        if name == STACKED and "antennas" in order:
            if "aps" in names or "antennas" in names:
                raise refusal(f"{STACKED} stands for both aps and antennas, so name neither")
            if antennas_per_ap is None:
                raise refusal(f"Add antennas_per_ap, to split its {size} {STACKED} among the APs")
            if size % antennas_per_ap:
                raise refusal(f"antennas_per_ap = {antennas_per_ap} does not divide {size}")
            stored |= {"aps": size // antennas_per_ap, "antennas": antennas_per_ap}
            continue
        if name == PARTS:
            if size != 2 or numbers.is_complex:
                raise refusal(f"{PARTS} must be an axis of size 2 in a real array")
        elif name in select:
            if select[name] >= size:
                raise refusal(
                    f"select.{name} = {select[name]}, but that axis has {size} entries, "
                    "counted from 0"
                )
        elif name not in order and size != 1:
            raise refusal(_unknown_axis(name, size, order))
        stored[name] = size
    return Arrangement(numbers, subject, stored, select, order)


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


def _unknown_axis(name: str, size: int, order: Axes) -> str:
    if name in MEANINGFUL:
        return f"It cannot have an axis of {name}; its axes are among: {', '.join(order)}"
    near = difflib.get_close_matches(name, order, n=1, cutoff=0.75)
    advice = f"Did you mean {near[0]!r}? If not, add" if near else "Add"
    return (
        f"The axis {name!r} has {size} entries and is none of: {', '.join(order)}. "
        f'{advice} select = {{ "{name}" = 0 }} to take one entry'
    )
