"""Placing a row in a fitted model, by ridge regression on its observed entries."""

import numpy as np

from ._observations import Observations
from ._solvers.arrays import Array


def fold_in(observed: Observations, loadings: Array, ridge: float) -> tuple[Array, Array, Array]:
    """Each row's coordinates, and each entry's fitted value and leverage."""
    rank = loadings.shape[1]
    coordinates = np.zeros((observed.shape[0], rank))
    fitted, leverages = np.zeros((2, len(observed.values)))
    for row in np.flatnonzero(observed.row_counts) if rank else ():
        entries = slice(*observed.indptr[row : row + 2])
        design = loadings[observed.indices[entries]]
        solved = np.linalg.solve(design.T @ design + ridge * np.eye(rank), design.T)
        coordinates[row] = solved @ observed.values[entries]
        fitted[entries] = design @ coordinates[row]
        leverages[entries] = np.einsum("ek,ke->e", design, solved)
    return coordinates, fitted, leverages
