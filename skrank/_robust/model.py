"""The fitted model, which splits each row alone into a low-rank and a sparse part."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from skrank._backend import kernels
from skrank._backend.arrays import TINY, Array, read_only
from skrank._backend.blocks import is_dask
from skrank._fitting.family import FittedModel
from skrank._saved.fields import optional
from skrank._solvers.datafits.dense import Capped, cache_slices, residual_of
from skrank._solvers.terms.sparse_blocks import PenalizedBlock, SparseBlock
from skrank._solvers.terms.sparse_norms import ElasticNet, GroupNorm, power_split

from .read import read
from .regression import Regression
from .spreads import FEWEST_ROWS, SAMPLED_CELLS, column_cutoffs

FOLDS, LONG_ROW = 10, 100  # a longer row can spare twice the share of its entries


@dataclass(frozen=True, eq=False)
class RowRule:
    """The loss of the fit, frozen so that it applies to one row. It holds only plain values."""

    norm: str
    threshold: float
    ridge: Array
    rejects: bool = False  # S takes all of a gross error, and not only its excess
    l2: float = 0.0  # of the elastic net
    p: float = 1.0
    log_weight: float = 0.0  # for ℓp: the remainder is exp(log_weight)·|S|^(p−1)
    column_weights: Array | None = None
    column_cutoffs: Array | None = None  # in place of the threshold, for what S takes

    def scaled(self, unit: float) -> RowRule:
        """The same rule for data that are ``unit`` times as large."""
        log_weight = self.log_weight + (2 - self.p) * float(np.log(unit))
        return replace(self, threshold=float(self.threshold * unit), log_weight=log_weight)

    def coordinates(self, table: Array, basis: Array) -> Array:
        regression = Regression(basis, self.ridge)
        if self.column_weights is not None:
            return regression.weighted(table, self.column_weights)
        if self.norm == "rows":
            start = regression.weighted(table, 1.0)
        else:
            start = regression.without_outliers(table, self.threshold)
        if self.rejects:
            return start
        return regression.reweighted(table, start, self.weights, bounded=self.p > 2)

    def weights(self, residual: Array) -> Array:
        """The share of each residual that S leaves alone."""
        if self.column_weights is not None:
            return self.column_weights
        if self.rejects:
            sizes = GroupNorm(1).lengths(residual) if self.norm == "rows" else np.abs(residual)
            return sizes <= self._cutoffs
        if self.p > 1:
            return power_split(np.log(np.abs(residual) + TINY), self.p - 1, self.log_weight)[1]
        block: SparseBlock = ElasticNet(self.threshold, self.l2)  # Huber's loss, if l2 is 0
        if self.norm == "rows":
            block = PenalizedBlock(GroupNorm(1), self.threshold)
        kept = block.remainder(residual, 1.0)
        return np.divide(kept, residual, out=np.ones(kept.shape), where=residual != 0)

    @property
    def _cutoffs(self) -> Array | float:
        return self.threshold if self.column_cutoffs is None else self.column_cutoffs

    def remainder(self, table: Array, low_rank: Array) -> Array:
        """What S leaves of the residual, written over ``low_rank``: zero in the holes."""
        if self.rejects and self.norm == "l1" and self.column_cutoffs is None:
            Capped(self.threshold)(np.asarray(table, float), low_rank, low_rank)
            return low_rank
        residual = residual_of(table, low_rank)
        return np.multiply(residual, self.weights(residual), out=residual)

    def sparse(self, table: Array, low_rank: Array) -> Array:
        """The sparse part beside ``low_rank``: zero where an entry is missing."""
        sparse = np.empty(table.shape)
        limits = np.full(table.shape[1], self._cutoffs, float)
        for rows in cache_slices(slice(0, len(table)), table.shape[1]):
            if self.rejects and self.norm == "l1":
                data = read_only(np.asarray(table[rows], float))
                kernels.keep_outliers(data, low_rank[rows], limits, sparse[rows])
                continue
            residual = np.subtract(table[rows], low_rank[rows], out=sparse[rows])
            np.copyto(residual, 0.0, where=np.isnan(residual))
            weights = self.weights(residual)
            residual *= ~weights if weights.dtype == bool else 1 - weights
        return sparse


@dataclass(frozen=True, eq=False)
class RowSplitter:
    """All that new rows need of a fit: little enough to send to Dask workers.

    The methods take rows in any container, and check them. Coordinates are of the scaled rows.
    """

    rule: RowRule
    components: Array  # of the low-rank part
    centre: Array
    scale: Array

    def coordinates(self, rows: Any) -> Array:
        return self.rule.coordinates(self._standardised(read(rows)), self.components.T)

    def scores(self, rows: Any, directions: Array, origin: Array) -> Array:
        """The coordinates of the cleaned rows on any directions, from an origin in X's units."""
        coordinates = self.coordinates(rows)
        scores = self.remainder(rows, coordinates) @ directions.T
        scores += coordinates @ (self.components @ directions.T)
        return scores - directions @ ((origin - self.centre) / self.scale)

    def expand(self, coordinates: Array) -> Array:
        return self._restored(check_array(coordinates, ensure_min_features=0) @ self.components)

    def decompose(self, rows: Any, coordinates: Array | None = None) -> tuple[Array, Array]:
        table, low_rank = self._project(rows, coordinates)
        sparse = self._unscaled(self.rule.sparse(table, low_rank))
        return self._restored(low_rank), sparse

    def sparse(self, rows: Any, coordinates: Array) -> Array:
        return self._unscaled(self.rule.sparse(*self._project(rows, coordinates)))

    def remainder(self, rows: Any, coordinates: Array) -> Array:
        """The scaled noise: what neither part takes."""
        return self.rule.remainder(*self._project(rows, coordinates))

    def with_column_cutoffs(self, rows: Any, coordinates: Array, ceiling: float) -> RowRule:
        """Its rule, with wider cutoffs for the columns that are noisier in these training rows."""
        step = max(rows.shape[0] // max(SAMPLED_CELLS // rows.shape[1], FEWEST_ROWS), 1)
        table, low_rank = self._project(np.asanyarray(rows[::step]), coordinates[::step])
        cutoffs = column_cutoffs(table, low_rank, self.rule.threshold, ceiling)
        return replace(self.rule, column_cutoffs=cutoffs)

    def closeness(self, rows: Any) -> Array:
        """Minus each row's mean scaled distance from its low-rank part, or NaN if it is empty."""
        table, low_rank = self._project(rows)
        counts = np.count_nonzero(table == table, axis=1)
        return -np.abs(residual_of(table, low_rank)).sum(axis=1) / np.where(counts, counts, np.nan)

    def held_out_errors(self, rows: Any, stride: int = 1) -> tuple[float, int]:
        """The sum and count of absolute errors, with each entry hidden from its row's fit.

        With a ``stride``, what hiding adds to the errors of plain fits is measured on a sample.
        """
        table = self._standardised(read(rows))
        sample, count = table[::stride], int(np.count_nonzero(table == table))
        if stride == 1:
            return self._hidden_errors(table), count
        errors = np.abs(residual_of(*self._project(rows))) @ self.scale
        added = self._hidden_errors(sample) - errors[::stride].sum()
        return float(errors.sum() + added * len(table) / len(sample)), count

    def _hidden_errors(self, table: Array) -> float:
        """A robust fit chooses which entries to trust, so leaving one out has no closed form.

        Short rows lose one entry at a time, and longer ones every tenth or fifth.
        """
        basis, width = self.components.T, table.shape[1]
        folds, total = min(width, FOLDS if width <= LONG_ROW else FOLDS // 2), 0.0
        for fold in range(folds):
            held, visible = slice(fold, None, folds), table.astype(float)
            visible[:, held] = np.nan
            predicted = self.rule.coordinates(visible, basis) @ basis[held].T
            total += float(np.abs(residual_of(table[:, held], predicted)).sum(0) @ self.scale[held])
        return total

    def _standardised(self, table: Array) -> Array:
        table = table - self.centre if self.centre.any() else table
        return table / self.scale if (self.scale != 1).any() else table

    def _unscaled(self, cells: Array) -> Array:
        return np.multiply(cells, self.scale, out=cells) if (self.scale != 1).any() else cells

    def _restored(self, low_rank: Array) -> Array:
        low_rank = self._unscaled(low_rank)
        return np.add(low_rank, self.centre, out=low_rank) if self.centre.any() else low_rank

    def _project(self, rows: Any, coordinates: Array | None = None) -> tuple[Array, Array]:
        table = self._standardised(read(rows))
        if coordinates is None:
            coordinates = self.rule.coordinates(table, self.components.T)
        return table, coordinates @ self.components


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustModel(FittedModel):
    splitter: RowSplitter
    projects_cleaned: bool  # whether the components are those of a PCA of the cleaned data
    n_components_: int
    center_: Array
    scale_: Array
    mean_: Array
    sparse_bound_: float
    sparse_alpha_: float
    low_rank_: Any = optional()  # a pickle leaves out those of a Dask fit
    sparse_: Any = optional()
    explained_variance_: Array | None = optional()  # format 1 has neither
    explained_variance_ratio_: Array | None = optional()
    eigengap_bound_: float | None = optional()

    def transform(self) -> Callable[[Any], Array]:
        """The map from rows to their coordinates on ``components_``, small enough to send."""
        if not self.projects_cleaned:
            return self.splitter.coordinates
        return partial(self.splitter.scores, directions=self.components_, origin=self.mean_)

    def inverse_transform(self) -> Callable[[Array], Array]:
        return replace(self.splitter, components=self.components_, centre=self.mean_).expand


def by_blocks(function: Callable[[Any, Array], Array], rows: Any, coordinates: Any) -> Any:
    """``function(rows, coordinates)``, shaped like the rows: lazy if they are a Dask array."""
    if not is_dask(rows):
        return function(rows, coordinates)
    import dask.array

    coordinates = dask.array.asarray(coordinates).rechunk((rows.chunks[0], -1))
    result = {"chunks": rows.chunks, "dtype": float, "meta": np.empty((0, 0))}
    return dask.array.map_blocks(function, rows, coordinates, **result)


def decompose_lazily(model: RowSplitter, rows: Any, coordinates: Any) -> tuple[Any, Any]:
    """`RowSplitter.decompose` for a Dask array from `read`. The coordinates may be lazy."""
    import dask.array

    coordinates = dask.array.asarray(coordinates).rechunk((rows.chunks[0], -1))
    low_rank = coordinates.map_blocks(model.expand, chunks=rows.chunks, meta=np.empty((0, 0)))
    return low_rank, by_blocks(model.sparse, rows, coordinates)
