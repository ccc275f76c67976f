"""How gross errors are laid out: in single entries, or in whole rows or columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import TINY, Array, read_only
from skrank._backend.blocks import Blocks
from skrank._backend.caching import cached
from skrank._fitting.noise import (
    HUBER_THRESHOLD,
    MEDIAN_SIZE,
    OUTLIER_CUT,
    hard_threshold,
    noise_edge,
    robust_scale,
    weighted_quantiles,
)
from skrank._fitting.run import Run
from skrank._solvers.datafits.dense import Capped, Influence, Remainder
from skrank._solvers.datafits.dense_tables import group_lengths, inlier_totals, residual_lengths
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.subspace import LONGEST_STEP, Sweep, subspace_iteration
from skrank._solvers.terms.sparse_blocks import PenalizedBlock
from skrank._solvers.terms.sparse_norms import GroupNorm

from .columns import fit_columns, improve_columns
from .read import ScaledTable
from .regression import SHORT_ROW, Regression
from .sampling import sample_cells, sample_rows

ROUNDING = 1e-7  # relative to the data; storing them as float32 adds less than this
ROUNDING_MARGIN = 10  # rounding errors have far heavier tails than their median suggests
CLIPPED = 0.84  # the standard deviation of unit noise that is clipped at Huber's threshold
WIDE = 4  # times the typical cell: the range of the data
DEAD = 0.6  # of the noise's edge: a direction that the ridge shrinks below it goes on to 0
GOAL = 1e-3  # the scale to reach without noise, as a share of tol
FAINT = 0.2  # a median entry below this share of the root mean square leaves the signal to a few
# A corrupt group is this many times as long as the median one, and beyond the spread of lengths.
LEAST_GROUP_CUT, GROUP_DEVIATIONS = 2.0, 4
PEAKED = 6  # the kurtosis of a vector that lives on a sixth of its entries
# One step length suits all rows that keep this share of their cells, and this many for each rank.
EVEN_SHARE, CELLS_PER_RANK = 0.6, 20

Sweeper: TypeAlias = Callable[[LowRank, float, float], LowRank]  # of a fit, its noise and a cutoff


class Pattern(ABC):
    """The statistics of a tall table's residual, and the refit's steps, for one layout.

    A *size* is the magnitude of an entry, or the length of a row or column. The *scale* of entries
    is the standard deviation of the inliers, and that of lengths is their median.
    """

    threshold_factor: float  # from the scale to the threshold of the convex fit
    cutoff_factor: float  # from the scale to the refit's cutoff
    noise_factor: float  # from the scale to the noise of one entry
    pursuit_ratio: float  # the penalty on L over that on S, at which one bad row stays out of L
    count: float  # how many sizes the table has
    zero_share = 0.0
    name = "l1"  # as ``sparse_norm`` has it
    least = 0.0  # the noise of one entry, where that is known

    def __init__(self, scaled: ScaledTable, run: Run) -> None:
        self.table, self.shape, self.observed = scaled.cells, scaled.cells.shape, scaled.observed
        self._tol, self.zero = run.parameters["tol"], LowRank.zero(self.shape, False)

    @abstractmethod
    def sizes(self, matrix: LowRank) -> Array:
        """The sizes of ``table − matrix``, or a fixed sample of them."""

    @abstractmethod
    def scale(self, matrix: LowRank) -> float: ...

    @abstractmethod
    def clipping(self, threshold: float) -> Influence: ...

    @abstractmethod
    def regression_sweep(self, matrix: LowRank) -> Sweeper:
        """What refits both factors to the data within a cutoff, from near ``matrix``.

        It drops the directions that noise would explain.
        """

    def gradient_step(self, matrix: LowRank, noise: float, cutoff: float) -> LowRank:
        """A cheap and weak sweep, if there is one."""
        return matrix

    def curvature(self, matrix: LowRank, threshold: float) -> float:
        """On average, of the loss that is flat or straight beyond this threshold."""
        return 1.0

    def is_even(self, matrix: LowRank, cutoff: float) -> bool:
        """Whether every row and column keeps so many cells that gradient steps fit it as well."""
        return False

    def scale_along(self, matrix: LowRank, atoms: LowRank) -> float:
        """The scale of the residual where these further atoms are large."""
        return max(self.scale(matrix), self.rounding)

    def unclipped(self, matrix: LowRank, cutoff: float, basis: Array) -> Sweep | None:
        """The leading directions of the residual, with all errors that are in the data's range."""
        return None

    def inlier_means(self, matrix: LowRank, cutoff: float, axis: int) -> Array | float:
        """The mean along an axis of the residuals within the cutoff."""
        return 0.0

    @cached
    def size(self) -> float:
        """The scale of the data themselves."""
        return self.scale(self.zero) or 1.0

    @property
    def rounding(self) -> float:
        """A fit whose scale is below this counts as exact."""
        return ROUNDING * self.size

    @property
    def goal(self) -> float:
        """The scale below which there is no reason to go on."""
        return float(np.clip(GOAL * self._tol, 1e-15, ROUNDING)) * self.size

    @property
    def rank_limit(self) -> int:
        """Gross errors show only in a row that has twice as many cells as the rank."""
        return round(min(self.shape) * self.observed) // 2 + (self.shape != self.table.shape)

    def cutoff(self, scale: float) -> float:
        return self.cutoff_factor * max(scale, ROUNDING_MARGIN * min(scale, self.rounding))

    def fitted_share(self, rank: int) -> float:
        """The degrees of freedom of a matrix of this rank, per observed entry."""
        return rank * (sum(self.table.shape) - rank) / (self.table.size * self.observed)

    def edge(self, squares: float, rank: int = 0) -> float:
        return noise_edge(self.shape, squares, rank)

    def strengths(self, values: Array, squares: float, rank: int) -> Array:
        """The singular values beyond ``rank`` of a residual, over the least significant one.

        Each is judged against the noise that it and the stronger ones leave of ``squares``.
        """
        ranks = rank + 1 + np.arange(len(values))
        cells = np.maximum(np.subtract.outer(self.shape, ranks), 1).prod(axis=0)
        least = max(self.rounding, CLIPPED * self.least)
        variances = np.maximum((squares - np.cumsum(values**2)) / cells, least**2)
        return values / (hard_threshold(self.shape) * np.sqrt(variances))

    def significant(self, matrix: LowRank, noise: float) -> LowRank:
        """The atoms that are above the hard threshold for this noise."""
        noise = max(noise, self.noise_factor * self.rounding) / np.sqrt(self.observed)
        return matrix.select(matrix.values > hard_threshold(self.shape) * noise)

    def above_noise(self, matrix: LowRank, noise: float) -> LowRank:
        """The atoms of an unshrunk fit that are larger than its noise would make them.

        A ridge spends fewer degrees of freedom than the scale allows for, so that allowance goes.
        """
        noise = max(noise * (1 - self.fitted_share(matrix.rank)), self.noise_factor * self.rounding)
        shape = np.minimum(self.shape, matrix.shape)
        kept = matrix.values > noise * np.sqrt(shape / self.observed).sum()
        return matrix if kept.all() else matrix.select(kept)


