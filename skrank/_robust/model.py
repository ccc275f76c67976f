"""The fitted model, which splits each row alone into a low-rank and a sparse part."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import TINY, Array, read_only
from skrank._backend.blocks import is_dask
from skrank._backend.threads import map_blocks, split
from skrank._fitting.family import FittedModel
from skrank._fitting.noise import OUTLIER_CUT
from skrank._saved.fields import optional
from skrank._solvers.datafits.dense import cache_slices, residual_of
from skrank._solvers.terms.sparse_blocks import PenalizedBlock, SparseBlock
from skrank._solvers.terms.sparse_norms import ElasticNet, GroupNorm, power_split

from .column_noise import ColumnNoise
from .read import read
from .regression import Regression

FOLDS, LONG_ROW = 10, 100  # a longer row can spare twice the share of its entries


class Growth(NamedTuple):
    """Where ``|fit + origin|`` exceeds ``means``, the variance grows as this power of it."""

    power: float
    origin: Array
    means: Array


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
    typical: float = 0.0  # the size of a cell of L: see `Regression`
    growth: Growth | None = None  # of those cutoffs with the signal

    def scaled(self, unit: float) -> RowRule:
        """The same rule for data that are ``unit`` times as large."""
        log_weight = self.log_weight + (2 - self.p) * float(np.log(unit))
        sizes: Any = {"threshold": float(self.threshold * unit), "typical": self.typical * unit}
        return replace(self, **sizes, log_weight=log_weight)

    def coordinates(self, table: Array, basis: Array) -> Array:
        regression = Regression(basis, self.ridge, self.typical)
        if self.column_weights is not None:
            return regression.coordinates(table, self.column_weights)
        if self.norm == "rows":
            start = regression.coordinates(table)
        else:
            start = regression.without_outliers(table, self.threshold)
        if self.rejects:
            return start
        return regression.reweighted(table, start, self.weights, bounded=self.p > 2)

    def weights(self, residual: Array) -> Array:
        """The share of each residual that S leaves alone."""
        if self.column_weights is not None:
            return self.column_weights
        if self.p > 1:
            return power_split(np.log(np.abs(residual) + TINY), self.p - 1, self.log_weight)[1]
        block: SparseBlock = ElasticNet(self.threshold, self.l2)  # Huber's loss, if l2 is 0
        if self.norm == "rows":
            block = PenalizedBlock(GroupNorm(1), self.threshold)
        kept = block.remainder(residual, 1.0)
        return np.divide(kept, residual, out=np.ones(kept.shape), where=residual != 0)

    def split(self, table: Array, low_rank: Array, sparse: Array, cleaned: Array) -> None:
        """Fill in the sparse part beside ``low_rank``, and the table without it or its holes."""
        if self.rejects and self.norm == "l1":
            limits = np.full(
                (1, table.shape[1]),
                self.threshold if self.column_cutoffs is None else self.column_cutoffs,
                float,
            )
            if self.growth is not None:
                power, origin, means = self.growth
                limits = limits * np.maximum(np.abs(low_rank + origin) / means, 1) ** (power / 2)
            kernels.split_cells(read_only(table), low_rank, limits, sparse, cleaned)
            return
        residual = residual_of(table, low_rank.copy())
        if self.rejects and self.norm == "rows":
            weights = GroupNorm(1).lengths(residual) <= self.threshold
        else:
            weights = self.weights(residual)
        np.add(low_rank, residual * weights, out=cleaned)
        np.multiply(residual, 1.0 - weights, out=sparse)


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

    def scores(self, rows: Any, directions: Array, origin: Array, cleaned: bool) -> Array:
        """The products of some directions with the cleaned rows, or L's, less an origin."""
        coordinates, shift = self.coordinates(rows), directions @ (self.centre - origin)
        directions = (directions * self.scale).T
        if cleaned:
            return self.cleaned(rows, coordinates) @ directions + shift
        return coordinates @ (self.components @ directions) + shift

    def expand(self, coordinates: Array) -> Array:
        return self._restored(np.asarray(coordinates, float) @ self.components)

    def decompose(
        self, rows: Any, coordinates: Array | None = None, spare: Array | None = None
    ) -> tuple[Array, Array]:
        """The two parts. S is written over ``spare``, if that is given."""
        rows = read(rows)
        coordinates = self.coordinates(rows) if coordinates is None else coordinates
        low_rank, sparse = np.empty(rows.shape), np.empty(rows.shape) if spare is None else spare

        def work(run: slice) -> None:
            for part in cache_slices(run, rows.shape[1]):
                table, fit = self._standardised(rows[part]), low_rank[part]
                np.dot(coordinates[part], self.components, out=fit)
                self.rule.split(table, fit, sparse[part], np.empty(fit.shape))
                self._restored(fit), self._unscaled(sparse[part])

        map_blocks(work, split(len(rows), rows.size * (len(self.components) + 1)))
        return low_rank, sparse

    def sparse(self, rows: Any, coordinates: Array) -> Array:
        return self.decompose(rows, coordinates)[1]

    def cleaned(self, rows: Any, coordinates: Array) -> Array:
        """The centred and scaled rows without S, and with L in their holes."""
        rows = read(rows)
        cleaned = np.empty(rows.shape)
        for part in cache_slices(slice(0, len(rows)), rows.shape[1]):
            table, fit = self._standardised(rows[part]), np.dot(coordinates[part], self.components)
            self.rule.split(table, fit, np.empty(fit.shape), cleaned[part])
        return cleaned

    def with_noise(self, noise: ColumnNoise) -> RowSplitter:
        """The same, with wider cutoffs for the cells that are noisier."""
        cutoffs = np.maximum(OUTLIER_CUT * noise.widths / self.scale, self.rule.threshold)
        growth = Growth(noise.power, self.centre / self.scale, noise.means / self.scale)
        rule = replace(self.rule, column_cutoffs=cutoffs, growth=growth if noise.power else None)
        return replace(self, rule=rule)

    def closeness(self, rows: Any, divisors: Array) -> Array:
        """Minus each row's mean distance from L, in these units of the columns; NaN if empty."""
        table, low_rank = self._project(rows)
        counts = np.count_nonzero(table == table, axis=1)
        distances = np.abs(residual_of(table, low_rank)) @ (self.scale / divisors)
        return -distances / np.where(counts, counts, np.nan)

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
        table = table - self.centre if self.centre.any() else np.asarray(table, float)
        return table / self.scale if (self.scale != 1).any() else table

    def _unscaled(self, cells: Array) -> Array:
        return np.multiply(cells, self.scale, out=cells) if (self.scale != 1).any() else cells

    def _restored(self, low_rank: Array) -> Array:
        low_rank = self._unscaled(low_rank)
        return np.add(low_rank, self.centre, out=low_rank) if self.centre.any() else low_rank

    def _project(self, rows: Any) -> tuple[Array, Array]:
        table = self._standardised(read(rows))
        return table, self.rule.coordinates(table, self.components.T) @ self.components


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustModel(FittedModel):
    splitter: RowSplitter
    projects_cleaned: bool  # whether the components are those of a PCA of the cleaned data
    divisors: Array  # of the columns, in the convex problem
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
        directions, cleaned = self.components_ / self.scale_, self.projects_cleaned
        return partial(
            self.splitter.scores, directions=directions, origin=self.mean_, cleaned=cleaned
        )

    def inverse_transform(self) -> Callable[[Array], Array]:
        return RowSplitter(self.splitter.rule, self.components_, self.mean_, self.scale_).expand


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
