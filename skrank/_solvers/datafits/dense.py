"""A matrix that is observed directly, at all of its entries or nearly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import Array, add_up, column_inners, inner, read_only
from skrank._backend.blocks import Blocks
from skrank._backend.threads import map_blocks, split
from skrank._solvers.linalg.linear_maps import DenseMap, LinearMap, Negated
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import DualTerms, Loss
from skrank._solvers.terms.sparse_blocks import Envelope, SparseBlock

from .base import ArrayDatafit, Evaluation
from .measurement import Measurement

BLOCK_ENTRIES = 150_000  # small enough for the cache, large enough for BLAS


def cache_slices(rows: slice, width: int) -> Iterator[slice]:
    """Slices that fit the cache, and whose temporaries are small beside the whole."""
    small_share = max((rows.stop - rows.start) // 12, BLOCK_ENTRIES // (8 * width), 1)
    height = min(max(BLOCK_ENTRIES // width, 32), small_share)
    return (slice(k, min(k + height, rows.stop)) for k in range(rows.start, rows.stop, height))


def typical_entry(table: Array) -> float:
    """The median size of the nonzero entries, from a sample that ignores the memory layout."""
    for stride in (table.size // 2000 | 1, 1):
        sizes = np.abs(table.flat[::stride].astype(float))
        if len(sizes := sizes[sizes > 0]):
            return float(np.median(sizes))
    return 0.0


class Influence(ABC):
    """What is left of a residual once its gross errors are set aside."""

    entrywise = True  # it can be applied to any block of rows alone
    limit = np.inf  # no entry of the result is larger

    @abstractmethod
    def __call__(self, data: Array, fit: Array, out: Array) -> tuple[float, float]:
        """Fill ``out`` with what is left of ``data − fit``.

        Returns its sum of squares, and at most how many entries follow the residual.
        """


@dataclass
class Capped(Influence):
    """Residuals beyond ``±limit`` become ``±height``: clipped if that is the limit, or dropped.

    With a ``slope`` of 0 the other residuals are dropped, which leaves the gross errors' signs.
    """

    limit: float = np.inf
    height: float = 0.0
    slope: float = 1.0

    def __call__(self, data: Array, fit: Array, out: Array) -> tuple[float, float]:
        shape = float(self.slope), float(self.limit), float(self.height)
        return kernels.cap_residual(read_only(data).ravel(), fit.ravel(), *shape, out.reshape(-1))


@dataclass
class Remainder(Influence):
    block: SparseBlock
    entrywise = False

    def __call__(self, data: Array, fit: Array, out: Array) -> tuple[float, float]:
        out[:] = remainder = self.block.remainder(residual_of(data, fit), 1.0)
        return inner(remainder, remainder), data.size


def influence_of(block: SparseBlock) -> Influence:
    limit = block.entry_limit
    return Remainder(block) if limit is None else Capped(limit, limit)


class DenseEntries(Measurement):
    """The matrix itself, with zeros where ``missing``."""

    def __init__(self, shape: tuple[int, int], missing: Array | None, hermitian: bool) -> None:
        self.shape, self.missing, self.hermitian = shape, missing, hermitian

    @classmethod
    def of(cls, table: Array, hermitian: bool) -> DenseEntries:
        missing = np.isnan(table)
        return cls(missing.shape, missing if missing.any() else None, hermitian)

    def measure(self, matrix: LowRank) -> Array:
        return self.hide(matrix.dense())

    def hide(self, dense: Array) -> Array:
        if self.missing is not None:
            np.copyto(dense, 0.0, where=self.missing)
        return dense

    def adjoint(self, slope: Array) -> LinearMap:
        return DenseMap((slope + slope.T) / 2, True) if self.hermitian else DenseMap(slope)


class TableDatafit:
    """A datafit on the entries of a table, which a solver may also read for itself."""

    table: Blocks
    loss: Loss


@dataclass(eq=False)
class DenseDatafit(ArrayDatafit, TableDatafit):
    """A datafit on `DenseEntries`. With an ℓ1 penalty minimised out, it makes one large array."""

    table: Blocks  # the targets, with NaN where they are missing

    @classmethod
    def of(cls, table: Array, loss: Loss, hermitian: bool) -> DenseDatafit:
        entries = DenseEntries.of(table, hermitian)
        targets = table if entries.missing is None else entries.hide(table.copy())
        return cls(entries, loss, targets, Blocks.of(table))

    def evaluate(self, matrix: LowRank) -> Evaluation:
        if not isinstance(self.loss, Envelope):
            return super().evaluate(matrix)
        block, influence = self.loss.block, influence_of(self.loss.block)
        if not influence.entrywise:
            return super().evaluate(matrix)
        left, right = matrix.left * matrix.values, np.ascontiguousarray(matrix.right.T)
        descent, table = np.empty(self.shape), self.table.whole

        def share(run: slice) -> DualTerms:
            terms = DualTerms()
            for rows in cache_slices(run, self.shape[1]):
                fit, clipped = np.dot(left[rows], right), descent[rows]
                squares = influence(table[rows], fit, clipped)[0]
                if block.chosen:  # the terms in S cancel, however large S is
                    terms += DualTerms(squares / 2, inner(clipped, fit) + squares, squares)
                else:
                    fit[np.isnan(table[rows])] = 0
                    terms += self.loss.dual_terms(
                        fit, self.targets[rows], -clipped, self.outlier_level
                    )
            return terms

        terms = add_up(*map_blocks(share, split(len(table), table.size * (matrix.rank + 1))))
        return Evaluation(Negated(self.measurement.adjoint(descent)), terms)


def residual_of(table: Array, fit: Array) -> Array:
    """``table − fit`` with zeros where the table has NaN, written over ``fit``."""
    np.subtract(table, fit, out=fit)
    np.copyto(fit, 0.0, where=np.isnan(fit))
    return fit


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

    def value_and_slope(self, measured: Array, targets: Array) -> tuple[float, Array]:
        parts = [
            loss.value_and_slope(measured[k], targets[k]) for k, loss in enumerate(self.layers)
        ]
        return sum(value for value, _ in parts), np.stack([slope for _, slope in parts])

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        layers = enumerate(self.layers)
        shares = (loss.dual_terms(measured[k], targets[k], slope[k], level) for k, loss in layers)
        return sum(shares, DualTerms())

    def smoothed(self, width: float, centre: Array) -> Loss:
        layers = tuple(loss.smoothed(width, centre[k]) for k, loss in enumerate(self.layers))
        return replace(self, layers=layers)
