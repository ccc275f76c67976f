"""Small array helpers that treat real and complex data alike."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .threads import LONG, map_runs

Array: TypeAlias = NDArray[Any]

EPSILON = float(np.finfo(np.float64).eps)
TINY = 1e-300
NO_VALUES = np.zeros(0)  # what a kernel takes in place of None


def read_only(array: Array) -> Array:
    """Numba compiles apart for writable and read-only arrays, so the data always go as one kind."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose, as a view when the matrix is real."""
    return matrix.conj().T if np.iscomplexobj(matrix) else matrix.T


def add_up(*terms: Any) -> Any:
    """The sum of what the parts of a job gave, in order. Tuples add item by item."""
    if len(terms) > 1 and isinstance(terms[0], tuple):
        return tuple(add_up(*parts) for parts in zip(*terms, strict=True))
    return reduce(add, terms)


def inner(first: Array, second: Array) -> float:
    """The real inner product of two arrays of one shape."""
    if first.size < LONG:
        return float(np.vdot(first, second).real)
    return float(sum(map_runs(np.vdot, first, second)).real)


def column_inners(first: Array, second: Array) -> Array:
    """The real inner product of each column with its partner."""
    return np.einsum("ij,ij->j", first.conj(), second).real


def column_norms(matrix: Array) -> Array:
    return np.sqrt(column_inners(matrix, matrix))


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Independent normal entries, complex if ``dtype`` is."""
    if np.issubdtype(dtype, np.complexfloating):
        return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    return rng.standard_normal(shape)


def sample_of(values: Array) -> Array:
    """Up to 20,000 of the values, from positions that depend only on how many there are."""
    if values.size <= 20_000:
        return values.reshape(-1)
    positions = np.random.default_rng(0).integers(values.size, size=20_000)
    return values[np.unravel_index(np.sort(positions), values.shape)]


def typical_size(values: Array) -> float:
    """The size of the nonzero values, unmoved by a minority of outliers; 0 if there are none."""
    sample = sample_of(values)
    sample = sample[sample != 0] if sample.any() else values[values != 0]
    return float(np.median(np.abs(sample))) if sample.size else 0.0


def pooled_size(sizes: Sequence[float] | Array, counts: Sequence[int] | Array) -> float:
    """The `typical_size` of a whole, from those of its blocks, which may be all outliers."""
    order = np.argsort(sizes)
    ordered = np.asarray(sizes)[order]
    totals = np.cumsum(np.asarray(counts)[order] * (ordered > 0))
    return float(ordered[np.searchsorted(totals, totals[-1] / 2)])
