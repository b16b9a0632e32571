"""How real values travel. Packing really rounds them, and saturates what does not fit."""

from functools import cached_property
from typing import Any

import numpy as np

from cfisac_ray.arrays import Integers, Real

BLOCK_VALUES = 24
# A block's exponent, by how many of `_bounds` its peak exceeds. That of a block of zeros is 0.
_EXPONENTS = np.array([0, *range(-128, 128)], np.int8)
_INVERSE_STEPS = np.ldexp(1.0, -_EXPONENTS.astype(int))
_STEPS = np.ldexp(1.0, np.arange(256, dtype=np.uint8).view(np.int8))  # by an exponent's byte
# A long array is worked on in pieces, whose temporaries stay in the cache.
_PIECE_VALUES = 512 * BLOCK_VALUES


class FloatingPoint:
    """IEEE 754 binary numbers. `code` is the format's letter in both `struct` and NumPy."""

    rounding_noise = 0.0  # too little to allow for

    def __init__(self, code: str) -> None:
        self.code = code
        self._dtype = np.dtype("<" + code)
        #: The largest value that it holds.
        self.limit = float(np.finfo(self._dtype).max)
        # Less than half a step past the largest value is plain rounding, for `struct` too.
        step = self.limit - float(np.nextafter(np.finfo(self._dtype).max, self._dtype.type(0)))
        self._overflow = self.limit + step / 2

    def size(self, count: int) -> int:
        return count * self._dtype.itemsize

    def pack(self, values: Real) -> tuple[bytes, int]:
        """The bytes of a flat array, and how many of its values saturated."""
        if not values.size:
            return b"", 0
        saturated = int(np.count_nonzero(np.abs(values) >= self._overflow))
        if saturated:
            values = np.clip(values, -self.limit, self.limit)
        return self.pack_in_range(values), saturated

    def pack_in_range(self, values: Real) -> bytes:
        return values.astype(self._dtype).tobytes()

    def unpack(self, packed: bytes, count: int) -> Real:
        return np.frombuffer(packed, self._dtype, count).astype(np.float64)

    def round(self, rows: Real) -> Any:
        """What `pack` would keep of each of the rows, which are in range."""
        return rows.astype(self._dtype)

    def restore(self, rounded: Any) -> Real:
        return rounded.astype(np.float64)


