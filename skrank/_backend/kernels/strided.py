"""The loops behind `skinny`, on a matrix that starts at ``corner`` and has any strides.

A thin block is held as panels of `LANES` columns, with shape ``(panels, rows, LANES)``.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from skrank._backend.arrays import Array
from skrank._backend.padding import LANES

from .simd import FUSE, VECTOR, broadcast, inlined, intrinsic, kernel

# Rows summed at once: enough independent sums to hide an instruction's latency, and few enough
# for sixteen registers of four numbers.
TILE = 6
SLAB = 8 * TILE  # rows that stay in the cache between two uses


@kernel
def multiply_strided(
    corner: Array, down: int, across: int, depth: int, block: Array, out: Array
) -> None:
    """``out = block @ matrix.T``, from ``depth`` columns of the matrix at a time."""
    (width, inner), height = block.shape, out.shape[1]
    panels, sums = _zeros(depth, width), _zeros(height, width)
    # What the loop will need next: the following slab of columns, or else the following rows.
    ahead = depth * across if depth < inner else TILE * down
    for start in range(0, inner, depth):
        count = min(depth, inner - start)
        _pack(block, start, count, panels)
        _add_product(sums, panels, corner, (start * across, down, across, height, count, ahead))
    _unpack(sums, out)


@kernel
def quadratic_pass(
    corner: Array,
    down: int,
    across: int,
    height: int,
    block: Array,
    weights: Array,
    targets: Array,
    threshold: float,
    out: Array,
) -> float:
    """``out = (slopes * (block @ matrix.T)) @ matrix``, from one pass over the matrix.

    The slopes are the weights (ones, if there are none). With targets, they are those of the
    weighted Huber loss of the images' squared lengths, and that loss is returned.
    """
    width, inner = block.shape
    panels, sums, images = _zeros(inner, width), _zeros(inner, width), _zeros(SLAB, width)
    _pack(block, np.intp(0), inner, panels)
    total = 0.0
    for start in range(0, height, SLAB):
        count, offset = min(SLAB, height - start), start * down
        _add_product(images, panels, corner, (offset, down, across, count, inner, TILE * down))
        for row in range(count):
            slope = weights[start + row] if len(weights) else 1.0
            if len(targets):
                residual = -targets[start + row]
                for panel in range(len(images)):
                    for lane in range(LANES):
                        residual += images[panel, row, lane] * images[panel, row, lane]
                clipped = min(max(residual, -threshold), threshold)
                slope *= clipped
                total += slope * (residual - 0.5 * clipped)
            for panel in range(len(images)):
                for lane in range(LANES):
                    images[panel, row, lane] *= slope
        _add_product(sums, images, corner, (offset, across, down, inner, count, SLAB * down))
        images.fill(0.0)
    _unpack(sums, out)
    return total


@inlined
def _zeros(rows: int, width: int) -> Array:
    """Panels, with spare rows for a tile that overhangs."""
    return np.zeros((-(-width // LANES), rows + TILE, LANES))


@inlined
def _pack(block: Array, start: int, count: int, panels: Array) -> None:
    for column in range(len(block)):
        for row in range(count):
            panels[column // LANES, row, column % LANES] = block[column, start + row]


@inlined
def _unpack(panels: Array, out: Array) -> None:
    for column in range(len(out)):
        for row in range(out.shape[1]):
            out[column, row] = panels[column // LANES, row, column % LANES]


@inlined
def _add_product(sums: Array, panels: Array, corner: Array, window: tuple[int, ...]) -> None:
    """``sums += part @ panels``, for a part of the matrix.

    ``window`` is its offset, its two strides, its height and width, and how far to prefetch.
    """
    height = window[3]
    for first in range(0, height, SLAB):
        for k in range(len(panels)):
            for row in range(first, min(first + SLAB, height), TILE):
                _add_tile(sums, panels, corner, window, k, row)


def _prefetch(builder: Any, address: Any) -> None:
    """Ask for a line in the second-level cache. An address past the data is harmless."""
    byte_pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte_pointer, number, number, number])
    function = builder.module.declare_intrinsic("llvm.prefetch", [byte_pointer], kind)
    builder.call(function, [builder.bitcast(address, byte_pointer), *map(number, (0, 2, 1))])


@intrinsic
def _add_tile(
    typing_context: Any, sums: Any, panels: Any, corner: Any, window: Any, k: Any, row: Any
) -> Any:
    """`_add_product` for panel k and `TILE` rows from ``row`` on; the last row may be repeated."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, panels, matrix = (
            context.make_array(signature.args[j])(context, builder, arguments[j]) for j in range(3)
        )
        offset, down, across, height, count, ahead = cgutils.unpack_tuple(builder, arguments[3])
        k, row = arguments[4:]
        last = builder.sub(height, height.type(1))

        def vector_at(array: Any, index: Any) -> Any:
            place = builder.add(builder.mul(k, builder.extract_value(array.shape, 1)), index)
            return builder.gep(builder.bitcast(array.data, VECTOR.as_pointer()), [place])

        tile = []
        for step in range(TILE):
            index = builder.add(row, row.type(step))
            inside = builder.select(builder.icmp_signed("<", index, last), index, last)
            source = builder.gep(matrix.data, [builder.add(offset, builder.mul(inside, down))])
            target = vector_at(sums, index)
            total = cgutils.alloca_once_value(builder, builder.load(target, align=8))
            tile.append((source, total, target))
        with cgutils.for_range(builder, count) as loop:
            factors = builder.load(vector_at(panels, loop.index), align=8)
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
    return numba.void(sums, panels, corner, numba.types.UniTuple(whole, 6), whole, whole), generate
