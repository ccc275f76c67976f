"""Datafits that behave alike whether the rows are in memory or on Dask workers."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import methodcaller
from typing import Any, Self

import numpy as np

from skrank._backend.arrays import Array, column_inners, inner
from skrank._backend.blocks import Blocks
from skrank._solvers.datafits.base import ArrayDatafit, Evaluation
from skrank._solvers.datafits.partitioned import RemoteDatafit
from skrank._solvers.datafits.restricted import Traceless
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.intercept import (
    FixedIntercept,
    WithIntercept,
    find_intercept,
    slope_sums,
)
from skrank._solvers.terms.losses import Loss


@dataclass(frozen=True, eq=False)
class Energies:
    """How strongly X measures each coordinate of the two factors, or else each of their ``axes``.

    With axes, the Hessian of the squared loss is roughly the Kronecker product of the two.
    """

    sides: tuple[Array | None, Array | None]
    axes: tuple[Array, Array] | None = None

    @property
    def conditioning(self) -> float:
        """How many times more noise least squares leaves in W than under an even design."""
        sides = [_relative(side) for side in self.sides]
        products = [np.mean(1 / side) for side in sides]
        return float(np.prod(products) if self.axes else max(products))

    def curvatures(self, left: Array, right: Array, typical: float) -> tuple[Array, Array]:
        first, second = map(_relative, self.sides)
        if self.axes is None:
            return typical * first * column_inners(right, right), (
                typical * second * column_inners(left, left)
            )
        mean = np.prod([np.mean(side) for side in self.sides if side is not None])
        return mean * first * column_inners(second * right, right), (
            mean * second * column_inners(first * left, left)
        )


def _relative(energies: Array | None) -> Array:
    """Over their mean, as a column. What is not measured at all counts as average."""
    if energies is None or not energies.any():
        return np.ones((1, 1))
    return np.where(energies > 0, energies / energies.mean(), 1.0)[:, None]


@dataclass(eq=False)
class LocalRows(ArrayDatafit):
    """A block of rows, of which ``sampled`` lists some, each as often as its weight deserves."""

    sampled: Array
    first_row: int  # its position among all the rows
    energies: Energies
    last: list[Any] = field(default_factory=lambda: [(None, None)])  # shared by its copies

    def __post_init__(self) -> None:
        super().__post_init__()
        self.axes = self.energies.axes
        if self.loss.weights is not None:
            self.count = int(np.count_nonzero(self.loss.weights))

    def measured(self, matrix: LowRank) -> Array:
        """Kept for the last matrix, which is usually asked about several times."""
        known, measured = self.last[0]
        if known is not matrix:
            measured = self.measurement.measure(matrix)
            if matrix.rank:  # zero costs no pass over X
                self.last[0] = matrix, measured
        return measured

    def evaluate(self, matrix: LowRank) -> Evaluation:
        return self.evaluate_measured(self.measured(matrix), self.slope(self.measured(matrix)))

    def clipped_loss(self, matrix: LowRank) -> float:
        """The loss, with gross errors cut down so that they cannot hide the other residuals."""
        measured = self.measured(matrix)
        slope = np.zeros_like(measured)
        return self.loss.dual_terms(measured, self.targets, slope, self.outlier_level).loss

    def intercept(self, matrix: LowRank) -> Any:
        return self.loss.intercept(self.measured(matrix), self.targets)

    def curvature(self, direction: LowRank) -> float:
        change, weights = self.loss.centred(self.measured(direction)), self.loss.weights
        return self.loss.curvature * inner(change if weights is None else weights * change, change)

    def factor_curvatures(self, left: Array, right: Array, typical: float) -> tuple[Array, Array]:
        return self.energies.curvatures(left, right, typical)

    def sample(self, matrix: LowRank) -> Array:
        return self.measured(matrix)[self.sampled]

    def changed(self, change: Callable[[Any], Any]) -> Self:
        return change(self)

    def stacked(self, function: Callable[[Any], Array]) -> Array:
        return function(self)

    def without(self, sparse: Array | None) -> Self:
        """What a sparse block leaves to explain."""
        if sparse is None:
            return self
        return replace(self, targets=self.targets - self.measurement.measure_sparse(sparse))

    def in_single_precision(self) -> Self:
        """Accurate to about 1e-6, and quicker if the measurement has such a form."""
        if (form := self.measurement.in_single_precision()) is self.measurement:
            return self
        targets = self.targets.astype(np.float32)
        return replace(self, measurement=form, targets=targets, last=[(None, None)])

    def with_trace(self, trace: float) -> Self:
        """The datafit whose bound at ``trace`` stands for a fixed trace."""
        form = Traceless(self.measurement)
        targets = self.targets - trace * form.identity
        return replace(self, measurement=form, targets=targets, last=[(None, None)])


class RemoteRows(RemoteDatafit):
    """The sum of `LocalRows` on Dask workers. They share an intercept, which is found here."""

    def __init__(self, blocks: Blocks, energies: Energies, loss: Loss) -> None:
        super().__init__(blocks)
        self.energies, self.axes, self.loss = energies, energies.axes, loss

    def with_loss(self, loss: Loss) -> Any:
        other = self.changed(methodcaller("with_loss", loss.without_intercept))
        other.loss, other.smooth, other.lipschitz = loss, loss.smooth, loss.lipschitz
        return other

    def intercept(self, matrix: LowRank) -> Any:
        if not isinstance(self.loss, WithIntercept):
            return 0.0
        measured = self.blocks.map(methodcaller("measured", matrix))
        starts = self.blocks.gather(_intercept_start, measured)
        *samples, least_shifts = zip(*starts, strict=True)
        targets, sample = map(np.concatenate, samples)
        guess = np.median(targets - sample, axis=0)
        best = find_intercept(
            lambda shift: self.blocks.sum(partial(_slope_sums, shift=shift), measured),
            guess,
            self.loss.curvature * self.count / guess.size,
            float(np.median(np.abs(sample))),
        )
        return np.maximum(best, max(self.loss.least, *least_shifts))

    def _at(self, matrix: LowRank) -> Self:
        """With the intercept held at its best for this matrix."""
        if not isinstance(self.loss, WithIntercept):
            return self
        shifted = FixedIntercept(self.loss.without_intercept, self.intercept(matrix))
        return self.changed(methodcaller("with_loss", shifted))

    def evaluate(self, matrix: LowRank) -> Evaluation:
        return RemoteDatafit.evaluate(self._at(matrix), matrix)

    def factor_gradient(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        held = self._at(LowRank(left, np.ones(left.shape[1]), right))
        return RemoteDatafit.factor_gradient(held, left, right)

    def clipped_loss(self, matrix: LowRank) -> float:
        return self._at(matrix).blocks.sum(methodcaller("clipped_loss", matrix))

    def factor_curvatures(self, left: Array, right: Array, typical: float) -> tuple[Array, Array]:
        return self.energies.curvatures(left, right, typical)

    def sample(self, matrix: LowRank) -> Array:
        return self.stacked(methodcaller("sample", matrix))

    def stacked(self, function: Callable[[Any], Array]) -> Array:
        return self.blocks.stack(function)

    def without(self, sparse: Any) -> Self:
        return self


def _intercept_start(rows: LocalRows, measured: Array) -> tuple[Array, Array, float]:
    return rows.targets[rows.sampled], measured[rows.sampled], rows.loss.least_shift(measured)


def _slope_sums(rows: LocalRows, measured: Array, shift: Array) -> tuple[Array, Array]:
    return slope_sums(rows.loss, measured + shift, rows.targets)


RowDatafit = LocalRows | RemoteRows