class BlockFloatingPoint:
    """Blocks of 24 signed mantissas that share one signed exponent byte: 3·bits + 1 bytes each.

    The exponents come first, then all mantissas, most significant bit first.
    """

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._largest = 2 ** (bits - 1) - 1
        #: The largest value that it holds.
        self.limit = self._largest * 2.0**127
        #: About the power that rounding adds to Gaussian values, relative to their own.
        self.rounding_noise = 0.9 / self._largest**2
        # As arrays, since converting a Python number takes as long as a short array's arithmetic.
        self._offset, self._mask = np.array(float(self._largest)), np.array(2**bits - 1, np.int32)

    def size(self, count: int) -> int:
        return _blocks(count) + (count * self._bits + 7) // 8

    def pack(self, values: Real) -> tuple[bytes, int]:
        """The bytes of a flat array, and how many of its values saturated."""
        if not values.size:
            return b"", 0
        saturated = int(np.count_nonzero(np.abs(values) > self.limit))
        if saturated:
            values = np.clip(values, -self.limit, self.limit)
        return self.pack_in_range(values), saturated

    def pack_in_range(self, values: Real) -> bytes:
        heads, bodies = [], []
        for first in range(0, len(values), _PIECE_VALUES):
            piece = values[first : first + _PIECE_VALUES]
            exponents, mantissas = self._rounded(piece)
            padded = np.zeros((3 * len(exponents), 8))
            np.add(mantissas, self._offset, padded.ravel()[: len(piece)])
            heads.append(exponents)
            bodies.append(padded.dot(self._to_bytes).astype(np.int32).astype(np.uint8))
        return b"".join(heads + bodies)[: self.size(len(values))]  # type: ignore[arg-type]

    def unpack(self, packed: bytes, count: int) -> Real:
        blocks, bits = _blocks(count), self._bits
        whole = np.frombuffer(packed.ljust(blocks * (3 * bits + 1), b"\0"), np.uint8)
        values = np.empty(count)
        for first in range(0, count, _PIECE_VALUES):
            piece = values[first : first + _PIECE_VALUES]
            start = blocks + first // 8 * bits
            octets = whole[start : start + _PIECE_VALUES // 8 * bits].reshape(-1, bits)
            unsigned = octets.dot(self._from_bytes).astype(np.int32)
            unsigned &= self._mask
            piece[:] = unsigned.ravel()[: len(piece)]
            piece -= self._offset
            exponents = whole[first // BLOCK_VALUES : _blocks(first + len(piece))]
            piece *= _STEPS.take(exponents).repeat(BLOCK_VALUES)[: len(piece)]
        return values

    def round(self, rows: Real) -> tuple[Integers, Integers]:
        """The exponents and the mantissas of each of the rows, which are in range."""
        exponents, mantissas = self._rounded(rows)
        return exponents, mantissas.astype(np.int16)

    def restore(self, rounded: tuple[Integers, Integers]) -> Real:
        exponents, mantissas = rounded
        steps = _STEPS.take(exponents.view(np.uint8)).repeat(BLOCK_VALUES, -1)
        return mantissas * steps[..., : mantissas.shape[-1]]

    def _rounded(self, rows: Real) -> tuple[Integers, Real]:
        count = rows.shape[-1]
        # Magnitudes are in the same order as their bits, which NumPy compares faster.
        magnitudes = np.abs(rows).view(np.int64)
        peaks = np.maximum.reduceat(magnitudes, np.arange(0, count, BLOCK_VALUES), -1)
        ranks = self._bounds.searchsorted(peaks)
        scaled = rows * _INVERSE_STEPS[ranks].repeat(BLOCK_VALUES, -1)[..., :count]
        return _EXPONENTS[ranks], np.rint(scaled, scaled)

    @cached_property
    def _bounds(self) -> Integers:
        """The bits of what counts as zero, and then of the most that each step holds."""
        zero = np.ldexp(float(self._largest // 2), -1074)
        return np.array([zero, *self._largest / _INVERSE_STEPS[1:-1]]).view(np.int64)

    @cached_property
    def _to_bytes(self) -> Real:
        """(8, bits): eight mantissas fill `bits` bytes, and one product moves them all there."""
        return _shifts(self._bits, 8)

    @cached_property
    def _from_bytes(self) -> Real:
        return _shifts(8, self._bits)


def _shifts(old: int, new: int) -> Real:
    """(new, old): regroups `new` numbers of `old` bits into `old` numbers of `new` bits.

    Each of those is the exact sum of the numbers that overlap it, each shifted by a power of two.
    The bits to its right are then a fraction, and those to its left are above its `new` bits.
    """
    old_ends, new_ends = np.arange(1, new + 1)[:, None] * old, np.arange(1, old + 1) * new
    overlaps = (old_ends > new_ends - new) & (old_ends - old < new_ends)
    return np.where(overlaps, np.ldexp(1.0, new_ends - old_ends), 0.0)


def _blocks(count: int) -> int:
    return -(-count // BLOCK_VALUES)


_FLOATS = {"float64": "d", "float32": "f", "float16": "e"}

#: By name: the format of scalar fields, and that of arrays. Scalars stay out of the blocks,
#: because a lone value would lose its precision to the exponent of an unrelated array.
NUMBER_FORMATS: dict[str, tuple[FloatingPoint, FloatingPoint | BlockFloatingPoint]] = {
    **{name: (FloatingPoint(code), FloatingPoint(code)) for name, code in _FLOATS.items()},
    **{f"bfp{bits}": (FloatingPoint("e"), BlockFloatingPoint(bits)) for bits in range(2, 17)},
}
