"""Filling a category that has too many levels to encode, with the level whose rows are nearest."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from skrank._backend.arrays import Array


class Centroids(NamedTuple):
    """The nearest-centroid classifier, with each column in units of its spread within a level."""

    means: Array  # (levels, encoded columns)
    spreads: Array

    @classmethod
    def of(cls, cells: Array, codes: Array) -> "Centroids":
        cells, codes = cells[codes >= 0], codes[codes >= 0]
        members = scipy.sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        seen, masked = ~np.isnan(cells), np.ma.masked_invalid(cells)
        means = np.ma.divide(members @ masked.filled(0), members @ seen)
        means = np.where(np.ma.getmaskarray(means), masked.mean(axis=0).filled(0), means)
        # A tenth of the whole spread is added, since a column may be constant within each level.
        spreads = (masked - means[codes]).std(axis=0) + 0.1 * masked.std(axis=0)
        return cls(means, np.where(spreads.filled(0) > 0, spreads.filled(0), np.inf))

    def nearest(self, rows: Array) -> Array:
        """The code of each row, which has no holes."""
        return KDTree(self.means / self.spreads).query(rows / self.spreads)[1]
