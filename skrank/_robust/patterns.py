"""How gross errors are laid out: in single entries, or in whole rows or columns."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks
from skrank._solvers.datafits.dense import Capped, Influence, Remainder, residual_of
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.subspace import subspace_iteration
from skrank._solvers.terms.sparse_blocks import PenalizedBlock
from skrank._solvers.terms.sparse_norms import GroupNorm

from .columns import fit_columns, improve_columns
from .regression import Regression
from .sampling import constant_lines, entries_at, in_stuck_lines, nonzero_sample

SAMPLE = 10_000
MEDIAN_TO_SIGMA = 1.4826  # for normal noise
PEAKED = 6  # the kurtosis of a vector that lives on a sixth of its entries
MARGIN = 1.1  # above the top singular value that independent errors are expected to have


class Pattern(ABC):
    """The statistics of a tall table's residual, and the refit's steps, for one layout.

    A *size* is the magnitude of an entry, or the length of a row or column.
    """

    threshold_factor: float  # from the median size to the threshold of the convex fit
    cutoff_factor: float  # from the median size to the refit's cutoff
    noise_factor: float  # from the median size to the noise of one entry
    count: float  # how many sizes the table has

    def __init__(self, table: Blocks) -> None:
        self.table = table
        self.zero = LowRank.zero(table.shape, False)
        self.observed = 1 - table.sum(_count_missing)[0] / table.size

    @abstractmethod
    def sizes(self, matrix: LowRank) -> Array:
        """The sizes of ``table − matrix``, or a fixed sample of them."""

    @abstractmethod
    def clipping(self, threshold: float) -> Influence: ...

    @abstractmethod
    def alpha(self, threshold: float, squares: float, rank: int = 0) -> float:
        """A penalty that keeps errors out of L, given their squares outside ``rank`` atoms."""

    @abstractmethod
    def sweep(self, matrix: LowRank, noise: float, cutoff: float) -> LowRank:
        """Refit each factor in turn to the data within the cutoff."""

    def quick_sweep(self, matrix: LowRank, cutoff: float) -> LowRank | None:
        """A cheaper and weaker `sweep`, if there is one."""
        return None

    def degrees_of_freedom(self, rank: int) -> float:
        """The degrees of freedom of a matrix of this rank, per observed entry."""
        return rank * (sum(self.table.shape) - rank) / (self.table.size * self.observed)

    def scale(self, matrix: LowRank) -> float:
        """The median size, among those beyond the share that any fit of this rank can make 0."""
        sizes = self.sizes(matrix)
        place = min(int(len(sizes) * (1 + self._free_share(matrix.rank)) / 2), len(sizes) - 1)
        return float(np.partition(sizes, place)[place]) if len(sizes) else 0.0

    def _free_share(self, rank: int) -> float:
        return self.degrees_of_freedom(rank)

    def edge(self, squares: float, rank: int = 0) -> float:
        """The top singular value of noise with this sum of squares outside ``rank`` atoms."""
        sides = np.maximum(np.subtract(self.table.shape, rank), 1)
        return float(np.sqrt(squares) * (1 / np.sqrt(sides)).sum())


def _count_missing(rows: Array) -> tuple[int]:
    return (int(np.count_nonzero(np.isnan(rows))),)


def regression_on(matrix: LowRank, noise: float) -> Regression:
    """For the rows, with the ridge of a normal prior that has the spread of their coordinates."""
    return Regression(matrix.right, len(matrix.left) * (noise / matrix.values) ** 2)


def _with_rows(matrix: LowRank, coordinates: Array) -> LowRank:
    return LowRank.from_factors(coordinates, matrix.right)


class EntryErrors(Pattern):
    noise_factor = MEDIAN_TO_SIGMA
    threshold_factor = 1.345 * MEDIAN_TO_SIGMA  # Huber's choice: 95% efficient under normal noise
    cutoff_factor = 3.5 * MEDIAN_TO_SIGMA

    def __init__(self, table: Blocks, rng: np.random.Generator) -> None:
        super().__init__(table)
        self.count = self.observed * table.size
        # Exact zeros are left out: where they are the majority, L = 0 would seem a perfect fit.
        chosen = np.sort(rng.integers(table.size, size=SAMPLE))
        values = entries_at(table, chosen)
        self.zero_share = np.mean(values == 0) / self.observed
        nonzero = np.abs(values) > 0
        chosen, self._values = chosen[nonzero], values[nonzero]
        if table.size <= SAMPLE or len(chosen) < SAMPLE / 4:
            chosen, self._values = nonzero_sample(table, SAMPLE, rng)
        # So are stuck rows and columns, which one rank fits exactly whatever the noise is.
        constants = constant_lines(table)
        kept = ~in_stuck_lines(table, constants, chosen, self._values)
        self._rows, self._columns = np.divmod(chosen[kept], table.shape[1])
        self._values = self._values[kept]
        self._longest = max(1, *map(np.count_nonzero, constants))  # without its lines of zeros

    def sizes(self, matrix: LowRank) -> Array:
        left = matrix.left.take(self._rows, axis=0)
        right = (matrix.right * matrix.values).take(self._columns, axis=0)
        return np.abs(self._values - np.einsum("ek,ek->e", left, right))

    def clipping(self, threshold: float) -> Influence:
        return Capped(threshold, threshold)

    def alpha(self, threshold: float, squares: float, rank: int = 0) -> float:
        """The ratio of principal component pursuit, or more if the errors call for it."""
        pursuit = threshold * np.sqrt(self._longest * self.observed)
        return max(pursuit, MARGIN * self.edge(squares, rank))

    def quick_sweep(self, matrix: LowRank, cutoff: float) -> LowRank:
        return subspace_iteration(self.table, matrix, Capped(cutoff, 0.0), matrix.right, True)[0]

    def sweep(self, matrix: LowRank, noise: float, cutoff: float) -> LowRank:
        concentrated = self._is_concentrated(matrix)
        matrix = matrix.adjoint()
        regression, start = regression_on(matrix, noise), matrix.left * matrix.values
        columns = improve_columns(self.table, regression, start, cutoff, concentrated)
        matrix = _with_rows(matrix, columns).adjoint()
        improve = partial(
            regression_on(matrix, noise).improved, cutoff=cutoff, thorough=concentrated
        )
        return _with_rows(matrix, self.table.stack(improve, matrix.left * matrix.values))

    def _is_concentrated(self, matrix: LowRank) -> bool:
        """Whether some of the signal sits in so few entries that a row could reject them all."""
        typical = 0.0 if self.zero_share > 0.5 else np.median(np.abs(self._values))
        if typical < 0.2 * np.sqrt(matrix.squared_norm() / self.table.size):
            return True
        sides = matrix.left, matrix.right
        return any(len(side) * np.square(side**2).sum(axis=0).max() > PEAKED for side in sides)


class GroupErrors(Pattern):
    """Whole rows (``axis=1``) or columns. Their lengths vary far less than single entries do."""

    threshold_factor = 1.2

    def __init__(self, table: Blocks, axis: int) -> None:
        super().__init__(table)
        self._norm, self.count = GroupNorm(axis), table.shape[1 - axis]
        self._length = table.shape[axis]
        self.noise_factor = 1 / np.sqrt(self._length * self.observed)
        self.cutoff_factor = max(2.0, 1 + 4 * self.noise_factor)
        self._nonzero = self.lengths(self.zero) > 0

    def _free_share(self, rank: int) -> float:
        return rank / self.count

    def lengths(self, matrix: LowRank) -> Array:
        task = partial(_residual_lengths, right=matrix.right * matrix.values, norm=self._norm)
        return self.table.stack(task, matrix.left)

    def sizes(self, matrix: LowRank) -> Array:
        return self.lengths(matrix)[self._nonzero]

    def clipping(self, threshold: float) -> Influence:
        return Remainder(PenalizedBlock(self._norm, threshold))

    def alpha(self, threshold: float, squares: float, rank: int = 0) -> float:
        return MARGIN * (threshold + np.sqrt(squares / max(self._length - rank, 1)))

    def sweep(self, matrix: LowRank, noise: float, cutoff: float) -> LowRank:
        kept = self.lengths(matrix) <= cutoff
        table, matrix = (
            (self.table, matrix)
            if self._norm.axis
            else (Blocks.of(self.table.whole.T), matrix.adjoint())
        )
        inliers = LowRank(matrix.left[kept], matrix.values, matrix.right).svd().adjoint()
        columns = fit_columns(table, regression_on(inliers, noise), kept)
        inliers = _with_rows(inliers, columns).adjoint()
        # A direction that only the rejected groups have must go before they are projected.
        edge = noise * np.sqrt(inliers.shape).sum() / np.sqrt(self.observed)
        inliers = inliers.select(inliers.values > edge)
        longest = np.linalg.norm(inliers.left * inliers.values, axis=1).max(initial=0)
        regression = regression_on(inliers, noise)
        project = partial(_projected, regression=regression, cutoff=cutoff, longest=longest)
        matrix = _with_rows(inliers, table.stack(project))
        return matrix if self._norm.axis else matrix.adjoint()


def _projected(rows: Array, regression: Regression, cutoff: float, longest: float) -> Array:
    """Coordinates. A corrupt row's are cut to ``longest``, or it would take over the spectrum."""
    coordinates = regression.weighted(rows, 1.0)
    corrupt = _residual_lengths(rows, coordinates, regression.basis, GroupNorm(1)) > cutoff
    lengths = np.linalg.norm(coordinates, axis=1)
    outliers = corrupt & (lengths > longest)
    coordinates[outliers] *= longest / lengths[outliers, None]
    return coordinates


def _residual_lengths(rows: Array, left: Array, right: Array, norm: GroupNorm) -> Array:
    return norm.lengths(residual_of(rows, left @ right.T)).ravel()
