"""Compiled linear algebra on eight realizations at once: one in each lane of a SIMD register.

Numba does not keep a short array in registers, so the eight complex numbers are a type of their
own. An array of them is real, with a last axis of eight real and then eight imaginary parts. No
lane's result depends on another's.
"""

from math import prod, sqrt
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from cfisac_ray.algorithms.compiled import kernel
from cfisac_ray.arrays import Real

LANES = 8
# Sums are taken in parts of this length, so that their terms stay in the processor's cache.
_TERMS_AT_ONCE = 64
# Under this share of a diagonal, a loading would be lost in rounding and leave the matrix singular.
_LEAST_LOADING = 1e-12

_REALS = ir.VectorType(ir.DoubleType(), LANES)
_COMPLEXES = ir.ArrayType(_REALS, 2)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _COMPLEXES))


def lane_array(rows: int, columns: int) -> Real:
    """Zeros. It starts on a cache line, so that no load straddles two.

    Rows are padded to an odd length, so that they do not compete for the same sets of the cache.
    With at least two of them it is never contiguous, so Numba gives its transpose the same type.
    """
    padded = (max(rows, 2), max(columns, 2) + 1 | 1, 2 * LANES)
    memory = np.zeros(prod(padded) + LANES)
    skipped = -(memory.ctypes.data // 8) % LANES
    return memory[skipped : skipped - LANES].reshape(padded)[:, :-1]


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    fields, indices = context.make_array(kind)(context, builder, array), [row, column, row.type(0)]
    address = cgutils.get_item_pointer(context, builder, kind, fields, indices)
    return builder.bitcast(address, _COMPLEXES.as_pointer())


@intrinsic
def entry(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, matrix, *values), align=8)

    return _lanes(matrix, types.intp, types.intp), emit


@intrinsic
def set_entry(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, matrix, *values[:3]), align=8)

    return types.none(matrix, types.intp, types.intp, _lanes), emit


@intrinsic
def in_all_lanes(typing: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_REALS(None), _REALS(None)]
        for at, part in enumerate(cgutils.unpack_tuple(builder, values[0], 2)):
            for lane in range(LANES):
                parts[at] = builder.insert_element(parts[at], part, cgutils.int32_t(lane))
        return cgutils.pack_array(builder, parts)

    return _lanes(types.complex128), emit


@intrinsic
def in_lane(typing: Any, value: Any, lane: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0], 2)
        numbers = [builder.extract_element(part, values[1]) for part in parts]
        return cgutils.make_anonymous_struct(builder, numbers)

    return types.complex128(_lanes, types.intp), emit


@intrinsic
def conjugate(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = cgutils.unpack_tuple(builder, values[0], 2)
        return cgutils.pack_array(builder, [real, builder.fneg(imag)])

    return _lanes(_lanes), emit


@intrinsic
def negative(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0], 2)
        return cgutils.pack_array(builder, [builder.fneg(part) for part in parts])

    return _lanes(_lanes), emit


@intrinsic
def add_product(typing: Any, total: Any, x: Any, y: Any) -> Any:
    """total + x·y"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = ir.FunctionType(_REALS, [_REALS] * 3), f"llvm.fmuladd.v{LANES}f64"
        fused = cgutils.get_or_insert_function(builder.module, kind, name)
        (real, imag), (a, b), (c, d) = (cgutils.unpack_tuple(builder, each, 2) for each in values)
        real = builder.call(fused, [builder.fneg(b), d, builder.call(fused, [a, c, real])])
        imag = builder.call(fused, [b, c, builder.call(fused, [a, d, imag])])
        return cgutils.pack_array(builder, [real, imag])

    return _lanes(_lanes, _lanes, _lanes), emit


@kernel
def times_adjoint(
    left: Real, right: Real, out: Real, sizes: tuple[int, int, int], is_hermitian: bool
) -> None:
    """out = left·rightᴴ. The `sizes` in use are its rows, its columns, and the terms of each sum.

    Of a Hermitian product, only the lower triangle is set.
    """
    (rows, columns, terms), zero = sizes, in_all_lanes(0j)
    for first in range(0, terms, _TERMS_AT_ONCE):
        # Two rows meet two columns, which halves the loads. An odd last one stands for both.
        for i in range(0, rows, 2):
            for j in range(0, i + 1 if is_hermitian else columns, 2):
                k, n = min(i + 1, rows - 1), min(j + 1, columns - 1)
                ij = in_ = kj = kn = zero
                if first:
                    ij, in_ = entry(out, i, j), entry(out, i, n)
                    kj, kn = entry(out, k, j), entry(out, k, n)
                for t in range(first, min(first + _TERMS_AT_ONCE, terms)):
                    upper, lower = entry(left, i, t), entry(left, k, t)
                    one, other = conjugate(entry(right, j, t)), conjugate(entry(right, n, t))
                    ij, in_ = add_product(ij, upper, one), add_product(in_, upper, other)
                    kj, kn = add_product(kj, lower, one), add_product(kn, lower, other)
                set_entry(out, i, j, ij)
                set_entry(out, i, n, in_)
                set_entry(out, k, j, kj)
                set_entry(out, k, n, kn)


@kernel
def solve_loaded(gram: Real, size: int, vectors: Real, count: int) -> None:
    """Replaces the first `count` rows b of `vectors` by the solutions of (gram + I)·x = b.

    The lower triangle of `gram` becomes Cholesky's factor, with the reciprocals of its diagonal.
    """
    zero = in_all_lanes(0j)
    for j in range(size):
        for lane in range(LANES):
            gram[j, j, lane] += max(1.0, _LEAST_LOADING * gram[j, j, lane])
        for i in range(j, size):
            value = entry(gram, i, j)
            for t in range(j):
                value = add_product(
                    value, entry(gram, i, t), negative(conjugate(entry(gram, j, t)))
                )
            set_entry(gram, i, j, value)
        for lane in range(LANES):
            gram[j, j, lane], gram[j, j, LANES + lane] = 1 / sqrt(gram[j, j, lane]), 0.0
        for i in range(j + 1, size):
            set_entry(gram, i, j, add_product(zero, entry(gram, i, j), entry(gram, j, j)))

    for row in range(count):
        for i in range(size):
            value = entry(vectors, row, i)
            for t in range(i):
                value = add_product(value, negative(entry(gram, i, t)), entry(vectors, row, t))
            set_entry(vectors, row, i, add_product(zero, value, entry(gram, i, i)))
        for i in range(size - 1, -1, -1):
            value = add_product(zero, entry(vectors, row, i), entry(gram, i, i))
            set_entry(vectors, row, i, value)
            for t in range(i):
                weight = negative(conjugate(entry(gram, i, t)))
                set_entry(vectors, row, t, add_product(entry(vectors, row, t), weight, value))
