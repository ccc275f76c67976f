"""The training table, as the entries of a matrix in working units."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from skrank._backend.arrays import Array
from skrank._backend.warnings import warn
from skrank._data.entries import EntryData
from skrank._data.tables import column_label
from skrank._entries.task import Task
from skrank._fitting.run import require_room
from skrank._tables.table import Table, read_training

from .limits import read_limits
from .two_way import read_panel


class TrainingTable(NamedTuple):
    table: Table
    task: Task
    panel: Task | None  # under center="two_way", the task as it is solved: perhaps transposed
    limits: Array  # the lowest and the highest fill of each encoded column


def read_table(estimator: Any, X: Any, y: Any) -> TrainingTable:
    center, scale, max_rank = estimator.center, estimator.scale, estimator.max_rank
    if scipy.sparse.issparse(X) and X.ndim == 2:  # its shape may far exceed its size
        require_room(X.shape, max_rank)
    table = read_training(estimator, X, estimator.categorical_features)
    X, encoding = table.source, table.encoding
    if not len(table.observed.values):
        raise ValueError("X has no observed entries. At least one is needed.")
    limits = read_limits(
        estimator.min_value, estimator.max_value, X, encoding.numeric, table.ranges
    )
    given, panel = EntryData.of(table.observed), None
    if center == "two_way":
        table.require_one_quantity()
        task, panel = read_panel(given, scale, max_rank)
    else:
        task = Task.read(given, center, scale, True, max_rank, encoding.sources)
    if len(empty := encoding.sources[np.flatnonzero(task.totals == 0)]):
        names = ", ".join(column_label(X, j) for j in empty[:10])
        more = f" and {len(empty) - 10} more" if len(empty) > 10 else ""
        warn(f"No values in column {names}{more}: filled from the offsets alone.")
    return TrainingTable(table, task, panel, limits[:, encoding.sources])
