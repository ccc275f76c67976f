"""The loop behind `thin.thin_product`."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from ..arrays import Array
from ..padding import LANES
from .simd import FUSE, VECTOR, broadcast, intrinsic, kernel, load

TILE = 8  # rows summed at once: enough independent sums to hide an instruction's latency


@kernel
def multiply_strided(
    corner: Array, down: int, across: int, depth: int, block: Array, out: Array
) -> None:
    """``out = block @ matrix.T``, for the matrix that starts at ``corner`` with these strides."""
    (width, inner), height = block.shape, out.shape[1]
    panel = np.zeros((depth, LANES))
    all_sums = np.zeros((-(-width // LANES), height + TILE, LANES))
    # What the loop will need next: the following slab of columns, or else the following rows.
    ahead = depth * across if depth < inner else TILE * down
    for start in range(0, inner, depth):
        count, offset = min(depth, inner - start), start * across
        for first in range(0, width, LANES):
            sums = all_sums[first // LANES]
            for lane in range(min(LANES, width - first)):
                for t in range(count):
                    panel[t, lane] = block[first + lane, start + t]
            for row in range(0, height, TILE):
                _add_tile(sums, row, height - 1, corner, offset, down, across, panel, count, ahead)
    for column in range(width):
        for row in range(height):
            out[column, row] = all_sums[column // LANES, row, column % LANES]


def _prefetch(builder: Any, address: Any) -> None:
    """Ask for a line in the second-level cache. An address past the data is harmless."""
    byte_pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte_pointer, number, number, number])
    function = builder.module.declare_intrinsic("llvm.prefetch", [byte_pointer], kind)
    builder.call(function, [builder.bitcast(address, byte_pointer), *map(number, (0, 2, 1))])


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
    ahead: Any,
) -> Any:
    """``sums[i] += Σₜ matrix[min(i, last), t] · panel[t]`` for `TILE` rows i from ``row`` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def data(position: int) -> Any:
            array = context.make_array(signature.args[position])
            return array(context, builder, arguments[position]).data

        _, row, last, _, offset, down, across, _, count, ahead = arguments
        sums, panel = (builder.bitcast(data(k), VECTOR.as_pointer()) for k in (0, 7))
        tile = []
        for k in range(TILE):
            index = builder.add(row, row.type(k))
            inside = builder.select(builder.icmp_signed("<", index, last), index, last)
            source = builder.gep(data(3), [builder.add(offset, builder.mul(inside, down))])
            target = builder.gep(sums, [index])
            total = cgutils.alloca_once_value(builder, builder.load(target, align=8))
            tile.append((source, total, target))
        with cgutils.for_range(builder, count) as loop:
            factors = load(builder, panel, loop.index)
            along = builder.mul(loop.index, across)
            _prefetch(builder, builder.gep(tile[0][0], [builder.add(along, ahead)]))
            for source, total, _ in tile:
                entry = builder.load(builder.gep(source, [along]))
                entry = context.cast(builder, entry, corner.dtype, numba.float64)
                term = builder.fmul(broadcast(builder, entry), factors, flags=FUSE)
                builder.store(builder.fadd(builder.load(total), term, flags=FUSE), total)
        for _, total, target in tile:
            builder.store(builder.load(total), target, align=8)
        return context.get_dummy_value()

    whole = numba.intp
    arguments = sums, whole, whole, corner, whole, whole, whole, panel, whole, whole
    return numba.void(*arguments), generate
