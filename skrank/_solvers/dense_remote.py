"""The misfit of a dense matrix whose rows stay on Dask workers."""

from functools import cached_property, partial
from operator import attrgetter, methodcaller
from typing import Any

from .arrays import Array
from .dense import DenseMisfit, TableMisfit
from .linear_maps import LinearMap
from .losses import Loss
from .low_rank import LowRank
from .misfit import Evaluation
from .proof import LAPACK_FALLBACK_SIDE
from .remote import StackedRemoteMisfit
from .tables import RemoteTable


class RemoteDenseMisfit(StackedRemoteMisfit, TableMisfit):
    """``loss`` must be a sum over the rows."""

    table: RemoteTable

    def __init__(self, table: RemoteTable, loss: Loss) -> None:
        super().__init__(table.blocks.map(partial(DenseMisfit.of, loss=loss, hermitian=False)))
        self.table, self.loss = table, loss

    def evaluate(self, matrix: LowRank) -> Evaluation:
        evaluations = self.blocks.map(*self.given_matrix(DenseMisfit.evaluate, matrix))
        gradient = _Gradient(RemoteTable(evaluations, self.table.heights, self.shape[1]))
        return Evaluation(gradient, evaluations.reduce(attrgetter("tally")))


class _Gradient(LinearMap):
    """Its square is a sum over the blocks, so that no tall product has to travel."""

    def __init__(self, evaluations: RemoteTable) -> None:
        super().__init__(evaluations.shape)
        self._evaluations = evaluations

    def matmat(self, block: Array) -> Array:
        return self._evaluations.map_rows(partial(_apply, methodcaller("matmat", block)))

    def rmatmat(self, block: Array) -> Array:
        return self._evaluations.total(_back, block)[0]

    def square(self, block: Array) -> Array:
        if self.shape[1] <= LAPACK_FALLBACK_SIDE:  # one round trip, in place of one a Krylov step
            return self._square @ block
        return self._sum(methodcaller("square", block))

    def dense_square(self) -> Array:
        return self._square

    @cached_property
    def _square(self) -> Array:
        return self._sum(methodcaller("dense_square"))

    def _sum(self, method: Any) -> Array:
        return self._evaluations.blocks.reduce(partial(_apply, method))


def _apply(method: Any, evaluation: Evaluation) -> Array:
    return method(evaluation.gradient)


def _back(evaluation: Evaluation, block: Array) -> tuple[Array]:
    return (evaluation.gradient.rmatmat(block),)