def _robust_scale(sizes: Array, fitted_share: float) -> float:
    """Here a residual of exactly 0 is evidence of a fit, and must count."""
    return max(robust_scale(sizes + TINY, fitted_share) - 2 * TINY, 0.0)


def regression_on(matrix: LowRank, noise: float) -> Regression:
    """For the rows, with the ridge of a normal prior that has the spread of their coordinates."""
    ridge = len(matrix.left) * (noise / matrix.values) ** 2
    return Regression(matrix.right, ridge, typical_cell(matrix))


def typical_cell(matrix: LowRank) -> float:
    return float(np.sqrt(matrix.squared_norm() / np.prod(matrix.shape)))


def _with_rows(matrix: LowRank, coordinates: Array) -> LowRank:
    return LowRank.from_factors(coordinates, matrix.right)


class EntryErrors(Pattern):
    noise_factor = 1.0

    def __init__(self, scaled: ScaledTable, run: Run, least: float, reach: float) -> None:
        super().__init__(scaled, run)
        table, observed, rng, self.least = self.table, self.observed, run.rng, least
        self._offset = float(np.median(np.abs(scaled.centre / scaled.scale))) / scaled.unit
        self.threshold_factor, self.cutoff_factor = reach * HUBER_THRESHOLD, reach * OUTLIER_CUT
        self.cells = cells = sample_cells(table, rng, least > 0)
        self.shape, self.zero_share = cells.noisy_shape, cells.zero_share / observed
        self.count, self.pursuit_ratio = observed * table.size, np.sqrt(cells.longest * observed)

    def sizes(self, matrix: LowRank) -> Array:
        return self._distances(self.cells.values, matrix)

    def _distances(self, values: Array, matrix: LowRank) -> Array:
        factors = map(read_only, (matrix.left, matrix.right * matrix.values))
        return kernels.residual_sizes(values, self.cells.rows, self.cells.columns, *factors)

    def scale(self, matrix: LowRank) -> float:
        return max(_robust_scale(self.sizes(matrix), self.fitted_share(matrix.rank)), self.least)

    def inlier_means(self, matrix: LowRank, cutoff: float, axis: int) -> Array:
        counts, sums = inlier_totals(self.table, matrix, cutoff)[axis]
        return sums / np.maximum(counts, 1)

    def scale_along(self, matrix: LowRank, atoms: LowRank) -> float:
        sizes, weights = self.sizes(matrix), self._distances(0 * self.cells.values, atoms) ** 2
        median = float(weighted_quantiles(sizes, weights))
        return max(median / self.threshold_factor, super().scale_along(matrix, atoms))

    def unclipped(self, matrix: LowRank, cutoff: float, basis: Array) -> Sweep:
        in_range = Capped(WIDE * (self.size + self._offset))
        basis = subspace_iteration(self.table, matrix, in_range, basis, 1.0, cutoff).atoms.right
        return subspace_iteration(self.table, matrix, in_range, basis, 1.0, cutoff)

    def clipping(self, threshold: float) -> Influence:
        return Capped(threshold, threshold)

    def curvature(self, matrix: LowRank, threshold: float) -> float:
        sizes = self.sizes(matrix)
        return self.observed * float(np.mean(sizes <= threshold)) if len(sizes) else 1.0

    def gradient_step(self, matrix: LowRank, noise: float, cutoff: float) -> LowRank:
        step = 1 / max(self.curvature(matrix, cutoff), 1 / LONGEST_STEP)
        found = subspace_iteration(self.table, matrix, Capped(cutoff), matrix.right, step, noise)
        atoms, variance = self.above_noise(found.atoms, noise), noise**2 / self.observed
        # In place of the regressions' ridge: the shrinkage that is best under this noise, which is
        # √((1 − a − b)² − 4ab) for a and b each side's length times variance / value² (Gavish and
        # Donoho, "Optimal shrinkage of singular values").
        lifts = np.multiply.outer(self.shape, variance / atoms.values**2)
        shares = np.sqrt(np.maximum((1 - lifts.sum(axis=0)) ** 2 - 4 * lifts.prod(axis=0), 0))
        return atoms.with_values(shares * atoms.values)

    def regression_sweep(self, matrix: LowRank) -> Sweeper:
        return partial(self._regress, thorough=self._is_concentrated(matrix))

    def _regress(self, matrix: LowRank, noise: float, cutoff: float, thorough: bool) -> LowRank:
        dead = DEAD * noise * np.sqrt(self.shape).sum()
        noise *= np.sqrt(max(1 - self.fitted_share(matrix.rank), 0.25))  # as in `above_noise`
        matrix = matrix.adjoint()
        regression, start = regression_on(matrix, noise), matrix.left * matrix.values
        columns = improve_columns(self.table, self._rows, regression, start, cutoff)
        matrix = self.above_noise(_with_rows(matrix, columns).adjoint(), noise)
        improve = partial(regression_on(matrix, noise).improved, cutoff=cutoff, thorough=thorough)
        matrix = _with_rows(matrix, self.table.stack(improve, matrix.left * matrix.values))
        return matrix.select(matrix.values > dead) if (matrix.values <= dead).any() else matrix

    @cached
    def _rows(self) -> tuple[Array, Array]:
        return sample_rows(self.table)

    def is_even(self, matrix: LowRank, cutoff: float) -> bool:
        (height, width), fewest = self.table.shape, max(SHORT_ROW, CELLS_PER_RANK * matrix.rank)
        if width < fewest or self._is_concentrated(matrix):
            return False
        in_column, in_row = (t[0].min() for t in inlier_totals(self.table, matrix, cutoff))
        return in_row >= max(fewest, EVEN_SHARE * width) and in_column >= EVEN_SHARE * height

    def _is_concentrated(self, matrix: LowRank) -> bool:
        """Whether some of the signal sits in so few entries that a row could reject them all."""
        typical = 0.0 if self.zero_share > 0.5 else MEDIAN_SIZE * self.size
        if self.least or typical < FAINT * typical_cell(matrix):
            return True
        squares = matrix.left**2, matrix.right**2
        return any(len(s) * np.einsum("ij,ij->j", s, s).max(initial=0) > PEAKED for s in squares)


