"""The one reader of tables: their cells as they were given, and as a matrix of numbers."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._backend.caching import cached
from skrank._backend.warnings import warn
from skrank._data.entries import Observations, merge_repeats
from skrank._data.frames import Column, as_frame, column_names
from skrank._data.id_index import as_objects
from skrank._data.names import check_features
from skrank._data.tables import as_array, is_plain, read_columns, read_observations, read_table

from .centroids import Centroids
from .encoding import Completed, Encoding
from .kinds import find_encoding
from .levels import find_codes, in_type_of_levels
from .series import in_dtype, with_levels, with_numbers


def read_training(estimator: Any, X: Any, categorical_features: Any = "from_dtype") -> "Table":
    """Read a table and learn its columns. An estimator, unless None, records their names."""
    X, wanted = X.compute() if is_dask(X) else X, categorical_features
    if (wanted is None or isinstance(wanted, str) or not len(wanted)) and is_plain(X):
        table = Table.of_numbers(X)
    else:
        columns = _dense_columns(X)
        table = Table.of_columns(X, columns, find_encoding(columns, column_names(X), wanted))
        declared = [j for j in table.encoding.ids if columns[j].is_category]
        centroids = {j: Centroids.of(table.cells, table.codes[j]) for j in declared}
        table = replace(table, encoding=replace(table.encoding, centroids=centroids))
    if estimator is not None:
        check_features(estimator, X, table.shape, reset=True)
    return table


def read_rows(estimator: Any, X: Any, encoding: Encoding) -> "Table":
    """Read rows as the training table was read. An estimator, unless None, checks their names."""
    X = X.compute() if is_dask(X) else X
    columns = [] if encoding.numeric.all() else _dense_columns(X)
    plain = None if columns else Table.of_numbers(X)
    if estimator is not None:
        shape = plain.shape if plain else (len(columns[0].values), len(columns))
        check_features(estimator, X, shape, reset=False)
    if plain and isinstance(plain.matrix, Observations):
        return replace(plain, matrix=merge_repeats(plain.matrix)[0])
    return plain or Table.of_columns(X, columns, encoding)


@dataclass(frozen=True, eq=False)
class Table:
    """Rows and columns are counted as in the source, except in what is called encoded."""

    source: Any  # the caller's container
    encoding: Encoding
    matrix: Array | Observations  # encoded
    columns: list[Column] = field(default_factory=list)  # none, if all are numeric
    codes: dict[int, Array] = field(default_factory=dict)  # of categories and ids: `find_codes`

    @classmethod
    def of_numbers(cls, X: Any) -> "Table":
        matrix = read_observations(X) if scipy.sparse.issparse(X) else read_table(X)
        return cls(X, Encoding(matrix.shape[1]), matrix)

    @classmethod
    def of_columns(cls, X: Any, columns: list[Column], encoding: Encoding) -> "Table":
        known = encoding.levels | encoding.ids
        codes = {j: find_codes(columns[j], levels) for j, levels in known.items()}
        return cls(X, encoding, encoding.encode(columns, codes), columns, codes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.encoding.width

    @cached
    def cells(self) -> Array:
        """The encoded matrix, with NaN in its holes. It may be the caller's: never write to it."""
        return self.matrix.table() if isinstance(self.matrix, Observations) else self.matrix

    @cached
    def observed(self) -> Observations:
        """The entries of the encoded matrix."""
        matrix = self.matrix
        return matrix if isinstance(matrix, Observations) else Observations.from_table(matrix)

    @property
    def groups(self) -> list[Array]:
        """The codes of each column of ids. A negative one is in no known group."""
        return [self.codes[j] for j in self.encoding.ids]

    def ranges(self) -> Array:
        """Each column's least and greatest number, in two rows; infinite if it is empty."""
        summary = self.observed.summary
        return self.encoding.numbers(np.array([summary.lowest, summary.highest]))

    def holes(self, columns: Array) -> Array:
        """Which cells of these columns are missing. An unknown level is not."""
        if self.columns:
            return np.column_stack([self.columns[j].missing for j in columns])
        return np.isnan(self.cells[:, columns])

    def incomplete_columns(self) -> Array:
        """The columns that have holes to fill."""
        if self.columns:
            filled = [*self.encoding.sources, *self.encoding.centroids]
            return np.array([j for j in sorted(set(filled)) if self.columns[j].missing.any()], int)
        counts = np.bincount(merge_repeats(self.observed)[0].indices, minlength=self.shape[1])
        return np.flatnonzero(counts < self.shape[0])

    def require_one_quantity(self) -> None:
        if self.encoding.levels:
            raise ValueError(
                "center='two_way' needs one quantity in every cell, and X has categorical columns. "
                "Move them to the index, leave them out, or convert them to numbers."
            )

    def warn_of_empty_rows(self) -> None:
        empty = np.diff(self.observed.indptr) == 0
        if count := np.count_nonzero(empty & np.all([codes < 0 for codes in self.groups], axis=0)):
            warn(
                f"No values in {count:,} of the {self.shape[0]:,} rows: filled from the offsets "
                "alone."
            )

    def completed(self, predicted: Array, indicated: Any = ()) -> Completed:
        """The table with its holes taken from ``predicted``, which is encoded, and overwritten.

        Indicators of the holes in the ``indicated`` columns follow it.
        """
        self.observed.write(predicted)
        encoding, numbers = self.encoding, self.encoding.numbers(predicted)
        others = {j: self.columns[j].values for j in (*encoding.ids, *encoding.passed)}
        for j in (*encoding.levels, *encoding.centroids):
            holes = np.flatnonzero(self.columns[j].missing)
            others[j] = self._with_levels(j, holes, predicted)
        if len(indicated):
            numbers = np.hstack([numbers, self.holes(indicated)])
        return Completed(numbers, others)

    def labels(self) -> tuple[Array, Array]:
        """The labels of the rows and of the columns, or their positions where they have none."""
        frame, names = as_frame(self.source), column_names(self.source)
        indexed = frame is not None and frame.implementation.is_pandas()
        rows = self.source.index.to_numpy() if indexed else np.arange(self.shape[0])
        return rows, np.arange(self.shape[1]) if names is None else np.fromiter(names, object)

    def values_at(self, rows: Array, cols: Array) -> Array:
        """These cells as they were given: floats, or objects if the table has categories."""
        values = self.cells[rows, self.encoding.starts[cols]].astype(float)
        values = values.astype(object) if self.encoding.levels else values
        for j in self.encoding.levels:
            values[cols == j] = as_objects(self.columns[j].values[rows[cols == j]])
        return values

    def decoded_at(self, rows: Array, cols: Array, expected: Array) -> Array:
        """The numbers or levels of these cells in an encoded matrix, typed as in `values_at`."""
        encoding = self.encoding
        values = expected[rows, encoding.starts[cols]].astype(object if encoding.levels else float)
        for j in encoding.levels:
            scores = expected[rows[cols == j], encoding.span(j)]
            values[cols == j] = as_objects(encoding.decode(j, scores))
        return values

    def replaced(self, rows: Array, cols: Array, expected: Array) -> Any:
        """A copy of the source, in its container, with these cells from an encoded matrix."""
        if (frame := as_frame(self.source)) is None:
            given = self.source if isinstance(self.source, np.ndarray) else as_array(self.source)
            values = in_dtype(self.decoded_at(rows, cols, expected), given.dtype)
            copy = given.astype(values.dtype)
            copy[rows, cols] = values
            return copy
        frame = frame.clone()
        for j in np.unique(cols).tolist():
            own = np.unique(rows[cols == j])
            if (levels := self.encoding.levels.get(j)) is None:
                frame = with_numbers(frame, j, own, expected[own, self.encoding.starts[j]])
            else:
                cells = self._with_levels(j, own, expected)
                frame = with_levels(frame, j, self.columns[j], cells, levels)
        return frame.to_native()

    def _with_levels(self, j: int, rows: Array, encoded: Array) -> Array:
        """The cells of a category, with those in these rows taken from an encoded matrix."""
        encoding, column = self.encoding, self.columns[j]
        cells = in_type_of_levels(column, self.codes[j], (encoding.levels | encoding.ids)[j])
        if j in encoding.levels:
            cells[rows] = as_objects(encoding.decode(j, encoded[rows, encoding.span(j)]))
        elif len(rows):
            cells[rows] = as_objects(encoding.ids[j][encoding.centroids[j].nearest(encoded[rows])])
        return cells


def _dense_columns(X: Any) -> list[Column]:
    if scipy.sparse.issparse(X):
        raise ValueError(
            "Categorical columns need a dense table or a frame, and X is sparse. Pass one with NaN "
            "in its holes."
        )
    return read_columns(X)
