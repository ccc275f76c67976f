"""Compilation, and vector instructions for the rows of thin factors.

LLVM's own vectoriser leaves short loops of unknown length mostly scalar. Here rows are padded to
a multiple of `LANES` numbers and handled a whole vector at a time, on any processor.
"""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from .arrays import Array

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)
intrinsic: Callable[..., Any] = numba.extending.intrinsic  # its own type counts the typing context


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop that releases the GIL, cached on disk where a folder is writable."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return numba.njit(error_model="numpy", **options)(function)


def padded_zeros(rows: int, columns: int) -> Array:
    """Zeros whose rows are whole vectors that start on cache lines."""
    width = max(1, -(-columns // LANES)) * LANES
    memory = np.zeros(rows * width + LANES)
    start = -memory.ctypes.data % (8 * LANES) // 8
    return memory[start : start + rows * width].reshape(rows, width)


def padded(matrix: Array) -> Array:
    copy = padded_zeros(*matrix.shape)
    copy[:, : matrix.shape[1]] = matrix
    return copy


def _row(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> tuple[Any, Any]:
    """A pointer to the row's vectors, and their number."""
    record = context.make_array(array_type)(context, builder, array)
    width = builder.extract_value(record.shape, 1)
    start = builder.gep(record.data, [builder.mul(index, width)])
    return builder.bitcast(start, _VECTOR.as_pointer()), builder.udiv(width, width.type(LANES))


def _shuffle(builder: Any, vector: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(lanes))(lanes))


@intrinsic
def dot_rows(typing_context: Any, first: Any, i: Any, second: Any, j: Any) -> Any:
    """``first[i] @ second[j]`` for padded matrices."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first_row, count = _row(context, builder, first, *arguments[:2])
        second_row, _ = _row(context, builder, second, *arguments[2:])
        total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
        with cgutils.for_range(builder, count) as loop:
            a = builder.load(builder.gep(first_row, [loop.index]), align=8)
            b = builder.load(builder.gep(second_row, [loop.index]), align=8)
            product = builder.fmul(a, b, flags=_FUSE)
            builder.store(builder.fadd(builder.load(total), product, flags=_FUSE), total)
        lanes, half = builder.load(total), LANES // 2
        while half:
            low, high = range(half), range(half, 2 * half)
            lanes = builder.fadd(_shuffle(builder, lanes, low), _shuffle(builder, lanes, high))
            half //= 2
        return builder.extract_element(lanes, _INDEX(0))

    return numba.float64(first, numba.intp, second, numba.intp), generate


@intrinsic
def add_row(typing_context: Any, out: Any, i: Any, weight: Any, source: Any, j: Any) -> Any:
    """``out[i] += weight * source[j]`` for padded matrices."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out_row, count = _row(context, builder, out, *arguments[:2])
        source_row, _ = _row(context, builder, source, *arguments[3:])
        first_lane = builder.insert_element(_VECTOR(ir.Undefined), arguments[2], _INDEX(0))
        weights = _shuffle(builder, first_lane, [0] * LANES)
        with cgutils.for_range(builder, count) as loop:
            address = builder.gep(out_row, [loop.index])
            term = builder.load(builder.gep(source_row, [loop.index]), align=8)
            term = builder.fmul(weights, term, flags=_FUSE)
            total = builder.fadd(builder.load(address, align=8), term, flags=_FUSE)
            builder.store(total, address, align=8)
        return context.get_dummy_value()

    return numba.void(out, numba.intp, numba.float64, source, numba.intp), generate
