"""The datafit of a dense matrix whose rows stay on Dask workers."""

from functools import partial

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks
from skrank._backend.caching import cached
from skrank._solvers.linalg.linear_maps import LinearMap
from skrank._solvers.linalg.proof import LAPACK_FALLBACK_SIDE
from skrank._solvers.terms.losses import Loss

from .dense import DenseDatafit, TableDatafit
from .partitioned import StackedGradient, StackedRemoteDatafit


class RemoteDenseDatafit(StackedRemoteDatafit, TableDatafit):
    """``loss`` must be a sum over the rows."""

    def __init__(self, table: Blocks, loss: Loss) -> None:
        super().__init__(table.map(partial(DenseDatafit.of, loss=loss, hermitian=False)))
        self.table, self.loss = table, loss

    def _gradient(self, evaluations: Blocks) -> LinearMap:
        if self.shape[1] > LAPACK_FALLBACK_SIDE:
            return super()._gradient(evaluations)
        return _NarrowGradient(self, evaluations)


class _NarrowGradient(StackedGradient):
    """Fetches its whole square in one round trip, in place of one trip for each Krylov step."""

    def square(self, block: Array) -> Array:
        return self._square @ block

    def dense_square(self) -> Array:
        return self._square

    @cached
    def _square(self) -> Array:
        return super().dense_square()
