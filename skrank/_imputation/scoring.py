"""The imputer's score."""

import numpy as np

from skrank._backend.arrays import Array
from skrank._tables.table import Table

from .model import ImputerModel


def left_out_score(table: Table, filler: ImputerModel, means: Array) -> float:
    """R² of the numbers together and of each category, averaged by their numbers of cells."""
    observed, encoding = table.observed, table.encoding
    columns, values = observed.indices, np.asarray(observed.values, float)
    errors, deviations = values - filler.left_out(observed, encoding), values - means[columns]
    sources = encoding.sources[columns]
    numeric = encoding.numeric[sources]
    scores, cells = [_explained_share(errors[numeric], deviations[numeric])], [numeric.sum()]
    for j in encoding.levels:  # one-hot columns would give each other away
        own = np.flatnonzero(sources == j)
        predicted = filler.predicted(observed.without(own))[observed.rows[own], columns[own]]
        scores.append(_explained_share(values[own] - predicted, deviations[own]))
        cells.append(len(own) // np.diff(encoding.starts)[j])
    return float(np.dot(scores, cells) / max(sum(cells), 1))


def _explained_share(errors: Array, deviations: Array) -> float:
    """R², from the errors of a prediction and of the baseline. With none at all it is 0."""
    if not deviations.any():
        return float(errors.size > 0 and not errors.any())
    size = np.abs(deviations).max()
    return float(1 - np.sum((errors / size) ** 2) / np.sum((deviations / size) ** 2))
