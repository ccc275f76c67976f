"""One convex problem, and a point of it with everything that is worth computing once."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from skrank._backend.arrays import Array, inner
from skrank._backend.caching import cached
from skrank._solvers.datafits.base import ArrayDatafit, Datafit, Evaluation
from skrank._solvers.linalg.linear_maps import LinearMap, Negated
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import Spectrum, estimate_spectrum
from skrank._solvers.terms.losses import DualTerms, Loss
from skrank._solvers.terms.regularizers import Regularizer
from skrank._solvers.terms.sparse_blocks import SparseBlock

BLOCK_SIZE = 8  # how many new directions a point looks for, unless told otherwise


@dataclass(eq=False)
class Problem:
    """Minimise ``datafit(W, S)`` plus the bounds and penalties of ``regularizer`` and ``block``."""

    datafit: Datafit
    regularizer: Regularizer
    rng: np.random.Generator
    block: SparseBlock | None = None
    max_rank: int | None = None
    baseline: DualTerms | None = None  # the objective at W = 0, if the default is wrong or costly
    block_size: int = BLOCK_SIZE  # less, where each direction is costly and few are expected

    @property
    def data(self) -> ArrayDatafit:
        """The datafit, for solvers that the registry runs only on data in memory."""
        return cast(ArrayDatafit, self.datafit)

    @property
    def rank_limit(self) -> int:
        return min(*self.datafit.shape, self.max_rank or max(self.datafit.shape))

    def _loss_without_block(self) -> Loss | None:
        if self.block is None:
            return None
        direct = self.data.measurement.adjoint_sparse(self.data.targets) is self.data.targets
        return self.data.loss.around(self.block.minimised_out_of) if direct else None

    @property
    def eliminable(self) -> bool:
        """Whether there is a sparse block that can be minimised out in closed form."""
        return self._loss_without_block() is not None

    def eliminated(self) -> Problem:
        """The same problem in W alone where that is possible, and otherwise itself."""
        loss = self._loss_without_block()
        return (
            self if loss is None else replace(self, datafit=self.data.with_loss(loss), block=None)
        )

    def start(self, matrix: LowRank | None = None, sparse: Array | None = None) -> Point:
        """The feasible point nearest to a warm start, or zero."""
        matrix = (matrix or self.datafit.zero()).svd().select(slice(self.rank_limit))
        matrix = matrix.with_values(self.regularizer.shrink(matrix.values, 0.0)[0])
        if self.block is None:
            return Point(self, matrix, block_size=self.block_size)
        if sparse is None:
            sparse = np.zeros(self.data.measurement.adjoint_sparse(self.data.targets).shape)
        return Point(self, matrix, self.block.prox(sparse, 0.0), block_size=self.block_size)


@dataclass(eq=False)
class Point:
    """An iterate. Its measurements, gradient and spectrum are computed on demand, and kept."""

    problem: Problem
    matrix: LowRank
    sparse: Array | None = None
    hint: LowRank | None = field(default=None, repr=False)  # directions found at an earlier point
    block_size: int = BLOCK_SIZE

    @cached
    def measured_matrix(self) -> Array:
        return self.problem.data.measurement.measure(self.matrix)

    @cached
    def measured(self) -> Array:
        if self.sparse is None:
            return self.measured_matrix
        return self.measured_matrix + self.problem.data.measurement.measure_sparse(self.sparse)

    @cached
    def _value_and_slope(self) -> tuple[float, Array]:
        data = self.problem.data
        return data.loss.value_and_slope(self.measured, data.targets)

    @property
    def loss(self) -> float:
        return self._value_and_slope[0]

    @property
    def slope(self) -> Array:
        """The loss's gradient in the measurements, which is also the dual point."""
        return self._value_and_slope[1]

    @property
    def sparse_gradient(self) -> Array:
        return self.problem.data.measurement.adjoint_sparse(self.slope)

    @cached
    def penalty(self) -> float:
        """The penalties that the solver minimises beside the loss."""
        alpha, block = self.problem.regularizer.alpha, self.problem.block
        penalty = alpha * self.matrix.trace_norm if alpha else 0.0
        return penalty + (block.penalty(self.sparse) if block and self.sparse is not None else 0)

    @cached
    def evaluation(self) -> Evaluation:
        block, datafit = self.problem.block, self.problem.datafit
        if block is None and "measured_matrix" not in vars(self):
            return datafit.evaluate(self.matrix)
        evaluation = self.problem.data.evaluate_measured(self.measured, self.slope)
        if block is None or self.sparse is None:
            return evaluation
        share = block.dual_terms(self.sparse, self.sparse_gradient, self.problem.data.outlier_level)
        return replace(evaluation, terms=evaluation.terms + share)

    @property
    def descent(self) -> LinearMap:
        """Minus the gradient in W."""
        return Negated(self.evaluation.gradient)

    @cached
    def spectrum(self) -> Spectrum:
        known = self.matrix if self.matrix.orthonormal else self.problem.datafit.zero()
        return estimate_spectrum(self.descent, known, self.hint, self.block_size, self.problem.rng)

    @property
    def dual_norm(self) -> float:
        """An estimate, from below, of the gradient's spectral norm.

        For a PSD matrix it is the largest eigenvalue of minus the gradient, or 0 if that is more.
        """
        return max(float(self.spectrum.values[0]), 0.0)

    def curvature(self) -> float:
        """The loss's curvature along the leading atom: a first guess at the smoothness."""
        unseen = self.dual_norm <= self.spectrum.rounding and self.matrix.rank
        atom = self.matrix.svd().select(slice(1)) if unseen else self.spectrum.leading
        return self.problem.datafit.curvature(atom.with_values(np.ones(atom.rank))) or 1.0

    def moved(
        self, matrix: LowRank, sparse: Array | None = None, measured_matrix: Array | None = None
    ) -> Point:
        """Another point of this problem. The sparse block stays unless one is given."""
        hint = self.spectrum.candidates if "spectrum" in vars(self) else self.hint
        point = Point(self.problem, matrix, self.sparse if sparse is None else sparse, hint)
        if matrix is self.matrix:
            measured_matrix = vars(self).get("measured_matrix")
        if measured_matrix is not None:
            point.measured_matrix = measured_matrix
        return point

    def vertex(self) -> Point:
        """The point whose W is the extreme point of the ball that the gradient prefers."""
        weight = self.problem.regularizer.radius if self.dual_norm > 0 else 0.0
        return self.moved(self.spectrum.leading.with_values(np.array([weight])))

    def blend(self, other: Point, step: float) -> Point:
        """``self + step·(other − self)``, with the atoms side by side; any ``step`` will do."""

        def mix(mine: Array, theirs: Array) -> Array:
            return (1 - step) * mine + step * theirs

        matrix = self.matrix
        if other.matrix is not matrix:
            matrix = matrix.scaled(1 - step).plus(other.matrix.scaled(step))
        sparse = self.sparse
        if sparse is not None and other.sparse is not None and other.sparse is not sparse:
            sparse = mix(sparse, other.sparse)
        return self.moved(matrix, sparse, mix(self.measured_matrix, other.measured_matrix))

    def toward(self, other: Point, step: float) -> Point:
        """A feasible `blend`, whose atoms are merged when that is cheap or overdue."""
        point = self.blend(other, step)
        atoms, limit = point.matrix.rank, self.problem.rank_limit
        overdue = atoms > (limit if self.problem.max_rank else 2 * limit)
        if atoms > 32 and not overdue and (atoms // 64 == self.matrix.rank // 64):
            return point
        merged = point.matrix.svd()
        if merged.rank > limit:
            return point.moved(merged.select(slice(limit)))
        return point.moved(merged, measured_matrix=point.measured_matrix)

    def squared_distance(self, other: Point) -> float:
        distance = self.matrix.plus(other.matrix.scaled(-1)).squared_norm()
        if self.sparse is None or other.sparse is None:
            return distance
        difference = self.sparse - other.sparse
        return distance + inner(difference, difference)
