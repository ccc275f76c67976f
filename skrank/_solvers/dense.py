"""A matrix that is observed directly, at all of its entries or nearly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array, column_inners, inner
from .dense_kernels import cap_residual
from .linear_maps import DenseMap, LinearMap, Negated
from .losses import Loss, Tally
from .low_rank import LowRank
from .measurements import Measurement
from .misfit import ArrayMisfit, Evaluation
from .sparse_blocks import L1, ChosenBlock, Envelope, PenalizedBlock, SparseBlock

BLOCK_ENTRIES = 40_000  # a block of the data and one of its residual share a 1 MB cache


def row_blocks(rows: slice, width: int) -> Iterator[slice]:
    height = max(32, BLOCK_ENTRIES // width)
    return (slice(k, min(k + height, rows.stop)) for k in range(rows.start, rows.stop, height))


class Influence(ABC):
    """What is left of a residual once its gross errors are set aside."""

    entrywise = True  # it can be applied to any block of rows alone

    @abstractmethod
    def __call__(self, data: Array, fit: Array) -> float:
        """Overwrite ``fit`` with what is left of ``data − fit``; return its sum of squares."""


@dataclass
class Capped(Influence):
    """Residuals beyond ``±limit`` become ``±height``: clipped if that is the limit, or dropped."""

    limit: float
    height: float

    def __call__(self, data: Array, fit: Array) -> float:
        return cap_residual(data.reshape(-1), fit.reshape(-1), self.limit, self.height)


@dataclass
class Remainder(Influence):
    block: SparseBlock
    entrywise = False

    def __call__(self, data: Array, fit: Array) -> float:
        Capped(np.inf, 0.0)(data, fit)
        fit[:] = self.block.remainder(fit, 1.0)
        return inner(fit, fit)


def influence_of(block: SparseBlock) -> Influence:
    if isinstance(block, PenalizedBlock) and isinstance(block.norm, L1):
        return Capped(block.alpha, block.alpha)
    return Remainder(block)


class DenseEntries(Measurement):
    """The matrix itself, with zeros where ``missing``."""

    def __init__(self, shape: tuple[int, int], missing: Array | None, hermitian: bool) -> None:
        self.shape, self.missing, self.hermitian = shape, missing, hermitian

    def measure(self, matrix: LowRank) -> Array:
        return self.hide(matrix.dense())

    def hide(self, dense: Array) -> Array:
        if self.missing is not None:
            np.copyto(dense, 0.0, where=self.missing)
        return dense

    def adjoint(self, slope: Array) -> LinearMap:
        return DenseMap((slope + slope.T) / 2, True) if self.hermitian else DenseMap(slope)


@dataclass(eq=False)
class DenseMisfit(ArrayMisfit):
    """A misfit on `DenseEntries`. With an ℓ1 penalty minimised out, it makes one large array."""

    table: Array  # the targets, with NaN where they are missing

    @classmethod
    def of(cls, table: Array, loss: Loss, hermitian: bool) -> DenseMisfit:
        missing = np.isnan(table)
        if not missing.any():
            return cls(DenseEntries(missing.shape, None, hermitian), loss, table, table)
        targets = np.where(missing, 0.0, table)
        return cls(DenseEntries(missing.shape, missing, hermitian), loss, targets, table)

    def evaluate(self, matrix: LowRank) -> Evaluation:
        if not isinstance(self.loss, Envelope):
            return super().evaluate(matrix)
        block, influence = self.loss.block, influence_of(self.loss.block)
        if not influence.entrywise:
            return super().evaluate(matrix)
        left, right = matrix.left * matrix.values, np.ascontiguousarray(matrix.right.T)
        descent, tally = np.empty(self.shape), Tally()
        for rows in row_blocks(slice(0, self.shape[0]), self.shape[1]):
            fit, clipped = left[rows] @ right, descent[rows]
            clipped[:] = fit
            squares = influence(self.table[rows], clipped)
            if isinstance(block, ChosenBlock):  # the terms in S cancel, however large S is
                tally += Tally(squares / 2, inner(clipped, fit) + squares, squares)
            else:
                fit[np.isnan(self.table[rows])] = 0
                tally += self.loss.tally(fit, self.targets[rows], -clipped, self.wild_level)
        return Evaluation(Negated(self.measurement.adjoint(descent)), tally)


class WithEntries(Measurement):
    """Two layers: the observed entries, then every entry, for a penalty on the matrix itself."""

    def __init__(self, observed: DenseEntries) -> None:
        self._observed = observed
        self.shape, self.hermitian = observed.shape, observed.hermitian

    def measure(self, matrix: LowRank) -> Array:
        layers = np.stack([matrix.dense()] * 2)
        self._observed.hide(layers[0])
        return layers

    def adjoint(self, slope: Array) -> LinearMap:
        return self._observed.adjoint(slope[0] + slope[1])

    def factor_curvatures(
        self, weights: Array | None, left: Array, right: Array, typical: float
    ) -> tuple[Array, Array]:
        return column_inners(right, right), column_inners(left, left)


@dataclass
class Layered(Loss):
    """One loss for each layer of `WithEntries`."""

    layers: tuple[Loss, ...]

    def __post_init__(self) -> None:
        self.smooth = all(loss.smooth for loss in self.layers)
        self.curvature = sum(loss.curvature for loss in self.layers) / len(self.layers)

    def value_and_slope(self, residual: Array) -> tuple[float, Array]:
        parts = [loss.value_and_slope(residual[k]) for k, loss in enumerate(self.layers)]
        return sum(value for value, _ in parts), np.stack([slope for _, slope in parts])

    def tally(self, measured: Array, targets: Array, slope: Array, level: float) -> Tally:
        layers = enumerate(self.layers)
        shares = (loss.tally(measured[k], targets[k], slope[k], level) for k, loss in layers)
        return sum(shares, Tally())

    def smoothed(self, width: float, centre: Array) -> Loss:
        layers = tuple(loss.smoothed(width, centre[k]) for k, loss in enumerate(self.layers))
        return replace(self, layers=layers)
