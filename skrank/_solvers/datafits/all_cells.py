"""The squared distance to a sparse matrix over all its cells, without forming any of the zeros."""

import numpy as np

from skrank._backend.arrays import EPSILON, Array, column_inners, inner
from skrank._solvers.linalg.linear_maps import Shifted
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import DualTerms, Loss

from .base import Datafit, Evaluation
from .entries import SampledEntries

ROUNDING = 16 * EPSILON  # of a difference of sums of squares, relative to their size


class AllCells(Datafit):
    """``½‖W − Y‖²``, where Y has ``values`` on a pattern without repeats and 0 elsewhere.

    Its gradient ``W − Y`` is low-rank plus sparse.
    """

    hermitian, dtype = False, float

    def __init__(self, pattern: SampledEntries, values: Array) -> None:
        self.shape, self.count = pattern.shape, pattern.shape[0] * pattern.shape[1]
        self._pattern, self._values = pattern, values
        self.target = pattern.adjoint(values)
        self.energy = float(np.square(values).sum())  # summed in pairs, which a dot product is not

    def evaluate(self, matrix: LowRank) -> Evaluation:
        overlap, own = 0.0, matrix.squared_norm()
        if matrix.rank:
            image = self.target.matmat(matrix.right)
            overlap = inner(column_inners(matrix.left, image), matrix.values)
        squares = max(self.energy - 2 * overlap + own, 0.0)
        allowance = ROUNDING * (self.energy + own)  # keeps the dual bound below the optimum
        terms = DualTerms(squares / 2, self.energy - overlap - allowance, squares + allowance)
        return Evaluation(Shifted(matrix, -1.0, self.target), terms)

    def factor_gradient(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        left_gram, right_gram, image = left.T @ left, right.T @ right, self.target.matmat(right)
        value = (self.energy + inner(left_gram, right_gram)) / 2 - inner(left, image)
        return value, left @ right_gram - image, right @ left_gram - self.target.rmatmat(left)

    def curvature(self, direction: LowRank) -> float:
        return direction.squared_norm()

    def factor_curvatures(self, left: Array, right: Array, typical: float) -> tuple[Array, Array]:
        return (
            np.broadcast_to(column_inners(right, right), left.shape),
            np.broadcast_to(column_inners(left, left), right.shape),
        )

    def with_loss(self, loss: Loss) -> Datafit:
        raise ValueError("Only the squared loss can be summed over all cells without forming them.")
