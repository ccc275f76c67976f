"""The loop behind `thin.thin_product`."""

from typing import Any

import numba
import numpy as np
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
            for source, total, _ in tile:
                entry = builder.load(builder.gep(source, [along]))
                entry = context.cast(builder, entry, corner.dtype, numba.float64)
                term = builder.fmul(broadcast(builder, entry), factors, flags=FUSE)
                builder.store(builder.fadd(builder.load(total), term, flags=FUSE), total)
        for _, total, target in tile:
            builder.store(builder.load(total), target, align=8)
        return context.get_dummy_value()

    whole = numba.intp
    return numba.void(sums, whole, whole, corner, whole, whole, whole, panel, whole), generate
