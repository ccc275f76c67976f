"""Observing a matrix at some of its entries."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from . import kernels
from .arrays import NO_VALUES, Array, read_only
from .linear_maps import LinearMap
from .losses import Loss
from .low_rank import LowRank
from .measurements import Measurement
from .padding import padded, padded_zeros
from .threads import map_blocks, split

MANY_ENTRIES = 300_000  # from here on, sparing a temporary array repays compiling a kernel


def _factors(matrix: LowRank) -> tuple[Array, Array]:
    return padded(matrix.left * matrix.values), padded(matrix.right)


class Entries(Measurement):
    """The entries of a CSR pattern, in its order. A position may repeat."""

    def __init__(self, shape: tuple[int, int], indptr: Array, indices: Array) -> None:
        self.shape = shape
        self.indptr = read_only(indptr.astype(np.int64, copy=False))
        self.indices = read_only(indices.astype(np.int32, copy=False))

    def measure(self, matrix: LowRank) -> Array:
        return self.residual(matrix, NO_VALUES) if matrix.rank else np.zeros(len(self.indices))

    def residual(self, matrix: LowRank, targets: Array) -> Array:
        arguments = read_only(targets), *_factors(matrix), np.empty(len(self.indices))
        return self.run(kernels.sample, matrix.rank, lambda: arguments)[1]

    def energy(self, matrix: LowRank, weights: Array | None) -> float:
        if len(self.indices) < MANY_ENTRIES:
            return super().energy(matrix, weights)
        arguments = read_only(NO_VALUES if weights is None else weights), *_factors(matrix)
        return sum(self.run(kernels.sampled_energy, matrix.rank, lambda: arguments)[0])

    def adjoint(self, slope: Array) -> LinearMap:
        return SparseMap(self, slope)

    def factor_gradient(
        self, loss: Loss, targets: Array, left: Array, right: Array
    ) -> tuple[float, Array, Array]:
        if not loss.quadratic:
            return super().factor_gradient(loss, targets, left, right)
        rank = left.shape[1]
        weights = NO_VALUES if loss.weights is None else loss.weights
        left_out = padded_zeros(*left.shape)
        shared = read_only(targets), read_only(weights), padded(left), padded(right), left_out
        values, right_out = self.run(
            kernels.squared_loss_gradient, rank, lambda: (*shared, padded_zeros(*right.shape))
        )
        return sum(values), left_out[:, :rank], right_out[:, :rank]

    def factor_curvatures(
        self, weights: Array | None, left: Array, right: Array, typical: float
    ) -> tuple[Array, Array]:
        pattern = SparseMap(self, NO_VALUES if weights is None else weights)
        return pattern.matmat(right**2), pattern.rmatmat(left**2)

    def run(
        self, kernel: Callable[..., Any], width: int, arguments: Callable[[], tuple[Array, ...]]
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
    """The matrix with these values on a pattern."""

    def __init__(self, pattern: Entries, values: Array) -> None:
        super().__init__(pattern.shape)
        self._pattern, self._values = pattern, read_only(values)

    def matmat(self, block: Array) -> Array:
        return self._multiply(block, forward=True, backward=False)

    def rmatmat(self, block: Array) -> Array:
        return self._multiply(block, forward=False, backward=True)

    def square(self, block: Array) -> Array:
        return self._multiply(block, forward=True, backward=True)

    def _multiply(self, block: Array, forward: bool, backward: bool) -> Array:
        """Apply M if ``forward``, and then its transpose if ``backward``."""
        width = block.shape[1]
        thin = width == 1 and len(self._values) > 0
        kernel = kernels.multiply_vector if thin else kernels.multiply
        operand = block[:, 0].copy() if thin else padded(block)

        def zeros(rows: int) -> Array:
            return np.zeros(rows) if thin else padded_zeros(rows, width)

        nothing = operand[:0]
        left_out = zeros(self.shape[0]) if forward else nothing
        shared = self._values, operand, left_out if forward else operand, left_out
        right_out = self._pattern.run(
            kernel, width, lambda: (*shared, zeros(self.shape[1]) if backward else nothing)
        )[1]
        out = right_out if backward else left_out
        return out[:, None] if thin else out[:, :width]
