"""Centring and scaling of observed entries."""

from dataclasses import dataclass

import numpy as np

from ._observations import Observations
from ._run import working_unit
from ._solvers.arrays import EPSILON, Array

ROW_RIDGE = 5.0


@dataclass(frozen=True, eq=False)
class Offsets:
    """The model ``X[i, j] = columns[j] + scales[j] · (rows[i] + W[i, j])``."""

    columns: Array
    scales: Array
    row_ridge: float  # shrinks each row's mean; infinite when rows are not centred

    def standardize(self, observed: Observations) -> Observations:
        """The entries without the column offsets and scales."""
        if not self.columns.any() and (self.scales == 1).all():
            return observed
        values = observed.values - self.columns[observed.indices]
        values /= self.scales[observed.indices]
        return observed.with_values(values)

    def rows(self, standardized: Observations) -> Array:
        if np.isinf(self.row_ridge):
            return np.zeros(standardized.shape[0])
        sums = np.bincount(standardized.rows, standardized.values, standardized.shape[0])
        return sums / (standardized.row_counts + self.row_ridge)

    def residuals(self, observed: Observations) -> tuple[Observations, Array]:
        """What is left for W to explain, and the row offsets."""
        standardized = self.standardize(observed)
        rows = self.rows(standardized)
        if not rows.any():
            return standardized, rows
        return standardized.with_values(standardized.values - rows[standardized.rows]), rows


def column_means(observed: Observations) -> Array:
    """The mean of each column; the mean of all entries for a column that has none."""
    counts = np.bincount(observed.indices, minlength=observed.shape[1])
    sums = np.bincount(observed.indices, observed.values, observed.shape[1])
    return np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / max(counts.sum(), 1))


def fit_offsets(observed: Observations, center: str | None, scale: bool) -> tuple[Offsets, float]:
    """The offsets, and the user's value of one unit of W, which their scales include."""
    width = observed.shape[1]
    columns, scales = np.zeros(width), np.ones(width)
    if center == "global":
        columns += observed.values.mean(dtype=float)
    elif center is not None:
        columns = column_means(observed)
    if scale:
        scales = _column_spreads(observed)
    largest = np.abs(Offsets(columns, scales, np.inf).standardize(observed).values).max()
    unit = working_unit(float(largest))
    return Offsets(columns, scales * unit, ROW_RIDGE if center == "both" else np.inf), unit


def _column_spreads(observed: Observations) -> Array:
    width, indices = observed.shape[1], observed.indices
    sizes = np.zeros(width)
    np.maximum.at(sizes, indices, np.abs(observed.values.astype(float)))
    sizes[sizes == 0] = 1
    deviations = (observed.values - column_means(observed)[indices]) / sizes[indices]
    counts = np.maximum(np.bincount(indices, minlength=width), 1)
    spreads = np.sqrt(np.bincount(indices, deviations**2, width) / counts)
    return sizes * np.where(spreads > 16 * EPSILON, spreads, 1)
