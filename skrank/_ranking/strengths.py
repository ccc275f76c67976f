"""The matrix of summed strengths, and the scalings under which it is decomposed."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from skrank._backend.arrays import Array
from skrank._data.ids import read_values
from skrank._solvers.datafits.all_cells import AllCells
from skrank._solvers.datafits.entries import SampledEntries

# A row of k ones is divided by k to this power. At 0 the busiest users and items would take all the
# directions, and at 1/2 those with a single pair would count as much as they do.
DAMPING = 0.25


class StrengthScaling(NamedTuple):
    """How strengths are scaled. The convex problem has the defaults."""

    power: float = 1.0  # of each strength
    balances_items: bool = False

    def of_users(self, strengths: csr_array) -> csr_array:
        """``D·Y``, with the strengths raised to the power."""
        scales = np.repeat(user_scales(strengths), np.diff(strengths.indptr))
        return with_values(strengths, scales * strengths.data**self.power)

    def datafit(self, strengths: csr_array) -> tuple[AllCells, Array]:
        """The scaled matrix, and what each item's column has been divided by."""
        values, divisors = self.of_users(strengths).data, np.ones(strengths.shape[1])
        if self.balances_items:
            squares = np.bincount(
                strengths.indices, strengths.data ** (2 * self.power), len(divisors)
            )
            divisors = np.where(squares > 0, squares / squares.max(), 1.0) ** DAMPING
            values /= divisors[strengths.indices]
        pattern = SampledEntries(strengths.shape, strengths.indptr, strengths.indices)
        return AllCells(pattern, values), divisors


def read_strengths(y: Any, count: int) -> Array:
    """A strength for each of ``count`` pairs; ones for None."""
    if y is None:
        return np.ones(count)
    strengths = read_values(y, None, count, "strength")[0]
    if (negative := strengths < 0).any():
        raise ValueError(
            f"The strength y is negative in {negative.sum()} rows, first at position "
            f"{negative.argmax()}. An absent pair counts as 0, so give dislikes 0; or use "
            "TraceNormRecommender, which predicts ratings."
        )
    return strengths


def summed(shape: tuple[int, int], rows: Array, columns: Array, values: Array) -> csr_array:
    """The matrix in which repeated pairs add up. Pairs of strength 0 stay in its pattern."""
    positions = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    return csr_array((values, positions), shape)


def without_zeros(matrix: csr_array) -> csr_array:
    if matrix.data.all():
        return matrix
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    return matrix


def with_values(matrix: csr_array, values: Array) -> csr_array:
    return csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def user_scales(strengths: csr_array) -> Array:
    """The diagonal of D, for a matrix that stores no zeros."""
    return np.maximum(np.diff(strengths.indptr), 1.0) ** -DAMPING


def popularity(strengths: csr_array) -> Array:
    """The share of the users who have each item, for a matrix that stores no zeros."""
    return np.bincount(strengths.indices, minlength=strengths.shape[1]) / strengths.shape[0]
