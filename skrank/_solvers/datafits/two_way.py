"""Observed entries with free row and column effects, which are minimised out of the loss.

``min ½ Σ w·(W[i, j] + a[i] + b[j] − X[i, j])²`` over a and b is the squared norm of a projection of
the residual. The projection is linear, so it joins the measurement, and every solver and the gap
apply unchanged.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from skrank._backend.arrays import EPSILON, Array
from skrank._solvers.linalg.linear_maps import LinearMap
from skrank._solvers.linalg.low_rank import LowRank

from .entries import SampledEntries
from .measurement import Measurement


class TwoWayEffects:
    """Weighted least squares of ``values[e] ≈ rows[i] + columns[j]`` on a pattern."""

    def __init__(self, pattern: SampledEntries, weights: Array | None = None) -> None:
        self.weights = np.ones(len(pattern.indices)) if weights is None else weights
        self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self._columns, self._shape = pattern.indices.astype(np.intp), pattern.shape
        self._links = scipy.sparse.csr_array(
            (self.weights, (self._rows, self._columns)), pattern.shape
        )
        self._transposed = self._links.T
        self._row_totals, self._column_totals = self._margins(self.weights)
        graph = scipy.sparse.block_array([[None, self._links], [self._transposed, None]])
        groups = connected_components(graph, directed=False)[1]
        self._row_groups, self._column_groups = np.split(groups, [pattern.shape[0]])
        self._group_totals = np.bincount(self._column_groups, self._column_totals, len(groups))
        for totals in (self._row_totals, self._column_totals, self._group_totals):
            totals[totals == 0] = 1

    def fit(self, values: Array) -> tuple[Array, Array]:
        """The row and the column effects.

        A constant can move between the two within each connected group. It is shared equally, so
        that the transpose gets the same answer. An empty row or column gets 0.
        """
        rows, columns = self._solve(self.weights * values)
        shift = self._group_means(self._row_groups, self._row_totals * rows) / 2
        return rows - shift[self._row_groups], columns + shift[self._column_groups]

    def residual(self, values: Array) -> Array:
        return values - self._spread(*self._solve(self.weights * values))

    def residual_adjoint(self, slope: Array) -> Array:
        """The adjoint of `residual`. Each row and each column of the result sums to 0."""
        return slope - self.weights * self._spread(*self._solve(slope))

    def _solve(self, weighted: Array) -> tuple[Array, Array]:
        """Eliminates the rows, and runs conjugate gradients on the columns down to rounding."""
        by_row, by_column = self._margins(weighted)
        shape = len(by_column), len(by_column)
        columns = cg(
            LinearOperator(shape, self._schur_complement, dtype=float),
            by_column - self._transposed @ (by_row / self._row_totals),
            rtol=0.0,
            atol=8 * EPSILON * np.linalg.norm(self._margins(np.abs(weighted))[1]),
            M=LinearOperator(shape, lambda vector: vector / self._column_totals, dtype=float),
        )[0]
        return (by_row - self._links @ columns) / self._row_totals, columns

    def _schur_complement(self, columns: Array) -> Array:
        """Plus a term that holds each group's mean at 0, which makes it positive definite."""
        means = self._group_means(self._column_groups, self._column_totals * columns)
        coupled = self._transposed @ (self._links @ columns / self._row_totals)
        return self._column_totals * (columns + means[self._column_groups]) - coupled

    def _group_means(self, groups: Array, weighted: Array) -> Array:
        return np.bincount(groups, weighted, len(self._group_totals)) / self._group_totals

    def _margins(self, values: Array) -> tuple[Array, Array]:
        height, width = self._shape
        return np.bincount(self._rows, values, height), np.bincount(self._columns, values, width)

    def _spread(self, rows: Array, columns: Array) -> Array:
        return rows[self._rows] + columns[self._columns]


class EntriesWithoutEffects(Measurement):
    """The entries of a pattern, less their best row and column effects."""

    def __init__(self, pattern: SampledEntries, effects: TwoWayEffects) -> None:
        self.shape, self._pattern, self._effects = pattern.shape, pattern, effects

    def measure(self, matrix: LowRank) -> Array:
        return self._effects.residual(self._pattern.measure(matrix))

    def adjoint(self, slope: Array) -> LinearMap:
        return self._pattern.adjoint(self._effects.residual_adjoint(slope))

    def factor_curvatures(
        self, weights: Array | None, left: Array, right: Array, typical: float
    ) -> tuple[Array, Array]:
        return self._pattern.factor_curvatures(weights, left, right, typical)
