"""Linear algebra for kernels, on eight realizations at once: one in each lane of a SIMD register.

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

from cfisac_ray.algorithms.compiled import subroutine
from cfisac_ray.arrays import Real

LANES = 8
# Sums are taken in parts of this length, so that their terms stay in the processor's cache.
_TERMS_AT_ONCE = 64

_REALS = ir.VectorType(ir.DoubleType(), LANES)
_COMPLEXES = ir.ArrayType(_REALS, 2)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _COMPLEXES))


def lane_array(*shape: int) -> Real:
    """Zeros. It starts on a cache line, so that no load straddles two."""
    memory = np.zeros((prod(shape) * 2 + 1) * LANES)
    skipped = -(memory.ctypes.data // 8) % LANES
    return memory[skipped : skipped - LANES].reshape(*shape, 2 * LANES)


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


@subroutine
def times_adjoint(left: Real, right: Real, out: Real, is_hermitian: bool) -> None:
    """out = left·rightᴴ. Of a Hermitian product, only the lower triangle is set."""
    rows, columns, terms, zero = len(left), len(right), left.shape[1], in_all_lanes(0j)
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


@subroutine
def cholesky(matrix: Real, size: int) -> None:
    """Replaces the lower triangle by L of L·Lᴴ, with the reciprocals of L's diagonal."""
    zero = in_all_lanes(0j)
    for j in range(size):
        for i in range(j, size):
            value = entry(matrix, i, j)
            for t in range(j):
                known = negative(conjugate(entry(matrix, j, t)))
                value = add_product(value, entry(matrix, i, t), known)
            set_entry(matrix, i, j, value)
        for lane in range(LANES):
            matrix[j, j, lane], matrix[j, j, LANES + lane] = 1 / sqrt(matrix[j, j, lane]), 0.0
        for i in range(j + 1, size):
            set_entry(matrix, i, j, add_product(zero, entry(matrix, i, j), entry(matrix, j, j)))


@subroutine
def substitute(factor: Real, size: int, vectors: Real, row: int) -> None:
    """Replaces one row b of `vectors` by the solution of L·Lᴴ·x = b, given `cholesky`'s factor."""
    zero = in_all_lanes(0j)
    for i in range(size):
        value = entry(vectors, row, i)
        for t in range(i):
            value = add_product(value, negative(entry(factor, i, t)), entry(vectors, row, t))
        set_entry(vectors, row, i, add_product(zero, value, entry(factor, i, i)))
    for i in range(size - 1, -1, -1):
        value = add_product(zero, entry(vectors, row, i), entry(factor, i, i))
        set_entry(vectors, row, i, value)
        for t in range(i):
            weight = negative(conjugate(entry(factor, i, t)))
            set_entry(vectors, row, t, add_product(entry(vectors, row, t), weight, value))
