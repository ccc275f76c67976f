"""Reading X, in memory or on Dask workers, and choosing the rows to learn from."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._backend.warnings import warn
from skrank._data.dask_arrays import by_rows, is_dask_frame, map_rows
from skrank._data.frames import column_label
from skrank._tables.encoding import Encoding
from skrank._tables.table import Table, read_training

from .model import stacked_codes

FITTED_ROWS = 10_000  # more would hardly change a model of a few dozen factors


def require_dense(X: Any) -> None:
    if scipy.sparse.issparse(X):
        raise TypeError(
            "LowRankOutlierDetector needs dense data, as its results are dense, but sparse input "
            "was passed. Use X.toarray(), with NaN for any entries that are missing."
        )


def read_sample(
    X: Any, categorical: Any, rng: np.random.Generator
) -> tuple[Encoding, Array, Array]:
    """The encoding, and the cells and codes of up to `FITTED_ROWS` of the rows that have data.

    A Dask collection of numbers stays on its workers.
    """
    require_dense(X)
    named = not (categorical is None or isinstance(categorical, str)) and len(categorical)
    dtypes = X.dtypes if is_dask_frame(X) and X.ndim == 2 else []
    if is_dask(X) and not named and all(dtype.kind in "iuf" for dtype in dtypes):
        cells = lazily(lambda table: table.cells.astype(float), X, *X.shape[1:])
        encoding, codes = Encoding(X.shape[-1]), np.zeros((len(cells), 0), int)
    else:
        table = read_training(None, X, categorical)
        encoding, cells, codes = table.encoding, table.cells, stacked_codes(table)
    rows = np.flatnonzero(np.asarray((cells == cells).any(axis=1)))
    if not len(rows):
        raise ValueError("X has no observed numbers or categories. At least two rows are needed.")
    if len(rows) == 1:
        raise ValueError("X has data in only 1 sample. At least two rows are needed.")
    chosen = np.sort(rng.choice(rows, min(len(rows), FITTED_ROWS), replace=False))
    sample = np.asarray(cells[chosen])
    if len(empty := np.flatnonzero(encoding.numeric & np.isnan(encoding.numbers(sample)).all(0))):
        names = ", ".join(column_label(X, j) for j in empty[:10])
        among = "" if len(chosen) == len(rows) else f" (of {FITTED_ROWS:,} rows drawn at random)"
        warn(f"No values in column {names}: it is ignored{among}.")
    return encoding, sample, codes[chosen]


def lazily(method: Callable[[Table], Array], X: Any, *row_shape: int) -> Any:
    """The Dask array of ``method`` on each block of a collection of numbers."""
    return map_rows(by_rows(X), lambda block: method(Table.of_numbers(block)), *row_shape)
