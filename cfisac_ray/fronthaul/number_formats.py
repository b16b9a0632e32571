"""How real values travel. Packing really rounds them, and saturates what does not fit."""

from typing import Any

import numpy as np

from cfisac_ray.arrays import Integers, Real

BLOCK_VALUES = 24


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
        self._place_values = 2.0 ** np.arange(bits - 1, -1, -1)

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
        exponents, mantissas = self.round(values)
        unsigned = (mantissas + np.int32(self._largest)).astype(">u2")
        bits = np.unpackbits(unsigned.view(np.uint8)).reshape(-1, 16)[:, 16 - self._bits :]
        return exponents.tobytes() + np.packbits(bits).tobytes()

    def unpack(self, packed: bytes, count: int) -> Real:
        blocks = _blocks(count)
        bits = np.unpackbits(np.frombuffer(packed[blocks:], np.uint8), count=count * self._bits)
        mantissas = bits.reshape(count, self._bits).dot(self._place_values) - self._largest
        return self.restore((np.frombuffer(packed[:blocks], np.int8), mantissas))

    def round(self, rows: Real) -> tuple[Integers, Integers]:
        """The exponents and the mantissas of each of the rows, which are in range."""
        count = rows.shape[-1]
        if not count:
            return rows.astype(np.int8), rows.astype(np.int16)
        peaks = np.maximum.reduceat(np.abs(rows), np.arange(0, count, BLOCK_VALUES), axis=-1)
        fractions, exponents = np.frexp(peaks / self._largest)
        # The least exponent that holds the peak: frexp's is one too many at a power of two.
        exponents = np.minimum(np.maximum(exponents - (fractions == 0.5), -128), 127)
        return exponents.astype(np.int8), np.rint(rows * _steps(-exponents, count)).astype(np.int16)

    def restore(self, rounded: tuple[Integers, Integers]) -> Real:
        exponents, mantissas = rounded
        return mantissas * _steps(exponents, mantissas.shape[-1])


def _steps(exponents: Integers, count: int) -> Real:
    """For each value: 2 to the power of its block's exponent."""
    return np.ldexp(1.0, exponents).repeat(BLOCK_VALUES, axis=-1)[..., :count]


def _blocks(count: int) -> int:
    return -(-count // BLOCK_VALUES)


_FLOATS = {"float64": "d", "float32": "f", "float16": "e"}

#: By name: the format of scalar fields, and that of arrays. Scalars stay out of the blocks,
#: because a lone value would lose its precision to the exponent of an unrelated array.
NUMBER_FORMATS: dict[str, tuple[FloatingPoint, FloatingPoint | BlockFloatingPoint]] = {
    **{name: (FloatingPoint(code), FloatingPoint(code)) for name, code in _FLOATS.items()},
    **{f"bfp{bits}": (FloatingPoint("e"), BlockFloatingPoint(bits)) for bits in range(2, 17)},
}
