"""Vector instructions for the rows of thin factors.

LLVM's own vectoriser leaves short loops of unknown length mostly scalar. Here rows are padded to
a multiple of `LANES` numbers and handled a whole vector at a time, on any processor.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numba
import numba.extending
from llvmlite import ir
from numba.core import cgutils

from skrank._backend.padding import LANES

from .compiling import inlined as inlined
from .compiling import kernel as kernel

GROUP = 4  # rows handled together, which keeps the processor's pipelines full
_NUMBERS, _ROWS = (
    numba.types.UniTuple(numba.float64, GROUP),
    numba.types.UniTuple(numba.intp, GROUP),
)
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_SINGLE_VECTOR = ir.VectorType(ir.FloatType(), 2 * LANES)  # for `gather_group` and `scatter_group`
_INDEX = ir.IntType(32)
FUSE = ("contract",)
intrinsic: Callable[..., Any] = numba.extending.intrinsic  # its own type counts the typing context


def _rows(
    context: Any, builder: Any, array_type: Any, array: Any, indices: list[Any]
) -> tuple[list[Any], Any]:
    """Pointers to the vectors of some rows, and the number of vectors in a row."""
    record = context.make_array(array_type)(context, builder, array)
    width = builder.extract_value(record.shape, 1)
    starts = (builder.gep(record.data, [builder.mul(index, width)]) for index in indices)
    vector = _SINGLE_VECTOR if array_type.dtype == numba.float32 else VECTOR
    pointers = [builder.bitcast(start, vector.as_pointer()) for start in starts]
    return pointers, builder.udiv(width, width.type(vector.count))


def load(builder: Any, row: Any, position: Any) -> Any:
    return builder.load(builder.gep(row, [position]), align=4)


def add_to(builder: Any, row: Any, position: Any, term: Any) -> None:
    total = builder.fadd(load(builder, row, position), term, flags=FUSE)
    builder.store(total, builder.gep(row, [position]), align=4)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(lanes))(lanes))


def broadcast(builder: Any, number: Any, kind: Any = VECTOR) -> Any:
    vector = builder.insert_element(kind(ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, vector, vector, [0] * kind.count)


def _broadcasts(builder: Any, numbers: Any, dtype: Any) -> list[Any]:
    listed = cgutils.unpack_tuple(builder, numbers)
    if dtype == numba.float32:
        singles = (builder.fptrunc(number, ir.FloatType()) for number in listed)
        return [broadcast(builder, number, _SINGLE_VECTOR) for number in singles]
    return [broadcast(builder, number) for number in listed]


def _add_neighbours(builder: Any, first: Any, second: Any) -> Any:
    """The sums of adjacent lanes of the two vectors, laid end to end."""
    lanes = list(range(2 * LANES))
    even, odd = (_shuffle(builder, first, second, lanes[start::2]) for start in (0, 1))
    return builder.fadd(even, odd)


@intrinsic
def dot_group(typing_context: Any, first: Any, i: Any, second: Any, js: Any) -> Any:
    """``second[js] @ first[i]``, for a tuple of `GROUP` rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (row,), count = _rows(context, builder, first, arguments[0], [arguments[1]])
        indices = cgutils.unpack_tuple(builder, arguments[3])
        others, _ = _rows(context, builder, second, arguments[2], indices)
        totals = [cgutils.alloca_once_value(builder, VECTOR([0.0] * LANES)) for _ in others]
        with cgutils.for_range(builder, count) as loop:
            shared = load(builder, row, loop.index)
            for total, other in zip(totals, others, strict=True):
                product = builder.fmul(shared, load(builder, other, loop.index), flags=FUSE)
                add_to(builder, total, _INDEX(0), product)
        a, b, c, d = map(builder.load, totals)
        sums = _add_neighbours(
            builder, _add_neighbours(builder, a, b), _add_neighbours(builder, c, d)
        )
        sums = _add_neighbours(builder, sums, sums)
        dots = [builder.extract_element(sums, _INDEX(k)) for k in range(GROUP)]
        return context.make_tuple(builder, _NUMBERS, dots)

    return _NUMBERS(first, numba.intp, second, _ROWS), generate


@intrinsic
def gather_group(typing_context: Any, out: Any, i: Any, weights: Any, source: Any, js: Any) -> Any:
    """``out[i] += weights @ source[js]``, for tuples of `GROUP` weights and rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (row,), count = _rows(context, builder, out, arguments[0], [arguments[1]])
        indices = cgutils.unpack_tuple(builder, arguments[4])
        others, _ = _rows(context, builder, source, arguments[3], indices)
        factors = _broadcasts(builder, arguments[2], out.dtype)
        with cgutils.for_range(builder, count) as loop:
            terms = [
                builder.fmul(factor, load(builder, other, loop.index), flags=FUSE)
                for factor, other in zip(factors, others, strict=True)
            ]
            add_to(builder, row, loop.index, reduce(partial(builder.fadd, flags=FUSE), terms))
        return context.get_dummy_value()

    return numba.void(out, numba.intp, _NUMBERS, source, _ROWS), generate


@intrinsic
def scatter_group(typing_context: Any, out: Any, js: Any, weights: Any, source: Any, i: Any) -> Any:
    """``out[js] += outer(weights, source[i])``, for tuples of `GROUP`; a row may repeat."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (row,), count = _rows(context, builder, source, arguments[3], [arguments[4]])
        indices = cgutils.unpack_tuple(builder, arguments[1])
        others, _ = _rows(context, builder, out, arguments[0], indices)
        factors = _broadcasts(builder, arguments[2], out.dtype)
        with cgutils.for_range(builder, count) as loop:
            shared = load(builder, row, loop.index)
            for factor, other in zip(factors, others, strict=True):
                add_to(builder, other, loop.index, builder.fmul(factor, shared, flags=FUSE))
        return context.get_dummy_value()

    return numba.void(out, _ROWS, _NUMBERS, source, numba.intp), generate


@intrinsic
def add_row(typing_context: Any, out: Any, i: Any, weight: Any, source: Any, j: Any) -> Any:
    """``out[i] += weight * source[j]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (row,), count = _rows(context, builder, out, arguments[0], [arguments[1]])
        (other,), _ = _rows(context, builder, source, arguments[3], [arguments[4]])
        factor = broadcast(builder, arguments[2])
        with cgutils.for_range(builder, count) as loop:
            term = builder.fmul(factor, load(builder, other, loop.index), flags=FUSE)
            add_to(builder, row, loop.index, term)
        return context.get_dummy_value()

    return numba.void(out, numba.intp, numba.float64, source, numba.intp), generate


@intrinsic
def subtract_product(
    typing_context: Any, out: Any, i: Any, first: Any, j: Any, second: Any, k: Any
) -> Any:
    """``out[i] -= first[j] * second[k]``, for rows of one length."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        ((row,), count), ((left,), _), ((right,), _) = (
            _rows(context, builder, signature.args[at], arguments[at], [arguments[at + 1]])
            for at in (0, 2, 4)
        )
        with cgutils.for_range(builder, count) as loop:
            factors = (load(builder, each, loop.index) for each in (left, right))
            add_to(builder, row, loop.index, builder.fneg(builder.fmul(*factors, flags=FUSE)))
        return context.get_dummy_value()

    return numba.void(out, numba.intp, first, numba.intp, second, numba.intp), generate
