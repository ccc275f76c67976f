"""The product of a large real matrix with a few columns.

BLAS first copies the matrix into panels, which for so few columns takes most of its time. Here
each entry is read once, where it lies, and multiplies `LANES` columns in one instruction.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from .arrays import Array
from .simd import LANES, intrinsic, kernel

TILE = 8  # rows summed at once: enough independent sums to hide an instruction's latency
MAX_WIDTH = 3 * LANES
LEAST_ENTRIES = 2**15  # below this, compiling would cost more than it ever saved
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def suits(matrix: Array, block: Array) -> bool:
    return (
        matrix.dtype in (np.float64, np.float32)
        and matrix.flags.aligned
        and matrix.size >= LEAST_ENTRIES
        and block.dtype == np.float64
        and 1 < block.shape[1] <= MAX_WIDTH
    )


def thin_product(matrix: Array, block: Array) -> Array:
    """``matrix @ block`` in double precision and column order, for a matrix of any strides."""
    down, across = (stride // matrix.itemsize for stride in matrix.strides)
    # One corner stands for the matrix, so that every layout shares one compiled loop.
    corner, columns = np.asarray(matrix[:1, :1]), np.ascontiguousarray(block.T).view()
    corner.flags.writeable = columns.flags.writeable = False
    out = np.empty((block.shape[1], len(matrix)))
    depth = matrix.shape[1] if abs(across) <= abs(down) else 32  # few streams through memory
    _multiply(corner, down, across, depth, columns, out)
    return out.T


@kernel
def _multiply(corner: Array, down: int, across: int, depth: int, block: Array, out: Array) -> None:
    (width, inner), height = block.shape, out.shape[1]
    panel = np.zeros((depth, LANES))
    for first in range(0, width, LANES):
        lanes = min(LANES, width - first)
        sums = np.zeros((height + TILE, LANES))
        for start in range(0, inner, depth):
            count = min(depth, inner - start)
            for lane in range(lanes):
                for t in range(count):
                    panel[t, lane] = block[first + lane, start + t]
            for row in range(0, height, TILE):
                _add_tile(sums, row, height - 1, corner, start * across, down, across, panel, count)
        for row in range(height):
            for lane in range(lanes):
                out[first + lane, row] = sums[row, lane]


@intrinsic
def _add_tile(
    typing_context: Any,
    sums: Any,
    row: Any,
    last: Any,
    corner: Any,
    offset: Any,
    down: Any,
    across: Any,
    panel: Any,
    count: Any,
) -> Any:
    """``sums[i] += Σₜ matrix[min(i, last), t] · panel[t]`` for `TILE` rows i from ``row`` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def data(position: int) -> Any:
            array = context.make_array(signature.args[position])
            return array(context, builder, arguments[position]).data

        _, row, last, _, offset, down, across, _, count = arguments
        sums, panel = (builder.bitcast(data(k), _VECTOR.as_pointer()) for k in (0, 7))
        first_lane, every_lane = ir.IntType(32)(0), ir.VectorType(ir.IntType(32), LANES)(None)
        tile = []
        for k in range(TILE):
            index = builder.add(row, row.type(k))
            inside = builder.select(builder.icmp_signed("<", index, last), index, last)
            source = builder.gep(data(3), [builder.add(offset, builder.mul(inside, down))])
            target = builder.gep(sums, [index])
            total = cgutils.alloca_once_value(builder, builder.load(target, align=8))
            tile.append((source, total, target))
        with cgutils.for_range(builder, count) as loop:
            factors = builder.load(builder.gep(panel, [loop.index]), align=8)
            along = builder.mul(loop.index, across)
            for source, total, _ in tile:
                entry = builder.load(builder.gep(source, [along]))
                entry = context.cast(builder, entry, corner.dtype, numba.float64)
                spread = builder.insert_element(_VECTOR(ir.Undefined), entry, first_lane)
                spread = builder.shuffle_vector(spread, spread, every_lane)
                term = builder.fmul(spread, factors, flags=("contract",))
                builder.store(builder.fadd(builder.load(total), term, flags=("contract",)), total)
        for _, total, target in tile:
            builder.store(builder.load(total), target, align=8)
        return context.get_dummy_value()

    whole = numba.intp
    return numba.void(sums, whole, whole, corner, whole, whole, whole, panel, whole), generate
