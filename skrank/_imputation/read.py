"""The training table, as the entries of a matrix in working units."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from skrank._backend.arrays import Array
from skrank._backend.memory import require_memory
from skrank._backend.warnings import warn
from skrank._data.entries import EntryData, Observations, merge_repeats
from skrank._data.tables import column_label
from skrank._entries.task import Task
from skrank._fitting.run import Run, require_factor_memory
from skrank._tables.table import Table, read_training

from .columns import Columns
from .limits import read_limits
from .setting import MANY_LEVELS
from .two_way import read_panel


class TrainingTable(NamedTuple):
    table: Table
    given: Observations  # its encoded cells, with their lags and with repeats merged
    task: Task
    panel: Task | None  # under center="two_way", the task as it is solved: perhaps transposed
    columns: Columns
    codes: dict[int, Array]  # of the ids, and of the categories that have many levels
    predicted: list[Array]  # where the refit of an average leaves its fills, for fit_transform

    def columns_for(self, run: Run) -> Columns:
        """A stated bound gives the convex optimum as it is, whatever the columns can hold."""
        if run.regularizer is not None:
            return self.columns
        encoding = self.table.encoding
        numeric = np.resize(encoding.numeric[encoding.sources], len(self.columns.counts))
        return self.columns.with_possible_values(self.given, numeric)


def read_table(estimator: Any, X: Any, y: Any) -> TrainingTable:
    center, scale, max_rank = estimator.center, estimator.scale, estimator.max_rank
    if scipy.sparse.issparse(X) and X.ndim == 2:  # its shape may far exceed its size
        require_factor_memory(X.shape, max_rank)
    table = read_training(estimator, X, estimator.categorical_features)
    X, encoding = table.source, table.encoding
    if not len(table.observed.values):
        raise ValueError("X has no observed entries. At least one is needed.")
    limits = read_limits(
        estimator.min_value, estimator.max_value, X, encoding.numeric, table.ranges
    )
    given, panel = EntryData.of(with_lags(table, estimator.lags).observed), None
    copies, width = np.arange(2 * estimator.lags + 1), len(encoding.sources)
    if center == "two_way":
        table.require_one_quantity()
        if estimator.lags:
            raise ValueError("center='two_way' takes no lags. Use center='columns', or lags=0.")
        task, panel = read_panel(given, scale, max_rank)
    else:
        sources = np.add.outer(encoding.width * copies, encoding.sources).ravel()
        task = Task.read(given, center, scale, True, max_rank, sources)
    if len(empty := encoding.sources[np.flatnonzero(task.totals[:width] == 0)]):
        names = ", ".join(column_label(X, j) for j in empty[:10])
        more = f" and {len(empty) - 10} more" if len(empty) > 10 else ""
        warn(f"No values in column {names}{more}: filled from the offsets alone.")
    columns = Columns.of(task, np.tile(limits[:, encoding.sources], len(copies)), encoding.ranked)
    many = [j for j in encoding.levels if np.diff(encoding.starts)[j] > MANY_LEVELS]
    codes = {j: table.codes[j] for j in (*encoding.ids, *many)}
    return TrainingTable(
        table, merge_repeats(given.blocks.whole)[0], task, panel, columns, codes, []
    )


def with_lags(table: Table, lags: int) -> Table:
    """With the encoded cells of the rows before and after each row set beside it, nearest first.

    A neighbour beyond the ends of the table is a row of holes.
    """
    if not lags:
        return table
    height, width = table.matrix.shape
    size = 8.0 * height * width * (2 * lags + 1)
    require_memory(size, f"The table with lags={lags}", "Use fewer lags, or fewer columns.")
    padded = np.pad(table.cells.astype(float), ((lags, lags), (0, 0)), constant_values=np.nan)
    starts = sorted(range(2 * lags + 1), key=lambda start: abs(start - lags))
    return replace(table, matrix=np.hstack([padded[start : start + height] for start in starts]))
