"""The imputer's score."""

import numpy as np

from skrank._backend.arrays import Array
from skrank._tables.table import Table

from .model import ImputerModel, checksums


def left_out_score(model: ImputerModel, table: Table) -> float:
    """R² of the numbers together and of each category, averaged by their numbers of cells."""
    observed, encoding, known = table.observed, table.encoding, model.columns
    columns, values = observed.indices, np.asarray(observed.values, float)
    # A training row's cells are in the effects of its groups, so it is judged without those.
    codes = {j: table.codes[j] for member in model.members for j in member.effects}
    trained = np.isin(checksums(observed, codes), model.checksums)
    codes = {j: np.where(trained, -1, each) for j, each in codes.items()}
    errors = values - model.left_out(observed, codes)
    deviations, sources = values - known.means[columns], known.sources[columns]
    numeric = np.isin(sources, np.flatnonzero(encoding.numeric))
    spreads = known.spreads[columns[numeric]]
    scores = [_explained_share(errors[numeric] / spreads, deviations[numeric] / spreads)]
    cells = [numeric.sum()]
    for j in encoding.levels:  # one-hot columns would give each other away
        own = np.flatnonzero(sources == j)
        predicted = model.predicted(observed.without(own), codes)
        predicted = predicted[observed.rows[own], columns[own]]
        scores.append(_explained_share(values[own] - predicted, deviations[own]))
        cells.append(len(own) // np.diff(encoding.starts)[j])
    return float(np.dot(scores, cells) / max(sum(cells), 1))


def _explained_share(errors: Array, deviations: Array) -> float:
    """R², from the errors of a prediction and of the baseline. With none at all it is 0."""
    if not deviations.any():
        return float(errors.size > 0 and not errors.any())
    size = np.abs(deviations).max()
    return float(1 - np.sum((errors / size) ** 2) / np.sum((deviations / size) ** 2))
