"""The imputer's input: its cells as they were given, and as the entries of a numeric matrix."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._backend.warnings import warn
from skrank._data.entries import Observations, merge_repeats
from skrank._data.frames import Column
from skrank._data.tables import read_columns, read_observations

from .encoding import Completed, Encoding


def in_memory(X: Any) -> Any:
    return X.compute() if is_dask(X) else X


def read_cells(X: Any, categorical: bool) -> tuple[Observations | list[Column], tuple[int, int]]:
    """The entries of a numeric table or the columns of a mixed one, and its shape."""
    if not categorical:
        observed = read_observations(X)
        return observed, observed.shape
    columns = dense_columns(X)
    return columns, (len(columns[0].values), len(columns))


def dense_columns(X: Any) -> list[Column]:
    if scipy.sparse.issparse(X):
        raise ValueError(
            "Categorical columns need a dense table or a frame, and X is sparse. Pass one with NaN "
            "in its holes."
        )
    return read_columns(X)


class Table(NamedTuple):
    observed: Observations  # of the encoded table
    encoding: Encoding
    columns: list[Column]  # none, if all are numeric

    @classmethod
    def of(cls, cells: Observations | list[Column], encoding: Encoding) -> "Table":
        if isinstance(cells, Observations):
            return cls(cells, encoding, [])
        return cls(Observations.from_table(encoding.encode(cells)), encoding, cells)

    @property
    def shape(self) -> tuple[int, int]:
        return self.observed.shape[0], self.encoding.width

    def ranges(self) -> Array:
        """Each column's least and greatest number, in two rows; infinite if it is empty."""
        ranges = np.repeat([[np.inf], [-np.inf]], self.observed.shape[1], axis=1)
        for _, columns, values, _ in self.observed.chunks():
            np.minimum.at(ranges[0], columns, values)
            np.maximum.at(ranges[1], columns, values)
        return ranges[:, self.encoding.starts[:-1]]

    def holes(self, columns: Array) -> Array:
        """Which cells of these columns are missing. An unknown level is not."""
        if self.columns:
            return np.column_stack([self.columns[j].missing for j in columns])
        return np.isnan(self.observed.table()[:, columns])

    def incomplete_columns(self) -> Array:
        counts = np.bincount(
            merge_repeats(self.observed)[0].indices, minlength=self.observed.shape[1]
        )
        return np.flatnonzero(counts[self.encoding.starts[:-1]] < self.shape[0])

    def require_one_quantity(self) -> None:
        if self.encoding.levels:
            raise ValueError(
                "center='two_way' needs one quantity in every cell, and X has categorical columns. "
                "Move them to the index, or leave them out."
            )

    def warn_of_empty_rows(self) -> None:
        if empty := np.count_nonzero(np.diff(self.observed.indptr) == 0):
            warn(
                f"No values in {empty:,} of the {self.shape[0]:,} rows: filled from the offsets "
                "alone."
            )

    def completed(self, predicted: Array, indicated: Any = ()) -> Completed:
        """The table with its holes taken from ``predicted``, which is overwritten.

        Indicators of the holes in the ``indicated`` columns follow it.
        """
        self.observed.write(predicted)
        numbers, categories = self.encoding.decode(predicted, self.columns)
        if len(indicated):
            numbers = np.hstack([numbers, self.holes(indicated)])
        return Completed(numbers, categories)
