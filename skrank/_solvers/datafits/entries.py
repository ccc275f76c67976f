"""Observing a matrix at some of its entries."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import NO_VALUES, Array, read_only
from skrank._backend.blocks import sum_over_runs
from skrank._backend.padding import padded, padded_zeros
from skrank._backend.threads import map_blocks, split
from skrank._solvers.linalg.linear_maps import LinearMap
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import Loss

from .masked import TableMap
from .measurement import Measurement

DENSE_SHARE = 0.3  # of the cells: from here on, BLAS on all of them beats visiting the entries
MANY_ENTRIES = 150_000  # from here on, a faster kernel repays compiling it


def _factors(matrix: LowRank) -> tuple[Array, Array]:
    return _plain(matrix.left), padded(matrix.right * matrix.values)


def _plain(matrix: Array, dtype: Any = float) -> Array:
    """The one layout for which the kernels are compiled."""
    return np.require(matrix, dtype, ["C", "ALIGNED", "WRITEABLE"])


def _row_buffer(width: int, dtype: Any = float) -> Array:
    return padded_zeros(2, width, dtype)


class SampledEntries(Measurement):
    """The entries of a CSR pattern, in its order. A position may repeat."""

    def __init__(self, shape: tuple[int, int], indptr: Array, indices: Array) -> None:
        self.shape = shape
        self.indptr = read_only(indptr.astype(np.int64, copy=False))
        self.indices = read_only(indices.astype(np.int32, copy=False))

    def measure(self, matrix: LowRank) -> Array:
        return self.residual(matrix, NO_VALUES) if matrix.rank else np.zeros(len(self.indices))

    def residual(self, matrix: LowRank, targets: Array) -> Array:
        arguments = read_only(targets), *_factors(matrix), np.empty(len(self.indices))
        return self.run(
            kernels.sample, matrix.rank, lambda: (_row_buffer(matrix.rank), *arguments)
        )[1]

    def energy(self, matrix: LowRank, weights: Array | None) -> float:
        """By runs of rows, so that no temporary is as large as the data."""

        def task(rows: slice) -> float:
            (part, entries), own = self.of_rows(rows), replace(matrix, left=matrix.left[rows])
            return Measurement.energy(part, own, None if weights is None else weights[entries])

        count = len(self.indices)
        step = self.shape[0] * max(2**20, 10 * self.shape[1]) // (count + 1) + 1
        return sum_over_runs(task, self.shape[0], step, count * matrix.rank)

    def of_rows(self, rows: slice) -> tuple["SampledEntries", slice]:
        """The pattern of these rows, and the place of its entries."""
        first, last, _ = rows.indices(self.shape[0])
        indptr = self.indptr[first : last + 1]
        entries, shape = slice(indptr[0], indptr[-1]), (last - first, self.shape[1])
        return SampledEntries(shape, indptr - indptr[0], self.indices[entries]), entries

    @property
    def is_dense(self) -> bool:
        return len(self.indices) >= DENSE_SHARE * self.shape[0] * self.shape[1]

    def adjoint(self, slope: Array) -> LinearMap:
        return TableMap(self.dense(slope)) if self.is_dense else SparseMap(self, slope)

    def dense(self, values: Array, dtype: Any = float) -> Array:
        """The matrix with these values at the entries, and zeros elsewhere. Repeats add up."""
        table = np.zeros(self.shape, dtype)
        self.write(values, table, add=True)
        return table

    def write(self, values: Array, table: Array, add: bool = False) -> None:
        """Put the values at the entries of a table. No values means ones."""
        values = read_only(np.asarray(values, float))
        self.run(kernels.scatter, 1, lambda: (values, add, table))

    def factor_gradient(
        self, loss: Loss, targets: Array, left: Array, right: Array
    ) -> tuple[float, Array, Array]:
        if not loss.quadratic:
            return super().factor_gradient(loss, targets, left, right)
        rank = left.shape[1]
        weights = NO_VALUES if loss.weights is None else loss.weights
        left_out = np.empty(left.shape)
        shared = read_only(targets), read_only(weights), _plain(left), padded(right), left_out
        values, right_out = self.run(
            kernels.squared_loss_gradient,
            rank,
            lambda: (_row_buffer(rank), *shared, padded_zeros(*right.shape)),
        )
        return sum(values), left_out, right_out[:, :rank]

    def factor_curvatures(
        self, weights: Array | None, left: Array, right: Array, typical: float
    ) -> tuple[Array, Array]:
        pattern = SparseMap(self, NO_VALUES if weights is None else weights)
        return pattern.matmat(right**2), pattern.rmatmat(left**2)

    def run(
        self, kernel: Callable[..., Any], width: int, arguments: Callable[[], tuple[Any, ...]]
    ) -> tuple[list[Any], Array]:
        """Run a kernel on row blocks with equally many entries.

        ``arguments`` is called for each block, so its last array can be the block's own. Returns
        the kernels' results, and the sum of the distinct last arrays.
        """
        count = len(self.indices)
        # Spare blocks even out the threads, if each has far more entries than outputs of its own.
        shares = split(count, count * max(width, 4), count // (100 * self.shape[1]))
        if len(shares) == 1:
            own = arguments()
            return [kernel(0, self.shape[0], self.indptr, self.indices, *own)], own[-1]
        starts = [0, *np.searchsorted(self.indptr, [share.start for share in shares[1:]])]

        def task(rows: tuple[int, int]) -> tuple[Any, Array]:
            own = arguments()
            return kernel(*rows, self.indptr, self.indices, *own), own[-1]

        blocks = zip(map(int, starts), [*map(int, starts[1:]), self.shape[0]], strict=True)
        results, outputs = zip(*map_blocks(task, blocks), strict=True)
        return list(results), reduce(lambda a, b: a if a is b else np.add(a, b, out=a), outputs)


class SparseMap(LinearMap):
    """The matrix with these values on a pattern. Its products are formed in ``precision``."""

    def __init__(self, pattern: SampledEntries, values: Array, precision: Any = float) -> None:
        super().__init__(pattern.shape)
        self._pattern, self._values, self._precision = pattern, read_only(values), precision

    def matmat(self, block: Array) -> Array:
        return self._multiply(block, forward=True, backward=False)

    def rmatmat(self, block: Array) -> Array:
        return self._multiply(block, forward=False, backward=True)

    def square(self, block: Array) -> Array:
        return self._multiply(block, forward=True, backward=True)

    def _multiply(self, block: Array, forward: bool, backward: bool) -> Array:
        """Apply M if ``forward``, and then its transpose if ``backward``."""
        (height, length), width = self.shape, block.shape[1]
        dtype = self._precision if width > 1 else float
        shape = 0 if backward else height, width
        left = np.empty(shape, dtype) if forward else _plain(block, dtype)
        right, rows_out = block if forward else block[:0], length if backward else 0
        if width == 1:
            vectors = self._values, right[:, 0].astype(float), left[:, 0]
            out = self._pattern.run(
                kernels.multiply_vector, 1, lambda: (*vectors, np.zeros(rows_out))
            )[1][:, None]
        else:
            shared = self._values, padded(right, dtype), left
            out = self._pattern.run(
                kernels.multiply,
                width,
                lambda: (_row_buffer(width, dtype), *shared, padded_zeros(rows_out, width, dtype)),
            )[1][:, :width]
        return out if backward else left