class GroupErrors(Pattern):
    """Whole rows (``axis=1``) or columns. Their lengths vary far less than single entries do."""

    threshold_factor, pursuit_ratio = 1.2, 1.1

    def __init__(self, scaled: ScaledTable, run: Run) -> None:
        super().__init__(scaled, run)
        table, observed, self.name = self.table, self.observed, run.parameters["sparse_norm"]
        axis = int((self.name == "rows") != scaled.flipped)
        self._norm, self.count = GroupNorm(axis), table.shape[1 - axis]
        self.noise_factor = 1 / np.sqrt(table.shape[axis] * observed)
        self.cutoff_factor = max(LEAST_GROUP_CUT, 1 + GROUP_DEVIATIONS * self.noise_factor)
        self._nonzero = group_lengths(table, self.zero, axis) > 0

    def sizes(self, matrix: LowRank) -> Array:
        return group_lengths(self.table, matrix, self._norm.axis)[self._nonzero]

    def scale(self, matrix: LowRank) -> float:
        return MEDIAN_SIZE * _robust_scale(self.sizes(matrix), matrix.rank / self.count)

    def clipping(self, threshold: float) -> Influence:
        return Remainder(PenalizedBlock(self._norm, threshold))

    def regression_sweep(self, matrix: LowRank) -> Sweeper:
        return self._regress

    def _regress(self, matrix: LowRank, noise: float, cutoff: float) -> LowRank:
        kept = group_lengths(self.table, matrix, self._norm.axis) <= cutoff
        table = self.table
        if not self._norm.axis:  # the groups are to be the rows
            table, matrix = Blocks.of(table.whole.T), matrix.adjoint()
        inliers = LowRank(matrix.left[kept], matrix.values, matrix.right).svd().adjoint()
        columns = fit_columns(table, regression_on(inliers, noise), kept)
        inliers = _with_rows(inliers, columns).adjoint()
        # A direction that only the rejected groups have must go before they are projected.
        inliers = self.above_noise(inliers, noise)
        longest = np.linalg.norm(inliers.left * inliers.values, axis=1).max(initial=0)
        regression = regression_on(inliers, noise)
        project = partial(_projected, regression=regression, cutoff=cutoff, longest=longest)
        matrix = _with_rows(inliers, table.stack(project))
        return matrix if self._norm.axis else matrix.adjoint()


def pattern_of(table: ScaledTable, run: Run, least: float = 0.0, reach: float = 1.0) -> Pattern:
    """``least`` and ``reach`` are those of a table whose noise has been measured."""
    if run.parameters["sparse_norm"] in ("rows", "columns") and run.parameters["loss"] == "squared":
        return GroupErrors(table, run)
    return EntryErrors(table, run, least, reach)


def _projected(rows: Array, regression: Regression, cutoff: float, longest: float) -> Array:
    """Coordinates. A corrupt row's are cut to ``longest``, or it would take over the spectrum."""
    coordinates = regression.coordinates(rows)
    corrupt = residual_lengths(rows, coordinates, regression.basis, 1) > cutoff
    lengths = np.linalg.norm(coordinates, axis=1)
    outliers = corrupt & (lengths > longest)
    coordinates[outliers] *= longest / lengths[outliers, None]
    return coordinates
