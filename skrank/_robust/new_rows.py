"""Splitting rows into a low-rank and a sparse part, each row alone, by a fitted model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._solvers.arrays import TINY, Array
from .._solvers.dense import residual_of, row_blocks
from .._solvers.sparse_norms import GroupNorm, power_split
from .regression import Regression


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
        sizes = GroupNorm(1).lengths(residual) if self.norm == "rows" else np.abs(residual)
        if self.rejects:
            return sizes <= self.threshold
        if self.p > 1:
            return power_split(np.log(sizes + TINY), self.p - 1, self.log_weight)[1]
        weights = self.threshold / np.maximum(sizes, self.threshold)
        return (weights + self.l2) / (1 + self.l2) if self.l2 else weights

    def sparse(self, table: Array, low_rank: Array) -> Array:
        """The sparse part beside ``low_rank``: zero where an entry is missing."""
        sparse = low_rank.copy("C")
        for rows in row_blocks(slice(0, len(table)), table.shape[1]):
            residual = residual_of(table[rows], sparse[rows])
            residual -= self.weights(residual) * residual
        return sparse


def held_out_errors(rule: RowRule, table: Array, basis: Array) -> float:
    """The mean absolute error of the observed entries, each hidden from its row's fit.

    A robust fit chooses which entries to trust, so leaving one out has no closed form. Short
    rows lose one entry at a time, and longer ones every tenth or fifth.
    """
    width = table.shape[1]
    folds, total = min(width, 10 if width <= 100 else 5), 0.0
    for fold in range(folds):
        held, visible = slice(fold, None, folds), table.astype(float)
        visible[:, held] = np.nan
        predicted = rule.coordinates(visible, basis) @ basis[held].T
        total += float(np.abs(residual_of(table[:, held], predicted)).sum())
    return total / max(np.count_nonzero(table == table), 1)
